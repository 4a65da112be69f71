//! Erasing whole vaults. It takes the owner's signed order, not undone in this node's log, and for a
//! deletion a trash period on this node's own clock. The TTP's word only says that the rest agree.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use shardkeep_protocol::{id::VaultId, log::Closing, time::Timestamp};
use tokio::sync::Notify;

use crate::{
    node::{Holder, Node},
    store::Source,
    worker::Worker,
};

pub(super) async fn run(node: Arc<Node>, holder: Arc<Holder>) {
    let rest = || node.session.timers().offline / 4;
    let step = || async {
        let mut outcome = Ok(Some(rest()));
        for vault in holder.store.vaults() {
            outcome = attend(&node, &holder, vault).await.and(outcome);
        }
        outcome
    };
    let worker = Worker {
        name: "burial",
        wake: &Notify::new(),
        patience: rest(),
    };
    worker.run(step).await;
}

async fn attend(node: &Node, holder: &Holder, vault: VaultId) -> Result<()> {
    let Some((descriptor, order)) = node.session.directory().order_to_erase(vault) else {
        return Ok(());
    };
    let (store, placement) = (&holder.store, node.session.directory().placement(vault));
    let access = store.run(move |store| store.access(&descriptor)).await?;
    let Some(closing) = order.closing().filter(|order| !access.is_undone(order.id)) else {
        return Ok(());
    };
    if waited(holder, vault, &closing).is_none() {
        let placement = placement.clone();
        let take_note = store.run(move |store| {
            if let Some(placement) = placement {
                store.append(&placement, &[order], Source::Holder)?;
            }
            store.condemn(vault, closing.id)
        });
        take_note.await?;
    }
    let is_ready = closing.successor().is_some() || has_expired(node, holder, vault);
    if placement.is_none() && is_ready {
        store.run(move |store| store.erase_vault(vault)).await?;
        tracing::info!(?vault, "erased the vault, as its owner ordered");
    }
    Ok(())
}

fn waited(holder: &Holder, vault: VaultId, closing: &Closing) -> Option<Duration> {
    let (order, since) = holder.store.state(vault).condemned?;
    (order == closing.id).then(|| Timestamp::now().since(since))
}

/// Whether this node has waited as long as the order to erase `vault` asks.
pub fn has_expired(node: &Node, holder: &Holder, vault: VaultId) -> bool {
    let order = node.session.directory().order_to_erase(vault);
    let Some(closing) = order.and_then(|(_, order)| order.closing()) else {
        return false;
    };
    let last_read = *holder.holdings.of(vault).last_read.lock();
    let idle = last_read.map_or(Duration::MAX, |at| at.elapsed());
    waited(holder, vault, &closing)
        .is_some_and(|waited| closing.has_expired(&node.session.timers(), waited, idle))
}
