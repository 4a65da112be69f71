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

use super::ContentStore;
use crate::{Error, Result, holders::FailedAttempt};

/// The slots whose present holders gave a receipt.
fn filled(group: &Group, receipts: &BTreeMap<u8, Tenure>) -> Vec<u8> {
    let slots = (0..=u8::MAX).zip(&group.slots);
    slots
        .filter(|(number, slot)| receipts.get(number) == Some(&slot.holder))
        .map(|(n, _)| n)
        .collect()
}

impl ContentStore {
    /// Reads a stripe from whichever nodes have it, and gives its shards to the present holders.
    pub(crate) async fn store_again(&self, stripe: &Stripe) -> Result<()> {
        let whole = blocks_covering(&(0..self.code().shard_len(stripe.len)));
        let wanted = Vec::from_iter((0..self.code().width()).map(|index| (index, whole.clone())));
        let shards = self.holders.gather(&stripe.reference(), &wanted).await?;
        self.upload(stripe, shards).await
    }

    /// Returns once the stripe is on a write quorum, and on every other slot worth waiting for.
    pub(super) async fn upload(&self, stripe: &Stripe, shards: Vec<Bytes>) -> Result<()> {
        let (code, reference, session) = (self.code(), stripe.reference(), self.holders.session());
        let (mut receipts, mut first_failure) = (BTreeMap::new(), None);
        loop {
            let placement = self.holders.placement();
            let group = placement
                .group(stripe.group)
                .ok_or(Error::corrupt("no such group"))?;
            let holders = || (0..=u8::MAX).zip(group.slots.iter().map(|slot| slot.holder));
            let likely: Vec<_> = holders()
                .filter(|(_, holder)| session.is_promising(holder.node))
                .map(|(n, _)| n)
                .collect();
            let selective = first_failure.is_none() && quorum::is_written(code, group, &likely);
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
            let faults = self
                .holders
                .collect_answers(&placement, waiting, sends, take)
                .await;
            let slots = filled(group, &receipts);
            if quorum::is_written(code, group, &slots) {
                // After a setback, some of the receipts may be old.
                if first_failure.is_none() {
                    self.holders.note_stored(placement.epoch, reference);
                }
                return Ok(());
            }
            let attempt = FailedAttempt {
                placement: &placement,
                group,
                slots,
                faults,
                sent: false,
            };
            self.holders
                .await_quorum(attempt, &mut first_failure)
                .await?;
        }
    }
}
