//! How the TTP chooses nodes for slots: for a new group, and in place of lost holders.
//!
//! No node gets more than m slots of a group, so every group survives the loss of any one node.

use std::{cmp::Reverse, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use crate::{
    id::{NodeId, StoreId},
    placement::{Group, Placement, Slot, Tenure},
    policy::{Deviation, Roster},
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
    /// What each of its slots would have, with one more.
    fn room(&self) -> u64 {
        self.free / self.load.saturating_add(1)
    }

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

/// Spreads a new group over as many nodes as it can, those with the most room first.
pub fn new_group(code: Code, candidates: &[Candidate], epoch: u64) -> Result<Group, TooFewNodes> {
    let (needed, ready) = (code.width().div_ceil(code.parity()), candidates.len());
    if ready < needed {
        return Err(TooFewNodes {
            code,
            needed,
            ready,
        });
    }
    let ranked = candidates.iter().enumerate();
    let mut best: Vec<_> = ranked
        .map(|(n, c)| (Reverse(c.room()), &c.node, n))
        .collect();
    if ready > code.width() {
        best.select_nth_unstable(code.width());
        best.truncate(code.width());
    }
    best.sort_unstable();
    let slot = |(.., number): &(_, _, usize)| Slot {
        holder: candidates[*number].tenure(epoch),
        previous: None,
    };
    let slots = best.iter().cycle().take(code.width()).map(slot).collect();
    Ok(Group { slots })
}

/// Brings the loads of `candidates` up to date with one vault's change of groups, which spares a
/// count of all vaults.
pub fn recount(candidates: &mut [Candidate], before: &[Group], after: &[Group]) {
    for (groups, change) in [(after, 1), (before, -1)] {
        for slot in groups.iter().flat_map(|group| &group.slots) {
            if let Some(holder) = candidates.iter_mut().find(|c| c.node == slot.holder.node) {
                holder.load = holder.load.saturating_add_signed(change);
            }
        }
    }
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

/// Less is better: the nearest to the vault's policy, then the most spread out, then the best tier
/// if the vault was planned, then the most room.
type Rank = (Deviation, usize, Reverse<(Option<u16>, u64)>, NodeId);

/// The nodes that could take over the slot `index`.
fn eligible_nodes<'a>(
    placement: &Placement,
    group: &Group,
    index: usize,
    candidates: &'a [Candidate],
    roster: &Roster,
) -> impl Iterator<Item = (Rank, &'a Candidate)> {
    let (code, policy) = (placement.code(), placement.policy.as_ref());
    // Outsiders of one zone and price fit the policy alike, and a swarm has few such kinds.
    let mut deviations = BTreeMap::new();
    candidates.iter().filter_map(move |c| {
        let held = group.slots_of(c.node).count();
        if c.node == group.slots[index].holder.node || held >= code.parity() {
            return None;
        }
        let deviation = policy.map_or_else(Deviation::default, |_| {
            let terms = roster.0.get(&c.node).map(|t| (&t.zone, t.price));
            let work_out = || Deviation::of(policy, code, &reassigned(group, index, c, 0), roster);
            let kind = ((held > 0).then_some(c.node), terms);
            *deviations.entry(kind).or_insert_with(work_out)
        });
        let value = policy.map(|_| roster.of(c.node).value);
        Some(((deviation, held, Reverse((value, c.room())), c.node), c))
    })
}

/// The ways to give the slot `index` to another node, the best first.
pub(crate) fn replacements<'a>(
    placement: &Placement,
    group: &Group,
    index: usize,
    candidates: &'a [Candidate],
    roster: &Roster,
) -> Vec<(&'a Candidate, Deviation)> {
    let mut ways: Vec<_> = eligible_nodes(placement, group, index, candidates, roster).collect();
    ways.sort_unstable_by_key(|(rank, _)| *rank);
    ways.into_iter().map(|(rank, to)| (to, rank.0)).collect()
}

/// What the TTP knows of a slot's holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Condition {
    /// It is heard from, and has this store.
    Live(StoreId),
    /// It is silent or evicted, within the grace period.
    Away,
    /// It is silent or evicted past the grace period, is banned, or keeps failing audits.
    Lost,
}

