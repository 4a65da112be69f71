//! The jobs of the TTP that leads: it lists who is up, replaces lost nodes, audits, moves slots,
//! grows vaults and purges closed ones.
//!
//! What they decide goes through the [`Replica`]. All else here is soft state, which heartbeats
//! restore after an election.

mod audit;
mod audit_queue;
mod drain;
mod growth;
mod moves;
mod new_vaults;
mod presence;
mod purge;
mod ready_list;
mod replace_lost_nodes;
#[cfg(test)]
mod simulation;
mod survey;
mod swarm;
mod vault_health;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use parking_lot::{Mutex, MutexGuard};
use shardkeep_protocol::{
    assign::Candidate,
    id::{NodeId, VaultId},
    membership::Rank,
    net::Session,
    placement::Placement,
    signed::SigningKey,
    time::Timestamp,
    wire::Denial,
};
use tokio::{sync::Notify, task::JoinSet, time::sleep};

use self::{audit_queue::AuditQueue, presence::Presence};
use super::raft::Replica;
use crate::membership::Membership;

pub struct Leader {
    session: Arc<Session>,
    replica: Arc<Replica>,
    /// That of the storage node on this machine, whose heartbeat says nothing of the network.
    membership: Arc<Membership>,
    /// Signs the ready lists.
    key: SigningKey,
    presence: Mutex<Presence>,
    audit_queue: Mutex<AuditQueue>,
    /// When the owner of each vault last asked for moves toward a plan.
    replanned: Mutex<HashMap<VaultId, Instant>>,
    /// Brings the next ready list forward.
    list_due: Arc<Notify>,
    /// Brings the next search for lost nodes forward.
    replacement_due: Notify,
}

impl Leader {
    pub fn new(
        session: Arc<Session>,
        replica: Arc<Replica>,
        membership: Arc<Membership>,
        key: SigningKey,
        list_due: Arc<Notify>,
    ) -> Self {
        Self {
            session,
            replica,
            membership,
            key,
            presence: Mutex::new(Presence::new(Rank::default())),
            audit_queue: Mutex::default(),
            replanned: Mutex::default(),
            list_due,
            replacement_due: Notify::new(),
        }
    }

    /// Forgets what it heard and planned in an earlier term.
    pub fn begin_term(&self, start: Rank) {
        *self.presence.lock() = Presence::new(start);
        *self.audit_queue.lock() = AuditQueue::default();
    }

    /// Waits up to `longest` for the nodes of the last ready list, and publishes its own first one.
    pub async fn hear_from_swarm(&self, longest: Duration) {
        let last = self.session.directory().ready_list().cloned();
        let last = last.unwrap_or_default().members;
        let end = Instant::now() + longest;
        while Instant::now() < end
            && last
                .keys()
                .any(|n| self.presence.lock().heard(*n).is_none())
        {
            sleep(Duration::from_millis(20)).await;
        }
        self.update_ready_list(Duration::ZERO);
    }

    /// Runs every job until it is dropped.
    pub async fn run(self: &Arc<Self>) -> Result<()> {
        let mut workers = JoinSet::new();
        workers.spawn(self.clone().keep_listing());
        workers.spawn(self.clone().keep_replacing_lost_nodes());
        workers.spawn(self.clone().keep_purging());
        workers.spawn(self.clone().keep_auditing());
        workers.spawn(self.clone().keep_moving());
        workers.spawn(self.clone().keep_counting());
        // A worker ends only by panicking. A leader without it would look healthy and not be.
        Ok(workers.join_next().await.transpose().map(drop)?)
    }

    /// Whoever wants the state as well locks that first.
    pub fn presence(&self) -> MutexGuard<'_, Presence> {
        self.presence.lock()
    }

    pub fn placement(&self, vault: VaultId) -> Result<Arc<Placement>, Denial> {
        self.replica
            .state()
            .vaults
            .get(&vault)
            .cloned()
            .ok_or(Denial::Rejected("there is no such vault".into()))
    }

    fn placements(&self) -> Vec<Arc<Placement>> {
        self.replica.state().vaults.values().cloned().collect()
    }

    fn is_full(&self, node: NodeId) -> bool {
        let presence = self.presence.lock();
        presence.heard(node).is_some_and(|h| !h.listing.ready)
    }

    /// Those of `candidates` that are not banned from this vault.
    fn spares(&self, placement: &Placement, candidates: &[Candidate]) -> Vec<Candidate> {
        swarm::spares(
            &self.replica.state(),
            placement,
            candidates,
            Timestamp::now(),
        )
    }

    /// The nodes that can take another slot.
    fn candidates(&self) -> Vec<Candidate> {
        swarm::candidates(&self.replica.state(), &self.presence.lock())
    }
}
