//! The end of a switch. The primary's log names its successor, and the TTP has yet to move the name
//! and have the old copy erased. A command that finds a switch in that state may come days later, so
//! it checks the new copy again first.

use shardkeep_protocol::{
    id::UserId,
    log::{Access, Closing, Right},
    wire::TtpOp,
};

use super::{
    checks::{Requirement, await_repair, prove_readable},
    switch::switch,
};
use crate::{
    Result,
    audit::{Condition, QUICK_CHECK},
    catalogue::VaultCopy,
    log::View,
};

fn rights(view: &View) -> Vec<(UserId, Option<Right>)> {
    let grants = view.access.all_grants();
    let mut rights = Vec::from_iter(grants.map(|grant| (grant.to.user, grant.right())));
    rights.sort();
    rights
}

/// The copy that `copy` has replaced and its order to close, if the TTP has not had that yet.
async fn unclosed_primary(copy: &VaultCopy) -> Result<Option<(VaultCopy, Closing)>> {
    let is_unclosed = |primary: &VaultCopy| copy.log.account().closing_of(primary.id()).is_none();
    let Some(primary) = copy.primary().filter(is_unclosed) else {
        return Ok(None);
    };
    let closing = primary.log.read_log().await?.access.closing();
    let closing = closing.filter(|closing| closing.successor() == Some(copy.id()));
    Ok(closing.map(|closing| (primary, closing)))
}

/// Finishes the switch to `copy`, if one was cut short, and returns the vault. That is a
/// further copy if `copy` has lost data meanwhile and the old one can take its place.
pub(crate) async fn finish_switch(copy: VaultCopy) -> Result<VaultCopy> {
    let Some((primary, closing)) = unclosed_primary(&copy).await? else {
        return take_name(&copy).await.map(|()| copy);
    };
    let check = await_repair(&copy.log, Requirement::Durable, QUICK_CHECK, None).await;
    if (check.as_ref()).is_err_and(|check| check.state == Condition::Lost)
        && seal_if_unused(&copy, &primary).await?
    {
        primary
            .log
            .append_access(Access::Undo { order: closing.id })
            .await?;
        return switch(&primary).await;
    }
    report_takeover(&copy, check.is_ok()).await.map(|()| copy)
}

/// Seals `copy` and returns true, if it has neither the name nor anything that `primary` lacks.
async fn seal_if_unused(copy: &VaultCopy, primary: &VaultCopy) -> Result<bool> {
    let is_unused = |view: &View| {
        let checkpoint = view.frontier.checkpoint.iter().map(|record| record.id);
        let is_copy = checkpoint.eq(view.heads()) && copy.sync_mark(view)?.is_some();
        Result::Ok(is_copy && rights(view) == rights(&primary.log.view()))
    };
    if !copy.log.is_standby() || !is_unused(&*copy.log.read_log().await?)? {
        return Ok(false);
    }
    prove_readable(&primary.log).await?;
    let seal = copy.log.append_access(Access::Seal).await?.id();
    is_unused(&*copy.log.read_log_with(seal).await?)
}

/// Gives `copy` the name. The old copy is erased only if `copy` passes a check now.
pub(super) async fn take_name_if_whole(copy: &VaultCopy) -> Result<()> {
    let is_whole = unclosed_primary(copy).await?.is_none()
        || await_repair(&copy.log, Requirement::Durable, QUICK_CHECK, None)
            .await
            .is_ok();
    report_takeover(copy, is_whole).await
}

/// Tells the TTP that `copy` has taken over, unless it knows, and has the old copy erased.
pub(crate) async fn take_name(copy: &VaultCopy) -> Result<()> {
    report_takeover(copy, true).await
}

async fn report_takeover(copy: &VaultCopy, may_erase: bool) -> Result<()> {
    let (account, mut replaced) = (copy.log.account(), None);
    if let Some((primary, Closing { ending, time, .. })) = unclosed_primary(copy).await? {
        // It may have been cut short on its way to a quorum.
        let order = primary
            .log
            .append_access(Access::Close { ending, time })
            .await?;
        replaced = Some((primary.id(), order));
    }
    if copy.log.is_standby() || replaced.is_some() && !copy.log.is_named() {
        let vault = copy.id();
        account.link().ask_ttp(TtpOp::Name { vault }).await?;
    }
    if let Some((vault, order)) = replaced.filter(|_| may_erase) {
        account
            .link()
            .ask_ttp(TtpOp::Close { vault, order })
            .await?;
    }
    account.cache_directory();
    Ok(())
}
