//! Repair is one mechanism: each node makes sure that it holds its slots of every committed stripe.
//!
//! It compares logs with the other holders, rebuilds what it then finds lacking, reads its shards
//! back to find rot, and gives up what others have taken over. None of it needs a key or a client.

mod compare;
mod handover;
mod purge;
mod rebuild;
mod scrub;
mod trash;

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
use shardkeep_protocol::{
    holder,
    id::{NodeId, VaultId},
    net::Session,
    placement::Placement,
};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    config::StorageConfig,
    membership::{Holder, Membership},
    store::Store,
    worker::Worker,
};

pub struct Repair {
    session: Arc<Session>,
    /// Only a member is given shards.
    membership: Arc<Membership>,
    id: NodeId,
    store: Arc<Store>,
    /// In bytes a second.
    repair_rate: u64,
    scrub_rate: u64,
    vaults: Mutex<HashMap<VaultId, Arc<VaultRepair>>>,
    rebuild_due: Notify,
    scrub_due: Notify,
}

/// What repair keeps in memory about one vault.
#[derive(Default)]
pub struct VaultRepair {
    wake: Notify,
    lease: compare::Lease,
    /// When a user last read, or said that a read was still under way.
    pub last_read: Mutex<Option<std::time::Instant>>,
    /// Whether damage was seen since the last scrub began. Rot seldom comes alone.
    rot_suspected: AtomicBool,
    /// When it last went through the trash.
    trash_checked: Mutex<Option<std::time::Instant>>,
    /// The slots of which it keeps only the trash, and until when.
    trash_kept: Mutex<Option<handover::TrashKept>>,
    compared: AtomicU64,
    read: AtomicU64,
    written: AtomicU64,
}

impl Repair {
    pub fn new(
        session: Arc<Session>,
        membership: Arc<Membership>,
        holder: &Holder,
        limits: &StorageConfig,
    ) -> Arc<Self> {
        Arc::new(Self {
            session,
            membership,
            id: holder.id,
            store: holder.store.clone(),
            repair_rate: limits.repair_rate.0,
            scrub_rate: limits.scrub_rate.0,
            vaults: Mutex::default(),
            rebuild_due: Notify::new(),
            scrub_due: Notify::new(),
        })
    }

    pub fn start(self: &Arc<Self>, workers: &mut JoinSet<()>) {
        workers.spawn(self.clone().follow_placements());
        workers.spawn(self.clone().keep_rebuilding());
        workers.spawn(self.clone().keep_purging());
        workers.spawn(self.clone().keep_scrubbing());
    }

    pub fn vault(&self, vault: VaultId) -> Arc<VaultRepair> {
        self.vaults.lock().entry(vault).or_default().clone()
    }

    /// The bytes that repair has stored, for all vaults.
    pub fn written(&self) -> u64 {
        let vaults = self.vaults.lock();
        vaults.values().map(|held| held.written.load(Relaxed)).sum()
    }

    pub fn repair_soon(&self) {
        self.rebuild_due.notify_one();
    }

    /// Mends what was found, and scrubs the rest of the vault ahead of schedule.
    pub fn suspect_rot(&self, vault: VaultId) {
        self.vault(vault).rot_suspected.store(true, Relaxed);
        self.scrub_due.notify_one();
        self.repair_soon();
    }

    /// Keeps one task on each vault that concerns this node, and wakes it when its placement changes.
    async fn follow_placements(self: Arc<Self>) {
        let mut changes = self.session.changes();
        let (mut tasks, mut epochs) = (JoinSet::new(), HashMap::new());
        loop {
            let stored: BTreeSet<_> = self.store.vaults().into_iter().collect();
            let concerns = |p: &&Arc<Placement>| {
                p.tenures_of(self.id).next().is_some() || stored.contains(&p.id())
            };
            let placements: Vec<_> = self
                .session
                .directory()
                .placements()
                .filter(concerns)
                .cloned()
                .collect();
            for placement in placements {
                match epochs.insert(placement.id(), placement.epoch) {
                    None => drop(tasks.spawn(self.clone().maintain(placement))),
                    Some(epoch) if epoch < placement.epoch => {
                        self.vault(placement.id()).compare_soon()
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
    async fn maintain(self: Arc<Self>, placement: Arc<Placement>) -> VaultId {
        let progress = self.vault(placement.id());
        let worker = Worker {
            name: "compare",
            wake: &progress.wake,
            max_backoff: self.session.timers().offline / 4,
        };
        worker
            .run(|| self.maintain_once(self.session.latest(&placement)))
            .await;
        placement.id()
    }

    async fn maintain_once(
        self: &Arc<Self>,
        placement: Arc<Placement>,
    ) -> Result<Option<Duration>> {
        if self.session.directory().placement(placement.id()).is_none() {
            return Ok(None);
        }
        let (vault, slots) = (placement.id(), holder::slots_of(&placement, self.id));
        let holds = !slots.is_empty();
        let state = self.store.state(vault);
        if state.slots.is_empty() && state.leaving.is_empty() && state.bytes > 0 {
            // Its index was rebuilt, so it no longer knows which slots its shards were for.
            self.note_inherited_slots(&placement).await?;
        }
        if state.slots != slots {
            self.store
                .run(move |store| store.adopt(vault, slots))
                .await?;
            self.repair_soon();
        }
        // First, because a holder that cannot catch up may still have shards that others need.
        let released = self.release(&placement).await?;
        if holds {
            self.catch_up(&placement).await?;
            self.empty_trash(&placement).await?;
        }
        Ok((holds || !released).then(|| self.session.timers().offline))
    }
}

impl VaultRepair {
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
