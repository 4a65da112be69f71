//! What the leader knows of the nodes at one moment: its decisions, and who it hears from.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use shardkeep_protocol::{
    assign::{Candidate, Condition},
    id::NodeId,
    network::Timers,
    placement::Placement,
    time::Timestamp,
};

use super::presence::{Admittance, Presence};
use crate::ttp::state::State;

pub(super) struct Swarm<'a> {
    pub state: &'a State,
    pub presence: &'a Presence,
    pub timers: Timers,
    pub now: Timestamp,
}

/// The slots that each node holds, in all vaults.
fn loads(state: &State) -> HashMap<NodeId, u64> {
    let mut loads = HashMap::new();
    let groups = state.vaults.values().flat_map(|p| &p.groups);
    for slot in groups.flat_map(|group| &group.slots) {
        *loads.entry(slot.holder.node).or_default() += 1;
    }
    loads
}

/// Lets `passed` go by for every node that is admitted, and for every holder that is not.
pub(super) fn pass_time(
    state: &State,
    presence: &mut Presence,
    passed: Duration,
    timers: &Timers,
    own: Option<NodeId>,
) {
    let holders = loads(state).into_keys();
    let waited_for = holders.filter(|node| !state.is_banned(*node));
    let mut expected: BTreeMap<_, _> = waited_for.map(|node| (node, Admittance::Evicted)).collect();
    let admitted = state
        .machines
        .iter()
        .filter(|(_, refusal)| refusal.is_none());
    expected.extend(admitted.map(|(node, _)| (*node, Admittance::Admitted)));
    presence.tick(passed, timers, &expected, own);
}

/// The nodes that can take another slot.
pub(super) fn candidates(state: &State, presence: &Presence) -> Vec<Candidate> {
    let loads = loads(state);
    let ready = presence
        .live()
        .filter(|(node, heard)| heard.listing.ready && state.machines.get(node) == Some(&None));
    ready
        .filter(|(node, _)| !state.settings.draining.contains_key(node))
        .map(|(node, heard)| Candidate {
            node,
            store: heard.storage.store,
            free: heard.storage.free,
            load: loads.get(&node).copied().unwrap_or(0),
        })
        .collect()
}

/// Those of `candidates` that are not banned from this vault.
pub(super) fn spares(
    state: &State,
    placement: &Placement,
    candidates: &[Candidate],
    now: Timestamp,
) -> Vec<Candidate> {
    let vault = placement.id();
    let is_allowed = |c: &&Candidate| state.bans.of(c.node, vault, now).is_none();
    candidates.iter().filter(is_allowed).cloned().collect()
}

impl Swarm<'_> {
    pub(super) fn candidates(&self) -> Vec<Candidate> {
        candidates(self.state, self.presence)
    }

    pub(super) fn spares(&self, placement: &Placement, candidates: &[Candidate]) -> Vec<Candidate> {
        spares(self.state, placement, candidates, self.now)
    }

    /// What is known of each node, as a holder of `placement`.
    pub(super) fn conditions(&self, placement: &Placement) -> impl Fn(NodeId) -> Condition {
        let vault = placement.id();
        move |node| match self.presence.condition(node, &self.timers) {
            // The operator has given this machine up, so there is nothing to wait for.
            _ if self.state.is_banned(node) => Condition::Lost,
            Condition::Live(store) => match self.state.bans.of(node, vault, self.now) {
                // While no spare is ready, a new disk is a fresh start.
                Some(ban) if ban.store == store => Condition::Lost,
                _ if self.state.machines.get(&node) != Some(&None) => Condition::Away,
                _ => Condition::Live(store),
            },
            absent => absent,
        }
    }
}
