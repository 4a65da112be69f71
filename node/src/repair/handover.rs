//! Keeping the shards of slots that went to other nodes until those nodes have them, and then giving
//! them up. Meanwhile this node keeps offering them, since a placement names only one former holder.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use anyhow::Result;
use futures::future::join_all;
use shardkeep_protocol::{
    custody,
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

use crate::{
    node::{Holder, Node},
    store::Store,
};

/// A holder that is frozen must not keep the offer from being repeated to the others.
const DEADLINE: Duration = Duration::from_secs(3);

/// A successor does not take the trash over, and a prune can be undone until that expires.
#[derive(Clone)]
pub(super) struct TrashKept {
    slots: BTreeSet<(u16, u8)>,
    until: Timestamp,
}

/// Notes the slots of other nodes that the shards here may be for. Returns whether any was news.
pub(super) async fn take_stock(holder: &Holder, placement: &Placement) -> Result<bool> {
    let (vault, store) = (placement.id(), &holder.store);
    let numbers = store.run(move |store| store.slot_numbers(vault)).await?;
    let inherited = custody::inherited(placement, holder.id, &numbers);
    let is_news = !inherited.is_subset(&store.state(vault).leaving);
    if is_news {
        store.run(move |store| store.keep(vault, inherited)).await?;
    }
    Ok(is_news)
}

/// Erases what this node no longer needs to hold. Returns whether nothing is left to hand over.
pub(super) async fn release(
    node: &Node,
    holder: &Holder,
    placement: &Arc<Placement>,
) -> Result<bool> {
    let vault = placement.id();
    let state = holder.store.state(vault);
    if state.leaving.is_empty() && !state.slots.is_empty() {
        return Ok(true);
    }
    let (holding, now) = (holder.holdings.of(vault), Timestamp::now());
    let kept = holding.trash_kept.lock().clone();
    if kept.is_some_and(|kept| kept.slots == state.leaving && now < kept.until) {
        offer(node, placement, &state.leaving).await;
        return Ok(false);
    }
    // The log goes with the last slot, and may have records that no holder has.
    let heads = match state.slots.is_empty() {
        true => holder.store.run(move |store| store.heads(vault)).await?,
        false => Vec::new(),
    };
    let successors = custody::successors(placement, &state.leaving);
    let complete = successors.map(|tenure| is_complete(node, placement, tenure, &heads));
    if join_all(complete).await.contains(&false)
        // A shard can come for a slot that is gone again before this node has taken it on.
        || state.slots.is_empty() && take_stock(holder, placement).await?
        || node.session.latest(placement).epoch != placement.epoch
    {
        offer(node, placement, &state.leaving).await;
        return Ok(false);
    }
    let (slots, period) = (state.leaving.clone(), node.session.timers().trash);
    let release = move |store: &Store| store.release(vault, &state.leaving, period);
    let until = holder.store.run(release).await?;
    *holding.trash_kept.lock() = until.map(|until| TrashKept { slots, until });
    tracing::info!(?vault, "gave up shards that other nodes now hold");
    Ok(until.is_none())
}

async fn is_complete(
    node: &Node,
    placement: &Placement,
    tenure: Tenure,
    heads: &[RecordId],
) -> bool {
    let heads = heads.iter().take(PAGE).copied().collect();
    let asked = node
        .session
        .ask(tenure.node, placement, VaultOp::Status { heads });
    timeout(DEADLINE, asked).await.is_ok_and(|answer| {
        answer.is_ok_and(|answer| {
            matches!(&answer.reply, VaultReply::Status(status)
                if custody::has_taken_over(&tenure, answer.standing, status))
        })
    })
}

async fn offer(node: &Node, placement: &Placement, slots: &BTreeSet<(u16, u8)>) {
    let op = AddedOp::Salvage(SalvageOp::Offer {
        vault: placement.id(),
        slots: slots.iter().take(PAGE).copied().collect(),
    });
    let tell = |holder| {
        timeout(
            DEADLINE,
            node.session.ask_added(holder, placement, op.clone()),
        )
    };
    join_all(placement.holders().into_iter().map(tell)).await;
}
