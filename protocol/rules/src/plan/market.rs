//! The nodes that a plan can choose from: real ones, or any number of each of some tiers.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
};

use serde::Serialize;

use super::{
    MAX_NODES,
    pool::{Offer, Pick, Pool, Shape},
};
use crate::{
    assign::Candidate,
    id::NodeId,
    policy::{Roster, Terms},
};

pub struct Market {
    /// Of those with the same terms, the first is taken first.
    stalls: Vec<Stall>,
}

struct Stall {
    /// `None` stands for as many nodes as are wanted.
    node: Option<NodeId>,
    terms: Terms,
    free: u64,
}

/// One chosen node.
#[derive(Clone, Debug, Serialize)]
pub struct Seat {
    /// `None` in a plan from tiers alone.
    pub id: Option<NodeId>,
    #[serde(flatten)]
    pub terms: Terms,
    pub parts: usize,
}

/// `bytes` to within an eighth, so that the same question gets the same nodes a moment later.
fn roughly(bytes: u64) -> u64 {
    let dropped = bytes.max(1).ilog2().saturating_sub(3);
    bytes >> dropped << dropped
}

impl Market {
    pub fn of_tiers(tiers: impl IntoIterator<Item = Terms>) -> Self {
        let stall = |terms| Stall {
            node: None,
            terms,
            free: u64::MAX,
        };
        let stalls = tiers.into_iter().map(stall).collect();
        Self { stalls }
    }

    pub fn of_nodes(candidates: &[Candidate], roster: &Roster) -> Self {
        let mut offered: Vec<_> = candidates
            .iter()
            .filter(|candidate| roster.offers(candidate.node))
            .collect();
        offered.sort_by_key(|c| (Reverse(roughly(c.free / c.load.saturating_add(1))), c.node));
        let stall = |candidate: &Candidate| Stall {
            node: Some(candidate.node),
            terms: roster.of(candidate.node).clone(),
            free: candidate.free,
        };
        let stalls = offered.into_iter().map(stall).collect();
        Self { stalls }
    }

    pub(super) fn size(&self) -> usize {
        self.stalls.iter().map(Stall::count).sum()
    }

    pub(super) fn zones(&self) -> usize {
        let zones = self.stalls.iter().map(|stall| &stall.terms.zone);
        zones.collect::<BTreeSet<_>>().len()
    }

    /// The nodes with `room` bytes free. Unless `zoned`, they all count as one zone.
    pub(super) fn pool(&self, room: u64, zoned: bool) -> Pool {
        let (mut zones, mut offers) = (BTreeMap::new(), BTreeMap::new());
        let roomy = self.stalls.iter().enumerate();
        for (index, stall) in roomy.filter(|(_, stall)| stall.free >= room) {
            let Terms { price, value, .. } = stall.terms;
            let (name, next) = (zoned.then_some(&stall.terms.zone), zones.len());
            let zone = *zones.entry(name).or_insert(next);
            let offer = offers.entry((price, value, name)).or_insert(Offer {
                zone,
                price,
                value,
                count: 0,
                stalls: Vec::new(),
            });
            offer.count += stall.count();
            offer.stalls.push(index);
        }
        Pool::new(offers.into_values().collect(), zones.len())
    }

    /// Deals the parts out over the nodes of `pick` as evenly as the zones allow. The cheapest get
    /// the odd ones.
    pub(super) fn seats(&self, pool: &Pool, shape: Shape, pick: &Pick) -> Vec<Seat> {
        let (mut seats, mut zone_loads) = (Vec::new(), vec![0; pool.zone_sizes.len()]);
        for &(offer, count) in &pick.taken {
            let offer = &pool.offers[offer];
            let stalls = offer.stalls.iter().cycle().take(count);
            seats.extend(stalls.map(|stall| (&self.stalls[*stall], offer.zone, 0)));
        }
        seats.sort_by_key(|(stall, ..)| (stall.terms.price, stall.node));
        let mut left = shape.width;
        for _ in 0..shape.each() {
            for (_, zone, parts) in &mut seats {
                if left > 0 && zone_loads[*zone] < shape.zone_limit.unwrap_or(usize::MAX) {
                    (*parts, left) = (*parts + 1, left - 1);
                    zone_loads[*zone] += 1;
                }
            }
        }
        let seat = |(stall, _, parts): (&Stall, usize, usize)| Seat {
            id: stall.node,
            terms: stall.terms.clone(),
            parts,
        };
        seats.into_iter().map(seat).collect()
    }
}

impl Stall {
    fn count(&self) -> usize {
        self.node.map_or(MAX_NODES, |_| 1)
    }
}
