//! A vault's methods on its standby, and on switching to it.

use shardkeep_protocol::{policy::Policy, stripe::Code};

use super::vault::Vault;
use crate::{
    Result,
    audit::{self, SpotCheck},
    standby,
    status::{self, Standby},
};

/// The standby: a second copy under keys that only the owner has, ready to take over.
impl Vault {
    /// Says whether the vault is to have a standby. A new one is empty until the keeper fills it.
    pub async fn set_standby(&self, wanted: bool) -> Result<()> {
        standby::set_standby(&self.copy, wanted).await
    }

    /// The state of the standby, by the log as last read. Only the owner can see one.
    pub async fn standby(&self) -> Result<Option<Standby>> {
        status::backlog(&self.copy).await
    }

    /// The health of the standby, by asking and auditing its holders now. `None` if there is none.
    pub async fn check_standby(&self) -> Option<SpotCheck> {
        audit::check_standby(&self.copy.log).await
    }

    /// The standby of this copy, as far as this client has heard.
    pub fn standby_copy(&self) -> Option<Vault> {
        Some(self.client.vault(self.copy.standby_copy()?))
    }

    /// Makes an empty standby with `code`. The TTP refuses if this copy has one.
    pub async fn create_standby(&self, code: Code, policy: Option<Policy>) -> Result<Vault> {
        Ok(self
            .client
            .vault(standby::create_standby(&self.copy.log, code, policy).await?))
    }

    /// Moves this copy's standby, if it has one, to the trash.
    pub async fn discard_standby(&self) -> Result<()> {
        standby::discard_standby(&self.copy).await
    }

    /// Switches to this copy's standby, or to a new one like itself.
    pub async fn switch(&self) -> Result<Vault> {
        Ok(self.client.vault(standby::switch(&self.copy).await?))
    }

    /// Copies what `standby` lacks, gives it this vault's users and name, and has this copy erased.
    /// Returns the new vault, which is a further copy if `standby` has lost data. After an
    /// interruption, calling it again goes on where it stopped.
    pub async fn switch_to(&self, standby: &Vault) -> Result<Vault> {
        Ok(self
            .client
            .vault(standby::switch_to(&self.copy, &standby.copy).await?))
    }

    /// The copies before this one that have not been erased yet.
    pub fn old_copies(&self) -> Vec<Vault> {
        self.client.all(self.copy.log.old_copies())
    }
}
