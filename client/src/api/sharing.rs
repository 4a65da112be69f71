//! A vault's methods that concern other users: grants, and tokens for auditors.

use shardkeep_protocol::{
    id::{UserId, VersionId},
    log::Right,
    signed::Signed,
    user::PublicId,
};

use super::vault::Vault;
use crate::{
    Result,
    audit::{self, Handover},
    base::{Progress, VaultPath},
    sharing::{Revocation, Share, Sharing},
};

/// Other users.
impl Vault {
    /// Gives `user` exactly `right` on the whole vault. If they had more, no node allows it by the
    /// time this returns. They need to be registered only if they are to write.
    pub async fn share(&self, user: PublicId, right: Right) -> Result<()> {
        Sharing::of(&self.copy).share(user, right).await
    }

    /// Lets `user` read `path` as it is now. It replaces an earlier share of that path with them.
    pub async fn share_file(&self, user: PublicId, path: &VaultPath) -> Result<VersionId> {
        Sharing::of(&self.copy).share_file(user, path).await
    }

    /// Every grant in force.
    pub async fn shares(&self) -> Result<Vec<Share>> {
        Sharing::of(&self.copy).shares().await
    }

    /// Ends all of `user`'s rights. When it returns, no node serves them. With `reencrypt`, or if
    /// the vault has a standby, it also switches to a copy under fresh keys.
    pub async fn revoke(&self, user: UserId, reencrypt: bool) -> Result<Revocation> {
        Sharing::of(&self.copy).revoke(user, reencrypt).await
    }

    /// Makes `rounds` of tokens and keeps them. Returns how many rounds this user has now.
    pub async fn prepare_tokens(&self, rounds: u16, progress: &Progress) -> Result<u64> {
        audit::prepare_tokens(&self.copy.log, rounds, progress).await
    }

    /// Makes `rounds` of tokens for `to`. None is kept here, so none can be used by both.
    pub async fn prepare_tokens_for(
        &self,
        to: PublicId,
        rounds: u16,
        progress: &Progress,
    ) -> Result<Signed<Handover>> {
        audit::prepare_tokens_for(&self.copy.log, to, rounds, progress).await
    }
}
