//! When the TTP may give a slot to another node.
//!
//! A holder that is gone may come back with its disk whole, and a successor starts empty. So a group
//! changes hands only while k of its slots are complete, and those k stay where they are. However
//! machines come and go, k holders then always have the log, and the rest can catch up from them.

use crate::{
    assign::{self, Candidate, Condition, reassigned},
    id::NodeId,
    placement::{Group, Placement, Slot, Tenure},
    policy::{Deviation, Roster},
};

/// How much of its slot a holder has just said that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Progress {
    /// It did not answer, or has not caught up with the log.
    Unknown,
    /// It has the log, and lacks shards.
    Rebuilding,
    Complete,
}

/// One vault, and what the TTP knows of the swarm.
pub struct Healing<'a, C> {
    placement: &'a Placement,
    candidates: &'a [Candidate],
    roster: &'a Roster,
    condition: C,
}

/// Whether [`Healing`] might have anything to do. It costs the same in a swarm of any size.
pub fn needs_a_look(placement: &Placement, condition: impl Fn(NodeId) -> Condition) -> bool {
    let may_go_back = |group: &Group| {
        let mut previous = group.slots.iter().filter_map(|slot| lent_by(group, slot));
        previous.any(|tenure| condition(tenure.node) == Condition::Live(tenure.store))
    };
    assign::is_ailing(placement, &condition) || placement.groups.iter().any(may_go_back)
}

/// The previous holder of `slot`, if the slot doubled up its present holder and the previous one has
/// no other in the group.
fn lent_by(group: &Group, slot: &Slot) -> Option<Tenure> {
    let is_older = |other: &&Slot| {
        other.holder.node == slot.holder.node && other.holder.since <= slot.holder.since
    };
    let is_doubled = group.slots.iter().filter(is_older).count() > 1;
    (slot.previous).filter(|previous| is_doubled && group.slots_of(previous.node).next().is_none())
}

impl<'a, C: Fn(NodeId) -> Condition> Healing<'a, C> {
    pub fn new(
        placement: &'a Placement,
        candidates: &'a [Candidate],
        roster: &'a Roster,
        condition: C,
    ) -> Self {
        Self {
            placement,
            candidates,
            roster,
            condition,
        }
    }

    /// Whether any answer from the holders could lead to a new placement.
    pub fn is_worth_asking(&self) -> bool {
        let mut answers = [Progress::Complete, Progress::Rebuilding].into_iter();
        answers.any(|progress| self.next(|_| progress).is_some())
    }

    /// The next placement, if a wiped holder needs a new tenure, a lost one can be replaced, or a
    /// slot can go back to where it was.
    pub fn next(&self, progress: impl Fn(&Tenure) -> Progress) -> Option<Placement> {
        let progress = |tenure: &Tenure| match (self.condition)(tenure.node) {
            Condition::Live(store) if store == tenure.store => progress(tenure),
            _ => Progress::Unknown,
        };
        let is_rebuildable = |group: &Group| {
            let slots = group.slots.iter();
            let complete = slots.filter(|slot| progress(&slot.holder) == Progress::Complete);
            complete.count() >= self.placement.code().data()
        };
        self.replace(&self.condition, is_rebuildable)
            .or_else(|| self.give_back(progress))
    }

    /// The next placement for an owner who has given up waiting: in a group with fewer than k slots
    /// in sight, every absent holder is replaced, whatever is left to rebuild from.
    pub fn salvage(&self) -> Option<Placement> {
        let condition = |node| match (self.condition)(node) {
            Condition::Away => Condition::Lost,
            other => other,
        };
        let is_short = |group: &Group| {
            let is_live = |slot: &&Slot| matches!(condition(slot.holder.node), Condition::Live(_));
            group.slots.iter().filter(is_live).count() < self.placement.code().data()
        };
        self.replace(&condition, is_short)
    }

    fn replace(
        &self,
        condition: &impl Fn(NodeId) -> Condition,
        may_replace: impl Fn(&Group) -> bool,
    ) -> Option<Placement> {
        let (placement, candidates) = (self.placement, self.candidates);
        assign::replace(placement, candidates, self.roster, condition, may_replace)
    }

