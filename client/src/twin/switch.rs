//! Letting a twin take its primary's place. Readers never wait, and writers only while it is sealed.
//!
//! Each step leaves a record in one of the two logs or a fact at the TTP, and is harmless to repeat.
//! The switch itself is the primary's `Close`: until then everybody reads the primary. The twin is
//! audited before the seal, and what it has gained since is audited before the `Close`.

use std::{collections::BTreeSet, sync::Arc};

use shardkeep_protocol::{
    id::{Nonce, RecordId, UserId},
    log::{Access, AccessList, Ending},
    time::Timestamp,
};

use super::health::{Bar, QUICK, unfit};
use crate::{Error, Result, Vault, audit::SpotCheck, vault::View};

/// Rounds of copying before writers are made to wait, unless one has moved as little as this.
const ROUNDS: usize = 5;
const LITTLE: u64 = 16 << 20;

/// Why an attempt at a switch stopped.
enum Setback {
    /// The twin failed this check.
    Unfit(SpotCheck),
    Other(Error),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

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
        self.conclude_switch(None).await
    }

    /// Copies what `twin` lacks, gives it this vault's users and name, and has this copy erased.
    /// Returns the new vault, which is a further copy if `twin` has lost data. After an interruption, calling it again goes on where it stopped.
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
        let (mut twin, mut is_fresh) = (twin.clone(), false);
        loop {
            let check = match Box::pin(self.close_in_favour_of(&twin, then.clone())).await {
                Ok(()) => return self.conclude_switch(Some(&twin)).await,
                Err(Setback::Other(error)) => return Err(error),
                Err(Setback::Unfit(check)) => check,
            };
            // Repair is far cheaper than a new copy, but the writers of a sealed vault cannot wait.
            let is_sealed = self.read_log().await?.access.seal().is_some();
            if is_fresh || check.is_readable() && !is_sealed {
                return Err(unfit(&check));
            }
            if then.is_none() {
                // The twin may be the way back from a writer's bad checkpoint.
                self.catalogue().await?;
            }
            (twin, is_fresh) = (self.replace_twin(&twin).await?, true);
        }
    }

    /// Copies into `twin` while writers go on, until little is left.
    async fn catch_up(&self, twin: &Vault) -> Result<()> {
        for _ in 0..ROUNDS {
            match self.update_twin(twin).await {
                Ok(0..=LITTLE) | Err(Error::Sealed) => break,
                // The keeper has compacted it meanwhile.
                Ok(_) | Err(Error::Erased) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Brings `twin` up to date and audits it, while the vault is still writable.
    async fn prepare(&self, twin: &Vault) -> std::result::Result<SpotCheck, Setback> {
        let bar = match self.view().access.seal() {
            Some(_) => Bar::Durable,
            None => Bar::AsSafeAs(self),
        };
        if self.catch_up(twin).await.is_err() {
            // If the fault is the twin's, this tells, or waits for its repair.
            (twin.await_repair(bar, QUICK, None).await).map_err(Setback::Unfit)?;
            self.catch_up(twin).await?;
        }
        (twin.await_repair(bar, QUICK, None).await).map_err(Setback::Unfit)
    }

    /// Returns once this copy's log names a successor.
    async fn close_in_favour_of(
        &self,
        twin: &Vault,
        then: Option<Arc<View>>,
    ) -> std::result::Result<(), Setback> {
        let audited = self.prepare(twin).await?;
        let invited = users(&self.view().access);
        for user in &invited {
            twin.invite(*user).await?;
        }

        let seal = self.order(Access::Seal).await?.id();
        if self.view().access.successor().is_some() {
            return Ok(());
        }
        let opening = twin.open(self.view().access.had_other_writers()).await?;
        twin.read_log_with(opening).await?;
        self.repeat_revocations(twin).await?;
        twin.outrank_late_checkpoints().await?;
        // In this order: nobody had written to the twin if the primary was not closed after.
        let (base, view) = (twin.view(), self.read_log_with(seal).await?);
        if view.access.successor().is_some() {
            return Ok(());
        }
        let source = then.unwrap_or(view.clone());
        self.mirror(source.clone(), twin, base).await?;
        for user in users(&view.access).difference(&invited) {
            twin.invite(*user).await?;
        }
        self.repeat_grants(&view.access, twin).await?;
        twin.want_standby(view.access.standby().1).await?;
        let check = twin.await_repair(Bar::Durable, QUICK, Some(&audited)).await;
        check.map_err(Setback::Unfit)?;
        let copied = twin.mark(&twin.view())?;
        if copied.is_none_or(|mark| mark.heads != source.heads()) {
            if self.read_log().await?.access.successor().is_some() {
                return Ok(());
            }
            let why = "another command has copied another state of the vault meanwhile";
            return Err(Error::invalid(why).into());
        }
        self.repeat_revocations(twin).await?;
        let (ending, time) = (Ending::Replaced(twin.id()), Timestamp::now());
        self.order(Access::Close { ending, time }).await?;
        Ok(())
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

    /// `audited` is the twin that this command has just checked, if any.
    async fn conclude_switch(&self, audited: Option<&Vault>) -> Result<Vault> {
        let next = self.current().await?;
        match audited.is_some_and(|twin| twin.id() == next.id()) {
            true => next.take_name().await?,
            false => next.take_name_if_whole().await?,
        }
        Ok(next)
    }
}
