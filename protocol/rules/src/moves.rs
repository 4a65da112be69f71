//! Moving a slot from one live node to another: to drain a node, to even out the swarm, or to bring
//! a group to its plan.
//!
//! Each step moves one slot and names its old holder as the previous one, which serves its shards
//! until the new holder has them all. The caller takes the next step only then.

use std::{cmp::Reverse, collections::BTreeMap};

use crate::{
    assign::{Candidate, reassigned, replacements},
    grow::{SHARD_OVERHEAD, planned_group},
    id::NodeId,
    placement::{Group, Placement, Slot},
    plan::{Impossible, Requirements},
    policy::{Deviation, Policy, Roster, evenly_tolerated, nodes_tolerated},
};

/// One group, and where its slots could go.
pub struct MovePlanner<'a> {
    pub placement: &'a Placement,
    pub group: &'a Group,
    /// The bytes in each of its slots.
    pub size: u64,
    pub candidates: &'a [Candidate],
    pub roster: &'a Roster,
}

/// How full a node will be once the moves under way are done. Its free space would not do: that lags
/// behind the moves, and slots would go back and forth.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fill {
    /// What its slots take.
    pub used: u64,
    pub size: u64,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub from: NodeId,
    pub to: NodeId,
    /// The group after the step, at the placement's next epoch.
    pub group: Group,
    deviation: Deviation,
}

