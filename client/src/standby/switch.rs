//! Letting a standby take its primary's place. Readers never wait, and writers only while it is
//! sealed.
//!
//! Each step leaves a record in one of the two logs or a fact at the TTP, and is harmless to repeat.
//! The switch itself is the primary's `Close`: until then everybody reads the primary. The standby is
//! audited before the seal, and what it has gained since is audited before the `Close`.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::BoxFuture;
use shardkeep_protocol::{
    id::{Nonce, RecordId, UserId},
    log::{Access, AccessList, Ending},
    time::Timestamp,
};

use super::{
    checks::{Requirement, await_repair, replace_standby, unfit},
    standby_or_new,
    sync::{outrank_late_checkpoints, sync},
    sync_latest,
    takeover::{take_name, take_name_if_whole},
    want_standby,
};
use crate::{
    Error, Result,
    audit::{QUICK_CHECK, SpotCheck},
    catalogue::VaultCopy,
    grants,
    log::{Log, View},
};

/// Rounds of copying before writers are made to wait, unless one has moved as little as this.
const ROUNDS: usize = 5;
const LITTLE: u64 = 16 << 20;

/// Why an attempt at a switch stopped.
enum Stopped {
    /// The standby failed this check.
    Unfit(SpotCheck),
    Other(Error),
}

impl From<Error> for Stopped {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

pub(super) fn users(access: &AccessList) -> BTreeSet<UserId> {
    access.all_grants().map(|grant| grant.to.user).collect()
}

/// Switches to `vault`'s standby, or to a new one like itself.
pub(crate) fn switch(vault: &VaultCopy) -> BoxFuture<'_, Result<VaultCopy>> {
    Box::pin(async move {
        let next = switch_once(vault).await?;
        switch_until_keys_are_fresh(next).await
    })
}

async fn switch_once(vault: &VaultCopy) -> Result<VaultCopy> {
    vault.log.require_own("copy")?;
    let is_replaced = async || Result::Ok(vault.log.read_successor().await?.is_some());
    if !is_replaced().await? {
        match async { try_switch(vault, &standby_or_new(vault).await?, None).await }.await {
            // Another command has got there first.
            Err(_) if is_replaced().await.unwrap_or(false) => {}
            outcome => return outcome,
        }
    }
    conclude_switch(vault, None).await
}

/// Copies what `standby` lacks, gives it `vault`'s users and name, and has `vault` erased.
/// Returns the new vault, which is a further copy if `standby` has lost data. After an interruption,
/// calling it again goes on where it stopped.
pub(crate) fn switch_to<'a>(
    vault: &'a VaultCopy,
    standby: &'a VaultCopy,
) -> BoxFuture<'a, Result<VaultCopy>> {
    Box::pin(async move {
        let next = try_switch(vault, standby, None).await?;
        switch_until_keys_are_fresh(next).await
    })
}

/// Finishes the switch of this sealed copy with the earlier state `then`. The way out leads
/// forward, since taking back a seal could race a `Close` and leave two copies, or none.
pub(crate) async fn switch_as_of(vault: &VaultCopy, then: Arc<View>) -> Result<()> {
    let (standby, heads) = (standby_or_new(vault).await?, then.heads());
    let next = try_switch(vault, &standby, Some(then)).await?;
    if next
        .sync_mark(&next.log.view())?
        .is_none_or(|mark| mark.heads != heads)
    {
        return Err(Error::invalid(
            "another command has moved the vault to a new copy meanwhile; check what it holds",
        ));
    }
    switch_until_keys_are_fresh(next).await.map(drop)
}

/// A user who was revoked during a switch may have been given the new copy's keys already.
async fn switch_until_keys_are_fresh(mut vault: VaultCopy) -> Result<VaultCopy> {
    while vault.log.view().access.owes_fresh_keys() {
        vault = switch_once(&vault).await?;
    }
    Ok(vault)
}

/// Refuses in `standby`, as last read, the users who have been revoked here since their grants were
/// repeated. Until the copy is closed, the standby has no other grants and nobody may write to it.
async fn repeat_revocations(log: &Log, standby: &VaultCopy) -> Result<()> {
    let there = users(&standby.log.view().access);
    if there.is_empty() {
        return Ok(());
    }
    let view = log.read_log().await?;
    if view.access.successor().is_none() {
        for user in there.difference(&users(&view.access)) {
            standby.log.refuse(*user, true).await?;
            standby
                .log
                .cut_off(&standby.log.view(), *user, &BTreeSet::new())
                .await?;
            standby.log.withdraw_invitation(*user).await;
        }
    }
    Ok(())
}

