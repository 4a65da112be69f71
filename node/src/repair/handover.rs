//! Keeping the shards of slots that went to other nodes until those nodes have them, and then giving
//! them up. Meanwhile this node keeps offering them, since a placement names only one former holder.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use futures::future::join_all;
use shardkeep_protocol::{
    holder,
    id::RecordId,
    limits::PAGE,
    placement::{Placement, Tenure},
    time::Timestamp,
    wire::{
        VaultOp, VaultReply,
        added::{AddedOp, salvage::SalvageOp},
    },
};
use tokio::time::timeout;

use super::Repair;
use crate::store::Store;

/// A holder that is frozen must not keep the offer from being repeated to the others.
const DEADLINE: Duration = Duration::from_secs(3);

/// A successor does not take the trash over, and a prune can be undone until that expires.
#[derive(Clone)]
pub(super) struct TrashKept {
    slots: BTreeSet<(u16, u8)>,
    until: Timestamp,
}

impl Repair {
    /// Notes the slots of other nodes that the shards here may be for. Returns whether any was news.
    pub(super) async fn note_inherited_slots(&self, placement: &Placement) -> Result<bool> {
        let (vault, store) = (placement.id(), &self.store);
        let numbers = store.run(move |store| store.slot_numbers(vault)).await?;
        let inherited = holder::inherited(placement, self.id, &numbers);
        let is_news = !inherited.is_subset(&store.state(vault).leaving);
        if is_news {
            store.run(move |store| store.keep(vault, inherited)).await?;
        }
        Ok(is_news)
    }

    /// Erases what this node no longer needs to hold. Returns whether nothing is left to hand over.
    pub(super) async fn release(&self, placement: &Arc<Placement>) -> Result<bool> {
        let vault = placement.id();
        let state = self.store.state(vault);
        if state.leaving.is_empty() && !state.slots.is_empty() {
            return Ok(true);
        }
        let (progress, now) = (self.vault(vault), Timestamp::now());
        let kept = progress.trash_kept.lock().clone();
        if kept.is_some_and(|kept| kept.slots == state.leaving && now < kept.until) {
            self.offer(placement, &state.leaving).await;
            return Ok(false);
        }
        // The log goes with the last slot, and may have records that no holder has.
        let heads = match state.slots.is_empty() {
            true => self.store.run(move |store| store.heads(vault)).await?,
            false => Vec::new(),
        };
        let successors = holder::successors(placement, &state.leaving);
        let complete = successors.map(|tenure| self.is_complete(placement, tenure, &heads));
        if join_all(complete).await.contains(&false)
            // A shard can come for a slot that is gone again before this node has taken it on.
            || state.slots.is_empty() && self.note_inherited_slots(placement).await?
            || self.session.latest(placement).epoch != placement.epoch
        {
            self.offer(placement, &state.leaving).await;
            return Ok(false);
        }
        let (slots, period) = (state.leaving.clone(), self.session.timers().trash);
        let release = move |store: &Store| store.release(vault, &state.leaving, period);
        let until = self.store.run(release).await?;
        *progress.trash_kept.lock() = until.map(|until| TrashKept { slots, until });
        tracing::info!(?vault, "gave up shards that other nodes now hold");
        Ok(until.is_none())
    }

    async fn is_complete(&self, placement: &Placement, tenure: Tenure, heads: &[RecordId]) -> bool {
        let heads = heads.iter().take(PAGE).copied().collect();
        let asked = self
            .session
            .ask(tenure.node, placement, VaultOp::Status { heads });
        timeout(DEADLINE, asked).await.is_ok_and(|answer| {
            answer.is_ok_and(|answer| {
                matches!(&answer.reply, VaultReply::Status(status)
                    if holder::has_taken_over(&tenure, answer.standing, status))
            })
        })
    }

    async fn offer(&self, placement: &Placement, slots: &BTreeSet<(u16, u8)>) {
        let op = AddedOp::Salvage(SalvageOp::Offer {
            vault: placement.id(),
            slots: slots.iter().take(PAGE).copied().collect(),
        });
        let tell = |holder| {
            timeout(
                DEADLINE,
                self.session.ask_added(holder, placement, op.clone()),
            )
        };
        join_all(placement.holders().into_iter().map(tell)).await;
    }
}
