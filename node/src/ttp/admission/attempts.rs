//! What the leader remembers of attempts to attest: the open challenges, and the latest refusals.

use std::{
    collections::HashMap,
    hash::Hash,
    time::{Duration, Instant},
};

use shardkeep_protocol::{
    attest::{ImaFault, Inventory, Pending, Refusal},
    id::{NodeId, PeerKey},
};

const CHALLENGE_LIFE: Duration = Duration::from_secs(180);
/// Anyone can try, so the maps forget their oldest entry past this size.
const MAX_ENTRIES: usize = 4096;
/// An inventory can take megabytes. Refused machines keep trying, so one that is kept is not given
/// up for another until its machine has been silent for a while.
const MAX_INVENTORIES: usize = 16;
const INVENTORY_LIFE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Attempts {
    /// Each with the serial of the latest fact when it was set.
    challenges: HashMap<PeerKey, (Instant, (u64, Pending))>,
    /// The latest refusal of each machine that proved its TPM. Strangers cannot touch these.
    pub proven: HashMap<NodeId, (Instant, Refusal)>,
    /// The latest refusal of whoever only claimed to be that machine.
    pub claimed: HashMap<NodeId, (Instant, Refusal)>,
    /// What the kernels of some of the proven ones had measured.
    pub(super) inventories: HashMap<NodeId, (Instant, Result<Inventory, ImaFault>)>,
}

impl Attempts {
    pub(super) fn open_challenge(&mut self, peer: PeerKey, serial: u64, pending: Pending) {
        remember(&mut self.challenges, peer, (serial, pending));
    }

    /// The challenge that `peer` was set, once, with its serial.
    pub(super) fn take_challenge(&mut self, peer: PeerKey) -> Option<(u64, Pending)> {
        let (at, challenge) = self.challenges.remove(&peer)?;
        (at.elapsed() < CHALLENGE_LIFE).then_some(challenge)
    }

    /// Returns whether it is the first of its kind for that machine.
    pub(super) fn note_refusal(&mut self, node: NodeId, refusal: Refusal) -> bool {
        let refusals = match refusal.proves_tpm() {
            true => &mut self.proven,
            false => &mut self.claimed,
        };
        let is_first = !refusals.contains_key(&node);
        remember(refusals, node, refusal);
        is_first
    }

    pub fn forget(&mut self, node: NodeId) {
        self.proven.remove(&node);
        self.claimed.remove(&node);
        self.inventories.remove(&node);
    }

    pub(super) fn keep_inventory(
        &mut self,
        node: NodeId,
        inventory: Option<Result<Inventory, ImaFault>>,
    ) {
        let kept = &mut self.inventories;
        kept.retain(|other, (at, _)| *other != node && at.elapsed() < INVENTORY_LIFE);
        if kept.len() < MAX_INVENTORIES {
            kept.extend(inventory.map(|inventory| (node, (Instant::now(), inventory))));
        }
    }
}

fn remember<K: Copy + Eq + Hash, V>(map: &mut HashMap<K, (Instant, V)>, key: K, value: V) {
    if map.len() >= MAX_ENTRIES
        && let Some(oldest) = map
            .iter()
            .min_by_key(|(_, (at, _))| *at)
            .map(|(key, _)| *key)
    {
        map.remove(&oldest);
    }
    map.insert(key, (Instant::now(), value));
}