/// One switch, with the state `then` or else the last.
async fn try_switch(
    vault: &VaultCopy,
    standby: &VaultCopy,
    then: Option<Arc<View>>,
) -> Result<VaultCopy> {
    vault.log.require_own("copy")?;
    if standby.descriptor().twin_of != Some(vault.id()) {
        return Err(Error::invalid("that is not a standby of this vault"));
    }
    let (mut standby, mut is_fresh) = (standby.clone(), false);
    loop {
        let check = match Box::pin(close_in_favour_of(vault, &standby, then.clone())).await {
            Ok(()) => return conclude_switch(vault, Some(&standby)).await,
            Err(Stopped::Other(error)) => return Err(error),
            Err(Stopped::Unfit(check)) => check,
        };
        // Repair is far cheaper than a new copy, but the writers of a sealed vault cannot wait.
        let is_sealed = vault.log.read_is_sealed().await?;
        if is_fresh || check.is_readable() && !is_sealed {
            return Err(unfit(&check));
        }
        if then.is_none() {
            // The standby may be the way back from a writer's bad checkpoint.
            vault.catalogue().await?;
        }
        (standby, is_fresh) = (replace_standby(vault, &standby).await?, true);
    }
}

/// Copies into `standby` while writers go on, until little is left.
async fn catch_up(vault: &VaultCopy, standby: &VaultCopy) -> Result<()> {
    for _ in 0..ROUNDS {
        match sync_latest(vault, standby).await {
            Ok(0..=LITTLE) | Err(Error::Sealed) => break,
            // The keeper has compacted it meanwhile.
            Ok(_) | Err(Error::Erased) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Brings `standby` up to date and audits it, while the vault is still writable.
async fn prepare(
    vault: &VaultCopy,
    standby: &VaultCopy,
) -> std::result::Result<SpotCheck, Stopped> {
    let required = match vault.log.view().access.seal() {
        Some(_) => Requirement::Durable,
        None => Requirement::AsSafeAs(vault),
    };
    if catch_up(vault, standby).await.is_err() {
        // If the fault is the standby's, this tells, or waits for its repair.
        (await_repair(&standby.log, required, QUICK_CHECK, None).await).map_err(Stopped::Unfit)?;
        catch_up(vault, standby).await?;
    }
    (await_repair(&standby.log, required, QUICK_CHECK, None).await).map_err(Stopped::Unfit)
}

/// Returns once `vault`'s log names a successor.
async fn close_in_favour_of(
    vault: &VaultCopy,
    standby: &VaultCopy,
    then: Option<Arc<View>>,
) -> std::result::Result<(), Stopped> {
    let audited = prepare(vault, standby).await?;
    let invited = users(&vault.log.view().access);
    for user in &invited {
        standby.log.invite(*user).await?;
    }

    let seal = vault.log.append_access(Access::Seal).await?.id();
    if vault.log.view().access.successor().is_some() {
        return Ok(());
    }
    let opening = open_standby(&standby.log, vault.log.view().access.had_other_writers()).await?;
    standby.log.read_log_with(opening).await?;
    repeat_revocations(&vault.log, standby).await?;
    outrank_late_checkpoints(standby).await?;
    // In this order: nobody had written to the standby if the primary was not closed after.
    let (base, view) = (standby.log.view(), vault.log.read_log_with(seal).await?);
    if view.access.successor().is_some() {
        return Ok(());
    }
    let source = then.unwrap_or(view.clone());
    sync(vault, source.clone(), standby, base).await?;
    for user in users(&view.access).difference(&invited) {
        standby.log.invite(*user).await?;
    }
    grants::repeat_grants(vault, &view.access, standby).await?;
    want_standby(&standby.log, view.access.standby().1).await?;
    let check = await_repair(
        &standby.log,
        Requirement::Durable,
        QUICK_CHECK,
        Some(&audited),
    )
    .await;
    check.map_err(Stopped::Unfit)?;
    let copied = standby.sync_mark(&standby.log.view())?;
    if copied.is_none_or(|mark| mark.heads != source.heads()) {
        if vault.log.read_successor().await?.is_some() {
            return Ok(());
        }
        let why = "another command has copied another state of the vault meanwhile";
        return Err(Error::invalid(why).into());
    }
    repeat_revocations(&vault.log, standby).await?;
    let (ending, time) = (Ending::Replaced(standby.id()), Timestamp::now());
    vault
        .log
        .append_access(Access::Close { ending, time })
        .await?;
    Ok(())
}

pub(super) async fn open_standby(standby: &Log, had_other_writers: bool) -> Result<RecordId> {
    let keys = standby.handout(Some(Nonce::default()), None)?;
    Ok(standby
        .append_access(Access::Open {
            keys,
            had_other_writers,
        })
        .await?
        .id())
}

/// `audited` is the standby that this command has just checked, if any.
async fn conclude_switch(vault: &VaultCopy, audited: Option<&VaultCopy>) -> Result<VaultCopy> {
    let next = vault.current().await?;
    match audited.is_some_and(|standby| standby.id() == next.id()) {
        true => take_name(&next).await?,
        false => take_name_if_whole(&next).await?,
    }
    Ok(next)
}
