//! Granting rights and taking them back. The other user need not be online, and is never contacted:
//! the grant lies in the vault's log, and the TTP points them to it.

mod contacts;
mod file;
mod lookup;
mod names;
mod revoke;

use std::collections::BTreeSet;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    codec,
    id::{RecordId, UserId, VersionId},
    log::{Access, AccessList, Grant, Right, Scope},
    user::PublicId,
    wire::TtpOp,
};
use zeroize::Zeroizing;

pub(crate) use self::names::Names;
pub use self::{contacts::Contacts, revoke::Revocation};
use crate::{
    Error, Result, Vault,
    catalogue::{VaultPath, Version},
};

/// What a grant tells its user.
#[derive(Serialize, Deserialize)]
struct Lockbox {
    name: String,
    file: Option<(VaultPath, Version)>,
}

/// A grant in force, as its owner sees it.
#[derive(Clone, Debug)]
pub struct Share {
    pub user: PublicId,
    pub right: Right,
    /// The one version of one file that it is limited to.
    pub file: Option<(VaultPath, VersionId)>,
}

impl Vault {
    fn lockboxes(&self) -> Vec<Lockbox> {
        let (view, keys) = (self.view(), self.client().keys());
        let open = |(_, grant): (_, &Grant)| {
            let plain = keys.unlock(self.id().as_bytes(), &grant.lockbox).ok()?;
            codec::decode(&Zeroizing::new(plain)).ok()
        };
        view.access.grants(keys.id()).filter_map(open).collect()
    }

    fn lock(&self, to: PublicId, file: Option<(VaultPath, Version)>) -> Result<Bytes> {
        let name = self.name();
        let plain = Zeroizing::new(codec::encode(&Lockbox { name, file }));
        let lockbox = to.lock(self.id().as_bytes(), &plain);
        Ok(lockbox.map_err(Error::invalid)?.into())
    }

    /// The name that its owner gave it, or else the start of its id.
    pub fn name(&self) -> String {
        let own = self.client().own_name(self.descriptor());
        own.or_else(|| self.lockboxes().pop().map(|lockbox| lockbox.name))
            .unwrap_or_else(|| self.id().short())
    }

    /// Every grant in force.
    pub async fn shares(&self) -> Result<Vec<Share>> {
        self.require_own("list the shares of")?;
        let vault = self.current().await?;
        let describe = |grant: &Grant| Share {
            user: grant.to,
            right: grant.right().unwrap_or(Right::Read),
            file: vault.memo(grant).map(|(path, version)| (path, version.id)),
        };
        Ok(vault.view().access.all_grants().map(describe).collect())
    }

    /// Gives `user` exactly `right` on the whole vault. If they had more, no node allows it by the
    /// time this returns. They need to be registered only if they are to write.
    pub async fn share(&self, user: PublicId, right: Right) -> Result<()> {
        let mut vault = self.ready_to_share(user).await?;
        // Also if they read only single files, or if an earlier attempt was cut short.
        if right < Right::Read && vault.view().access.ever_read(user.user) {
            vault.revoke(user.user, false).await?;
            vault = vault.ready_to_share(user).await?;
        }
        loop {
            let access = &vault.view().access;
            let mut after = access.revocations_of(user.user);
            let held = access
                .grants(user.user)
                .filter(|(_, g)| g.right().is_some());
            after.extend(held.map(|(id, _)| id));
            let order = match vault.order(vault.vault_grant(user, right, after)?).await {
                Err(Error::Sealed) if vault.read_log().await?.access.seal().is_some() => {
                    vault = vault.ready_to_share(user).await?;
                    continue;
                }
                outcome => outcome?,
            };
            // Read again: of a grant and a revocation that race, at least one then sees the other.
            vault.read_log().await?;
            vault.hand_out_keys().await?;
            vault.confirm_log(&vault.view()).await?;
            if right < Right::Write && access.ever_wrote(user.user) {
                vault.enforce(&order).await.outwait().await;
                vault.void_later_commits(user.user).await?;
            }
            return Ok(());
        }
    }

    /// The current copy, to which `user` has been pointed.
    async fn ready_to_share(&self, user: PublicId) -> Result<Vault> {
        self.require_own("share")?;
        if user.user == self.descriptor().owner {
            return Err(Error::invalid(
                "that is your own id, and you have every right already",
            ));
        }
        let vault = self.unsealed().await?;
        if !vault.view().access.allows_anything(user.user) {
            vault.invite(user.user).await?;
        }
        Ok(vault)
    }

    pub(crate) async fn invite(&self, user: UserId) -> Result<()> {
        let (vault, link) = (self.id(), self.client().link());
        link.ask_ttp(TtpOp::Invite { vault, user }).await.map(drop)
    }

    fn vault_grant(&self, to: PublicId, right: Right, after: BTreeSet<RecordId>) -> Result<Access> {
        Ok(Access::Grant(Grant {
            to,
            scope: Scope::Vault(right),
            after,
            lockbox: self.lock(to, None)?,
        }))
    }

    /// Repeats in `twin` the grants in `access` that it lacks. They name no revocation, so a user
    /// who has been revoked there meanwhile stays revoked.
    pub(crate) async fn repeat_grants(&self, access: &AccessList, twin: &Vault) -> Result<()> {
        for grant in access.all_grants() {
            let view = twin.view();
            let mut held = view.access.grants(grant.to.user).map(|(_, grant)| grant);
            let path_of = |vault: &Vault, grant: &Grant| vault.memo(grant).map(|(path, _)| path);
            if held.any(|held| path_of(twin, held) == path_of(self, grant)) {
                continue;
            }
            match grant.right() {
                Some(right) => {
                    let grant = twin.vault_grant(grant.to, right, BTreeSet::new())?;
                    twin.order(grant).await?;
                }
                None => self.repeat_file_grant(grant, twin).await?,
            }
        }
        twin.hand_out_keys().await?;
        twin.confirm_log(&twin.view()).await
    }
}
