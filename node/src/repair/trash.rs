//! Emptying the trash. Time alone is not enough: a node that was cut off may have missed the commit
//! that needs a stripe again, so it compares logs after the trash period and before it erases.

use std::{sync::Arc, time::Instant};

use anyhow::Result;
use futures::future::join_all;
use shardkeep_protocol::{placement::Placement, time::Timestamp};

use super::Repair;

/// Going through the trash reads all of it, so that is done only this often in a trash period.
const ROUNDS: u32 = 64;

impl Repair {
    pub(super) async fn empty_trash(self: &Arc<Self>, placement: &Arc<Placement>) -> Result<()> {
        let (vault, store, period) = (placement.id(), &self.store, self.session.timers().trash);
        let trash_checked = &self.vault(vault).trash_checked;
        if (*trash_checked.lock()).is_some_and(|at| at.elapsed() < period / ROUNDS) {
            return Ok(());
        }
        *trash_checked.lock() = Some(Instant::now());
        while store.state(vault).trash.stripes > 0 {
            let expired = store.run(move |store| store.expired(vault, period)).await?;
            if expired.is_empty() || self.ensure_lease(placement, true).await.is_err() {
                break;
            }
            let stripes = store
                .run(move |store| store.erase(vault, &expired, period))
                .await?;
            tracing::info!(?vault, stripes, "erased stripes from the trash");
        }
        let sweep = store.state(vault).trash.sweep;
        if let Some(sweep) = sweep.filter(|sweep| Timestamp::now().since(sweep.since) >= period)
            && self.has_every_log(placement).await
        {
            let shards = store
                .run(move |store| store.sweep(vault, sweep, period))
                .await?;
            if shards > 0 {
                tracing::info!(?vault, shards, "cleared abandoned uploads");
            }
        }
        Ok(())
    }

    /// An upload that looks abandoned may have got its commit to a single node, so a quorum won't do.
    async fn has_every_log(&self, placement: &Arc<Placement>) -> bool {
        let mut others = placement
            .log_group()
            .holders()
            .into_iter()
            .collect::<Vec<_>>();
        others.retain(|other| *other != self.id);
        if !others.iter().all(|id| self.session.is_promising(*id)) {
            return false;
        }
        let pulls = join_all(others.iter().map(|id| self.pull(placement, *id)));
        let pulled = tokio::time::timeout(self.session.timers().offline, pulls).await;
        pulled.is_ok_and(|pulled| pulled.iter().all(Result::is_ok))
    }
}
