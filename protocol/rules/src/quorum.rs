//! When a write has succeeded, when a read has heard enough, and when a new holder has caught up.
//!
//! A write is on at least m+1 of the k+m slots, so any k slots include one that knows of it. That
//! stays true across replacements because a holder acknowledges a write only at the epoch that it
//! knows, and a new holder counts only after k slots, told of its epoch, have given it their logs.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{
    id::{NodeId, StoreId},
    placement::{Group, Placement, Slot, Tenure},
    stripe::Code,
};

/// What a node says of itself in every answer about a vault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Standing {
    pub store: StoreId,
    /// The last epoch at which it caught up with the log.
    pub synced: u64,
}

impl Standing {
    /// Whether the node that says this, and has `tenure`, counts toward quorums.
    pub fn fills(&self, tenure: &Tenure) -> bool {
        self.store == tenure.store && self.synced >= tenure.since
    }
}

/// The nodes that answered at one epoch.
pub type Answers = BTreeMap<NodeId, Standing>;

fn answered(answers: &Answers, tenure: &Tenure) -> bool {
    answers
        .get(&tenure.node)
        .is_some_and(|standing| standing.fills(tenure))
}

/// The slots of `group` whose holders answered and count.
pub fn counted(group: &Group, answers: &Answers) -> Vec<u8> {
    holding(group, answers, |_, _| true)
}

/// Those of the counted slots whose holders said that they have their shard of some stripe.
pub fn holding(group: &Group, answers: &Answers, has: impl Fn(NodeId, u8) -> bool) -> Vec<u8> {
    let slots = (0..=u8::MAX).zip(&group.slots);
    slots
        .filter(|(index, slot)| answered(answers, &slot.holder) && has(slot.holder.node, *index))
        .map(|(index, _)| index)
        .collect()
}

/// The fewest slots that a write can settle for.
pub fn write_size(code: Code) -> usize {
    code.data().max(code.parity()) + 1
}

/// How many more nodes can be lost, whichever they are, with k of `slots` left. `None` if fewer
/// than k are left already.
pub fn tolerance(code: Code, group: &Group, slots: &[u8]) -> Option<usize> {
    let mut spare = slots.len().checked_sub(code.data())?;
    let mut shares = BTreeMap::<NodeId, usize>::new();
    for slot in slots {
        *shares
            .entry(group.slots.get(usize::from(*slot))?.holder.node)
            .or_default() += 1;
    }
    let mut shares: Vec<_> = shares.into_values().collect();
    shares.sort_unstable();
    let losable = shares.into_iter().rev().map_while(|share| {
        spare = spare.checked_sub(share)?;
        Some(())
    });
    Some(losable.count())
}

/// Whether something that is durable in `slots` may be acknowledged.
pub fn is_written(code: Code, group: &Group, slots: &[u8]) -> bool {
    slots.len() >= write_size(code) && tolerance(code, group, slots) >= Some(1)
}

/// Whether these answers together know of every acknowledged record.
pub fn is_read(placement: &Placement, answers: &Answers) -> bool {
    counted(placement.log_group(), answers).len() >= placement.code().data()
}

/// Whether these answers also prove that no later placement has taken effect. A replacement needs
/// k slots that know of it, and any m+1 slots include one of those.
pub fn is_current(placement: &Placement, answers: &Answers) -> bool {
    counted(placement.log_group(), answers).len() > placement.code().parity()
}

/// Whether a reader has heard enough. With no more data than parity, k slots can be nodes that were
/// replaced and have not heard, so it takes more slots, or the TTP to have `confirmed` the epoch.
pub fn is_fresh(placement: &Placement, answers: &Answers, confirmed: bool) -> bool {
    is_read(placement, answers) && (confirmed || is_current(placement, answers))
}

/// Whether a node that has the logs behind `answers` knows of every record acknowledged before the
/// epoch `since`. A slot that changed hands at or after `since` can be spoken for by its previous
/// holder, which saw all that the slot acknowledged until then.
pub fn is_caught_up(placement: &Placement, since: u64, answers: &Answers) -> bool {
    let witnessed = |slot: &&Slot| {
        let previous = slot.previous.filter(|_| slot.holder.since >= since);
        answered(answers, &slot.holder) || previous.is_some_and(|p| answered(answers, &p))
    };
    placement.log_group().slots.iter().filter(witnessed).count() >= placement.code().data()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::assign::tests::{node, placement};

    /// The answers of `nodes`, which have their first stores and are synced to `synced`.
    fn answers(nodes: &[u8], synced: u64) -> Answers {
        let store = StoreId::default();
        nodes
            .iter()
            .map(|n| (node(*n), Standing { store, synced }))
            .collect()
    }

    #[test]
    fn every_write_quorum_meets_every_read_quorum_and_survives_a_loss() {
        for (data, parity) in (1..=4).flat_map(|k| (1..=4).map(move |m| (k, m))) {
            let all = Vec::from_iter(0..data + parity);
            let placement = placement(data, parity, &all);
            for set in 0..1u16 << all.len() {
                let (slots, rest): (Vec<u8>, Vec<u8>) =
                    all.iter().partition(|n| set >> **n & 1 == 1);
                let written = is_written(placement.code(), placement.log_group(), &slots);
                let is_missed = is_read(&placement, &answers(&rest, 1));
                assert_eq!(written, !is_missed && slots.len() > data.into());
            }
        }
    }

    #[test]
    fn node_with_two_slots_counts_as_one_loss_of_both() {
        let placement = placement(4, 2, &[0, 0, 1, 2, 3, 4]);
        let (code, group) = (placement.code(), placement.log_group());
        assert_eq!(tolerance(code, group, &[0, 1, 2, 3, 4, 5]), Some(1));
        assert_eq!(tolerance(code, group, &[0, 1, 2]), None);
        assert!(!is_written(code, group, &[0, 1, 2, 3, 4]));
        assert!(is_written(code, group, &[1, 2, 3, 4, 5]));
    }

    #[test]
    fn holder_counts_only_with_its_own_store_and_once_it_has_caught_up() {
        let mut placement = placement(2, 1, &[0, 1, 2]);
        let slots = &mut placement.groups[0].slots;
        (slots[0].holder.since, slots[1].holder.store) = (2, StoreId::from_bytes([1; 16]));
        assert_eq!(counted(placement.log_group(), &answers(&[0, 1, 2], 1)), [2]);
        assert_eq!(
            counted(placement.log_group(), &answers(&[0, 1, 2], 2)),
            [0, 2]
        );
    }

    #[test]
    fn replaced_holder_speaks_only_for_the_time_in_which_it_held_the_slot() {
        let mut placement = placement(2, 1, &[0, 1, 2]);
        let slot = &mut placement.groups[0].slots[0];
        slot.previous = Some(slot.holder);
        (slot.holder.node, slot.holder.since) = (node(3), 2);
        assert!(is_caught_up(&placement, 2, &answers(&[0, 1], 1)));
        assert!(!is_caught_up(&placement, 3, &answers(&[0, 1], 1)));
        assert!(!is_caught_up(&placement, 2, &answers(&[3, 1], 1)));
    }
}
