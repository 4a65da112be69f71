//! The records that take a user's rights away, and the invitations by which the TTP points a user to
//! a vault. Every step can be taken twice.

use std::{collections::BTreeSet, time::Duration};

use shardkeep_protocol::{
    id::{Nonce, RecordId, UserId},
    log::Access,
    wire::TtpOp,
};

use super::{Log, access::Unconfirmed, history::Commits, view::View};
use crate::Result;

/// A revocation does not depend on the TTP, so it waits no longer for it than this.
const BRIEFLY: Duration = Duration::from_secs(1);

impl Log {
    pub(crate) async fn refuse(&self, user: UserId, reencrypt: bool) -> Result<Unconfirmed> {
        let salt = Nonce::random();
        let keys = self.handout(Some(salt), Some(user))?;
        let order = self
            .append_access(Access::Revoke {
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
                self.append_access(Access::Cutoff(part)).await?;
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

    pub(crate) async fn invite(&self, user: UserId) -> Result<()> {
        let (vault, link) = (self.id(), self.holders.link());
        link.ask_ttp(TtpOp::Invite { vault, user }).await.map(drop)
    }
}
