//! How much more a vault may store here: the node's room, and what is left of the owner's quota.
//!
//! Only users' shards are held to the quota. Repair and the log never are.

use std::collections::BTreeMap;

use shardkeep_protocol::{
    id::VaultId,
    placement::Placement,
    quota::Allowance,
    wire::{Denial, Room},
};

use crate::node::{Holder, Node};

/// What this node's shards of a vault show that it takes at least, on all nodes together.
fn implied(holder: &Holder, vault: VaultId, placement: &Placement) -> u64 {
    let (state, mut slots) = (holder.store.state(vault), BTreeMap::<u16, u64>::new());
    for (group, _) in state.slots.union(&state.leaving) {
        *slots.entry(*group).or_default() += 1;
    }
    let width = placement.code().width() as u64;
    let most = slots.into_values().max();
    most.map_or(0, |most| (state.bytes / most).saturating_mul(width))
}

fn allowance(node: &Node, holder: &Holder, of: &Placement) -> Option<Allowance> {
    let owner = of.vault.owner;
    let directory = node.session.directory();
    let quota = directory.quota(owner)?;
    let owned = |vault| {
        directory
            .placement(vault)
            .filter(|p| p.vault.owner == owner)
    };
    let used = quota.used(
        directory.vaults_of(owner).filter(|v| owned(*v).is_some()),
        |vault| owned(vault).map_or(0, |placement| implied(holder, vault, &placement)),
    );
    let limit = match holder.store.is_pruning(of.id()) {
        true => quota.limit_while_pruning(),
        false => quota.limit,
    };
    Some(Allowance { used, limit })
}

/// Refuses a shard of `size` bytes if its stripe would take the owner over the quota.
pub(super) fn check_quota(
    node: &Node,
    holder: &Holder,
    placement: &Placement,
    size: usize,
) -> Result<(), Denial> {
    let stripe = (size * placement.code().width()) as u64;
    match allowance(node, holder, placement) {
        Some(allowance) if allowance.left() < stripe => Err(Denial::Quota(allowance)),
        _ => Ok(()),
    }
}

pub(super) async fn room(
    node: &Node,
    holder: &Holder,
    placement: &Placement,
) -> Result<Room, Denial> {
    let vault = placement.id();
    let (free, limit) = holder
        .store
        .run(move |store| Ok(store.headroom(vault)))
        .await?;
    Ok(Room {
        free,
        limit,
        quota: allowance(node, holder, placement),
    })
}

/// The bytes in one slot of each group. It reads the whole list of stripes.
pub(super) async fn sizes(holder: &Holder, placement: &Placement) -> Result<Vec<u64>, Denial> {
    let (vault, code) = (placement.id(), placement.code());
    let mut sizes = vec![0; placement.groups.len()];
    let counted = holder.store.run(move |store| {
        let mut after = None;
        loop {
            let page = store.stripes(vault, after)?;
            let Some(last) = page.last() else {
                return Ok(sizes);
            };
            after = Some(last.id());
            for stripe in page {
                if let Some(size) = sizes.get_mut(usize::from(stripe.group)) {
                    *size += shardkeep_protocol::grow::footprint(code, stripe.len);
                }
            }
        }
    });
    Ok(counted.await?)
}
