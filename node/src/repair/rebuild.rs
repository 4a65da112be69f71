//! Rebuilding lacking shards, the weakest stripes first, at a limited rate.
//!
//! All progress is in the index, so a crash costs only the shards that were under way.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use shardkeep_protocol::{
    id::{StripeId, VaultId},
    limits::{MAX_CODED_STRIPE, PAGE},
    placement::Placement,
    stripe::blocks_covering,
    time::Timestamp,
};
use tokio::time::Instant;

use super::Repair;
use crate::{
    store::Lack,
    worker::{Throttle, Worker},
};

/// A writer's shard can arrive just after its commit. Waiting saves rebuilding it for nothing.
const SETTLE: Duration = Duration::from_secs(1);
/// How long the other holders have to say what they hold.
const COUNT_DEADLINE: Duration = Duration::from_secs(3);
/// After this long the ranking is made afresh, in case more has been lost meanwhile.
const PASS: Duration = Duration::from_secs(30);
/// The stripes of one vault that are ranked at a time. It bounds the memory that repair takes.
const WINDOW: usize = 4 * PAGE;
/// The longest rest between tries at stripes that seem beyond repair, in `offline` periods.
const LONGEST_REST: u32 = 128;

struct Job {
    /// The shards that the stripe has beyond k. Negative if too few can be found.
    margin: isize,
    placement: Arc<Placement>,
    lack: Lack,
}

struct Rebuilder {
    repair: Arc<Repair>,
    throttle: Throttle,
    /// Where each vault's next window starts, so that stripes beyond repair do not block the rest.
    windows: Mutex<HashMap<VaultId, StripeId>>,
    /// When stripes with too few whole shards were last tried in vain, and how long they then rest.
    /// They are tried at all because damaged shards still have good blocks.
    last_resort: Mutex<(Instant, Duration)>,
}

impl Repair {
    pub(super) async fn keep_rebuilding(self: Arc<Self>) {
        let throttle = Throttle::new(self.repair_rate);
        let worker = Worker {
            name: "rebuild",
            wake: &self.rebuild_due,
            max_backoff: self.session.timers().offline,
        };
        let rebuilder = Rebuilder {
            repair: self.clone(),
            throttle,
            windows: Mutex::default(),
            last_resort: Mutex::new((Instant::now(), Duration::ZERO)),
        };
        worker.run(|| rebuilder.pass()).await;
    }
}

impl Rebuilder {
    async fn pass(&self) -> Result<Option<Duration>> {
        let (store, offline) = (&self.repair.store, self.repair.session.timers().offline);
        let wanting: Vec<_> = store
            .vaults()
            .into_iter()
            .filter(|vault| store.state(*vault).lacking > 0)
            .collect();
        if wanting.is_empty() || !self.repair.membership.is_admitted() {
            self.last_resort.lock().1 = Duration::ZERO;
            return Ok(Some(offline));
        }
        let (tried, rest) = *self.last_resort.lock();
        let (mut jobs, mut resting) = (Vec::new(), false);
        for vault in wanting {
            jobs.extend(self.rank(vault).await?);
            if tried.elapsed() < rest {
                resting |= jobs.extract_if(.., |job: &mut Job| job.margin < 0).count() > 0;
            }
            jobs.sort_by_key(|job| (job.margin < 0, job.margin));
            jobs.truncate(WINDOW);
        }
        let Some(widest) = jobs.iter().map(|job| job.lack.stripe.len as usize).max() else {
            return Ok(Some(if resting { offline } else { SETTLE / 2 }));
        };
        let end = Instant::now() + PASS;
        let due = jobs.into_iter().take_while(|_| Instant::now() < end);
        let at_once = (MAX_CODED_STRIPE / widest).clamp(1, 8);
        let outcomes: Vec<_> = stream::iter(due)
            .map(|job| async move { (job.margin < 0, self.rebuild(job).await) })
            .buffer_unordered(at_once)
            .collect()
            .await;
        if outcomes
            .iter()
            .any(|(is_last_resort, outcome)| *is_last_resort && outcome.is_err())
        {
            let rest = (2 * rest).clamp(offline, LONGEST_REST * offline);
            *self.last_resort.lock() = (Instant::now(), rest);
        }
        outcomes.into_iter().try_for_each(|(_, outcome)| outcome)?;
        Ok(Some(Duration::ZERO))
    }

    async fn rank(&self, vault: VaultId) -> Result<Vec<Job>> {
        let Some(placement) = self.repair.session.directory().placement(vault) else {
            return Ok(vec![]);
        };
        let (mut jobs, mut after) = (Vec::new(), self.windows.lock().remove(&vault));
        while jobs.len() < WINDOW {
            let mut lacks = self
                .repair
                .store
                .run(move |store| store.lacking(vault, after))
                .await?;
            let Some(last) = lacks.last() else {
                return Ok(jobs);
            };
            after = Some(last.stripe.id());
            // A clock that was set back must not postpone repair.
            let now = Timestamp::now();
            lacks.retain(|lack| lack.since > now || now.since(lack.since) >= SETTLE);
            let found = self.count_shards(&placement, &lacks).await;
            let k = placement.code().data() as isize;
            let job = |(lack, slots): (Lack, usize)| Job {
                margin: slots as isize - k,
                placement: placement.clone(),
                lack,
            };
            jobs.extend(lacks.into_iter().zip(found).map(job));
        }
        self.windows
            .lock()
            .extend(after.map(|after| (vault, after)));
        Ok(jobs)
    }

    /// How many different shards of each stripe the vault's nodes say that they hold.
    async fn count_shards(&self, placement: &Placement, lacks: &[Lack]) -> Vec<usize> {
        let stripes: Vec<_> = lacks.iter().map(|lack| lack.stripe.id()).collect();
        let groups = lacks
            .iter()
            .filter_map(|lack| placement.group(lack.stripe.group));
        let session = &self.repair.session;
        let nodes = session.live_sources(placement, groups.flat_map(|g| g.sources()).collect());
        let counts = session.count_shards(placement, nodes, stripes, Some(COUNT_DEADLINE));
        counts.await.of_stripes
    }

    async fn rebuild(
        &self,
        Job {
            placement, lack, ..
        }: Job,
    ) -> Result<()> {
        let placement = self.repair.session.latest(&placement);
        let (vault, code, stripe) = (placement.id(), placement.code(), lack.stripe.reference());
        let size = code.shard_len(stripe.len);
        // First of all, so that turns are taken in the order of the ranking.
        self.throttle.take(size * lack.slots.len()).await;
        self.repair
            .store
            .run(move |store| store.admit(size as u64))
            .await?;
        let wanted: Vec<_> = lack
            .slots
            .iter()
            .map(|slot| (stripe.index_of(code, *slot), blocks_covering(&(0..size))))
            .collect();
        // On a task of its own, so that hashing and decoding use every core.
        let session = self.repair.session.clone();
        let gather = async move { session.gather(&placement, &stripe, &wanted).await };
        let gathered = tokio::spawn(gather).await?;
        let (shards, fetched) =
            gathered.with_context(|| format!("vault {vault:?}: cannot rebuild a stripe"))?;
        let progress = self.repair.vault(vault);
        progress.read.fetch_add(fetched as u64, Relaxed);
        for (slot, shard) in lack.slots.into_iter().zip(shards) {
            // The store checks the result against the root that the writer signed.
            let described = lack.stripe.clone();
            self.repair
                .store
                .run(move |store| store.put(vault, code, described, slot, shard.into()))
                .await?;
            progress.written.fetch_add(size as u64, Relaxed);
        }
        Ok(())
    }
}
