//! The best value within a budget: a knapsack with a fixed number of items, for each row.
//!
//! Trading value against price at some rate turns it into the choice that [`Pool::least`] makes, and
//! the best rate gives a tight bound and a good first answer. Branch and bound closes the gap.

use std::{cmp::Reverse, collections::HashMap};

use super::{
    Plan,
    pool::{Offer, Pick, Pool},
};

/// Knapsacks can be hard, so the search stops here, after a fraction of a second.
const MAX_STEPS: usize = 2_000_000;
/// More than any sum of prices or values. A key that is multiplied by it decides alone.
const FIRST: i128 = 1 << 56;

#[derive(Clone)]
pub(super) struct Found<'a> {
    pub plan: &'a Plan,
    pub pool: &'a Pool,
    pub pick: Pick,
}

impl Found<'_> {
    pub fn cost(&self) -> u64 {
        self.plan.each() as u64 * self.pick.price
    }

    fn score(&self) -> impl Ord + use<> {
        (self.pick.value, Reverse((self.cost(), self.plan.parity)))
    }
}

/// So much price is worth so much value.
#[derive(Clone, Copy)]
struct Rate {
    price: i128,
    value: i128,
}

impl Rate {
    fn gain(self, price: u64, value: u64) -> i128 {
        self.price * i128::from(value) - self.value * i128::from(price)
    }

    fn loss(self, offer: &Offer) -> i128 {
        -self.gain(offer.price.into(), offer.value.into())
    }
}

/// A row on which the budget binds.
struct Gap<'a> {
    /// Within the budget. No choice gains more at `rate`.
    start: Found<'a>,
    rate: Rate,
    /// The most that the prices may add up to.
    limit: u64,
}

impl Gap<'_> {
    fn top_gain(&self) -> i128 {
        self.rate.gain(self.start.pick.price, self.start.pick.value)
    }

    /// Whether a choice that gains at most `gain` could be worth more than `best`, or as much for less.
    fn could_beat(&self, best: &Found, gain: i128) -> bool {
        let (value, each) = (best.pick.value, self.start.plan.each() as u64);
        let cheaper = best.cost().checked_sub(1).map(|cost| cost / each);
        gain >= self.rate.gain(self.limit, value + 1)
            || cheaper.is_some_and(|price| gain >= self.rate.gain(price, value))
    }
}

/// The best choice in any of `rows`, and whether it is proven to be.
pub(super) fn best<'a>(
    rows: impl DoubleEndedIterator<Item = (&'a Plan, &'a Pool)>,
    budget: u64,
) -> Option<(Found<'a>, bool)> {
    let (mut best, mut gaps) = (None::<Found>, Vec::new());
    for (plan, pool) in rows.rev().filter(|(plan, _)| plan.cost_min <= budget) {
        if best.as_ref().is_some_and(|b| b.pick.value > plan.value_max) {
            continue;
        }
        let limit = budget / plan.each() as u64;
        let (pick, rate) = relax(plan, pool, limit)?;
        let start = Found { plan, pool, pick };
        if best.as_ref().is_none_or(|b| start.score() > b.score()) {
            best = Some(start.clone());
        }
        gaps.extend(rate.map(|rate| Gap { start, rate, limit }));
    }
    gaps.sort_by_key(|g| Reverse((g.top_gain() - g.rate.gain(g.limit, 0)) / g.rate.price));
    let (mut best, mut steps) = (best?, 0);
    for gap in &gaps {
        if steps < MAX_STEPS && gap.could_beat(&best, gap.top_gain()) {
            Search::new(gap, &mut best, &mut steps).descend(0, Partial::default());
        }
    }
    Some((best, steps < MAX_STEPS))
}

