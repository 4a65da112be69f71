//! The end of a switch. The primary's log names its successor, and the TTP has yet to move the name
//! and have the old copy erased. A command that finds a switch in that state may come days later, so
//! it checks the new copy again first.

use shardkeep_protocol::{
    id::UserId,
    log::{Access, Closing, Right},
    wire::TtpOp,
};

use super::health::{Bar, QUICK};
use crate::{Result, Vault, audit::Condition, vault::View};

fn rights(view: &View) -> Vec<(UserId, Option<Right>)> {
    let grants = view.access.all_grants();
    let mut rights = Vec::from_iter(grants.map(|grant| (grant.to.user, grant.right())));
    rights.sort();
    rights
}

impl Vault {
    /// The copy that this one has replaced and its order to close, if the TTP has not had that yet.
    async fn unclosed_primary(&self) -> Result<Option<(Vault, Closing)>> {
        let is_unclosed = |primary: &Vault| self.client().closing_of(primary.id()).is_none();
        let Some(primary) = self.primary().filter(is_unclosed) else {
            return Ok(None);
        };
        let closing = primary.read_log().await?.access.closing();
        let closing = closing.filter(|closing| closing.successor() == Some(self.id()));
        Ok(closing.map(|closing| (primary, closing)))
    }

    /// Finishes the switch to this copy, if one was cut short, and returns the vault. That is a
    /// further copy if this one has lost data meanwhile and the old one can take its place.
    pub(crate) async fn finish_switch(self) -> Result<Vault> {
        let Some((primary, closing)) = self.unclosed_primary().await? else {
            return self.take_name().await.map(|()| self);
        };
        let check = self.await_repair(Bar::Durable, QUICK, None).await;
        if (check.as_ref()).is_err_and(|check| check.state == Condition::Lost)
            && self.seal_if_unused(&primary).await?
        {
            primary.order(Access::Undo { order: closing.id }).await?;
            return Box::pin(primary.switch()).await;
        }
        self.hand_in(check.is_ok()).await.map(|()| self)
    }

    /// Seals this copy and returns true, if it has neither the name nor anything that `primary` lacks.
    async fn seal_if_unused(&self, primary: &Vault) -> Result<bool> {
        let is_unused = |view: &View| {
            let checkpoint = view.frontier.checkpoint.iter().map(|record| record.id);
            let is_copy = checkpoint.eq(view.heads()) && self.mark(view)?.is_some();
            Result::Ok(is_copy && rights(view) == rights(&primary.view()))
        };
        if !self.client().is_twin(self) || !is_unused(&*self.read_log().await?)? {
            return Ok(false);
        }
        primary.prove_readable().await?;
        let seal = self.order(Access::Seal).await?.id();
        is_unused(&*self.read_log_with(seal).await?)
    }

    /// Gives this copy the name. The old copy is erased only if this one passes a check now.
    pub(super) async fn take_name_if_whole(&self) -> Result<()> {
        let is_whole = self.unclosed_primary().await?.is_none()
            || self.await_repair(Bar::Durable, QUICK, None).await.is_ok();
        self.hand_in(is_whole).await
    }

    /// Tells the TTP that this twin has taken over, unless it knows, and has the old copy erased.
    pub(crate) async fn take_name(&self) -> Result<()> {
        self.hand_in(true).await
    }

    async fn hand_in(&self, may_erase: bool) -> Result<()> {
        let (client, mut replaced) = (self.client(), None);
        if let Some((primary, Closing { ending, time, .. })) = self.unclosed_primary().await? {
            // It may have been cut short on its way to a quorum.
            let order = primary.order(Access::Close { ending, time }).await?;
            replaced = Some((primary.id(), order));
        }
        if client.is_twin(self) || replaced.is_some() && !self.is_named() {
            let vault = self.id();
            client.link().ask_ttp(TtpOp::Name { vault }).await?;
        }
        if let Some((vault, order)) = replaced.filter(|_| may_erase) {
            client.link().ask_ttp(TtpOp::Close { vault, order }).await?;
        }
        client.cache_directory();
        Ok(())
    }

    /// Takes this twin out of the trash: one command discarded it just as another switched to it.
    pub(crate) async fn undo_discard(&self, order: Closing) -> Result<()> {
        let (link, vault) = (self.client().link(), self.id());
        link.ask_ttp(TtpOp::Name { vault }).await?;
        self.order(Access::Undo { order: order.id }).await.map(drop)
    }
}
