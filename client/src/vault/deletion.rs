//! Deleting a whole vault, and bringing it back. The owner's order goes to the TTP first, which frees
//! the name and carries it to every node, so even a vault that cannot be read can be deleted.

use std::time::Duration;

use shardkeep_protocol::{
    log::{Access, Ending},
    text,
    time::Timestamp,
    wire::TtpOp,
};
use tokio::time::{Instant, timeout};

use super::Vault;
use crate::{Client, Error, Result};

/// Nodes that take longer hear of an order through the TTP.
const BRIEFLY: Duration = Duration::from_secs(3);

impl Client {
    /// The user's deleted vaults that have not been erased, the last deleted first.
    pub fn trash(&self) -> Vec<Vault> {
        let mut vaults = self.own_copies();
        vaults.retain(|vault| vault.erased_after().is_some());
        vaults.sort_by_key(|vault| std::cmp::Reverse(vault.erased_after()));
        vaults
    }

    /// Brings back the last deleted vault with this name, or whose id starts with it.
    pub async fn restore_vault(&self, name: &str) -> Result<Vault> {
        self.link().refresh(&[]).await;
        let not_there = || {
            Error::invalid(format!(
                "the trash has no vault named `{}`; it may have been erased already",
                text::line(name)
            ))
        };
        let mut named = self.own_copies();
        named.retain(Vault::is_named);
        // A restore that was cut short leaves a vault with its name, and the order in its log.
        let mut candidates = self.trash().into_iter().chain(named.iter().cloned());
        let vault = candidates.find(|v| v.goes_by(name)).ok_or_else(not_there)?;
        let mut order = self.closing_of(vault.id());
        if order.is_some() && named.iter().any(|other| other.name() == vault.name()) {
            return Err(Error::invalid(format!(
                "you have another vault named `{}` now; delete it first, and name this one by its id, {}",
                text::line(&vault.name()),
                vault.id().short()
            )));
        }
        order = order.or(vault.read_log().await?.access.closing());
        order
            .filter(|o| o.ending == Ending::Deleted)
            .ok_or_else(not_there)?;
        self.link()
            .ask_ttp(TtpOp::Name { vault: vault.id() })
            .await?;
        self.cache_directory();
        while let Some(closing) = order.filter(|order| order.successor().is_none()) {
            vault.order(Access::Undo { order: closing.id }).await?;
            order = vault.view().access.closing();
        }
        Ok(vault)
    }
}

impl Vault {
    /// If it is in the trash, the earliest time at which it is erased.
    pub fn erased_after(&self) -> Option<Timestamp> {
        let closing = self.client().closing_of(self.id())?;
        (closing.ending == Ending::Deleted)
            .then(|| closing.time.plus(self.session().timers().trash))
    }

    /// Moves the vault and its standby to the trash, and returns the copy that can be restored.
    /// Like a revocation, it outwaits the lease of a node that might still serve other users.
    pub async fn delete(&self) -> Result<Vault> {
        self.require_own("delete")?;
        let current = timeout(2 * BRIEFLY, self.current()).await;
        let current = current.ok().and_then(Result::ok);
        let is_private =
            (current.as_ref()).is_some_and(|v| v.view().access.all_grants().next().is_none());
        let (is_readable, vault) = (current.is_some(), current.unwrap_or(self.clone()));
        vault.take_name().await?;
        self.client().link().refresh(&[]).await;
        let twin = vault.twin();
        if let Some(twin) = &twin {
            twin.close(Ending::Discarded).await?;
        }
        vault.close(Ending::Deleted).await?;
        let kept = self.session().directory().order_to_erase(vault.id());
        if let Some((_, order)) = kept.filter(|_| !is_private) {
            vault.enforce(order.signed()).await.outwait().await;
        }
        // No restore needs what was never committed. Whatever this leaves goes with the vault.
        for copy in twin.iter().chain([&vault]).filter(|_| is_readable) {
            let _ = timeout(10 * BRIEFLY, copy.erase_strays(Duration::ZERO, false)).await;
        }
        Ok(vault)
    }

    pub(crate) async fn close(&self, ending: Ending) -> Result<()> {
        let (vault, time) = (self.id(), Timestamp::now());
        let order = self.sign(Access::Close { ending, time });
        let op = TtpOp::Close { vault, order };
        self.client().link().ask_ttp(op).await?;
        self.client().cache_directory();
        // The TTP keeps the first order that it was given, which is the one that a restore undoes.
        let kept = self.session().directory().order_to_erase(vault);
        if let Some((_, order)) = kept {
            self.broadcast(order.signed(), Instant::now() + BRIEFLY)
                .await;
        }
        Ok(())
    }
}