/// A choice within `limit`. Unless it is plainly the best, also the rate at which it and one beyond
/// the limit both gain the most.
fn relax(plan: &Plan, pool: &Pool, limit: u64) -> Option<(Pick, Option<Rate>)> {
    let at = |price, value| pool.least(plan.shape, |offer| Rate { price, value }.loss(offer));
    let mut dear = at(FIRST, 1)?;
    if dear.price <= limit {
        return Some((dear, None));
    }
    let mut cheap = at(1, FIRST)?;
    loop {
        let rate = Rate {
            price: i128::from(dear.price) - i128::from(cheap.price),
            value: i128::from(dear.value) - i128::from(cheap.value),
        };
        let between = at(rate.price, rate.value)?;
        if rate.gain(between.price, between.value) <= rate.gain(cheap.price, cheap.value) {
            return Some((cheap, Some(rate)));
        }
        if between.price <= limit {
            cheap = between;
        } else {
            dear = between;
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Partial {
    nodes: usize,
    price: u64,
    gain: i128,
    /// The parts that these nodes can take.
    capacity: usize,
}

/// One offer, in order of falling gain.
struct Rung {
    offer: usize,
    gain: i128,
    /// The nodes on the rungs before, and their gain.
    before: (usize, i128),
    /// The lowest price from here on.
    floor: u64,
    /// The next cheaper rung of the same zone and value. No best choice has a node of this rung
    /// unless it has all of those.
    after: Option<usize>,
    is_exhausted: bool,
}

struct Search<'s, 'a> {
    gap: &'s Gap<'a>,
    rungs: Vec<Rung>,
    supply: usize,
    zone_nodes: Vec<usize>,
    taken: Vec<(usize, usize)>,
    best: &'s mut Found<'a>,
    steps: &'s mut usize,
}

impl<'s, 'a> Search<'s, 'a> {
    fn new(gap: &'s Gap<'a>, best: &'s mut Found<'a>, steps: &'s mut usize) -> Self {
        let (pool, mut before, mut rungs) = (gap.start.pool, (0, 0), Vec::new());
        let (shape, mut kinds) = (gap.start.plan.shape, HashMap::new());
        for (loss, offer) in pool.ranked(|offer| gap.rate.loss(offer)) {
            let Offer {
                count,
                price,
                zone,
                value,
                ..
            } = pool.offers[offer];
            let (cheaper, last) = kinds.entry((zone, value)).or_insert((0, None));
            if *cheaper >= shape.nodes.min(shape.nodes_in_zone()) {
                continue;
            }
            *cheaper += count;
            let after = last.replace(rungs.len());
            rungs.push(Rung {
                offer,
                gain: -loss,
                before,
                floor: price.into(),
                after,
                is_exhausted: false,
            });
            before = (before.0 + count, before.1 - loss * count as i128);
        }
        for index in (1..rungs.len()).rev() {
            rungs[index - 1].floor = rungs[index - 1].floor.min(rungs[index].floor);
        }
        Self {
            gap,
            rungs,
            supply: before.0,
            zone_nodes: vec![0; pool.zone_sizes.len()],
            taken: Vec::new(),
            best,
            steps,
        }
    }

    /// Whether `partial` might yet win with nodes from the rung `from` on, budget and zones apart.
    fn is_hopeful(&self, from: usize, partial: Partial) -> bool {
        let left = self.gap.start.plan.nodes - partial.nodes;
        let more = match self.rungs.get(from) {
            _ if left == 0 => 0,
            Some(first) if first.before.0 + left <= self.supply => {
                let end = first.before.0 + left;
                let last = &self.rungs[self.rungs.partition_point(|r| r.before.0 < end) - 1];
                last.before.1 + last.gain * (end - last.before.0) as i128 - first.before.1
            }
            _ => return false,
        };
        *self.steps < MAX_STEPS && self.gap.could_beat(self.best, partial.gain + more)
    }

    fn descend(&mut self, from: usize, partial: Partial) {
        let Found { plan, pool, .. } = self.gap.start;
        let (shape, left) = (plan.shape, plan.nodes - partial.nodes);
        let floor = self.rungs.get(from).map_or(0, |rung| rung.floor);
        if partial.price + left as u64 * floor > self.gap.limit
            || partial.capacity + left * shape.each() < shape.width
        {
            return;
        }
        if left == 0 {
            let pick = pool.pick(self.taken.clone());
            let found = Found { plan, pool, pick };
            if found.score() > self.best.score() {
                *self.best = found;
            }
            return;
        }
        for index in from..self.rungs.len() {
            *self.steps += 1;
            let Rung {
                offer, gain, after, ..
            } = self.rungs[index];
            if after.is_some_and(|cheaper| !self.rungs[cheaper].is_exhausted) {
                continue;
            }
            if !self.is_hopeful(index, partial) {
                return;
            }
            let Offer {
                zone, price, count, ..
            } = pool.offers[offer];
            let had = self.zone_nodes[zone];
            for count in (1..=count.min(left).min(shape.nodes_in_zone() - had)).rev() {
                let next = Partial {
                    nodes: partial.nodes + count,
                    price: partial.price + count as u64 * u64::from(price),
                    gain: partial.gain + count as i128 * gain,
                    capacity: partial.capacity + shape.capacity(had + count) - shape.capacity(had),
                };
                *self.steps += 1;
                // Taking fewer of this offer can only gain less.
                if !self.is_hopeful(index + 1, next) {
                    break;
                }
                self.zone_nodes[zone] = had + count;
                self.taken.push((offer, count));
                self.rungs[index].is_exhausted = count == pool.offers[offer].count;
                self.descend(index + 1, next);
                self.rungs[index].is_exhausted = false;
                self.taken.pop();
                self.zone_nodes[zone] = had;
            }
        }
    }
}
