//! Repair, growth and moves keep a vault's promises, on small made-up swarms and seeded random ones.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};
use shardkeep_rules::{
    assign::{self, Candidate, Condition},
    grow::{self, NoGroup, STRIPE_ROOM},
    id::{NodeId, StoreId},
    moves::{Fill, MovePlanner, Step},
    placement::{Descriptor, FOUNDING, Group, Placement},
    policy::{Deviation, Policy, Roster, Tier, nodes_tolerated},
    stripe::Code,
};

const GIB: u64 = 1 << 30;

fn id(number: u8) -> NodeId {
    NodeId::from_bytes([number; 32])
}

fn numbers(group: &Group) -> Vec<u8> {
    let mut numbers: Vec<_> = group
        .slots
        .iter()
        .map(|s| s.holder.node.as_bytes()[0])
        .collect();
    numbers.sort();
    numbers
}

fn policy(tolerate_zones: u8, budget: u64, nodes: u8) -> Policy {
    Policy {
        tolerate: 1,
        tolerate_zones,
        budget: Some(budget),
        nodes,
    }
}

#[derive(Default)]
struct Swarm {
    candidates: Vec<Candidate>,
    roster: Roster,
}

impl Swarm {
    /// Nodes numbered from 0, each with a zone and a price. Dearer is better.
    fn of(nodes: &[(char, u32)]) -> Self {
        let mut swarm = Self::default();
        for (number, &(zone, price)) in (0..).zip(nodes) {
            let (node, store) = (id(number), StoreId::default());
            let tier = Tier {
                price,
                value: price as u16,
                ..Tier::default()
            };
            swarm.roster.0.insert(node, tier.in_zone(&zone.to_string()));
            swarm.candidates.push(Candidate {
                node,
                store,
                free: 100 * GIB,
                load: 0,
            });
        }
        swarm
    }

    fn place(&self, data: u8, parity: u8, policy: Option<Policy>) -> Result<Placement, NoGroup> {
        let code = Code::new(data, parity).unwrap();
        let group = grow::group_for(
            code,
            policy.as_ref(),
            &self.candidates,
            &self.roster,
            FOUNDING,
        )?;
        let vault = Descriptor {
            owner: Default::default(),
            salt: Default::default(),
            code,
            name_tag: Default::default(),
            name: Default::default(),
            twin_of: None,
        };
        Ok(Placement {
            vault,
            epoch: FOUNDING,
            groups: vec![group],
            policy,
        })
    }

    fn without(&self, gone: &[u8]) -> Self {
        let mut candidates = self.candidates.clone();
        candidates.retain(|c| !gone.contains(&c.node.as_bytes()[0]));
        Self {
            candidates,
            roster: self.roster.clone(),
        }
    }

    fn mend(&self, placement: &Placement, lost: &[u8]) -> Placement {
        let condition = |node: NodeId| match lost.contains(&node.as_bytes()[0]) {
            true => Condition::Lost,
            false => Condition::Live(StoreId::default()),
        };
        assign::mend(
            placement,
            &self.without(lost).candidates,
            &self.roster,
            condition,
        )
        .unwrap()
    }

    fn planner<'a>(&'a self, placement: &'a Placement) -> MovePlanner<'a> {
        MovePlanner {
            placement,
            group: placement.log_group(),
            size: GIB,
            candidates: &self.candidates,
            roster: &self.roster,
        }
    }

    /// Takes steps until there is none. Each must move one slot, and keep its old holder as a source.
    fn settle(
        &self,
        placement: &mut Placement,
        choose: impl Fn(&MovePlanner) -> Option<Step>,
    ) -> usize {
        for steps in 0..100 {
            let Some(step) = choose(&self.planner(placement)) else {
                return steps;
            };
            let pairs = placement.log_group().slots.iter().zip(&step.group.slots);
            let changed: Vec<_> = pairs.filter(|(old, new)| old != new).collect();
            assert!(
                matches!(changed[..], [(old, new)] if new.previous == Some(old.holder) && new.holder.since == placement.epoch + 1)
            );
            assert!(nodes_tolerated(placement.code(), &step.group) >= 1);
            (placement.groups[0], placement.epoch) = (step.group, placement.epoch + 1);
        }
        panic!("the steps do not end");
    }
}

#[test]
fn repair_keeps_to_the_zones_and_the_budget_where_it_can() {
    let swarm = Swarm::of(&[
        ('a', 10),
        ('b', 10),
        ('c', 10),
        ('b', 9),
        ('a', 50),
        ('a', 5),
    ]);
    let placement = swarm.place(2, 1, Some(policy(1, 30, 3))).unwrap();
    assert_eq!(numbers(placement.log_group()), [0, 1, 2]);
    assert_eq!(numbers(swarm.mend(&placement, &[0]).log_group()), [1, 2, 5]);
}

#[test]
fn repair_breaks_the_budget_before_the_zones_and_both_before_leaving_a_slot_empty() {
    let swarm = Swarm::of(&[('a', 10), ('b', 10), ('c', 10), ('b', 9), ('a', 50)]);
    let placement = swarm.place(2, 1, Some(policy(1, 30, 3))).unwrap();
    let breaches = |placement: &Placement| swarm.planner(placement).deviation().breaches();
    assert_eq!(
        breaches(&swarm.mend(&placement, &[0])),
        ["is 40 over its budget"]
    );
    let mut mended = swarm.mend(&placement, &[0, 4]);
    assert_eq!(
        breaches(&mended),
        ["survives the loss of fewer zones than planned"]
    );

    assert_eq!(swarm.settle(&mut mended, |planner| planner.relieve()), 1);
    assert!(breaches(&mended).is_empty());
}