/// Whether [`mend`] might have anything to do. It costs the same in a swarm of any size.
pub fn is_ailing(placement: &Placement, condition: impl Fn(NodeId) -> Condition) -> bool {
    let mut slots = placement.groups.iter().flat_map(|group| &group.slots);
    slots.any(|Slot { holder, .. }| {
        ![Condition::Live(holder.store), Condition::Away].contains(&condition(holder.node))
    })
}

/// The next placement, taking every holder that is heard from for complete. The TTP asks them
/// instead: see [`Healing`](crate::heal::Healing).
pub fn mend(
    placement: &Placement,
    candidates: &[Candidate],
    roster: &Roster,
    condition: impl Fn(NodeId) -> Condition,
) -> Option<Placement> {
    let is_live = |slot: &&Slot| condition(slot.holder.node) == Condition::Live(slot.holder.store);
    let has_k_live =
        |group: &Group| group.slots.iter().filter(is_live).count() >= placement.code().data();
    replace(placement, candidates, roster, &condition, has_k_live)
}

/// The next placement, if a wiped holder needs a new tenure, or a lost one is in a group that
/// `may_replace`. A lost holder is replaced even where that breaks the vault's policy.
pub(crate) fn replace(
    placement: &Placement,
    candidates: &[Candidate],
    roster: &Roster,
    condition: &impl Fn(NodeId) -> Condition,
    may_replace: impl Fn(&Group) -> bool,
) -> Option<Placement> {
    let (mut groups, epoch) = (placement.groups.clone(), placement.epoch + 1);
    for group in &mut groups {
        let may_replace = may_replace(group);
        for index in 0..group.slots.len() {
            let Slot { holder, previous } = group.slots[index];
            match condition(holder.node) {
                Condition::Live(store) if store != holder.store => {
                    let holder = Tenure {
                        store,
                        since: epoch,
                        ..holder
                    };
                    group.slots[index] = Slot {
                        holder,
                        previous: None,
                    };
                }
                Condition::Lost if may_replace => {
                    // Of nodes that are as good for the group, the one before may have the shards.
                    let is_new = |to: &Candidate| previous.is_none_or(|p| p.node != to.node);
                    let best = eligible_nodes(placement, group, index, candidates, roster)
                        .min_by_key(|(rank, to)| (rank.0, rank.1, is_new(to), *rank));
                    if let Some((_, spare)) = best {
                        *group = reassigned(group, index, spare, epoch);
                    }
                }
                _ => {}
            }
        }
    }
    changed(placement, groups)
}

/// The placement with `groups` at the next epoch, unless they are the ones that it has.
pub(crate) fn changed(placement: &Placement, groups: Vec<Group>) -> Option<Placement> {
    (groups != placement.groups).then(|| Placement {
        epoch: placement.epoch + 1,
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

    pub(crate) fn candidates(numbers: impl IntoIterator<Item = u8>) -> Vec<Candidate> {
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

    pub(crate) fn holders(group: &Group) -> Vec<u8> {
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
        let next = mend(placement, &ready, &Roster::default(), condition);
        assert!(next.is_none() || is_ailing(placement, condition));
        next
    }

    #[test]
    fn new_group_spreads_out_and_gives_no_node_more_than_the_parity() {
        let group = |size| new_group(Code::default(), &candidates(0..size), FOUNDING);
        assert_eq!(holders(&group(8).unwrap()), [0, 1, 2, 3, 4, 5]);
        assert_eq!(holders(&group(3).unwrap()), [0, 1, 2, 0, 1, 2]);
        assert_eq!(group(2).unwrap_err().needed, 3);
    }

    #[test]
    fn loads_follow_a_slot_and_steer_the_next_group() {
        let (mut ready, before) = (candidates(0..6), placement(2, 1, &[0, 1, 2]));
        recount(&mut ready, &[], &before.groups);
        let after = placement(2, 1, &[3, 1, 2]);
        recount(&mut ready, &before.groups, &after.groups);
        let next = new_group(before.code(), &ready, FOUNDING).unwrap();
        assert_eq!(holders(&next), [0, 4, 5]);
        assert!(!is_ailing(&after, |_| Condition::Away));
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