impl MovePlanner<'_> {
    pub fn deviation(&self) -> Deviation {
        let (policy, code) = (self.placement.policy.as_ref(), self.placement.code());
        Deviation::of(policy, code, self.group, self.roster)
    }

    /// The steps that take the slot `index` to a node with room, the best first.
    fn steps(&self, index: usize) -> impl Iterator<Item = Step> {
        let (placement, group) = (self.placement, self.group);
        replacements(placement, group, index, self.candidates, self.roster)
            .into_iter()
            .filter(|(to, _)| to.free >= self.size.saturating_add(SHARD_OVERHEAD))
            .map(move |(to, deviation)| Step {
                from: group.slots[index].holder.node,
                to: to.node,
                group: reassigned(group, index, to, placement.epoch + 1),
                deviation,
            })
    }

    fn all_steps(&self) -> impl Iterator<Item = Step> {
        (0..self.group.slots.len()).flat_map(|index| self.steps(index))
    }

    fn tolerance(&self, group: &Group) -> usize {
        nodes_tolerated(self.placement.code(), group)
    }

    fn is_as_safe(&self, step: &Step) -> bool {
        let now = self.deviation();
        self.tolerance(&step.group) >= self.tolerance(self.group)
            && step.deviation.nodes <= now.nodes
            && step.deviation.zones <= now.zones
    }

    /// Takes a slot off `node`. That may break the budget, but never leaves the group less safe.
    pub fn off(&self, node: NodeId) -> Option<Step> {
        let index = self.group.slots_of(node).next()?;
        self.steps(index.into()).find(|step| self.is_as_safe(step))
    }

    /// Brings the group nearer to its policy.
    pub fn relieve(&self) -> Option<Step> {
        let now = self.deviation();
        let nearer = self.all_steps().filter(|step| step.deviation < now);
        nearer.min_by_key(|step| step.deviation)
    }

    /// Spreads a group that doubled up for lack of nodes: to undo what a replacement had to do, or
    /// once there are enough nodes for it to survive more losses. A plan says how far.
    pub fn spread(&self) -> Option<Step> {
        let (code, holders) = (self.placement.code(), self.group.holders());
        let wanted = (self.placement.policy).map_or(code.width(), |policy| policy.nodes.into());
        if holders.len() >= wanted.min(code.width()) {
            return None;
        }
        let held = |node| self.group.slots_of(node).count();
        let outsiders = self.candidates.iter().filter(|c| held(c.node) == 0).count();
        let nodes = (holders.len() + outsiders).min(wanted);
        let can_gain = evenly_tolerated(code, nodes) > self.tolerance(self.group);
        let now = self.deviation();
        let is_due = |(_, slot): &(usize, &Slot)| {
            held(slot.holder.node) > 1 && (can_gain || slot.previous.is_some())
        };
        let steps = self.group.slots.iter().enumerate().filter(is_due);
        steps
            .flat_map(|(index, slot)| self.steps(index).map(move |step| (slot, step)))
            .filter(|(_, step)| held(step.to) + 1 < held(step.from))
            .filter(|(_, step)| step.deviation <= now && self.is_as_safe(step))
            .min_by_key(|(slot, step)| {
                let is_new = slot
                    .previous
                    .is_none_or(|previous| previous.node != step.to);
                (
                    Reverse(held(step.from)),
                    held(step.to),
                    is_new,
                    Reverse(slot.holder.since),
                )
            })
            .map(|(_, step)| step)
    }

    /// Spreads a group that had to double up, or moves a slot to a node that is much emptier for its
    /// size. Either way the steps come to an end.
    pub fn level(&self, fills: &BTreeMap<NodeId, Fill>) -> Option<Step> {
        let fill = |node: NodeId, slots: f64| {
            let Fill { used, size } = fills.get(&node).copied().unwrap_or_default();
            (used as f64 + slots * self.size as f64) / size.max(1) as f64
        };
        let (planned, now) = (self.placement.policy.is_some(), self.deviation());
        let held = |node| self.group.slots_of(node).count();
        let value = |node| planned.then(|| self.roster.of(node).value);
        let spreads = |step: &Step| !planned && held(step.to) + 1 < held(step.from);
        let relief = |step: &Step| fill(step.from, -0.5) - fill(step.to, 1.0);
        let evens = |step: &Step| {
            self.size > 0
                && relief(step) > 0.0
                && held(step.to) < held(step.from)
                && value(step.to) >= value(step.from)
        };
        self.all_steps()
            .filter(|step| spreads(step) || evens(step))
            .filter(|step| step.deviation <= now && self.is_as_safe(step))
            .max_by(|a, b| relief(a).total_cmp(&relief(b)))
    }

    /// A step toward the best nodes for `policy`, or `None` once the group is on them. Its present
    /// holders need no more room for what they have, unless they are `leaving`.
    pub fn toward(
        &self,
        policy: &Policy,
        leaving: impl Fn(NodeId) -> bool,
    ) -> Result<Option<Step>, Impossible> {
        let requirements =
            Requirements::of_vault(self.placement.code(), policy, self.size + SHARD_OVERHEAD);
        let mut pool = self.candidates.to_vec();
        for holder in self.group.slots.iter().map(|slot| slot.holder) {
            if !pool.iter().any(|c| c.node == holder.node) && !leaving(holder.node) {
                pool.push(Candidate {
                    node: holder.node,
                    store: holder.store,
                    free: 0,
                    load: 0,
                });
            }
        }
        for candidate in &mut pool {
            let held = self.group.slots_of(candidate.node).count() as u64;
            candidate.free = candidate.free.saturating_add(held * requirements.part);
            // Of equal nodes, the plan takes the least loaded.
            candidate.load = if held > 0 { 0 } else { u64::MAX };
        }
        let target = planned_group(&requirements, policy.budget, &pool, self.roster, 0)?;
        let surplus = |node| {
            let [now, then] = [self.group, &target].map(|group| group.slots_of(node).count());
            now.cmp(&then)
        };
        if target.holders().into_iter().all(|n| surplus(n).is_eq()) {
            return Ok(None);
        }
        let steps = self.all_steps();
        let step = steps
            .filter(|step| surplus(step.from).is_gt() && surplus(step.to).is_lt())
            .min_by_key(|step| step.deviation);
        let part = bytesize::ByteSize(requirements.part);
        step.map(Some).ok_or(Impossible::NoRoom { part })
    }
}
