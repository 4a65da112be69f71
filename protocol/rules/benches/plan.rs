//! Charting and choosing over 1,000 nodes in ten zones.

use divan::Bencher;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shardkeep_rules::{
    assign::Candidate,
    id::{NodeId, StoreId},
    plan::{Chart, Market, Requirements},
    policy::{Roster, Terms},
};

fn main() {
    divan::main();
}

/// Three tiers, with prices that differ from node to node by up to `spread`.
fn swarm(spread: u32) -> (Vec<Candidate>, Roster) {
    let (mut random, mut roster) = (StdRng::seed_from_u64(1), Roster::default());
    let node = |number: usize| {
        let (node, (price, value)) = (
            NodeId::from_bytes(random.random()),
            [(1000, 5), (600, 3), (300, 2)][number % 3],
        );
        let terms = Terms {
            zone: (number % 10).to_string(),
            tier: value.to_string(),
            price: price + random.random_range(0..=spread),
            value,
        };
        roster.0.insert(node, terms);
        Candidate {
            node,
            store: StoreId::default(),
            free: random.random_range(1 << 40..1 << 44),
            load: 0,
        }
    };
    ((0..1000).map(node).collect(), roster)
}

fn plan(bencher: Bencher, spread: u32, data: usize, tolerate_zones: usize) {
    let (candidates, roster) = swarm(spread);
    let requirements = Requirements {
        data,
        parity: 1..=usize::MAX,
        part: 1 << 30,
        tolerate: 2,
        tolerate_zones,
        nodes: 0..=usize::MAX,
    };
    bencher.bench(|| {
        let market = Market::of_nodes(&candidates, &roster);
        let chart = Chart::new(&requirements, &market).expect("the swarm is large enough");
        let choice = chart.choose(Some(901 * data as u64));
        choice.expect("the budget is large enough")
    });
}

/// The argument is the number of data parts. With 998 the chart has a row for every node.
#[divan::bench(args = [4, 64, 998], sample_count = 10)]
fn one_price_for_each_tier(bencher: Bencher, data: usize) {
    plan(bencher, 0, data, 0);
}

#[divan::bench(args = [4, 64, 998], sample_count = 10)]
fn one_price_for_each_node(bencher: Bencher, data: usize) {
    plan(bencher, 300, data, 0);
}

#[divan::bench(args = [4, 64], sample_count = 10)]
fn surviving_a_zone(bencher: Bencher, data: usize) {
    plan(bencher, 300, data, 1);
}
