//! How the TTP chooses nodes for slots: for a new group, and in place of lost holders.
//!
//! No node gets more than m slots of a group, so every group survives the loss of any one node.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use crate::{
    id::{NodeId, StoreId},
    placement::{Group, Placement, Slot, Tenure},
    policy::{Roster, Strain},
    stripe::Code,
};

/// A node on the ready list.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Candidate {
    pub node: NodeId,
    pub store: StoreId,
    pub free: u64,
    /// The slots that it holds in all vaults.
    pub load: u64,
}

impl Candidate {
    pub(crate) fn tenure(&self, since: u64) -> Tenure {
        Tenure {
            node: self.node,
            store: self.store,
            since,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "a {code} vault needs at least {needed} ready nodes to survive the loss of one, and the swarm \
     has {ready}; add nodes or use more parity"
)]
pub struct TooFewNodes {
    pub code: Code,
    pub needed: usize,
    pub ready: usize,
}

/// The best node for one more slot: the fewest slots in this group, then the most room per slot.
fn choose(
    code: Code,
    candidates: &[Candidate],
    held: impl Fn(NodeId) -> usize,
) -> Option<&Candidate> {
    candidates
        .iter()
        .filter(|candidate| held(candidate.node) < code.parity())
        .min_by_key(|c| (held(c.node), Reverse(c.free / (c.load + 1)), c.node))
}

/// Spreads a new group over as many nodes as it can.
pub fn new_group(code: Code, candidates: &[Candidate], epoch: u64) -> Result<Group, TooFewNodes> {
    let mut group = Group { slots: Vec::new() };
    while group.slots.len() < code.width() {
        let chosen = choose(code, candidates, |node| group.slots_of(node).count());
        let needed = code.width().div_ceil(code.parity());
        let chosen = chosen.ok_or(TooFewNodes {
            code,
            needed,
            ready: candidates.len(),
        })?;
        group.slots.push(Slot {
            holder: chosen.tenure(epoch),
            previous: None,
        });
    }
    Ok(group)
}

/// `group` with the slot `index` given to `to`.
pub(crate) fn reassigned(group: &Group, index: usize, to: &Candidate, epoch: u64) -> Group {
    let mut next = group.clone();
    next.slots[index] = Slot {
        holder: to.tenure(epoch),
        previous: Some(group.slots[index].holder),
    };
    next
}

/// The ways to give the slot `index` to another node, the best first: the nearest to the vault's
/// policy, then the most spread out, then the best tier if the vault was planned, then the most room.
pub(crate) fn successions<'a>(
    placement: &Placement,
    group: &Group,
    index: usize,
    candidates: &'a [Candidate],
    roster: &Roster,
) -> Vec<(&'a Candidate, Strain)> {
    let (code, policy) = (placement.code(), placement.policy.as_ref());
    let held = |candidate: &Candidate| group.slots_of(candidate.node).count();
    let strain = |to| Strain::of(policy, code, &reassigned(group, index, to, 0), roster);
    let mut ways: Vec<_> = candidates
        .iter()
        .filter(|c| c.node != group.slots[index].holder.node && held(c) < code.parity())
        .map(|candidate| (candidate, strain(candidate)))
        .collect();
    ways.sort_by_cached_key(|(c, strain)| {
        let value = policy.map(|_| roster.of(c.node).value);
        let merit = Reverse((value, c.free / (c.load + 1)));
        (*strain, held(c), merit, c.node)
    });
    ways
}

/// What the TTP knows of a slot's holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    /// It is heard from, and has this store.
    Live(StoreId),
    /// It is silent, within the grace period.
    Away,
    /// It is silent past the grace period, was evicted, or keeps failing audits.
    Lost,
}

/// The next placement, if a wiped holder needs a new tenure or a lost one can be replaced. A lost
/// holder is replaced even where that breaks the vault's policy.
pub fn mend(
    placement: &Placement,
    candidates: &[Candidate],
    roster: &Roster,
    condition: impl Fn(NodeId) -> Condition,
) -> Option<Placement> {
    let (code, epoch) = (placement.code(), placement.epoch + 1);
    let mut groups = placement.groups.clone();
    for group in &mut groups {
        let intact =
            |slot: &&Slot| condition(slot.holder.node) == Condition::Live(slot.holder.store);
        // With fewer than k slots left nothing can be rebuilt. The absent holders are then the
        // only hope, and a TTP that is cut off from the swarm sees exactly this.
        let rebuildable = group.slots.iter().filter(intact).count() >= code.data();
        for index in 0..group.slots.len() {
            let Slot { holder, previous } = group.slots[index];
            group.slots[index] = match condition(holder.node) {
                Condition::Live(store) if store != holder.store => Slot {
                    holder: Tenure {
                        store,
                        since: epoch,
                        ..holder
                    },
                    previous: None,
                },
                Condition::Lost if rebuildable => {
                    match successions(placement, group, index, candidates, roster).first() {
                        Some((spare, _)) => Slot {
                            holder: spare.tenure(epoch),
                            previous: Some(holder),
                        },
                        None => continue,
                    }
                }
                _ => Slot { holder, previous },
            };
        }
    }
    (groups != placement.groups).then(|| Placement {
        epoch,
        groups,
        ..placement.clone()
    })
}
