//! Purging whole vaults. It takes the owner's signed order, not undone in this node's log, and for a
//! deletion a trash period on this node's own clock. The TTP's word only says that the rest agree.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use shardkeep_protocol::{id::VaultId, log::Closing, time::Timestamp};
use tokio::sync::Notify;

use super::Repair;
use crate::{store::Source, worker::Worker};

impl Repair {
    pub(super) async fn keep_purging(self: Arc<Self>) {
        let rest = || self.session.timers().offline / 4;
        let step = || async {
            let mut outcome = Ok(Some(rest()));
            for vault in self.store.vaults() {
                outcome = self.purge_if_ordered(vault).await.and(outcome);
            }
            outcome
        };
        let worker = Worker {
            name: "burial",
            wake: &Notify::new(),
            max_backoff: rest(),
        };
        worker.run(step).await;
    }

    async fn purge_if_ordered(&self, vault: VaultId) -> Result<()> {
        let Some((descriptor, order)) = self.session.directory().order_to_erase(vault) else {
            return Ok(());
        };
        let (store, placement) = (&self.store, self.session.directory().placement(vault));
        let access = store.run(move |store| store.access(&descriptor)).await?;
        let Some(closing) = order.closing().filter(|order| !access.is_undone(order.id)) else {
            return Ok(());
        };
        if self.waited(vault, &closing).is_none() {
            let placement = placement.clone();
            let take_note = store.run(move |store| {
                if let Some(placement) = placement {
                    store.append(&placement, &[order], Source::Holder)?;
                }
                store.condemn(vault, closing.id)
            });
            take_note.await?;
        }
        let is_ready = closing.successor().is_some() || self.is_due_for_purge(vault);
        if placement.is_none() && is_ready {
            store.run(move |store| store.erase_vault(vault)).await?;
            tracing::info!(?vault, "erased the vault, as its owner ordered");
        }
        Ok(())
    }

    fn waited(&self, vault: VaultId, closing: &Closing) -> Option<Duration> {
        let (order, since) = self.store.state(vault).condemned?;
        (order == closing.id).then(|| Timestamp::now().since(since))
    }

    /// Whether this node has waited as long as the order to erase `vault` asks.
    pub fn is_due_for_purge(&self, vault: VaultId) -> bool {
        let order = self.session.directory().order_to_erase(vault);
        let Some(closing) = order.and_then(|(_, order)| order.closing()) else {
            return false;
        };
        let last_read = *self.vault(vault).last_read.lock();
        let idle = last_read.map_or(Duration::MAX, |at| at.elapsed());
        self.waited(vault, &closing)
            .is_some_and(|waited| closing.has_expired(&self.session.timers(), waited, idle))
    }
}
