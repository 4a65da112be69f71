//! Connecting as a user, and finding that user's vaults.

use shardkeep_protocol::{
    audit::report::Method, id::UserId, net::Session, plan::Market, policy::Policy, stripe::Code,
    time::Timestamp, user::UserKeys,
};

use super::vault::Vault;
use crate::{
    Home, Result,
    audit::{self, Audit},
    catalogue::VaultCopy,
    connection::Account,
    lookup,
    planning::{self, Goal},
    standby, trash,
};

/// One user's connection to one network. Clones are cheap, and share it.
#[derive(Clone)]
pub struct Client(Account);

impl Client {
    /// Connects with the key and the network file in `home`.
    pub async fn connect(home: Home) -> Result<Self> {
        Self::connect_for(home, None).await
    }

    /// Naming the `vault` that will be opened next saves a round of handshakes.
    pub async fn connect_for(home: Home, vault: Option<&str>) -> Result<Self> {
        Account::connect(home, vault).await.map(Self)
    }

    /// The session with the swarm, for requests that this library has no method for.
    pub fn session(&self) -> &Session {
        self.0.session()
    }

    /// The user's keys. Others need `keys().public()` to share a vault with this user.
    pub fn keys(&self) -> &UserKeys {
        self.0.keys()
    }

    /// Makes an empty vault. [`Client::plan`] finds a code and a policy for a [`Goal`].
    pub async fn create_vault(
        &self,
        name: &str,
        code: Code,
        policy: Option<Policy>,
    ) -> Result<Vault> {
        Ok(self.vault(lookup::create_vault(&self.0, name, code, policy).await?))
    }

    /// The vault with this name, or whose id starts with it. The user's own come first. A name that
    /// has meant one owner's vault means no other's until [`Client::use_vault`] says so.
    pub async fn open(&self, name: &str) -> Result<Vault> {
        Ok(self.vault(lookup::open(&self.0, name).await?))
    }

    /// The user's own vaults and those shared with them, by name.
    pub async fn vaults(&self) -> Vec<Vault> {
        self.all(lookup::vaults(&self.0).await)
    }

    /// Whether `name` has been used in this home, and so means one owner's vault already.
    pub fn knows_name(&self, name: &str) -> bool {
        lookup::knows_name(&self.0, name)
    }

    /// Makes the name of the vault whose id starts with `id` mean that vault in this home.
    pub async fn use_vault(&self, id: &str) -> Result<Vault> {
        Ok(self.vault(lookup::use_vault(&self.0, id).await?))
    }

    /// The name of `user` among the contacts, or else the start of their id.
    pub fn describe_user(&self, user: UserId) -> String {
        lookup::describe_user(&self.0, user)
    }

    /// The user's deleted vaults that have not been erased, the last deleted first.
    pub fn trash(&self) -> Vec<Vault> {
        self.all(trash::list(&self.0))
    }

    /// Brings back the last deleted vault with this name, or whose id starts with it.
    pub async fn restore_vault(&self, name: &str) -> Result<Vault> {
        Ok(self.vault(trash::restore_vault(&self.0, name).await?))
    }

    /// Gives up the vault `name`, which goes to the trash, and lets its standby take over. Returns
    /// that, and the last moment of which it holds everything. Shares are not carried over, since
    /// only the lost log could tell which have been revoked. A standby that was never complete,
    /// or cannot be read in full, takes over only with `force`.
    pub async fn restore_from_standby(
        &self,
        name: &str,
        force: bool,
    ) -> Result<(Vault, Option<Timestamp>)> {
        let (copy, time) = standby::restore_from_standby(&self.0, name, force).await?;
        Ok((self.vault(copy), time))
    }

    /// The nodes that the TTP would give slots to now.
    pub async fn market(&self) -> Result<Market> {
        planning::market(&self.0).await
    }

    /// The best plan for `goal`. Given its code and policy, the TTP picks the same nodes.
    pub async fn plan(&self, goal: &Goal) -> Result<(Code, Policy)> {
        planning::plan(&self.0, goal).await
    }

    /// Audits `vaults`, and reports the nodes that do not pass to the TTP. What goes wrong with one
    /// vault is in the report, and does not stop the others.
    pub async fn audit(&self, vaults: &[Vault], method: Method) -> Audit<'_> {
        let logs = Vec::from_iter(vaults.iter().map(|vault| vault.copy.log.clone()));
        audit::run(&self.0, &logs, method).await
    }

    /// Takes in tokens that a vault's owner made for this user. Returns the vault, and how many
    /// rounds this user has for it now.
    pub async fn import_tokens(&self, handover: &[u8]) -> Result<(Vault, u64)> {
        let (log, rounds) = audit::import_tokens(&self.0, handover).await?;
        Ok((self.vault(log), rounds))
    }

    pub(crate) fn account(&self) -> &Account {
        &self.0
    }

    pub(super) fn vault(&self, copy: impl Into<VaultCopy>) -> Vault {
        Vault {
            client: self.clone(),
            copy: copy.into(),
        }
    }

    pub(super) fn all(&self, copies: Vec<impl Into<VaultCopy>>) -> Vec<Vault> {
        copies.into_iter().map(|copy| self.vault(copy)).collect()
    }
}
