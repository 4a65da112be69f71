//! Revoking a user: first the nodes refuse them and new writes get a new key, then, if asked for,
//! the vault moves to a copy that none of their keys opens. Every step can be taken twice.

use std::{collections::BTreeSet, time::Duration};

use serde::Serialize;
use shardkeep_protocol::{
    id::{NodeId, Nonce, RecordId, UserId, VaultId},
    log::Access,
    wire::TtpOp,
};

use crate::{
    Error, Result, Vault,
    vault::{Commits, Unconfirmed, View},
};

/// A revocation does not depend on the TTP, so it waits no longer for it than this.
const BRIEFLY: Duration = Duration::from_secs(1);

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

impl Vault {
    /// Ends all of `user`'s rights. When it returns, no node serves them. With `reencrypt`, or if
    /// the vault has a standby, it also switches to a copy under fresh keys.
    pub async fn revoke(&self, user: UserId, reencrypt: bool) -> Result<Revocation> {
        self.require_own("revoke users of")?;
        if user == self.descriptor().owner {
            return Err(Error::invalid(
                "that is your own id, and an owner cannot be revoked",
            ));
        }
        let vault = self.current().await?;
        let had_access = vault.view().access.allows_anything(user);
        let mut unconfirmed = vault.shut_out(user, reencrypt).await?;
        vault.withdraw_invitation(user).await;
        let outcome = vault
            .leave_keys_behind(user, reencrypt, &mut unconfirmed)
            .await;
        unconfirmed.outwait().await;
        let vault = outcome.map_err(|cause| Error::Unfinished(cause.into()))?;
        let access = &vault.view().access;
        Ok(Revocation {
            had_access,
            fresh_keys: !access.ever_read(user),
            unconfirmed: unconfirmed.nodes,
            old_copies: vault.old_copies().iter().map(Vault::id).collect(),
            standby_pending: access.standby().1 && vault.twin().is_none(),
        })
    }

    /// Replaced copies go on serving their readers for a while, so they are told too.
    async fn shut_out(&self, user: UserId, reencrypt: bool) -> Result<Unconfirmed> {
        let mut unconfirmed = self.refuse(user, reencrypt).await?;
        if self.descriptor().twin_of.is_some() {
            self.client().link().refresh(&[]).await;
        }
        for old in self.old_copies() {
            let refuse = async {
                match old.read_log().await?.access.allows_anything(user) {
                    true => old.refuse(user, false).await,
                    false => Ok(Unconfirmed::default()),
                }
            };
            match refuse.await {
                Ok(more) => unconfirmed.add(more),
                Err(_) if self.session().directory().placement(old.id()).is_none() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(unconfirmed)
    }

    pub(crate) async fn refuse(&self, user: UserId, reencrypt: bool) -> Result<Unconfirmed> {
        let salt = Nonce::random();
        let keys = self.handout(Some(salt), Some(user))?;
        let order = self
            .order(Access::Revoke {
                user,
                salt,
                keys,
                reencrypt,
            })
            .await?;
        let unconfirmed = self.enforce(&order).await;
        // Read again: of two orders that race, at least one then sees the other.
        self.read_log().await?;
        self.hand_out_keys().await?;
        Ok(unconfirmed)
    }

    /// Lists the commits of `user`, if they have lost the right to write, so that no later one counts.
    pub(crate) async fn void_later_commits(&self, user: UserId) -> Result<()> {
        let before = self.view();
        if !before.access.needs_cutoff(user) {
            return Ok(());
        }
        // Nodes that have these orders refuse the user, so every commit that can still be
        // acknowledged shows in the log as they have it.
        let mut orders = before.access.revocations_of(user);
        orders.extend(before.access.grants(user).map(|(id, _)| id));
        let view = self.read_log_with_all(&Vec::from_iter(orders)).await?;
        let mut commits = self.history(&view, &Commits::new()).await?;
        commits.retain(|_, commit| commit.author() == user);
        self.cut_off(&view, user, &commits.into_keys().collect())
            .await
    }

    pub(crate) async fn cut_off(
        &self,
        view: &View,
        user: UserId,
        kept: &BTreeSet<RecordId>,
    ) -> Result<()> {
        if view.access.needs_cutoff(user) {
            for part in view.access.cut_off(user, kept) {
                self.order(Access::Cutoff(part)).await?;
            }
        }
        Ok(())
    }

    /// Tells the TTP to stop acting on `user`'s word about this copy, if it can be reached.
    pub(crate) async fn withdraw_invitation(&self, user: UserId) {
        let vault = self.id();
        let ask = self.session().ask_ttp(TtpOp::Withdraw { vault, user });
        let _ = tokio::time::timeout(BRIEFLY, ask).await;
    }

    /// Returns the copy that is current in the end.
    async fn leave_keys_behind(
        self,
        user: UserId,
        reencrypt: bool,
        unconfirmed: &mut Unconfirmed,
    ) -> Result<Vault> {
        let mut vault = self;
        // A switch that was under way may have repeated the user's grant in the next copy.
        while vault.view().access.seal().is_some() {
            vault = vault.switch().await?;
            unconfirmed.add(vault.shut_out(user, reencrypt).await?);
            vault.withdraw_invitation(user).await;
        }
        let copy = vault.id();
        vault = vault.finish_switch().await?;
        if vault.id() != copy {
            unconfirmed.add(vault.shut_out(user, reencrypt).await?);
        }
        let view = vault.view();
        match view.access.ever_read(user) && (reencrypt || view.access.standby().1) {
            true => vault.switch().await,
            // A switch needs no such list: it leaves later commits behind in the old copy.
            false => vault.void_later_commits(user).await.map(|()| vault),
        }
    }
}
