//! Choosing a given number of nodes with the least sum of some key, such that their zones can take
//! all the parts. It is exact, so the chart's ranges are.

use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Shape {
    pub nodes: usize,
    /// Data and parity parts together.
    pub width: usize,
    /// The most parts in one zone.
    pub zone_limit: Option<usize>,
}

impl Shape {
    pub fn each(self) -> usize {
        self.width.div_ceil(self.nodes)
    }

    /// The parts that `nodes` nodes of one zone can take.
    pub fn capacity(self, nodes: usize) -> usize {
        let parts = nodes.saturating_mul(self.each());
        parts.min(self.zone_limit.unwrap_or(usize::MAX))
    }

    /// Each chosen node holds at least one part.
    pub fn nodes_in_zone(self) -> usize {
        self.zone_limit.unwrap_or(self.nodes)
    }
}

/// Nodes that are alike for a plan.
pub(super) struct Offer {
    pub zone: usize,
    pub price: u32,
    pub value: u16,
    pub count: usize,
    /// Where they are in the market.
    pub stalls: Vec<usize>,
}

pub(super) struct Pool {
    pub offers: Vec<Offer>,
    pub zone_sizes: Vec<usize>,
}

#[derive(Clone, Default)]
pub(super) struct Pick {
    /// How many nodes of which offer.
    pub taken: Vec<(usize, usize)>,
    pub price: u64,
    pub value: u64,
}

impl Pool {
    pub fn new(offers: Vec<Offer>, zones: usize) -> Self {
        let mut zone_sizes = vec![0; zones];
        for offer in &offers {
            zone_sizes[offer.zone] += offer.count;
        }
        Self { offers, zone_sizes }
    }

    pub fn pick(&self, taken: Vec<(usize, usize)>) -> Pick {
        let sum = |of: fn(&Offer) -> u64| {
            let each = taken.iter();
            each.map(|&(offer, count)| of(&self.offers[offer]) * count as u64)
                .sum()
        };
        Pick {
            price: sum(|offer| offer.price.into()),
            value: sum(|offer| offer.value.into()),
            taken,
        }
    }

    /// Every offer's key and index, by rising key.
    pub fn ranked(&self, key: impl Fn(&Offer) -> i128) -> Vec<(i128, usize)> {
        let mut ranked: Vec<_> = self.offers.iter().map(key).zip(0..).collect();
        ranked.sort_unstable();
        ranked
    }

    pub fn least(&self, shape: Shape, key: impl Fn(&Offer) -> i128) -> Option<Pick> {
        let sizes = || self.zone_sizes.iter();
        let nodes: usize = sizes().map(|n| shape.nodes_in_zone().min(*n)).sum();
        let parts: usize = sizes().map(|n| shape.capacity(*n)).sum();
        if nodes < shape.nodes || parts < shape.width {
            return None;
        }
        let (ranked, mut left) = (self.ranked(key), shape.nodes);
        if shape.zone_limit.is_some() {
            return self.least_across_zones(shape, &ranked);
        }
        let taken = ranked.into_iter().map_while(|(_, offer)| {
            let count = left.min(self.offers[offer].count);
            left -= count;
            (count > 0).then_some((offer, count))
        });
        Some(self.pick(taken.collect()))
    }

    /// In order of key, a zone's first nodes each add a full node's parts to what it can take, the
    /// next may add fewer, and the rest add none. A best choice has some number of the second kind;
    /// given that, it has the least of the first kind that it needs, and then the least of any.
    fn least_across_zones(&self, shape: Shape, ranked: &[(i128, usize)]) -> Option<Pick> {
        let (mut seen, mut nodes) = (vec![0; self.zone_sizes.len()], Vec::new());
        for &(key, offer) in ranked {
            let Offer { zone, count, .. } = self.offers[offer];
            for _ in 0..count.min(shape.nodes_in_zone() - seen[zone]) {
                let adds = shape.capacity(seen[zone] + 1) - shape.capacity(seen[zone]);
                nodes.push((key, offer, adds));
                seen[zone] += 1;
            }
        }
        let (each, odd) = (shape.each(), shape.nodes_in_zone() % shape.each());
        let with = |mut partial: usize| {
            let mut full = shape.width.saturating_sub(partial * odd).div_ceil(each);
            let mut any = shape.nodes.checked_sub(full + partial)?;
            let mut chosen = Vec::new();
            for &(key, offer, adds) in &nodes {
                let wanted = match () {
                    () if adds == each && full > 0 => &mut full,
                    () if adds == odd && partial > 0 => &mut partial,
                    () if any > 0 => &mut any,
                    () => continue,
                };
                *wanted -= 1;
                chosen.push((key, offer));
            }
            (chosen.len() == shape.nodes).then_some(chosen)
        };
        let most = if odd == 0 { 0 } else { seen.len() };
        let chosen = (0..=most.min(shape.nodes))
            .filter_map(with)
            .min_by_key(|chosen| chosen.iter().map(|(key, _)| key).sum::<i128>())?;
        let mut taken = BTreeMap::new();
        for (_, offer) in chosen {
            *taken.entry(offer).or_default() += 1;
        }
        Some(self.pick(taken.into_iter().collect()))
    }
}
