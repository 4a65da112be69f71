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

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::placement::{Descriptor, FOUNDING};

    pub(crate) fn node(number: u8) -> NodeId {
        NodeId::from_bytes([number; 32])
    }

    fn candidates(numbers: impl IntoIterator<Item = u8>) -> Vec<Candidate> {
        let candidate = |number| Candidate {
            node: node(number),
            store: StoreId::default(),
            free: 1,
            load: 0,
        };
        numbers.into_iter().map(candidate).collect()
    }

    pub(crate) fn placement(data: u8, parity: u8, holders: &[u8]) -> Placement {
        let vault = Descriptor {
            owner: Default::default(),
            salt: Default::default(),
            code: Code::new(data, parity).unwrap(),
            name_tag: Default::default(),
            name: Default::default(),
            twin_of: None,
        };
        let slot = |holder: &Candidate| Slot {
            holder: holder.tenure(FOUNDING),
            previous: None,
        };
        let slots = candidates(holders.iter().copied())
            .iter()
            .map(slot)
            .collect();
        Placement {
            vault,
            epoch: FOUNDING,
            groups: vec![Group { slots }],
            policy: None,
        }
    }

    fn holders(group: &Group) -> Vec<u8> {
        group
            .slots
            .iter()
            .map(|slot| slot.holder.node.as_bytes()[0])
            .collect()
    }

    /// Mends a swarm of `size` nodes, of which the first are in `conditions` and the rest are well.
    fn mended(placement: &Placement, size: u8, conditions: &[Condition]) -> Option<Placement> {
        let condition = |id: NodeId| {
            let condition = conditions.get(usize::from(id.as_bytes()[0])).copied();
            condition.unwrap_or(Condition::Live(StoreId::default()))
        };
        let ready = candidates(conditions.len() as u8..size);
        mend(placement, &ready, &Roster::default(), condition)
    }

    #[test]
    fn new_group_spreads_out_and_gives_no_node_more_than_the_parity() {
        let group = |size| new_group(Code::default(), &candidates(0..size), FOUNDING);
        assert_eq!(holders(&group(8).unwrap()), [0, 1, 2, 3, 4, 5]);
        assert_eq!(holders(&group(3).unwrap()), [0, 1, 2, 0, 1, 2]);
        assert_eq!(group(2).unwrap_err().needed, 3);
    }

    #[test]
    fn lost_holder_is_replaced_once_and_an_absent_one_is_not() {
        let before = placement(4, 2, &[0, 1, 2, 3, 4, 5]);
        let conditions = [Condition::Lost, Condition::Away];
        let after = mended(&before, 8, &conditions).unwrap();
        let slot = &after.log_group().slots[0];
        assert_eq!(holders(after.log_group()), [6, 1, 2, 3, 4, 5]);
        assert_eq!((after.epoch, slot.holder.since), (2, 2));
        assert_eq!(slot.previous, Some(before.log_group().slots[0].holder));
        assert_eq!(mended(&after, 8, &conditions), None);
    }

    #[test]
    fn nobody_is_replaced_without_k_slots_to_rebuild_from_or_a_node_to_take_over() {
        let wide = placement(4, 2, &[0, 1, 2, 3, 4, 5]);
        assert_eq!(mended(&wide, 9, &[Condition::Lost; 3]), None);
        assert_eq!(
            mended(&placement(2, 1, &[0, 1, 2]), 3, &[Condition::Lost]),
            None
        );
    }

    #[test]
    fn wiped_holder_keeps_its_slot_under_a_new_tenure() {
        let store = StoreId::from_bytes([1; 16]);
        let after = mended(&placement(2, 1, &[0, 1, 2]), 4, &[Condition::Live(store)]).unwrap();
        let holder = Tenure {
            node: node(0),
            store,
            since: 2,
        };
        assert_eq!(
            after.log_group().slots[0],
            Slot {
                holder,
                previous: None
            }
        );
    }
}
