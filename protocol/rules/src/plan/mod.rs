//! Plans: for each number of nodes, the least parity that survives the given losses, and what the
//! nodes would cost. The command line and the TTP run the same code.
//!
//! With y parts on the fullest node, a choice of nodes is quoted at y times the sum of their prices,
//! which is never less than its slots then cost. Its value is the sum of their values.

mod budget;
pub mod durability;
mod market;
mod pool;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, ops::RangeInclusive};

use bytesize::ByteSize;
use serde::Serialize;

pub use self::market::{Market, Seat};
use self::pool::{Offer, Pool, Shape};
use crate::{
    limits::{MAX_SHARD, MAX_SHARDS},
    policy::Policy,
    stripe::Code,
};

/// The rows of a chart. It also keeps every sum of prices well within 64 bits.
pub const MAX_NODES: usize = 30_000;

#[doc(hidden)]
pub use Requirements as Wish;

/// What is to be stored, and what it must survive.
#[derive(Clone, Debug)]
pub struct Requirements {
    pub data: usize,
    pub parity: RangeInclusive<usize>,
    /// The bytes in one part.
    pub part: u64,
    pub tolerate: usize,
    pub tolerate_zones: usize,
    /// The chart ends sooner if it reaches one part on each node.
    pub nodes: RangeInclusive<usize>,
}

impl Requirements {
    /// The plan that a vault was made from, with room for `part` bytes in each slot.
    pub fn of_vault(code: Code, policy: &Policy, part: u64) -> Self {
        Self {
            data: code.data(),
            parity: code.parity()..=code.parity(),
            part: part.max(MAX_SHARD as u64),
            tolerate: policy.tolerate.into(),
            tolerate_zones: policy.tolerate_zones.into(),
            nodes: policy.nodes.into()..=policy.nodes.into(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Impossible {
    #[error("a plan must survive the loss of at least one node, as every write must")]
    NoTolerance,
    #[error(
        "a plan has 1 to {MAX_NODES} data parts, or to {MAX_SHARDS} with zones, and this would have {0}; use a larger block"
    )]
    Parts(usize),
    #[error("this plan takes at least {needed} nodes, and the limit is {limit}")]
    NodeLimit { needed: usize, limit: usize },
    #[error(
        "surviving the loss of {tolerate} of the nodes takes at least {needed} parity parts, and the limit is {limit}"
    )]
    Parity {
        tolerate: usize,
        needed: usize,
        limit: usize,
    },
    #[error("this plan takes at least {needed} ready nodes, and there are {found}")]
    TooFewNodes { needed: usize, found: usize },
    #[error(
        "surviving the loss of {tolerate} of the zones takes ready nodes in at least {}, and they are in {found}", tolerate + 1
    )]
    TooFewZones { tolerate: usize, found: usize },
    #[error(
        "the ready nodes lack the room for parts of {part}, or the zones to spread them; add nodes, or allow more parity"
    )]
    NoRoom { part: ByteSize },
    #[error("no plan fits a budget of {budget}; the least that would do is {least}")]
    Budget { budget: u64, least: u64 },
}

/// The least parity with which `data` parts are left of an even spread over `nodes`, whichever
/// `losses` of them fail. One of the survivors holds at least ceil(data / survivors) parts however
/// they are spread, and so does each of the fullest nodes that fail instead.
pub fn least_parity(data: usize, nodes: usize, losses: usize) -> Option<usize> {
    let survivors = nodes.checked_sub(losses).filter(|left| *left > 0)?;
    losses.checked_mul(data.div_ceil(survivors))
}

/// One row of the chart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Plan {
    pub nodes: usize,
    pub data: usize,
    pub parity: usize,
    pub cost_min: u64,
    pub cost_max: u64,
    pub value_min: u64,
    pub value_max: u64,
    #[serde(skip)]
    shape: Shape,
}

/// Some nodes that each hold the same numbers of parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Share {
    pub nodes: usize,
    pub data: usize,
    pub parity: usize,
}

impl Plan {
    /// The parts on the fullest node.
    pub fn each(&self) -> usize {
        self.shape.each()
    }

    /// The parts dealt out in turn, data first.
    pub fn layout(&self) -> Vec<Share> {
        let (nodes, width) = (self.nodes, self.data + self.parity);
        let mut edges = [0, self.data % nodes, width % nodes, nodes];
        edges.sort_unstable();
        let dealt = |parts: usize, node: usize| parts / nodes + usize::from(node < parts % nodes);
        let runs = edges.into_iter().zip(edges.into_iter().skip(1));
        runs.filter(|(first, end)| first < end)
            .map(|(first, end)| Share {
                nodes: end - first,
                data: dealt(self.data, first),
                parity: dealt(width, first) - dealt(self.data, first),
            })
            .collect()
    }
}

/// A plan, with its nodes.
#[derive(Clone, Debug)]
pub struct Choice {
    pub plan: Plan,
    pub cost: u64,
    pub value: u64,
    pub seats: Vec<Seat>,
    /// False if the search was cut short, so that a slightly better choice may exist.
    pub proven: bool,
}

