//! The part of the TTP's state that an operator's orders make: terms, quotas and drains.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    fact::FactBody,
    id::{NodeId, UserId, VaultId},
    placement::Placement,
    policy::{Terms, check_label},
    quota::{Quota, Usage},
};

use super::State;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SettingChange {
    Terms {
        node: NodeId,
        terms: Terms,
    },
    Limit {
        user: UserId,
        limit: Option<u64>,
    },
    /// What the user's vaults were found to take.
    Count {
        user: UserId,
        counted: Usage,
    },
    Drain {
        node: NodeId,
        on: bool,
    },
}

/// The (group, slot) pairs of each vault.
pub type Slots = BTreeMap<VaultId, BTreeSet<(u16, u8)>>;

#[derive(Default)]
pub struct Settings {
    pub quotas: BTreeMap<UserId, Quota>,
    /// Every slot that a draining node has to hand over, whether it still holds it or not.
    pub draining: BTreeMap<NodeId, Slots>,
}

fn slots_to_hand_over(placement: &Placement, node: NodeId) -> BTreeSet<(u16, u8)> {
    let mut found = BTreeSet::new();
    for (number, group) in (0..=u16::MAX).zip(&placement.groups) {
        for (index, slot) in (0..=u8::MAX).zip(&group.slots) {
            if slot.holder.node == node || slot.previous.is_some_and(|p| p.node == node) {
                found.insert((number, index));
            }
        }
    }
    found
}

impl State {
    pub(super) fn check_setting(&self, change: &SettingChange) -> Result<bool, String> {
        let quota = |user| self.settings.quotas.get(user);
        match change {
            SettingChange::Terms { node, terms } => {
                check_label(&terms.zone).and(check_label(&terms.tier))?;
                Ok(self.roster.0.get(node) != Some(terms))
            }
            SettingChange::Limit { user, .. } if !self.users.contains(user) => {
                Err("that user is not registered".into())
            }
            SettingChange::Limit { user, limit } => {
                Ok(quota(user).map(|quota| quota.limit) != *limit)
            }
            SettingChange::Count { user, counted } => {
                Ok(quota(user).is_some_and(|quota| quota.is_outdated_by(counted)))
            }
            SettingChange::Drain { node, .. } if !self.machines.contains_key(node) => {
                Err("that node was never admitted".into())
            }
            SettingChange::Drain { node, on } => {
                Ok(self.settings.draining.contains_key(node) != *on)
            }
        }
    }

    pub(super) fn apply_setting(&mut self, change: SettingChange) -> Option<FactBody> {
        let Settings { quotas, draining } = &mut self.settings;
        let user = match change {
            SettingChange::Terms { node, terms } => {
                self.roster.0.insert(node, terms.clone());
                return Some(FactBody::Terms { node, terms });
            }
            SettingChange::Limit { user, limit } => {
                let counted = quotas.remove(&user).map(|quota| quota.counted);
                let counted = counted.unwrap_or_default();
                quotas.extend(limit.map(|limit| (user, Quota { limit, counted })));
                user
            }
            SettingChange::Count { user, counted } => {
                quotas.get_mut(&user)?.counted = counted;
                user
            }
            SettingChange::Drain { node, on } => {
                draining.remove(&node);
                let vaults = self.vaults.iter();
                let slots = vaults.map(|(id, placed)| (*id, slots_to_hand_over(placed, node)));
                let slots = slots.filter(|(_, slots)| !slots.is_empty());
                draining.extend(on.then(|| (node, slots.collect())));
                return None;
            }
        };
        let quota = quotas.get(&user).cloned();
        Some(FactBody::Quota { user, quota })
    }
}

impl Settings {
    /// A placement that was chosen just before a drain began may still give the node a slot.
    pub fn note(&mut self, placement: &Placement) {
        for (node, vaults) in &mut self.draining {
            let slots = slots_to_hand_over(placement, *node);
            if !slots.is_empty() {
                vaults.entry(placement.id()).or_default().extend(slots);
            }
        }
    }
}
