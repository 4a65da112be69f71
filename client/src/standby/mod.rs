//! Standbys. A standby is a vault of its own, under keys that only the owner has, into which the owner
//! copies every version of a primary. It is kept ready, or made for one switch.
//!
//! `sync.rs` copies, `checks.rs` audits, `switch.rs` and `takeover.rs` let it take the primary's
//! place, and `restore.rs` does that when the primary is lost.

mod checks;
mod restore;
mod switch;
mod sync;
mod takeover;

use futures::future::BoxFuture;
use shardkeep_protocol::{log::Access, policy::Policy, stripe::Code};

use self::{checks::discard, sync::announce_compaction};
pub(crate) use self::{
    checks::{Requirement, await_repair, prove_readable, replace_standby},
    restore::restore_from_standby,
    switch::{switch, switch_as_of, switch_to},
    sync::{compact_to, sync},
    takeover::{finish_switch, take_name},
};
use crate::{Error, Result, catalogue::VaultCopy, log::Log};

/// Makes an empty standby with `code`. The TTP refuses if the copy has one.
pub(crate) async fn create_standby(
    log: &Log,
    code: Code,
    policy: Option<Policy>,
) -> Result<VaultCopy> {
    log.require_own("copy")?;
    let mut descriptor = log.account().describe(&log.name(), code)?;
    descriptor.twin_of = Some(log.id());
    let placement = log.account().create(descriptor, policy).await?;
    Ok(Log::new(log.account().clone(), placement).into())
}

pub(crate) async fn standby_or_new(vault: &VaultCopy) -> Result<VaultCopy> {
    if let Some(standby) = vault.standby_copy() {
        return Ok(standby);
    }
    match create_standby(&vault.log, vault.code(), vault.holders.placement().policy).await {
        Ok(standby) => Ok(standby),
        Err(error) => {
            vault.holders.link().refresh(&[]).await;
            vault.standby_copy().ok_or(error)
        }
    }
}

/// Moves `vault`'s standby, if it has one, to the trash.
pub(crate) async fn discard_standby(vault: &VaultCopy) -> Result<()> {
    vault.holders.link().refresh(&[]).await;
    if vault.log.read_is_sealed().await? {
        return Err(Error::Sealed);
    }
    match vault.standby_copy() {
        Some(standby) => discard(vault, &standby).await,
        None => Ok(()),
    }
}

/// Copies into `standby` what it lacks, while everybody goes on. Returns the file bytes that moved.
async fn sync_latest(vault: &VaultCopy, standby: &VaultCopy) -> Result<u64> {
    let (base, view) = (standby.log.read_log().await?, vault.log.read_log().await?);
    if base.access.is_open() || view.access.seal().is_some() {
        return Err(Error::Sealed);
    }
    sync(vault, view, standby, base).await
}

async fn want_standby(log: &Log, wanted: bool) -> Result<()> {
    let (serial, before) = log.view().access.standby();
    if before != wanted {
        let serial = serial + 1;
        log.append_access(Access::Standby { wanted, serial })
            .await?;
    } else if serial > 0 {
        log.confirm_log(&log.view()).await?;
    }
    Ok(())
}

/// Says whether the vault is to have a standby. A new one is empty until the keeper fills it.
pub(crate) fn set_standby(vault: &VaultCopy, wanted: bool) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        vault.log.require_own("change the standby of")?;
        let vault = finish_switch(vault.unsealed().await?).await?;
        want_standby(&vault.log, wanted).await?;
        match wanted {
            true => standby_or_new(&vault).await.map(drop),
            false => discard_standby(&vault).await,
        }
    })
}

/// Copies what the standby lacks, and has it give back what `vault` has. Returns the file
/// bytes that moved, or `None` if a revocation has begun meanwhile and takes the copy from here.
pub(crate) async fn update_standby(vault: &VaultCopy) -> Result<Option<u64>> {
    let update = async {
        let (standby, generation) = (standby_or_new(vault).await?, vault.log.view().generation());
        let mut copied = sync_latest(vault, &standby).await;
        // Forgetting versions takes new pages of the catalogue before it frees anything.
        if matches!(copied, Err(Error::Quota(_) | Error::Full { .. }))
            && announce_compaction(&standby, generation).await?
        {
            copied = sync_latest(vault, &standby).await;
        }
        let bytes = copied?;
        compact_to(&standby, generation).await.map(|()| bytes)
    };
    unless_switching(&vault.log, Box::pin(update).await).await
}

pub(crate) async fn unless_switching<T>(log: &Log, outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(_) if log.read_is_sealed().await? => Ok(None),
        outcome => outcome.map(Some),
    }
}