pub struct Chart<'a> {
    pub plans: Vec<Plan>,
    market: &'a Market,
    /// The nodes with room for each number of parts.
    pools: BTreeMap<usize, Pool>,
}

impl<'a> Chart<'a> {
    pub fn new(requirements: &Requirements, market: &'a Market) -> Result<Self, Impossible> {
        let counts = node_counts(requirements, market)?;
        let mut chart = Self {
            plans: Vec::new(),
            market,
            pools: BTreeMap::new(),
        };
        for nodes in counts {
            let row =
                shapes(requirements, nodes).find_map(|shape| chart.quote(requirements, shape));
            let is_last = row.as_ref().is_some_and(|plan| plan.each() == 1);
            chart.plans.extend(row);
            if is_last {
                break;
            }
        }
        if chart.plans.is_empty() {
            let part = ByteSize(requirements.part);
            return Err(Impossible::NoRoom { part });
        }
        Ok(chart)
    }

    fn quote(&mut self, requirements: &Requirements, shape: Shape) -> Option<Plan> {
        let (each, zoned) = (shape.each(), requirements.tolerate_zones > 0);
        let room = requirements.part.saturating_mul(each as u64);
        let pool = self.pools.entry(each);
        let pool = pool.or_insert_with(|| self.market.pool(room, zoned));
        let least = |key: fn(&Offer) -> i128| pool.least(shape, key);
        Some(Plan {
            nodes: shape.nodes,
            data: requirements.data,
            parity: shape.width - requirements.data,
            cost_min: each as u64 * least(|offer| offer.price.into())?.price,
            cost_max: each as u64 * least(|offer| -i128::from(offer.price))?.price,
            value_min: least(|offer| offer.value.into())?.value,
            value_max: least(|offer| -i128::from(offer.value))?.value,
            shape,
        })
    }

    /// The best value within `budget`, and of those the cheapest.
    pub fn choose(&self, budget: Option<u64>) -> Result<Choice, Impossible> {
        let budget = budget.unwrap_or(u64::MAX);
        let rows = self.plans.iter();
        let rows = rows.filter_map(|plan| Some((plan, self.pools.get(&plan.each())?)));
        let Some((best, proven)) = budget::best(rows, budget) else {
            let least = self.plans.iter().map(|plan| plan.cost_min).min();
            let least = least.unwrap_or_default();
            return Err(Impossible::Budget { budget, least });
        };
        Ok(Choice {
            plan: best.plan.clone(),
            cost: best.cost(),
            value: best.pick.value,
            seats: self.market.seats(best.pool, best.plan.shape, &best.pick),
            proven,
        })
    }
}

/// The numbers of nodes worth trying, or why there are none.
fn node_counts(
    requirements: &Requirements,
    market: &Market,
) -> Result<RangeInclusive<usize>, Impossible> {
    let (data, tolerate, zoned) = (
        requirements.data,
        requirements.tolerate,
        requirements.tolerate_zones > 0,
    );
    let widest = if zoned { MAX_SHARDS.into() } else { MAX_NODES };
    if tolerate == 0 {
        return Err(Impossible::NoTolerance);
    }
    if !(1..=widest).contains(&data) {
        return Err(Impossible::Parts(data));
    }
    let limit = *requirements.parity.end();
    if limit < tolerate {
        return Err(Impossible::Parity {
            tolerate,
            needed: tolerate,
            limit,
        });
    }
    // With fewer, the nodes that fail would hold more than the parity allowed.
    let fewest = tolerate.saturating_add(data.div_ceil(limit / tolerate));
    let (needed, limit) = (
        fewest.max(*requirements.nodes.start()),
        MAX_NODES.min(*requirements.nodes.end()),
    );
    let (found, zones) = (market.size(), market.zones());
    if needed > limit {
        Err(Impossible::NodeLimit { needed, limit })
    } else if needed > found {
        Err(Impossible::TooFewNodes { needed, found })
    } else if zones <= requirements.tolerate_zones {
        Err(Impossible::TooFewZones {
            tolerate: requirements.tolerate_zones,
            found: zones,
        })
    } else {
        Ok(needed..=limit.min(found))
    }
}

/// The shapes on `nodes` nodes that survive the required losses, by rising parity. Without zones,
/// more parity than the least would help nothing.
fn shapes(requirements: &Requirements, nodes: usize) -> impl Iterator<Item = Shape> {
    let least = least_parity(requirements.data, nodes, requirements.tolerate).unwrap_or(usize::MAX);
    let first = least
        .max(*requirements.parity.start())
        .max(nodes.saturating_sub(requirements.data));
    let last = match requirements.tolerate_zones {
        0 => first,
        _ => MAX_SHARDS.into(),
    };
    (first..=last.min(*requirements.parity.end())).filter_map(move |parity| {
        let shape = Shape {
            nodes,
            width: requirements.data + parity,
            zone_limit: parity.checked_div(requirements.tolerate_zones),
        };
        // Zones may make the spread uneven, so then any node may be one of the fullest.
        (shape.zone_limit.is_none() || requirements.tolerate * shape.each() <= parity)
            .then_some(shape)
    })
}
