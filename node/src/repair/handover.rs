//! Giving up the shards of slots that went to other nodes, once those nodes have them.

use std::sync::Arc;

use anyhow::Result;
use futures::future::join_all;
use shardkeep_protocol::{
    custody,
    placement::{Placement, Tenure},
    wire::{VaultOp, VaultReply},
};

use crate::node::{Holder, Node};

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
    // After a lost index the node no longer knows which slots its shards were for.
    let unknown = state.leaving.is_empty();
    let slots = (0..=u16::MAX)
        .zip(&placement.groups)
        .flat_map(|(group, members)| {
            (0..=u8::MAX)
                .zip(&members.slots)
                .map(move |(index, slot)| ((group, index), slot.holder))
        });
    let successors = slots.filter(|(slot, _)| unknown || state.leaving.contains(slot));
    let complete =
        join_all(successors.map(|(_, tenure)| is_complete(node, placement, tenure))).await;
    if !complete.into_iter().all(|complete| complete)
        || node.session.latest(placement).epoch != placement.epoch
    {
        return Ok(false);
    }
    holder
        .store
        .run(move |store| store.release(vault, &state.leaving))
        .await?;
    tracing::info!(?vault, "gave up shards that other nodes now hold");
    Ok(true)
}

async fn is_complete(node: &Node, placement: &Placement, tenure: Tenure) -> bool {
    let answer = node
        .session
        .ask(tenure.node, placement, VaultOp::Status { heads: vec![] })
        .await;
    answer.is_ok_and(|answer| {
        matches!(&answer.reply, VaultReply::Status(status)
            if custody::has_taken_over(&tenure, answer.standing, status))
    })
}
