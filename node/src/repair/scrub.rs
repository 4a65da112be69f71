//! Reading every shard and the index back now and then, at a limited rate, to find rot before a
//! reader does.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::Result;

use shardkeep_protocol::{id::VaultId, time::Timestamp, wire::Denial};

use super::Repair;
use crate::{
    counters::COUNTERS,
    store::{Bookmark, StoreError, check_period},
    worker::{Throttle, Worker},
};

/// How often progress is saved. A large disk takes days, and must get through despite restarts.
const BOOKMARK: Duration = Duration::from_secs(60);

impl Repair {
    pub(super) async fn keep_scrubbing(self: Arc<Self>) {
        let throttle = Throttle::new(self.scrub_rate);
        let rest = || (self.session.timers().scrub / 8).min(Duration::from_secs(3600));
        let step = || async {
            let period = self.session.timers().scrub;
            for vault in self.store.vaults() {
                let suspected = self.vault(vault).rot_suspected.swap(false, Relaxed);
                let (state, now) = (self.store.state(vault), Timestamp::now());
                // A clock that was set back must not postpone it.
                let is_due = now.since(state.scrubbed) >= period || state.scrubbed > now;
                if suspected || is_due || state.scrubbing.is_some() {
                    self.scrub(vault, &throttle).await?;
                }
            }
            Ok(Some(rest()))
        };
        let shards = Worker {
            name: "scrub",
            wake: &self.scrub_due,
            max_backoff: Duration::from_secs(60),
        };
        // A start does not check the index, so its turn must not wait for that of the shards.
        let index = Worker {
            name: "scrub-index",
            wake: &Default::default(),
            max_backoff: Duration::from_secs(60),
        };
        let index_step = || async {
            self.scrub_index(&throttle).await?;
            Ok(Some(self.session.timers().scrub))
        };
        let files = Worker {
            name: "watch-files",
            wake: &Default::default(),
            max_backoff: check_period(&self.session.timers()),
        };
        let files_step = || self.watch_files();
        tokio::join!(
            shards.run(step),
            index.run(index_step),
            files.run(files_step)
        );
    }

    /// Notices files that were deleted, changed or put back, long before the scrub would.
    async fn watch_files(&self) -> Result<Option<Duration>> {
        let round = self.session.timers().offline.min(Duration::from_secs(20));
        let noticed = self.store.run(move |store| store.watch(round)).await?;
        if noticed.has_lost {
            self.repair_soon();
        }
        for vault in noticed.suspects {
            self.suspect_rot(vault);
        }
        let rest = check_period(&self.session.timers());
        Ok(Some(match noticed.is_busy {
            true if !self.store.has_looked_everywhere() => Duration::ZERO,
            true => rest / 4,
            false => rest,
        }))
    }

    /// Damage stops the node, which rebuilds the index at its next start.
    async fn scrub_index(&self, throttle: &Throttle) -> Result<()> {
        let mut from = Bookmark::default();
        while let Some((size, next)) = self.store.run(|store| store.scrub_index(from)).await? {
            throttle.take(size).await;
            from = next;
        }
        Ok(())
    }

    async fn scrub(&self, vault: VaultId, throttle: &Throttle) -> Result<()> {
        let (store, mut saved) = (&self.store, Instant::now());
        let (began, mut after) = store.state(vault).scrubbing.unzip();
        let began = began.unwrap_or_else(Timestamp::now);
        let save = |reached| store.run(move |store| store.set_scrubbed(vault, began, reached));
        loop {
            let page = store.run(move |store| store.shards(vault, after)).await?;
            after = page.last().copied();
            if after.is_none() {
                return Ok(save(None).await?);
            }
            for name in page {
                // Each block is authenticated under the storage key, so reading it is checking it.
                match store
                    .run(move |store| Ok(store.get(vault, name, None)?.1.len()))
                    .await
                {
                    Ok(size) => {
                        COUNTERS.scrubbed.inc_by(size as u64);
                        throttle.take(size).await
                    }
                    Err(StoreError::Denied(Denial::Damaged | Denial::Lacking)) => {
                        self.repair_soon()
                    }
                    // One file that cannot be opened must not shield all those after it.
                    Err(StoreError::Disk(why) | StoreError::Denied(Denial::Disk(why))) => {
                        tracing::warn!(?vault, stripe = ?name.stripe, "cannot scrub a shard: {why}")
                    }
                    Err(error) => return Err(error.into()),
                }
                if saved.elapsed() >= BOOKMARK {
                    save(Some(name)).await?;
                    saved = Instant::now();
                }
            }
        }
    }
}
