//! Which vault has each name, and which vaults are on their way out.
//!
//! A standby shares its primary's name tag, and a primary has one standby at a time, so two
//! commands that race to replace a vault choose the same successor.

use std::collections::BTreeMap;

use shardkeep_protocol::{
    id::{Digest, UserId, VaultId},
    log::Record,
    placement::Descriptor,
    signed::Signed,
};

/// A look-up returns all of a user's vaults in one message.
pub(super) const MAX_VAULTS_OF_USER: usize = 256;
/// With standbys, and with vaults that wait to be erased.
const MAX_COPIES_OF_USER: usize = 4 * MAX_VAULTS_OF_USER;

const TAKEN: &str = "you have a vault of that name already";

#[derive(Default)]
pub struct Names {
    named: BTreeMap<UserId, BTreeMap<Digest, VaultId>>,
    copies: BTreeMap<UserId, usize>,
    /// Each primary's standby.
    standbys: BTreeMap<VaultId, VaultId>,
    /// The owners' orders to erase.
    pub closed: BTreeMap<VaultId, Signed<Record>>,
}

impl Names {
    fn holder(&self, vault: &Descriptor) -> Option<VaultId> {
        self.named.get(&vault.owner)?.get(&vault.name_tag).copied()
    }

    pub fn is_named(&self, vault: &Descriptor) -> bool {
        self.holder(vault) == Some(vault.id())
    }

    fn check_free(&self, vault: &Descriptor) -> Result<(), String> {
        if self.holder(vault).is_some() {
            return Err(TAKEN.into());
        }
        if self.named.get(&vault.owner).map_or(0, BTreeMap::len) >= MAX_VAULTS_OF_USER {
            return Err(format!(
                "you have {MAX_VAULTS_OF_USER} vaults, which is the limit"
            ));
        }
        Ok(())
    }

    pub(super) fn check_new(&self, vault: &Descriptor) -> Result<(), String> {
        if self.copies.get(&vault.owner) >= Some(&MAX_COPIES_OF_USER) {
            return Err("too many of your vaults are waiting to be erased".into());
        }
        match vault.twin_of {
            None => self.check_free(vault),
            primary if primary != self.holder(vault) => {
                Err("the vault was replaced or deleted meanwhile".into())
            }
            Some(primary) if self.standbys.contains_key(&primary) => {
                Err("the vault has a standby already".into())
            }
            Some(_) => Ok(()),
        }
    }

    pub(super) fn add(&mut self, vault: &Descriptor) {
        *self.copies.entry(vault.owner).or_default() += 1;
        match vault.twin_of {
            Some(primary) => drop(self.standbys.insert(primary, vault.id())),
            None => self.name(vault),
        }
    }

    /// Whether giving `vault` its name would change anything, or why it cannot have it.
    pub(super) fn check_name(&self, vault: &Descriptor) -> Result<bool, String> {
        match self.holder(vault) {
            Some(holder) if holder == vault.id() => Ok(false),
            Some(holder) if Some(holder) == vault.twin_of => Ok(true),
            _ => self.check_free(vault).map(|()| true),
        }
    }

    pub(super) fn name(&mut self, vault: &Descriptor) {
        self.unpair(vault);
        self.closed.remove(&vault.id());
        let named = self.named.entry(vault.owner).or_default();
        named.insert(vault.name_tag, vault.id());
    }

    pub(super) fn close(&mut self, vault: &Descriptor, order: Signed<Record>) {
        self.unpair(vault);
        self.closed.insert(vault.id(), order);
        if self.is_named(vault) {
            let named = self.named.entry(vault.owner).or_default();
            named.remove(&vault.name_tag);
        }
    }

    pub(super) fn purge(&mut self, vault: &Descriptor) -> Option<Signed<Record>> {
        let order = self.closed.remove(&vault.id())?;
        self.copies.entry(vault.owner).and_modify(|n| *n -= 1);
        Some(order)
    }

    fn unpair(&mut self, vault: &Descriptor) {
        if let Some(primary) = vault.twin_of
            && self.standbys.get(&primary) == Some(&vault.id())
        {
            self.standbys.remove(&primary);
        }
    }
}
