//! Letting a twin take its primary's place. Readers never wait, and writers only while it is sealed.
//!
//! Each step leaves a record in one of the two logs or a fact at the TTP, and is harmless to repeat.
//! The switch itself is the primary's `Close`: until then everybody reads the primary.

use std::{collections::BTreeSet, sync::Arc};

use shardkeep_protocol::{
    id::{Nonce, RecordId, UserId},
    log::{Access, AccessList, Ending},
    time::Timestamp,
    wire::TtpOp,
};

use crate::{Error, Result, Vault, catalogue::Transaction, vault::View};

/// Rounds of copying before writers are made to wait, unless one has moved as little as this.
const ROUNDS: usize = 5;
const LITTLE: u64 = 16 << 20;

pub(super) fn users(access: &AccessList) -> BTreeSet<UserId> {
    access.all_grants().map(|grant| grant.to.user).collect()
}

impl Vault {
    /// Switches to this copy's twin, or to a new one like itself.
    pub async fn switch(&self) -> Result<Vault> {
        self.switch_once().await?.leave_exposed_copies().await
    }

    async fn switch_once(&self) -> Result<Vault> {
        self.require_own("copy")?;
        let is_replaced = async || Result::Ok(self.read_log().await?.access.successor().is_some());
        if !is_replaced().await? {
            match async { self.hand_over(&self.twin_or_new().await?, None).await }.await {
                // Another command has got there first.
                Err(_) if is_replaced().await.unwrap_or(false) => {}
                outcome => return outcome,
            }
        }
        self.conclude_switch().await
    }

    /// Copies what `twin` lacks, gives it this vault's users and name, and has this copy erased.
    /// Returns the new vault. After an interruption, calling it again goes on where it stopped.
    pub async fn switch_to(&self, twin: &Vault) -> Result<Vault> {
        let next = self.hand_over(twin, None).await?;
        next.leave_exposed_copies().await
    }

    /// Finishes the switch of this sealed copy with the earlier state `then`. The way out leads
    /// forward, since taking back a seal could race a `Close` and leave two copies, or none.
    pub(crate) async fn switch_as_of(&self, then: Arc<View>) -> Result<()> {
        let (twin, heads) = (self.twin_or_new().await?, then.heads());
        let next = self.hand_over(&twin, Some(then)).await?;
        if next
            .mark(&next.view())?
            .is_none_or(|mark| mark.heads != heads)
        {
            return Err(Error::invalid(
                "another command has moved the vault to a new copy meanwhile; check what it holds",
            ));
        }
        next.leave_exposed_copies().await.map(drop)
    }

    /// A user who was revoked during a switch may have been given the new copy's keys already.
    async fn leave_exposed_copies(mut self) -> Result<Vault> {
        while self.view().access.owes_fresh_keys() {
            self = self.switch_once().await?;
        }
        Ok(self)
    }

    /// Refuses in `twin`, as last read, the users who have been revoked here since their grants were
    /// repeated. Until this copy is closed, the twin has no other grants and nobody may write to it.
    async fn repeat_revocations(&self, twin: &Vault) -> Result<()> {
        let there = users(&twin.view().access);
        if there.is_empty() {
            return Ok(());
        }
        let view = self.read_log().await?;
        if view.access.successor().is_none() {
            for user in there.difference(&users(&view.access)) {
                twin.refuse(*user, true).await?;
                twin.cut_off(&twin.view(), *user, &BTreeSet::new()).await?;
                twin.withdraw_invitation(*user).await;
            }
        }
        Ok(())
    }

    /// One switch, with the state `then` or else the last.
    async fn hand_over(&self, twin: &Vault, then: Option<Arc<View>>) -> Result<Vault> {
        self.require_own("copy")?;
        if twin.descriptor().twin_of != Some(self.id()) {
            return Err(Error::invalid("that is not a twin of this vault"));
        }
        // All that can well fail comes first, while the vault is still writable.
        for _ in 0..ROUNDS {
            match self.update_twin(twin).await {
                Ok(0..=LITTLE) | Err(Error::Sealed) => break,
                outcome => outcome?,
            };
        }
        let invited = users(&self.view().access);
        for user in &invited {
            twin.invite(*user).await?;
        }

        let seal = self.order(Access::Seal).await?.id();
        if self.view().access.successor().is_none() {
            let opening = twin.open(self.view().access.had_other_writers()).await?;
            twin.read_log_with(opening).await?;
            self.repeat_revocations(twin).await?;
            // One copy that was under way can still surface, a step above what was just read. The
            // checkpoint that follows must outrank it.
            Transaction::new(twin, &twin.view())
                .commit_stripes()
                .await?;
            // In this order: nobody had written to the twin if the primary was not closed after.
            let (base, view) = (twin.view(), self.read_log_with(seal).await?);
            if view.access.successor().is_none() {
                self.mirror(then.unwrap_or(view.clone()), twin, base)
                    .await?;
                for user in users(&view.access).difference(&invited) {
                    twin.invite(*user).await?;
                }
                self.repeat_grants(&view.access, twin).await?;
                twin.want_standby(view.access.standby().1).await?;
                self.repeat_revocations(twin).await?;
                let (ending, time) = (Ending::Replaced(twin.id()), Timestamp::now());
                self.order(Access::Close { ending, time }).await?;
            }
        }
        self.conclude_switch().await
    }

    pub(super) async fn open(&self, had_other_writers: bool) -> Result<RecordId> {
        let keys = self.handout(Some(Nonce::default()), None)?;
        Ok(self
            .order(Access::Open {
                keys,
                had_other_writers,
            })
            .await?
            .id())
    }

    async fn conclude_switch(&self) -> Result<Vault> {
        let next = self.current().await?;
        next.take_name().await?;
        Ok(next)
    }

    /// Tells the TTP that this twin has taken over, unless it knows.
    pub(crate) async fn take_name(&self) -> Result<()> {
        let (client, mut replaced) = (self.client(), None);
        if let Some(primary) = self
            .primary()
            .filter(|p| client.closing_of(p.id()).is_none())
            && let Some(closing) = primary.read_log().await?.access.closing()
            && closing.successor() == Some(self.id())
        {
            // It may have been cut short on its way to a quorum.
            let (ending, time) = (closing.ending, closing.time);
            let order = primary.order(Access::Close { ending, time }).await?;
            replaced = Some((primary.id(), order));
        }
        if client.is_twin(self) {
            client
                .link()
                .ask_ttp(TtpOp::Name { vault: self.id() })
                .await?;
        }
        if let Some((vault, order)) = replaced {
            client.link().ask_ttp(TtpOp::Close { vault, order }).await?;
        }
        client.cache_directory();
        Ok(())
    }
}
