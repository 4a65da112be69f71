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
    wire::{
        VaultOp, VaultReply,
        added::{AddedOp, salvage::SalvageOp},
    },
};
use tokio::time::timeout;

use crate::node::{Holder, Node};

/// A holder that is frozen must not keep the offer from being repeated to the others.
const DEADLINE: Duration = Duration::from_secs(3);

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
    // The log goes with the last slot, and may have records that no holder has.
    let heads = match state.slots.is_empty() {
        true => holder.store.run(move |store| store.heads(vault)).await?,
        false => Vec::new(),
    };
    let successors = custody::successors(placement, &state.leaving);
    let complete = successors.map(|tenure| is_complete(node, placement, tenure, &heads));
    if join_all(complete).await.contains(&false)
        || node.session.latest(placement).epoch != placement.epoch
    {
        offer(node, placement, &state.leaving).await;
        return Ok(false);
    }
    holder
        .store
        .run(move |store| store.release(vault, &state.leaving))
        .await?;
    tracing::info!(?vault, "gave up shards that other nodes now hold");
    Ok(true)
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
