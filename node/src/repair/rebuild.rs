//! Rebuilding lacking shards, the weakest stripes first, at a limited rate.
//!
//! All progress is in the index, so a crash costs only the shards that were under way.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::{Context, Result};
use futures::{StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use shardkeep_protocol::{
    id::{NodeId, StripeId, VaultId},
    limits::{MAX_CODED_STRIPE, PAGE},
    placement::Placement,
    stripe::blocks_covering,
    time::Timestamp,
    wire::{VaultOp, VaultReply},
};
use tokio::time::Instant;

use crate::{
    node::{Holder, Node},
    store::Lack,
    worker::{Throttle, Worker},
};

/// A writer's shard can arrive just after its commit. Waiting saves rebuilding it for nothing.
const SETTLE: Duration = Duration::from_secs(1);
/// How long the other holders have to say what they hold.
const CENSUS: Duration = Duration::from_secs(3);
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
    node: Arc<Node>,
    holder: Arc<Holder>,
    throttle: Throttle,
    /// Where each vault's next window starts, so that stripes beyond repair do not block the rest.
    windows: Mutex<HashMap<VaultId, StripeId>>,
    /// When stripes with too few whole shards were last tried in vain, and how long they then rest.
    /// They are tried at all because damaged shards still have good blocks.
    long_shots: Mutex<(Instant, Duration)>,
}

pub(super) async fn run(node: Arc<Node>, holder: Arc<Holder>) {
    let throttle = Throttle::new(node.config.storage.repair_rate.0);
    let worker = Worker {
        name: "rebuild",
        wake: &holder.holdings.rebuild,
        patience: node.session.timers().offline,
    };
    let rebuilder = Rebuilder {
        node: node.clone(),
        holder: holder.clone(),
        throttle,
        windows: Mutex::default(),
        long_shots: Mutex::new((Instant::now(), Duration::ZERO)),
    };
    worker.run(|| rebuilder.pass()).await;
}

impl Rebuilder {
    async fn pass(&self) -> Result<Option<Duration>> {
        let (store, offline) = (&self.holder.store, self.node.session.timers().offline);
        let wanting: Vec<_> = store
            .vaults()
            .into_iter()
            .filter(|vault| store.state(*vault).lacking > 0)
            .collect();
        if wanting.is_empty() || !self.node.membership.is_admitted() {
            self.long_shots.lock().1 = Duration::ZERO;
            return Ok(Some(offline));
        }
        let (tried, rest) = *self.long_shots.lock();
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
            .any(|(long_shot, outcome)| *long_shot && outcome.is_err())
        {
            let rest = (2 * rest).clamp(offline, LONGEST_REST * offline);
            *self.long_shots.lock() = (Instant::now(), rest);
        }
        outcomes.into_iter().try_for_each(|(_, outcome)| outcome)?;
        Ok(Some(Duration::ZERO))
    }

    async fn rank(&self, vault: VaultId) -> Result<Vec<Job>> {
        let Some(placement) = self.node.session.directory().placement(vault) else {
            return Ok(vec![]);
        };
        let (mut jobs, mut after) = (Vec::new(), self.windows.lock().remove(&vault));
        while jobs.len() < WINDOW {
            let mut lacks = self
                .holder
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
            let found = self.census(&placement, &lacks).await;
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
    async fn census(&self, placement: &Placement, lacks: &[Lack]) -> Vec<usize> {
        let stripes: Vec<_> = lacks.iter().map(|lack| lack.stripe.id()).collect();
        let groups = lacks
            .iter()
            .filter_map(|lack| placement.group(lack.stripe.group));
        let mut nodes: BTreeSet<_> = groups.flat_map(|group| group.sources()).collect();
        let formers = self.node.session.formers(placement.id());
        nodes.extend(formers.into_iter().map(|(node, _)| node));
        let is_live = |node: &NodeId| {
            let directory = self.node.session.directory();
            directory.ready_list().is_none_or(|list| list.is_live(node))
        };
        let asked = nodes.into_iter().filter(is_live).map(|node| {
            let op = VaultOp::Holdings {
                stripes: stripes.clone(),
            };
            tokio::time::timeout(CENSUS, self.node.session.ask(node, placement, op))
        });
        let mut found = vec![BTreeSet::new(); lacks.len()];
        for answer in join_all(asked).await.into_iter().flatten().flatten() {
            if let VaultReply::Holdings(holdings) = answer.reply {
                found
                    .iter_mut()
                    .zip(holdings)
                    .for_each(|(all, held)| all.extend(held));
            }
        }
        found.iter().map(BTreeSet::len).collect()
    }

    async fn rebuild(
        &self,
        Job {
            placement, lack, ..
        }: Job,
    ) -> Result<()> {
        let placement = self.node.session.latest(&placement);
        let (vault, code, stripe) = (placement.id(), placement.code(), lack.stripe.reference());
        let size = code.shard_len(stripe.len);
        // First of all, so that turns are taken in the order of the ranking.
        self.throttle.take(size * lack.slots.len()).await;
        self.holder
            .store
            .run(move |store| store.admit(size as u64))
            .await?;
        let wanted: Vec<_> = lack
            .slots
            .iter()
            .map(|slot| (stripe.index_of(code, *slot), blocks_covering(&(0..size))))
            .collect();
        // On a task of its own, so that hashing and decoding use every core.
        let session = self.node.session.clone();
        let gather = async move { session.gather(&placement, &stripe, &wanted).await };
        let gathered = tokio::spawn(gather).await?;
        let (shards, fetched) =
            gathered.with_context(|| format!("vault {vault:?}: cannot rebuild a stripe"))?;
        let holding = self.holder.holdings.of(vault);
        holding.read.fetch_add(fetched as u64, Relaxed);
        for (slot, shard) in lack.slots.into_iter().zip(shards) {
            // The store checks the result against the root that the writer signed.
            let described = lack.stripe.clone();
            self.holder
                .store
                .run(move |store| store.put(vault, code, described, slot, shard.into()))
                .await?;
            holding.written.fetch_add(size as u64, Relaxed);
        }
        Ok(())
    }
}
