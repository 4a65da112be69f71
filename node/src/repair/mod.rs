//! Repair is one mechanism: each node makes sure that it holds its slots of every committed stripe.
//!
//! It compares logs with the other holders, rebuilds what it then finds lacking, reads its shards
//! back to find rot, and gives up what others have taken over. None of it needs a key or a client.

mod burial;
mod compare;
mod erase;
mod handover;
mod rebuild;
mod scrub;

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use shardkeep_protocol::{custody, id::VaultId, placement::Placement};
use tokio::{sync::Notify, task::JoinSet};

pub use self::{
    burial::has_expired,
    compare::{ensure_lease, pull_every_log},
};
use crate::{
    node::{Holder, Node},
    worker::Worker,
};

/// What the node keeps in memory about the vaults that it holds.
#[derive(Default)]
pub struct Holdings {
    vaults: Mutex<HashMap<VaultId, Arc<Holding>>>,
    rebuild: Notify,
    scrub: Notify,
}

#[derive(Default)]
pub struct Holding {
    wake: Notify,
    lease: compare::Lease,
    /// When a user last read, or said that a read was still under way.
    pub last_read: Mutex<Option<std::time::Instant>>,
    /// Whether damage was seen since the last scrub began. Rot seldom comes alone.
    rot_suspected: AtomicBool,
    /// When it last went through the trash.
    rummaged: Mutex<Option<std::time::Instant>>,
    /// The slots of which it keeps only the trash, and until when.
    trash_kept: Mutex<Option<handover::TrashKept>>,
    compared: AtomicU64,
    read: AtomicU64,
    written: AtomicU64,
}

impl Holdings {
    pub fn of(&self, vault: VaultId) -> Arc<Holding> {
        self.vaults.lock().entry(vault).or_default().clone()
    }

    /// The bytes that repair has stored, for all vaults.
    pub fn written(&self) -> u64 {
        let vaults = self.vaults.lock();
        vaults.values().map(|held| held.written.load(Relaxed)).sum()
    }

    pub fn repair_soon(&self) {
        self.rebuild.notify_one();
    }

    /// Mends what was found, and scrubs the rest of the vault ahead of schedule.
    pub fn suspect_rot(&self, vault: VaultId) {
        self.of(vault).rot_suspected.store(true, Relaxed);
        self.scrub.notify_one();
        self.repair_soon();
    }
}

impl Holding {
    pub fn compare_soon(&self) {
        self.wake.notify_one();
    }

    /// The record ids that other holders have listed to this node.
    pub fn compared(&self) -> u64 {
        self.compared.load(Relaxed)
    }

    /// The bytes that repair has fetched and stored.
    pub fn repair_totals(&self) -> (u64, u64) {
        (self.read.load(Relaxed), self.written.load(Relaxed))
    }
}

pub fn start(workers: &mut JoinSet<()>, node: &Arc<Node>, holder: &Arc<Holder>) {
    workers.spawn(follow_placements(node.clone(), holder.clone()));
    workers.spawn(rebuild::run(node.clone(), holder.clone()));
    workers.spawn(burial::run(node.clone(), holder.clone()));
    workers.spawn(scrub::run(node.clone(), holder.clone()));
}

/// Keeps one task on each vault that concerns this node, and wakes it when its placement changes.
async fn follow_placements(node: Arc<Node>, holder: Arc<Holder>) {
    let mut changes = node.session.changes();
    let (mut tasks, mut epochs) = (JoinSet::new(), HashMap::new());
    loop {
        let stored: BTreeSet<_> = holder.store.vaults().into_iter().collect();
        let concerns = |p: &&Arc<Placement>| {
            p.tenures_of(holder.id).next().is_some() || stored.contains(&p.id())
        };
        let placements: Vec<_> = node
            .session
            .directory()
            .placements()
            .filter(concerns)
            .cloned()
            .collect();
        for placement in placements {
            match epochs.insert(placement.id(), placement.epoch) {
                None => drop(tasks.spawn(tend(node.clone(), holder.clone(), placement))),
                Some(epoch) if epoch < placement.epoch => {
                    holder.holdings.of(placement.id()).compare_soon()
                }
                Some(_) => {}
            }
        }
        tokio::select! {
            _ = changes.changed() => tokio::time::sleep(Duration::from_millis(20)).await,
            Some(ended) = tasks.join_next() => match ended {
                Ok(vault) => drop(epochs.remove(&vault)),
                Err(error) => std::panic::resume_unwind(error.into_panic()),
            },
        }
    }
}

/// Looks after one vault until this node has nothing more to do with it.
async fn tend(node: Arc<Node>, holder: Arc<Holder>, placement: Arc<Placement>) -> VaultId {
    let holding = holder.holdings.of(placement.id());
    let worker = Worker {
        name: "compare",
        wake: &holding.wake,
        patience: node.session.timers().offline / 4,
    };
    worker
        .run(|| tend_once(&node, &holder, node.session.latest(&placement)))
        .await;
    placement.id()
}

async fn tend_once(
    node: &Arc<Node>,
    holder: &Arc<Holder>,
    placement: Arc<Placement>,
) -> Result<Option<Duration>> {
    if node.session.directory().placement(placement.id()).is_none() {
        return Ok(None);
    }
    let (vault, slots) = (placement.id(), custody::slots_of(&placement, holder.id));
    let holds = !slots.is_empty();
    let state = holder.store.state(vault);
    if state.slots.is_empty() && state.leaving.is_empty() && state.bytes > 0 {
        // Its index was rebuilt, so it no longer knows which slots its shards were for.
        handover::take_stock(holder, &placement).await?;
    }
    if state.slots != slots {
        holder
            .store
            .run(move |store| store.adopt(vault, slots))
            .await?;
        holder.holdings.repair_soon();
    }
    // First, because a holder that cannot catch up may still have shards that others need.
    let released = handover::release(node, holder, &placement).await?;
    if holds {
        compare::catch_up(node, holder, &placement).await?;
        erase::empty_trash(node, holder, &placement).await?;
    }
    Ok((holds || !released).then(|| node.session.timers().offline))
}
