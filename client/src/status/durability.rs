//! What a vault costs, whether it keeps to its plan, and how long it is likely to last as it stands.

use serde::Serialize;
use shardkeep_protocol::{
    placement::Group,
    plan::durability::{Array, Assumptions, Estimate, Risk},
    policy::{Deviation, Policy},
    quorum,
    quota::{Allowance, Quota},
};

use super::health::{NodeState, Status};
use crate::catalogue::VaultCopy;

/// What a vault costs, and how long it is likely to last.
#[derive(Clone, Debug, Serialize)]
pub struct Durability {
    pub groups: usize,
    pub policy: Option<Policy>,
    /// That of the dearest group, which is what the budget limits.
    pub cost: u64,
    /// The whole zones that it can lose once every slot is complete.
    pub zones_tolerated: usize,
    /// Where it does not keep to its policy.
    pub breaches: Vec<String>,
    /// `None` if some data may be out of reach already.
    pub durability: Option<Estimate>,
    pub assumptions: Assumptions,
    /// The owner's quota, as the TTP last counted it.
    pub quota: Option<Allowance>,
}

/// The nodes of the group `number` that have all their shards.
fn array(vault: &VaultCopy, status: &Status, number: u16, group: &Group) -> Option<Array> {
    let (mut slots, mut disks, mut bytes) = (Vec::new(), 0, 0);
    for node in status
        .nodes
        .iter()
        .filter(|n| n.state == NodeState::Healthy)
    {
        let held: Vec<_> = node.slots.iter().filter(|s| s.group == number).collect();
        if !held.is_empty() {
            disks += 1;
            bytes = bytes.max(node.bytes / node.slots.len() as u64 * held.len() as u64);
            slots.extend(held.iter().map(|number| number.slot));
        }
    }
    let tolerate = quorum::tolerance(vault.code(), group, &slots)?;
    Some(Array {
        disks,
        neighbours: disks - 1,
        tolerate,
        bytes,
    })
}

/// With `backlog`, it assumes a standby that lacks so many bytes, whatever the vault has.
pub(crate) fn durability(
    vault: &VaultCopy,
    status: &Status,
    assumptions: Assumptions,
    backlog: Option<u64>,
) -> Durability {
    let (placement, code) = (vault.holders.placement(), vault.code());
    let (roster, quota) = {
        let directory = vault.holders.session().directory();
        let quota = directory.quota(placement.vault.owner).map(Quota::allowance);
        (directory.roster(), quota)
    };
    let stored: f64 = status.nodes.iter().map(|node| node.bytes as f64).sum();
    let size = stored * code.data() as f64 / code.width() as f64;
    let standby = status
        .standby
        .as_ref()
        .filter(|s| s.copied.is_some() && !s.backlog_is_larger);
    // Even a commit without stripes is something to lose.
    let backlog = backlog.or(standby.map(|s| s.backlog_bytes + s.backlog_commits));
    let backlog = backlog.map(|bytes| bytes as f64 / size.max(1.0));
    let groups = || (0..=u16::MAX).zip(&placement.groups);
    let breaches = groups().flat_map(|(number, group)| {
        let deviation = Deviation::of(placement.policy.as_ref(), code, group, &roster);
        let breaches = deviation.breaches().into_iter();
        breaches.map(move |breach| format!("group {number} {breach}"))
    });
    let risk = |(number, group)| {
        array(vault, status, number, group).map(|array| assumptions.risk(&array, backlog))
    };
    let zones = groups().map(|(_, group)| roster.zones_tolerated(code, group));
    Durability {
        groups: placement.groups.len(),
        policy: placement.policy,
        cost: groups().map(|(_, g)| roster.cost(g)).max().unwrap_or(0),
        zones_tolerated: zones.min().unwrap_or(0),
        breaches: breaches.collect(),
        durability: (groups().map(risk).sum::<Option<Risk>>()).map(|risk| risk.estimate()),
        assumptions,
        quota,
    }
}
