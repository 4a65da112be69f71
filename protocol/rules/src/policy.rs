//! What the operator says of each node, what an owner asks of a vault's nodes, and how far a group
//! falls short of that.

use std::{collections::BTreeMap, str::FromStr};

use serde::{Deserialize, Serialize};

pub use crate::placement::Policy;
use crate::{id::NodeId, placement::Group, stripe::Code};

const MAX_LABEL: usize = 32;

/// The operator's word on a node. A node has no say in it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Nodes of one zone may fail together.
    pub zone: String,
    pub tier: String,
    /// What one slot on the node costs, in a unit of the operator's choosing.
    pub price: u32,
    /// How good its tier is. More is better.
    pub value: u16,
}

/// The terms of a node of which the operator has said nothing.
static UNSTATED: Terms = Terms {
    zone: String::new(),
    tier: String::new(),
    price: 1,
    value: 1,
};

/// Refuses what cannot name a zone or a tier.
pub fn check_label(label: &str) -> Result<(), String> {
    let plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    if label.chars().all(plain) && (1..=MAX_LABEL).contains(&label.chars().count()) {
        return Ok(());
    }
    Err(format!(
        "{label:?} cannot name a zone or tier: use 1 to {MAX_LABEL} letters, digits, `-`, `_` and `.`"
    ))
}

/// The part of [`Terms`] that nodes in different zones share, written `NAME:PRICE:VALUE`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tier {
    pub name: String,
    pub price: u32,
    pub value: u16,
}

impl Tier {
    pub fn of(terms: &Terms) -> Self {
        Self {
            name: terms.tier.clone(),
            price: terms.price,
            value: terms.value,
        }
    }

    pub fn in_zone(&self, zone: &str) -> Terms {
        Terms {
            zone: zone.into(),
            tier: self.name.clone(),
            price: self.price,
            value: self.value,
        }
    }
}

impl Default for Tier {
    fn default() -> Self {
        Self {
            name: "standard".into(),
            ..Self::of(&UNSTATED)
        }
    }
}

impl FromStr for Tier {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let [name, price, value] = typed.split(':').map(str::trim).collect::<Vec<_>>()[..] else {
            return Err("a tier is NAME:PRICE:VALUE, such as gold:100:5".into());
        };
        check_label(name)?;
        let whole = |what, most: u32| format!("a {what} is a whole number from 0 to {most}");
        Ok(Self {
            name: name.into(),
            price: price.parse().map_err(|_| whole("price", u32::MAX))?,
            value: value.parse().map_err(|_| whole("value", u16::MAX.into()))?,
        })
    }
}

/// The terms of the nodes that have any.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Roster(pub BTreeMap<NodeId, Terms>);

impl Roster {
    pub fn of(&self, node: NodeId) -> &Terms {
        self.0.get(&node).unwrap_or(&UNSTATED)
    }

    /// Whether plans may use `node`. Once some nodes have terms, those without are of unknown price
    /// and place.
    pub fn offers(&self, node: NodeId) -> bool {
        self.0.is_empty() || self.0.contains_key(&node)
    }

    /// The sum of the prices of the slots of `group`.
    pub fn cost(&self, group: &Group) -> u64 {
        let holders = group.slots.iter().map(|slot| slot.holder.node);
        holders.map(|node| u64::from(self.of(node).price)).sum()
    }

    /// The slots in each zone. Those whose zone is unknown may be in any, so they are counted with
    /// the fullest.
    fn zone_loads(&self, group: &Group) -> Vec<usize> {
        let zone = |node| self.0.get(&node).map(|terms| &terms.zone);
        let mut loads = slots_by(group, zone);
        let unknown = loads.remove(&None).unwrap_or(0);
        let mut loads = descending(loads);
        match loads.first_mut() {
            Some(fullest) => *fullest += unknown,
            None => loads.push(unknown),
        }
        loads
    }

    /// How many whole zones `group` can lose, whichever they are.
    pub fn zones_tolerated(&self, code: Code, group: &Group) -> usize {
        losable(code, &self.zone_loads(group))
    }
}

fn slots_by<K: Ord>(group: &Group, key: impl Fn(NodeId) -> K) -> BTreeMap<K, usize> {
    let mut loads = BTreeMap::new();
    for slot in &group.slots {
        *loads.entry(key(slot.holder.node)).or_default() += 1;
    }
    loads
}

fn descending<K>(loads: BTreeMap<K, usize>) -> Vec<usize> {
    let mut loads: Vec<_> = loads.into_values().collect();
    loads.sort_unstable_by(|a, b| b.cmp(a));
    loads
}

fn node_loads(group: &Group) -> Vec<usize> {
    descending(slots_by(group, |node| node))
}

fn losable(code: Code, loads: &[usize]) -> usize {
    let left = loads.iter().scan(code.parity(), |spare, load| {
        *spare = spare.checked_sub(*load)?;
        Some(())
    });
    left.count()
}

/// How many nodes a whole `group` can lose, whichever they are.
pub fn nodes_tolerated(code: Code, group: &Group) -> usize {
    losable(code, &node_loads(group))
}

/// The same, for a group that is spread evenly over this many nodes.
pub(crate) fn evenly_tolerated(code: Code, nodes: usize) -> usize {
    let load = |node: usize| (code.width() - node).div_ceil(nodes);
    losable(
        code,
        &Vec::from_iter((0..nodes.min(code.width())).map(load)),
    )
}

/// The slots by which the worst losses exceed the parity. While there are any, an even spread counts
/// too, so that a single move shows progress even where two zones are equally overloaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Excess {
    slots: usize,
    unevenness: usize,
}

impl Excess {
    fn of(code: Code, loads: &[usize], losses: u8) -> Self {
        let lost: usize = loads.iter().take(losses.into()).sum();
        match lost.saturating_sub(code.parity()) {
            0 => Self::default(),
            slots => Self {
                slots,
                unevenness: loads.iter().map(|load| load * load).sum(),
            },
        }
    }
}

/// How far a group is from its policy. Less is better, and the data comes before the money.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deviation {
    pub nodes: Excess,
    pub zones: Excess,
    /// Slots on nodes that plans may not use.
    pub unpriced: usize,
    pub overspent: u64,
}

impl Deviation {
    /// A vault without a policy never deviates.
    pub fn of(policy: Option<&Policy>, code: Code, group: &Group, roster: &Roster) -> Self {
        let Some(policy) = policy else {
            return Self::default();
        };
        let slots = group.slots.iter();
        Self {
            nodes: Excess::of(code, &node_loads(group), policy.tolerate),
            zones: Excess::of(code, &roster.zone_loads(group), policy.tolerate_zones),
            unpriced: slots.filter(|s| !roster.offers(s.holder.node)).count(),
            overspent: roster
                .cost(group)
                .saturating_sub(policy.budget.unwrap_or(u64::MAX)),
        }
    }

    pub fn is_none(&self) -> bool {
        *self == Self::default()
    }

    /// Each broken promise, in words that follow "the group".
    pub fn breaches(&self) -> Vec<String> {
        let all = [
            (self.nodes.slots > 0).then(|| "survives the loss of fewer nodes than planned".into()),
            (self.zones.slots > 0).then(|| "survives the loss of fewer zones than planned".into()),
            (self.unpriced > 0).then(|| "uses nodes that have no price or zone".into()),
            (self.overspent > 0).then(|| format!("is {} over its budget", self.overspent)),
        ];
        all.into_iter().flatten().collect()
    }
}

#[doc(hidden)]
pub use Deviation as Strain;