#[test]
fn node_without_terms_is_no_zone_of_its_own() {
    let mut swarm = Swarm::of(&[('a', 10), ('b', 10), ('c', 10), ('d', 1), ('a', 10)]);
    swarm.roster.0.remove(&id(3));
    assert!(swarm.place(2, 1, Some(policy(1, 29, 3))).is_err());
    let placement = swarm.place(2, 1, Some(policy(1, 30, 3))).unwrap();
    assert_eq!(numbers(swarm.mend(&placement, &[0]).log_group()), [1, 2, 4]);
    let mended = swarm.mend(&placement, &[0, 4]);
    assert_eq!(
        swarm
            .roster
            .zones_tolerated(mended.code(), mended.log_group()),
        0
    );
}

#[test]
fn drain_waits_rather_than_double_up_or_overfill() {
    let mut swarm = Swarm::of(&[('a', 1); 7]);
    let placement = swarm.place(4, 2, None).unwrap();
    let taker = |swarm: &Swarm| swarm.planner(&placement).off(id(0)).map(|step| step.to);
    assert_eq!(taker(&swarm), Some(id(6)));
    assert_eq!(taker(&swarm.without(&[6])), None);
    swarm.candidates[6].free = GIB - 1;
    assert_eq!(taker(&swarm), None);
}

#[test]
fn rebalancing_spreads_a_doubled_group_and_leaves_an_even_swarm_alone() {
    let swarm = Swarm::of(&[('a', 1); 7]);
    let mut placement = swarm.without(&[3, 4, 5, 6]).place(4, 2, None).unwrap();
    let fills = |used: &dyn Fn(NodeId) -> u64| -> BTreeMap<_, _> {
        let fill = |node| Fill {
            used: used(node),
            size: 100 * GIB,
        };
        (0..7).map(id).map(|node| (node, fill(node))).collect()
    };
    let level = |planner: &MovePlanner| {
        planner.level(&fills(&|node| {
            GIB * planner.group.slots_of(node).count() as u64
        }))
    };
    assert_eq!(swarm.settle(&mut placement, level), 3);
    assert_eq!(nodes_tolerated(placement.code(), placement.log_group()), 2);
    let busy = placement.log_group().slots[0].holder.node;
    let step = swarm
        .planner(&placement)
        .level(&fills(&|node| if node == busy { 9 * GIB } else { GIB }));
    assert_eq!(step.map(|step| step.from), Some(busy));
}

#[test]
fn new_group_takes_new_nodes_and_is_never_weaker_or_dearer() {
    let mut swarm = Swarm::of(&[
        ('a', 9),
        ('b', 9),
        ('c', 9),
        ('a', 5),
        ('b', 5),
        ('c', 5),
        ('c', 50),
    ]);
    let placement = swarm.place(2, 1, Some(policy(1, 27, 3))).unwrap();
    let grown = grow::grown(&placement, &swarm.candidates, &swarm.roster).unwrap();
    assert_eq!((grown.epoch, numbers(&grown.groups[1])), (2, vec![3, 4, 5]));
    for full in [2, 5] {
        swarm.candidates[full].free = STRIPE_ROOM - 1;
    }
    let refusal = grow::grown(&placement, &swarm.candidates, &swarm.roster).unwrap_err();
    assert!(
        refusal
            .to_string()
            .contains("the least that would do is 60")
    );

    let plain = Swarm::of(&[('a', 1); 6]).place(4, 2, None).unwrap();
    assert_eq!(
        grow::grown(&plain, &swarm.candidates, &swarm.roster),
        Err(NoGroup::NoRoom)
    );
}

#[test]
fn replanning_ends_on_the_best_nodes_and_drains_keep_every_promise() {
    let (mut random, mut moved, mut drained) = (StdRng::seed_from_u64(3), 0, 0);
    for _ in 0..500 {
        let node = |_| (random.random_range('a'..='d'), random.random_range(1..20));
        let swarm = Swarm::of(&(0..12).map(node).collect::<Vec<_>>());
        let mut any = || {
            policy(
                random.random_range(0..2),
                random.random_range(30..200),
                random.random_range(3..=6),
            )
        };
        let (before, after) = (any(), any());
        let (Ok(mut placement), Ok(direct)) = (
            swarm.place(4, 2, Some(before)),
            swarm.place(4, 2, Some(after)),
        ) else {
            continue;
        };
        placement.policy = Some(after);
        let steps = swarm.settle(&mut placement, |planner| {
            planner.toward(&after, |_| false).unwrap()
        });
        let value = |placement: &Placement| -> u16 {
            placement
                .holders()
                .into_iter()
                .map(|node| swarm.roster.of(node).value)
                .sum()
        };
        assert!(steps <= 6 && swarm.planner(&placement).deviation().is_none());
        assert_eq!(value(&placement), value(&direct));
        moved += steps;

        let (leaving, code) = (placement.log_group().slots[0].holder.node, placement.code());
        let tolerated = nodes_tolerated(code, placement.log_group());
        drained += swarm
            .without(&leaving.as_bytes()[..1])
            .settle(&mut placement, |planner| planner.off(leaving));
        let Deviation { nodes, zones, .. } = swarm.planner(&placement).deviation();
        assert_eq!((nodes, zones), Default::default());
        assert!(nodes_tolerated(code, placement.log_group()) >= tolerated);
    }
    assert!(moved > 300 && drained > 100, "{moved} and {drained}");
}
