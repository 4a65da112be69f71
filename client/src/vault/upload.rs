//! Sending one stripe's shards to their holders.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures::stream::FuturesUnordered;
use shardkeep_protocol::{
    net::CallError,
    placement::{Group, Tenure},
    quorum,
    stripe::{Stripe, blocks_covering},
};

use super::{Vault, patience::Setback};
use crate::{Error, Result};

/// The slots whose present holders gave a receipt.
fn filled(group: &Group, receipts: &BTreeMap<u8, Tenure>) -> Vec<u8> {
    let slots = (0..=u8::MAX).zip(&group.slots);
    slots
        .filter(|(number, slot)| receipts.get(number) == Some(&slot.holder))
        .map(|(n, _)| n)
        .collect()
}

impl Vault {
    /// Reads a stripe from whichever nodes have it, and gives its shards to the present holders.
    pub(crate) async fn store_again(&self, stripe: &Stripe) -> Result<()> {
        let whole = blocks_covering(&(0..self.code().shard_len(stripe.len)));
        let wanted = Vec::from_iter((0..self.code().width()).map(|index| (index, whole.clone())));
        let shards = self.gather(&stripe.reference(), &wanted).await?;
        self.upload(stripe, shards).await
    }

    /// Returns once the stripe is on a write quorum, and on every other slot worth waiting for.
    pub(super) async fn upload(&self, stripe: &Stripe, shards: Vec<Bytes>) -> Result<()> {
        let (code, reference, session) = (self.code(), stripe.reference(), self.session());
        let (mut receipts, mut first_setback) = (BTreeMap::new(), None);
        loop {
            let placement = self.placement();
            let group = placement
                .group(stripe.group)
                .ok_or(Error::corrupt("no such group"))?;
            let holders = || (0..=u8::MAX).zip(group.slots.iter().map(|slot| slot.holder));
            let likely: Vec<_> = holders()
                .filter(|(_, holder)| session.is_promising(holder.node))
                .map(|(n, _)| n)
                .collect();
            let selective = first_setback.is_none() && quorum::is_written(code, group, &likely);
            let done = filled(group, &receipts);
            let due: Vec<_> = holders()
                .filter(|(n, _)| !done.contains(n) && (!selective || likely.contains(n)))
                .collect();
            let send = async |slot: u8, holder: Tenure| {
                let shard = shards[reference.index_of(code, slot)].clone();
                let standing = session
                    .put_shard(
                        &session.member(holder.node)?,
                        &placement,
                        stripe,
                        slot,
                        shard,
                    )
                    .await?;
                standing
                    .fills(&holder)
                    .then_some((slot, holder))
                    .ok_or(CallError::CatchingUp)
            };
            let send = &send;
            let sends: FuturesUnordered<_> = due
                .iter()
                .map(|&(slot, holder)| async move { (holder.node, send(slot, holder).await) })
                .collect();
            let waiting = due.iter().map(|(_, holder)| holder.node).collect();
            let take = |_, (slot, holder)| {
                receipts.insert(slot, holder);
                quorum::is_written(code, group, &filled(group, &receipts))
            };
            let faults = self.collect(&placement, waiting, sends, take).await;
            let slots = filled(group, &receipts);
            if quorum::is_written(code, group, &slots) {
                // After a setback, some of the receipts may be old.
                if first_setback.is_none() {
                    self.0.lately.note_stored(placement.epoch, reference);
                }
                return Ok(());
            }
            let setback = Setback {
                placement: &placement,
                group,
                slots,
                faults,
                sent: false,
            };
            self.await_quorum(setback, &mut first_setback).await?;
        }
    }
}
