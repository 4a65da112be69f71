//! Deleting a whole vault, and bringing it back. The owner's order goes to the TTP first, which frees
//! the name and carries it to every node, so even a vault that cannot be read can be deleted.

use std::time::Duration;

use futures::future::BoxFuture;
use shardkeep_protocol::{
    log::{Access, Ending},
    text,
    wire::TtpOp,
};
use tokio::time::timeout;

use crate::{Error, Result, catalogue::VaultCopy, connection::Account, prune, standby};

/// A vault that takes longer than this to read is deleted unread.
const READ_DEADLINE: Duration = Duration::from_secs(6);
/// The time for erasing what was never committed.
const ERASE_DEADLINE: Duration = Duration::from_secs(30);

/// The user's deleted vaults that have not been erased, the last deleted first.
pub(crate) fn list(account: &Account) -> Vec<VaultCopy> {
    let mut vaults = VaultCopy::own_copies(account);
    vaults.retain(|vault| vault.log.erased_after().is_some());
    vaults.sort_by_key(|vault| std::cmp::Reverse(vault.log.erased_after()));
    vaults
}

/// Brings back the last deleted vault with this name, or whose id starts with it.
pub(crate) async fn restore_vault(account: &Account, name: &str) -> Result<VaultCopy> {
    account.link().refresh(&[]).await;
    let not_there = || {
        Error::invalid(format!(
            "the trash has no vault named `{}`; it may have been erased already",
            text::line(name)
        ))
    };
    let mut named = VaultCopy::own_copies(account);
    named.retain(|vault| vault.log.is_named());
    // A restore that was cut short leaves a vault with its name, and the order in its log.
    let mut candidates = list(account).into_iter().chain(named.iter().cloned());
    let vault = candidates
        .find(|v| v.log.goes_by(name))
        .ok_or_else(not_there)?;
    let mut order = account.closing_of(vault.id());
    if order.is_some()
        && named
            .iter()
            .any(|other| other.log.name() == vault.log.name())
    {
        return Err(Error::invalid(format!(
            "you have another vault named `{}` now; delete it first, and name this one by its id, {}",
            text::line(&vault.log.name()),
            vault.id().short()
        )));
    }
    order = order.or(vault.log.read_log().await?.access.closing());
    order
        .filter(|o| o.ending == Ending::Deleted)
        .ok_or_else(not_there)?;
    account
        .link()
        .ask_ttp(TtpOp::Name { vault: vault.id() })
        .await?;
    account.cache_directory();
    while let Some(closing) = order.filter(|order| order.successor().is_none()) {
        vault
            .log
            .append_access(Access::Undo { order: closing.id })
            .await?;
        order = vault.log.view().access.closing();
    }
    Ok(vault)
}

/// Moves the vault and its standby to the trash, and returns the copy that can be restored.
/// Like a revocation, it outwaits the lease of a node that might still serve other users.
pub(crate) fn delete(named: &VaultCopy) -> BoxFuture<'_, Result<VaultCopy>> {
    Box::pin(async move {
        named.log.require_own("delete")?;
        let current = timeout(READ_DEADLINE, named.current()).await;
        let current = current.ok().and_then(Result::ok);
        let is_private =
            (current.as_ref()).is_some_and(|v| v.log.view().access.all_grants().next().is_none());
        let (is_readable, vault) = (current.is_some(), current.unwrap_or(named.clone()));
        standby::take_name(&vault).await?;
        named.holders.link().refresh(&[]).await;
        let standby = vault.standby_copy();
        if let Some(standby) = &standby {
            standby.log.close(Ending::Discarded).await?;
        }
        vault.log.close(Ending::Deleted).await?;
        let kept = named
            .holders
            .session()
            .directory()
            .order_to_erase(vault.id());
        if let Some((_, order)) = kept.filter(|_| !is_private) {
            vault.log.enforce(order.signed()).await.outwait().await;
        }
        // No restore needs what was never committed. Whatever this leaves goes with the vault.
        for copy in standby.iter().chain([&vault]).filter(|_| is_readable) {
            let _ = timeout(
                ERASE_DEADLINE,
                prune::erase_strays(&copy.holders, Duration::ZERO, false),
            )
            .await;
        }
        Ok(vault)
    })
}
