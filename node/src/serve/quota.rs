//! How much more a vault may store here: the node's room, and what is left of the owner's quota.
//!
//! Only users' shards are held to the quota. Repair and the log never are.

use std::collections::BTreeMap;

use shardkeep_protocol::{
    grow,
    placement::Placement,
    quota::{self, Allowance},
    wire::{Denial, FreeSpace},
};

use super::vault::VaultServer;

impl VaultServer {
    /// What `bytes` of a vault on this node show that it takes at least, on all nodes together.
    fn implied(&self, placement: &Placement, bytes: u64) -> u64 {
        let state = self.store.state(placement.id());
        let mut slots = BTreeMap::<u16, u64>::new();
        for (group, _) in state.slots.union(&state.leaving) {
            *slots.entry(*group).or_default() += 1;
        }
        let width = placement.code().width() as u64;
        let most = slots.into_values().max();
        most.map_or(0, |most| (bytes / most).saturating_mul(width))
    }

    /// The owner's quota as it is, and as it is for `of`, which has more while it is being pruned.
    fn allowances(&self, of: &Placement) -> Option<(Allowance, Allowance)> {
        let owner = of.vault.owner;
        let directory = self.session.directory();
        let quota = directory.quota(owner)?;
        let owned = |vault| {
            directory
                .placement(vault)
                .filter(|p| p.vault.owner == owner)
        };
        let held = |vault| self.store.state(vault).bytes;
        let used = quota.used(
            directory.vaults_of(owner).filter(|v| owned(*v).is_some()),
            |vault| owned(vault).map_or(0, |placement| self.implied(&placement, held(vault))),
        );
        let mut limit = quota.limit;
        if self.store.is_pruning(of.id()) {
            let state = self.store.state(of.id());
            let left = quota::overdraft_left(state.bytes, state.trash.overdraft);
            let overdrawn = used.saturating_add(self.implied(of, left));
            limit = quota.limit_while_pruning().max(overdrawn);
        }
        let allowance = |limit| Allowance { used, limit };
        Some((allowance(quota.limit), allowance(limit)))
    }

    /// Refuses a shard of `size` bytes if its stripe would take the owner over the quota. If only a
    /// prune's overdraft lets it in, returns what it takes of that.
    pub(super) fn check_quota(
        &self,
        placement: &Placement,
        size: usize,
    ) -> Result<Option<u64>, Denial> {
        let code = placement.code();
        let stripe = (size * code.width()) as u64;
        match self.allowances(placement) {
            Some((plain, granted)) if granted.left() < stripe => Err(Denial::Quota(plain)),
            Some((plain, _)) if plain.left() < stripe => {
                Ok(Some(grow::footprint(code, (size * code.data()) as u32)))
            }
            _ => Ok(None),
        }
    }

    pub(super) async fn room(&self, placement: &Placement) -> Result<FreeSpace, Denial> {
        let vault = placement.id();
        let (free, limit) = self
            .store
            .run(move |store| Ok(store.headroom(vault)))
            .await?;
        Ok(FreeSpace {
            free,
            limit,
            quota: self.allowances(placement).map(|(_, granted)| granted),
        })
    }

    /// The bytes in one slot of each group. It reads the whole list of stripes.
    pub(super) async fn sizes(&self, placement: &Placement) -> Result<Vec<u64>, Denial> {
        let (vault, code) = (placement.id(), placement.code());
        let mut sizes = vec![0; placement.groups.len()];
        let counted = self.store.run(move |store| {
            let mut after = None;
            loop {
                let page = store.stripes(vault, after)?;
                let Some(last) = page.last() else {
                    return Ok(sizes);
                };
                after = Some(last.id());
                for stripe in page {
                    if let Some(size) = sizes.get_mut(usize::from(stripe.group)) {
                        *size += grow::footprint(code, stripe.len);
                    }
                }
            }
        });
        Ok(counted.await?)
    }
}
