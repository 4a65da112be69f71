//! Sharing a vault or one file, and revoking that. The other user need not be online, and is never
//! contacted: the grant lies in the vault's log, and the TTP points them to it.

mod revoke;

use futures::future::BoxFuture;
use shardkeep_protocol::{
    id::VersionId,
    log::{Grant, Right},
    user::PublicId,
};

pub use self::revoke::Revocation;
pub use crate::home::Contacts;
use crate::{Error, Result, base::VaultPath, catalogue::VaultCopy, grants};

/// A grant in force, as its owner sees it.
#[derive(Clone, Debug)]
pub struct Share {
    pub user: PublicId,
    pub right: Right,
    /// The one version of one file that it is limited to.
    pub file: Option<(VaultPath, VersionId)>,
}

/// Grants and revokes rights on one vault. All that it knows is in the log.
pub(crate) struct Sharing<'v> {
    vault: &'v VaultCopy,
}

impl<'v> Sharing<'v> {
    pub(crate) fn of(vault: &'v VaultCopy) -> Self {
        Self { vault }
    }
}

impl Sharing<'_> {
    /// Every grant in force.
    pub(crate) async fn shares(&self) -> Result<Vec<Share>> {
        self.vault.log.require_own("list the shares of")?;
        let vault = self.vault.current().await?;
        let describe = |grant: &Grant| Share {
            user: grant.to,
            right: grant.right().unwrap_or(Right::Read),
            file: grants::shared_file_of(&vault.log, grant)
                .map(|(path, version)| (path, version.id)),
        };
        Ok(vault.log.view().access.all_grants().map(describe).collect())
    }

    /// Gives `user` exactly `right` on the whole vault. If they had more, no node allows it by the
    /// time this returns. They need to be registered only if they are to write.
    pub(crate) fn share(&self, user: PublicId, right: Right) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut vault = ready_to_share(self.vault, user).await?;
            // Also if they read only single files, or if an earlier attempt was cut short.
            if right < Right::Read && vault.log.view().access.ever_read(user.user) {
                Sharing::of(&vault).revoke(user.user, false).await?;
                vault = ready_to_share(&vault, user).await?;
            }
            loop {
                let access = &vault.log.view().access;
                let mut after = access.revocations_of(user.user);
                let held = access
                    .grants(user.user)
                    .filter(|(_, g)| g.right().is_some());
                after.extend(held.map(|(id, _)| id));
                let order = match vault
                    .log
                    .append_access(grants::vault_grant(&vault.log, user, right, after)?)
                    .await
                {
                    Err(Error::Sealed) if vault.log.read_is_sealed().await? => {
                        vault = ready_to_share(&vault, user).await?;
                        continue;
                    }
                    outcome => outcome?,
                };
                // Read again: of a grant and a revocation that race, at least one then sees the other.
                vault.log.read_log().await?;
                vault.log.hand_out_keys().await?;
                vault.log.confirm_log(&vault.log.view()).await?;
                if right < Right::Write && access.ever_wrote(user.user) {
                    vault.log.enforce(&order).await.outwait().await;
                    vault.log.void_later_commits(user.user).await?;
                }
                return Ok(());
            }
        })
    }

    /// Lets `user` read `path` as it is now. It replaces an earlier share of that path with them.
    pub(crate) fn share_file<'a>(
        &'a self,
        user: PublicId,
        path: &'a VaultPath,
    ) -> BoxFuture<'a, Result<VersionId>> {
        Box::pin(async move {
            let (catalogue, change) = ready_to_share(self.vault, user).await?.begin().await?;
            let (vault, access) = (catalogue.vault(), &catalogue.view.access);
            let version = catalogue.require(path).await?.version;
            let (id, mut after) = (version.id, access.revocations_of(user.user));
            let same_path = |grant: &Grant| {
                grants::shared_file_of(&vault.log, grant).is_some_and(|(held, _)| held == *path)
            };
            let replaced = access
                .grants(user.user)
                .filter(|(_, grant)| same_path(grant));
            after.extend(replaced.map(|(id, _)| id));
            let file = (path.clone(), version);
            grants::grant_file(vault, change, vault, user, file, after).await?;
            Ok(id)
        })
    }
}

/// The current copy, to which `user` has been pointed.
async fn ready_to_share(vault: &VaultCopy, user: PublicId) -> Result<VaultCopy> {
    vault.log.require_own("share")?;
    if user.user == vault.descriptor().owner {
        return Err(Error::invalid(
            "that is your own id, and you have every right already",
        ));
    }
    let vault = vault.unsealed().await?;
    if !vault.log.view().access.allows_anything(user.user) {
        vault.log.invite(user.user).await?;
    }
    Ok(vault)
}
