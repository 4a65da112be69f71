//! The planner against the published example, and against trying everything.

use std::cmp::Reverse;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::{
    assign::Candidate,
    id::{NodeId, StoreId},
    policy::{Roster, Terms},
};

fn terms(zone: u8, price: u32, value: u16) -> Terms {
    Terms {
        zone: zone.to_string(),
        tier: "tier".into(),
        price,
        value,
    }
}

fn published_tiers() -> Market {
    Market::of_tiers([terms(0, 100, 5), terms(0, 60, 3), terms(0, 30, 2)])
}

fn requirements(data: usize, tolerate: usize, tolerate_zones: usize) -> Requirements {
    Requirements {
        data,
        parity: 1..=usize::MAX,
        part: 60,
        tolerate,
        tolerate_zones,
        nodes: 0..=usize::MAX,
    }
}

/// The nodes have these terms and this much room.
fn market(nodes: &[(Terms, u64)]) -> Market {
    let (mut candidates, mut roster) = (Vec::new(), Roster::default());
    for (terms, free) in nodes {
        let mut id = [0; 32];
        id[..8].copy_from_slice(&(candidates.len() as u64).to_be_bytes());
        let node = NodeId::from_bytes(id);
        roster.0.insert(node, terms.clone());
        candidates.push(Candidate {
            node,
            store: StoreId::default(),
            free: *free,
            load: 0,
        });
    }
    Market::of_nodes(&candidates, &roster)
}

fn subsets(count: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let sets = (0u32..1 << count).filter(move |set| set.count_ones() as usize == size);
    sets.map(move |set| (0..count).filter(|n| set >> n & 1 == 1).collect())
}

fn survives(loads: &[usize], losses: usize, data: usize) -> bool {
    let total: usize = loads.iter().sum();
    subsets(loads.len(), losses.min(loads.len()))
        .all(|lost| total - lost.iter().map(|n| loads[*n]).sum::<usize>() >= data)
}

/// Every way to put `parts` on `nodes` nodes, at most `most` on each, in falling order.
fn spreads(parts: usize, nodes: usize, most: usize) -> Vec<Vec<usize>> {
    if nodes == 0 {
        return vec![vec![]; usize::from(parts == 0)];
    }
    let with_first = |first: usize| {
        let rests = spreads(parts - first, nodes - 1, first).into_iter();
        rests.map(move |rest| [vec![first], rest].concat())
    };
    (parts.div_ceil(nodes)..=most.min(parts))
        .flat_map(with_first)
        .collect()
}

#[test]
fn published_example_is_reproduced() {
    let market = published_tiers();
    let chart = Chart::new(&requirements(4, 1, 0), &market).unwrap();
    let row = |p: &Plan| {
        let ranges = [p.cost_min, p.cost_max, p.value_min, p.value_max];
        (p.nodes, p.parity, ranges)
    };
    let expected = [
        (2, 4, [240, 800, 4, 10]),
        (3, 2, [180, 600, 6, 15]),
        (4, 2, [240, 800, 8, 20]),
        (5, 1, [150, 500, 10, 25]),
    ];
    assert_eq!(chart.plans.iter().map(row).collect::<Vec<_>>(), expected);
    let choice = chart.choose(Some(300)).unwrap();
    assert_eq!((choice.plan.nodes, choice.cost, choice.value), (5, 290, 16));
    let (budget, least) = (149, 150);
    let refusal = chart.choose(Some(budget)).unwrap_err();
    assert_eq!(refusal, Impossible::Budget { budget, least });
}

#[test]
fn parity_survives_every_failure_set_and_no_spread_of_less_does() {
    let market = published_tiers();
    for (data, losses) in (1..=8).flat_map(|data| (1..=3).map(move |losses| (data, losses))) {
        let plans = Chart::new(&requirements(data, losses, 0), &market)
            .unwrap()
            .plans;
        let counts = plans.iter().map(|plan| plan.nodes);
        assert!(counts.eq(losses + 1..=data + losses));
        for plan in plans {
            let layout = plan.layout();
            let loads = layout.iter().flat_map(|s| vec![s.data + s.parity; s.nodes]);
            let (loads, width) = (loads.collect::<Vec<_>>(), data + plan.parity);
            assert_eq!(layout.iter().map(|s| s.nodes * s.data).sum::<usize>(), data);
            assert_eq!((loads.len(), loads.iter().sum()), (plan.nodes, width));
            assert!(survives(&loads, losses, data), "{plan:?}");
            for less in spreads(width - 1, plan.nodes, width) {
                assert!(!survives(&less, losses, data), "{less:?} beats {plan:?}");
            }
        }
    }
}

/// The cost and value of every set of nodes that has the room and the zones for `shape`.
fn every_choice(
    nodes: &[(Terms, u64)],
    requirements: &Requirements,
    shape: Shape,
) -> Vec<(u64, u64)> {
    let each = shape.each();
    let quote = |set: Vec<usize>| {
        let set: Vec<_> = set.into_iter().map(|n| &nodes[n]).collect();
        let in_zone = |zone: u8| set.iter().filter(|n| n.0.zone == zone.to_string()).count();
        let limit = shape.zone_limit.unwrap_or(usize::MAX);
        let capacity: usize = (0..4).map(|zone| limit.min(in_zone(zone) * each)).sum();
        let fits = set.iter().all(|n| n.1 >= requirements.part * each as u64)
            && (0..4).all(|zone| in_zone(zone) <= limit)
            && capacity >= shape.width;
        let price: u64 = set.iter().map(|n| u64::from(n.0.price)).sum();
        let value = set.iter().map(|n| u64::from(n.0.value)).sum();
        fits.then_some((each as u64 * price, value))
    };
    let sets = subsets(nodes.len(), shape.nodes);
    sets.filter_map(quote).collect()
}

