//! Revoking a user: first the nodes refuse them and new writes get a new key, then, if asked for,
//! the vault moves to a copy that none of their keys opens. Every step can be taken twice.

use std::collections::BTreeSet;

use futures::future::BoxFuture;
use serde::Serialize;
use shardkeep_protocol::id::{NodeId, UserId, VaultId};

use super::Sharing;
use crate::{
    Error, Result,
    catalogue::VaultCopy,
    log::{Log, Unconfirmed},
    standby,
};

#[derive(Clone, Debug, Serialize)]
pub struct Revocation {
    /// Whether the user had a right when this began.
    pub had_access: bool,
    /// Whether the vault is now a copy to which the user never had a key.
    pub fresh_keys: bool,
    /// The nodes that did not confirm. Their lease has run out.
    pub unconfirmed: BTreeSet<NodeId>,
    /// Replaced copies that have yet to be erased.
    pub old_copies: Vec<VaultId>,
    /// Whether the vault should have a standby, and waits for the keeper to build it.
    pub standby_pending: bool,
}

impl Sharing<'_> {
    /// Ends all of `user`'s rights. When it returns, no node serves them. With `reencrypt`, or if
    /// the vault has a standby, it also switches to a copy under fresh keys.
    pub(crate) fn revoke(
        &self,
        user: UserId,
        reencrypt: bool,
    ) -> BoxFuture<'_, Result<Revocation>> {
        Box::pin(async move {
            self.vault.log.require_own("revoke users of")?;
            if user == self.vault.descriptor().owner {
                return Err(Error::invalid(
                    "that is your own id, and an owner cannot be revoked",
                ));
            }
            let vault = self.vault.current().await?;
            let had_access = vault.log.view().access.allows_anything(user);
            let mut unconfirmed = refuse_in_all_copies(&vault.log, user, reencrypt).await?;
            vault.log.withdraw_invitation(user).await;
            let outcome = replace_keys(vault, user, reencrypt, &mut unconfirmed).await;
            unconfirmed.outwait().await;
            let vault = outcome.map_err(|cause| Error::Unfinished(cause.into()))?;
            let access = &vault.log.view().access;
            Ok(Revocation {
                had_access,
                fresh_keys: !access.ever_read(user),
                unconfirmed: unconfirmed.nodes,
                old_copies: vault.log.old_copies().iter().map(Log::id).collect(),
                standby_pending: access.standby().1 && vault.standby_copy().is_none(),
            })
        })
    }
}

/// Replaced copies go on serving their readers for a while, so they are told too.
async fn refuse_in_all_copies(log: &Log, user: UserId, reencrypt: bool) -> Result<Unconfirmed> {
    let mut unconfirmed = log.refuse(user, reencrypt).await?;
    if log.descriptor().twin_of.is_some() {
        log.holders.link().refresh(&[]).await;
    }
    for old in log.old_copies() {
        let refuse = async {
            match old.read_log().await?.access.allows_anything(user) {
                true => old.refuse(user, false).await,
                false => Ok(Unconfirmed::default()),
            }
        };
        match refuse.await {
            Ok(more) => unconfirmed.add(more),
            Err(_) if log.session().directory().placement(old.id()).is_none() => {}
            Err(error) => return Err(error),
        }
    }
    Ok(unconfirmed)
}

/// Returns the copy that is current in the end.
async fn replace_keys(
    start: VaultCopy,
    user: UserId,
    reencrypt: bool,
    unconfirmed: &mut Unconfirmed,
) -> Result<VaultCopy> {
    let mut vault = start;
    // A switch that was under way may have repeated the user's grant in the next copy.
    while vault.log.view().access.seal().is_some() {
        vault = standby::switch(&vault).await?;
        unconfirmed.add(refuse_in_all_copies(&vault.log, user, reencrypt).await?);
        vault.log.withdraw_invitation(user).await;
    }
    let copy = vault.id();
    vault = standby::finish_switch(vault).await?;
    if vault.id() != copy {
        unconfirmed.add(refuse_in_all_copies(&vault.log, user, reencrypt).await?);
    }
    let view = vault.log.view();
    match view.access.ever_read(user) && (reencrypt || view.access.standby().1) {
        true => standby::switch(&vault).await,
        // A switch needs no such list: it leaves later commits behind in the old copy.
        false => vault.log.void_later_commits(user).await.map(|()| vault),
    }
}
