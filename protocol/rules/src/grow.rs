//! Groups for a vault: its first, where its plan says, and more as it outgrows them.
//!
//! A new group keeps to the vault's policy, and survives as many losses as its first group.

use crate::{
    assign::{self, Candidate, TooFewNodes},
    id::NodeId,
    limits::{BLOCK, BULK_SHARD, MAX_GROUPS, MAX_SHARD, MEMORY_PAGE},
    placement::{Group, Placement, Slot},
    plan::{Chart, Impossible, Market, Requirements},
    policy::{Policy, Roster, nodes_tolerated},
    stripe::Code,
};

/// A shard's file is larger than the shard by at most this.
pub const SHARD_OVERHEAD: u64 = 9 << 10;
/// The room that a slot needs for one more full stripe.
pub const STRIPE_ROOM: u64 = MAX_SHARD as u64 + SHARD_OVERHEAD;

/// The most that one shard of a stripe of `len` bytes takes on a node, with its roots, block hashes
/// and tags, and the padding of a large one.
pub fn footprint(code: Code, len: u32) -> u64 {
    let shard = code.shard_len(len);
    let size = shard + 512 + 36 * code.width() + 52 * shard.div_ceil(BLOCK);
    size.next_multiple_of(if shard >= BULK_SHARD { MEMORY_PAGE } else { 1 }) as u64
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoGroup {
    #[error(transparent)]
    TooFewNodes(#[from] TooFewNodes),
    #[error(transparent)]
    Plan(#[from] Impossible),
    #[error("too few nodes have room for another group that is as safe as the first")]
    NoRoom,
    #[error("it has {MAX_GROUPS} groups, which is the limit")]
    TooMany,
}

/// The best nodes for `requirements` within `budget`, as a group.
pub fn planned_group(
    requirements: &Requirements,
    budget: Option<u64>,
    candidates: &[Candidate],
    roster: &Roster,
    epoch: u64,
) -> Result<Group, Impossible> {
    let market = Market::of_nodes(candidates, roster);
    let seats = Chart::new(requirements, &market)?.choose(budget)?.seats;
    let slots = seats.iter().flat_map(|seat| {
        let chosen = candidates.iter().find(|c| Some(c.node) == seat.id);
        let slot = chosen.map(|chosen| Slot {
            holder: chosen.tenure(epoch),
            previous: None,
        });
        slot.into_iter().cycle().take(seat.parts)
    });
    Ok(Group {
        slots: slots.collect(),
    })
}

/// A group for a vault of this code and policy.
pub fn group_for(
    code: Code,
    policy: Option<&Policy>,
    candidates: &[Candidate],
    roster: &Roster,
    epoch: u64,
) -> Result<Group, NoGroup> {
    let Some(policy) = policy else {
        return Ok(assign::new_group(code, candidates, epoch)?);
    };
    let requirements = Requirements::of_vault(code, policy, STRIPE_ROOM);
    Ok(planned_group(
        &requirements,
        policy.budget,
        candidates,
        roster,
        epoch,
    )?)
}

/// The bytes that each slot of `group` can still take, given what each node has `free`.
pub fn room(group: &Group, free: impl Fn(NodeId) -> u64) -> u64 {
    let holders = group.slots.iter().map(|slot| slot.holder.node);
    let rooms = holders.map(|node| free(node) / group.slots_of(node).count() as u64);
    rooms.min().unwrap_or(0)
}

/// The next placement, with one more group. Nodes that the vault does not use yet come first.
pub fn grown(
    placement: &Placement,
    candidates: &[Candidate],
    roster: &Roster,
) -> Result<Placement, NoGroup> {
    if placement.groups.len() >= MAX_GROUPS {
        return Err(NoGroup::TooMany);
    }
    let (code, policy) = (placement.code(), placement.policy.as_ref());
    let (epoch, holders) = (placement.epoch + 1, placement.holders());
    let free = |node| {
        let found = candidates.iter().find(|c| c.node == node);
        found.map_or(0, |c| c.free)
    };
    let first = nodes_tolerated(code, placement.log_group());
    let tolerance = policy.map_or(first, |policy| policy.tolerate.into());
    let among = |fresh_only: bool| {
        let mut pool = candidates.to_vec();
        pool.retain(|c| c.free >= STRIPE_ROOM && !(fresh_only && holders.contains(&c.node)));
        match group_for(code, policy, &pool, roster, epoch) {
            Ok(group)
                if nodes_tolerated(code, &group) >= tolerance
                    && room(&group, free) >= STRIPE_ROOM =>
            {
                Ok(group)
            }
            Err(why @ NoGroup::Plan(_)) => Err(why),
            _ => Err(NoGroup::NoRoom),
        }
    };
    let mut next = placement.clone();
    next.epoch = epoch;
    next.groups.push(among(true).or_else(|_| among(false))?);
    Ok(next)
}