fn assert_sound(choice: &Choice, requirements: &Requirements) {
    let (seats, mut zones) = (&choice.seats, BTreeMap::<_, usize>::new());
    for seat in seats {
        *zones.entry(&seat.terms.zone).or_default() += seat.parts;
    }
    let loads: Vec<_> = seats.iter().map(|seat| seat.parts).collect();
    let zones: Vec<_> = zones.into_values().collect();
    let ids: std::collections::BTreeSet<_> = seats.iter().map(|seat| seat.id).collect();
    assert_eq!(ids.len(), choice.plan.nodes);
    assert_eq!(
        loads.iter().sum::<usize>(),
        requirements.data + choice.plan.parity
    );
    assert!(!loads.contains(&0) && survives(&loads, requirements.tolerate, requirements.data));
    assert!(survives(
        &zones,
        requirements.tolerate_zones,
        requirements.data
    ));
    let actual = seats.iter().map(|s| s.parts as u64 * s.terms.price as u64);
    assert!(actual.sum::<u64>() <= choice.cost);
}

#[test]
fn ranges_and_choices_equal_those_of_trying_every_set_of_nodes() {
    let (mut random, mut chosen) = (StdRng::seed_from_u64(1), [0; 3]);
    for _ in 0..600 {
        let mut below = |end: u32| random.random_range(0..end);
        let (count, prices, values) = (3 + below(8), 2 + below(60), 2 + below(12));
        let node = |_| {
            let terms = terms(below(4) as u8, below(prices), below(values) as u16);
            (terms, 40 + u64::from(below(600)))
        };
        let nodes: Vec<_> = (0..count).map(node).collect();
        let [data, tolerate, zones] = [1 + below(7), 1 + below(2), below(3)].map(|n| n as usize);
        let (requirements, market) = (requirements(data, tolerate, zones), market(&nodes));
        let Ok(chart) = Chart::new(&requirements, &market) else {
            let mut all = (tolerate + 1..=nodes.len())
                .flat_map(|count| shapes(&requirements, count).take(20));
            assert!(all.all(|shape| every_choice(&nodes, &requirements, shape).is_empty()));
            continue;
        };
        let mut all = Vec::new();
        for plan in &chart.plans {
            for leaner in shapes(&requirements, plan.nodes).take_while(|shape| *shape != plan.shape)
            {
                assert!(every_choice(&nodes, &requirements, leaner).is_empty());
            }
            let choices = every_choice(&nodes, &requirements, plan.shape);
            let costs = || choices.iter().map(|choice| choice.0);
            let values = || choices.iter().map(|choice| choice.1);
            assert_eq!(
                [costs().min(), costs().max(), values().min(), values().max()],
                [plan.cost_min, plan.cost_max, plan.value_min, plan.value_max].map(Some)
            );
            all.extend(choices);
        }
        for budget in (0..8).map(|_| u64::from(below(8 * prices))) {
            let within = all.iter().filter(|(cost, _)| *cost <= budget);
            let best = within.max_by_key(|(cost, value)| (*value, Reverse(*cost)));
            let choice = chart.choose(Some(budget)).ok();
            assert_eq!(choice.as_ref().map(|c| (c.cost, c.value)), best.copied());
            if let Some(choice) = choice {
                assert_sound(&choice, &requirements);
                chosen[zones] += 1;
            }
        }
    }
    assert!(chosen.iter().all(|count| *count > 100), "{chosen:?}");
}

#[test]
fn choice_among_a_thousand_nodes_is_proven_best() {
    let tiers = [(100, 5), (60, 3), (30, 2)].into_iter().cycle();
    let node = |(n, (price, value))| (terms((n % 5) as u8, price, value), u64::MAX);
    let market = market(&(0..1000).zip(tiers).map(node).collect::<Vec<_>>());
    let tiers = [(1000, 5), (600, 3), (300, 2)].into_iter().cycle();
    let node = |(n, (price, value)): (u32, (u32, u16))| {
        (terms((n % 5) as u8, price + n * 7 % 300, value), u64::MAX)
    };
    let uneven = self::market(&(0..1000).zip(tiers).map(node).collect::<Vec<_>>());
    for zones in [0, 1] {
        let chart = Chart::new(&requirements(4, 2, zones), &uneven).unwrap();
        assert!(chart.choose(Some(3604)).unwrap().proven);
    }
    for (requirements, budget) in [
        (requirements(999, 1, 0), 70_007),
        (requirements(16, 2, 1), 1234),
    ] {
        let chart = Chart::new(&requirements, &market).unwrap();
        let choice = chart.choose(Some(budget)).unwrap();
        assert!(choice.proven && choice.cost <= budget);
    }
}

#[test]
fn impossible_requirements_say_why() {
    let market = market(&[0, 0, 1].map(|zone| (terms(zone, 1, 1), 100)));
    let why = |requirements: Requirements| {
        Chart::new(&requirements, &market)
            .err()
            .unwrap()
            .to_string()
    };
    assert!(why(requirements(4, 0, 0)).contains("at least one node"));
    assert!(why(requirements(4, 3, 0)).contains("at least 4 ready nodes, and there are 3"));
    assert!(why(requirements(4, 1, 2)).contains("in at least 3, and they are in 2"));
    assert!(why(requirements(4, 1, 0)).contains("lack the room for parts of 60 B"));
    assert!(why(requirements(usize::MAX, 1, 0)).contains("use a larger block"));
    assert!(why(requirements(4, usize::MAX, 0)).contains("the limit is 30000"));
    let parity = 1..=1;
    let lean = Requirements {
        parity,
        ..requirements(4, 2, 0)
    };
    assert!(why(lean).contains("at least 2 parity parts"));
}
