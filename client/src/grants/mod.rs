//! Writing grants into a vault's log, and repeating them in a standby that is to take over.

mod file;

use std::collections::BTreeSet;

use shardkeep_protocol::{
    id::RecordId,
    log::{Access, AccessList, Grant, Right, Scope},
    user::PublicId,
};

use self::file::repeat_file_grant;
pub(crate) use self::file::{grant_file, shared_file_of};
use crate::{
    Result,
    catalogue::{SharedFile, VaultCopy},
    log::Log,
};

pub(crate) fn vault_grant(
    log: &Log,
    to: PublicId,
    right: Right,
    after: BTreeSet<RecordId>,
) -> Result<Access> {
    Ok(Access::Grant(Grant {
        to,
        scope: Scope::Vault(right),
        after,
        lockbox: log.seal_lockbox(to, None::<SharedFile>)?,
    }))
}

/// Repeats in `standby` the grants in `access` that it lacks. They name no revocation, so a user
/// who has been revoked there meanwhile stays revoked.
pub(crate) async fn repeat_grants(
    vault: &VaultCopy,
    access: &AccessList,
    standby: &VaultCopy,
) -> Result<()> {
    for grant in access.all_grants() {
        let view = standby.log.view();
        let mut held = view.access.grants(grant.to.user).map(|(_, grant)| grant);
        let path_of = |copy: &VaultCopy, grant: &Grant| {
            shared_file_of(&copy.log, grant).map(|(path, _)| path)
        };
        if held.any(|held| path_of(standby, held) == path_of(vault, grant)) {
            continue;
        }
        match grant.right() {
            Some(right) => {
                let grant = vault_grant(&standby.log, grant.to, right, BTreeSet::new())?;
                standby.log.append_access(grant).await?;
            }
            None => repeat_file_grant(vault, grant, standby).await?,
        }
    }
    standby.log.hand_out_keys().await?;
    standby.log.confirm_log(&standby.log.view()).await
}
