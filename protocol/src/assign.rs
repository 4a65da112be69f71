//! How the TTP chooses nodes for slots: for a new group, and in place of lost holders.
//!
//! No node gets more than m slots of a group, so every group survives the loss of any one node.

use std::cmp::Reverse;

use crate::{
    id::{NodeId, StoreId},
    placement::{Group, Placement, Slot, Tenure},
    stripe::Code,
};

/// A node on the ready list.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub node: NodeId,
    pub store: StoreId,
    pub free: u64,
    /// The slots that it holds in all vaults.
    pub load: u64,
}

impl Candidate {
    fn tenure(&self, since: u64) -> Tenure {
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

/// The next placement, if a wiped holder needs a new tenure or a lost one can be replaced.
pub fn mend(
    placement: &Placement,
    candidates: &[Candidate],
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
                    match choose(code, candidates, |node| group.slots_of(node).count()) {
                        Some(spare) => Slot {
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
        vault: placement.vault.clone(),
        epoch,
        groups,
    })
}