    /// With no spare, a lost node's slot doubles up another holder. If the node returns before the
    /// copy is done, it still has the shards, and taking the slot back moves next to nothing.
    fn give_back(&self, progress: impl Fn(&Tenure) -> Progress) -> Option<Placement> {
        let (code, epoch) = (self.placement.code(), self.placement.epoch + 1);
        let policy = self.placement.policy.as_ref();
        let deviation = |group: &Group| Deviation::of(policy, code, group, self.roster);
        let returned = |group: &Group, index: usize| {
            let slot = &group.slots[index];
            let previous = lent_by(group, slot)?;
            let is_back = |c: &&Candidate| (c.node, c.store) == (previous.node, previous.store);
            let next = reassigned(group, index, self.candidates.iter().find(is_back)?, epoch);
            let others = group.slots.iter().enumerate().filter(|(n, _)| *n != index);
            let logs = others.filter(|(_, slot)| progress(&slot.holder) >= Progress::Rebuilding);
            // A plan may double up on purpose.
            let is_better = policy.is_none() || deviation(&next) < deviation(group);
            (progress(&slot.holder) < Progress::Complete
                && logs.count() >= code.data()
                && is_better)
                .then_some(next)
        };
        let mended = |group: &Group| {
            let next = (0..group.slots.len()).find_map(|index| returned(group, index));
            next.unwrap_or_else(|| group.clone())
        };
        let groups = self.placement.groups.iter().map(mended).collect();
        assign::changed(self.placement, groups)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        assign::tests::{candidates, holders, node, placement},
        id::StoreId,
    };

    /// The next placement in a swarm of `size`, where `lost` are lost and `empty` are rebuilding.
    fn next(placement: &Placement, size: u8, lost: &[u8], empty: &[u8]) -> Option<Placement> {
        let condition = |id: NodeId| match lost.contains(&id.as_bytes()[0]) {
            true => Condition::Lost,
            false => Condition::Live(StoreId::default()),
        };
        let progress = |tenure: &Tenure| match empty.contains(&tenure.node.as_bytes()[0]) {
            true => Progress::Rebuilding,
            false => Progress::Complete,
        };
        let (ready, roster) = (
            candidates((0..size).filter(|n| !lost.contains(n))),
            Roster::default(),
        );
        let healing = Healing::new(placement, &ready, &roster, condition);
        let next = healing.next(progress);
        assert!(next.is_none() || needs_a_look(placement, condition) && healing.is_worth_asking());
        next
    }

    #[test]
    fn empty_successors_do_not_count_toward_replacing_more() {
        let first = placement(4, 2, &[0, 1, 2, 3, 4, 5]);
        let second = next(&first, 10, &[0, 1], &[]).unwrap();
        assert_eq!(holders(second.log_group()), [6, 7, 2, 3, 4, 5]);
        assert_eq!(next(&second, 10, &[0, 1, 2], &[6, 7]), None);
        assert!(next(&second, 10, &[0, 1, 2], &[7]).is_some());
    }

    #[test]
    fn previous_holder_is_the_first_choice_when_its_successor_is_lost() {
        let second = next(&placement(2, 1, &[5, 1, 2]), 5, &[5], &[]).unwrap();
        let third = next(&second, 6, &[0], &[]).unwrap();
        assert_eq!(holders(third.log_group()), [5, 1, 2]);
    }

    #[test]
    fn slot_that_doubled_up_goes_back_only_while_it_is_being_copied() {
        let doubled = next(&placement(4, 2, &[0, 1, 2, 3, 4, 5]), 6, &[5], &[]).unwrap();
        assert_eq!(doubled.log_group().slots_of(node(0)).count(), 2);
        assert_eq!(next(&doubled, 6, &[], &[]), None);
        let back = next(&doubled, 6, &[], &[0]).unwrap();
        assert_eq!(holders(back.log_group()), [0, 1, 2, 3, 4, 5]);
        assert_eq!(next(&back, 6, &[], &[5]), None);
    }
}
