//! Following a vault from one copy to the next. A [`Log`] is always that of one copy, so a read or
//! write begins by finding the current one.

use std::time::Duration;

use shardkeep_protocol::{
    fact::Subject,
    id::VaultId,
    log::{Access, Closing, Ending},
    text,
    time::Timestamp,
    wire::TtpOp,
};
use tokio::time::{Instant, sleep};

use super::{Log, view::View};
use crate::{Error, Result, connection::Account};

/// How long a write waits for the owner to finish a switch.
const SWITCH: Duration = Duration::from_secs(120);
/// Rounds of asking for a placement that the owner's record names.
const LOOKUPS: u32 = 5;
const MAX_HOPS: usize = 1024;
/// Nodes that take longer hear of an order through the TTP.
const ORDER_DEADLINE: Duration = Duration::from_secs(3);

impl Log {
    /// The copy that has taken this one's place, or else this one. Its log has just been read.
    pub(crate) async fn current(&self) -> Result<Log> {
        let mut vault = self.clone();
        for _ in 0..MAX_HOPS {
            let read = vault.read_log().await;
            let closing = self.account().closing_of(vault.id());
            let settled = closing.and_then(|order| order.successor());
            let successor = match read {
                // If racing switches have named two, it is the one that got the name.
                Ok(view) => view.access.successor().map(|id| settled.unwrap_or(id)),
                Err(error) => Some(settled.ok_or(error)?),
            };
            let Some(successor) = successor else {
                let discard = vault.view().access.closing();
                if let Some(order) = discard.filter(|order| order.ending == Ending::Discarded)
                    && vault.is_own()
                    && (vault.id() != self.id() || vault.is_named())
                {
                    vault.undo_discard(order).await?;
                }
                let view = vault.view();
                vault.check_not_in_trash(&view)?;
                // The TTP's word alone must not pass a standby off as the vault.
                if vault.is_own() && vault.descriptor().twin_of.is_some() && !view.access.is_open()
                {
                    return Err(Error::invalid(
                        "this copy is a standby, and has not taken over",
                    ));
                }
                return Ok(vault);
            };
            vault = open_copy(self.account(), successor).await?;
            if vault.descriptor().owner != self.descriptor().owner {
                return Err(Error::corrupt("an order to move to another owner's vault"));
            }
        }
        Err(Error::corrupt("an endless chain of copies"))
    }

    /// The current copy, once no switch is under way.
    pub(crate) async fn unsealed(&self) -> Result<Log> {
        let (start, mut vault) = (Instant::now(), self.current().await?);
        while vault.view().access.seal().is_some() {
            if start.elapsed() > SWITCH {
                return Err(Error::Sealed);
            }
            let rest = start.elapsed() / 4;
            sleep(rest.clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
            vault = vault.current().await?;
        }
        Ok(vault)
    }

    pub(super) fn check_not_in_trash(&self, view: &View) -> Result<()> {
        if view.access.is_in_trash() {
            return Err(Error::invalid(format!(
                "the vault is in the trash; `shardkeep vault restore {}` brings it back",
                text::line(&self.name())
            )));
        }
        Ok(())
    }

    /// Whether this is the copy that has the vault's name, as far as the TTP has told.
    pub(crate) fn is_named(&self) -> bool {
        self.session().directory().is_named(self.descriptor())
    }

    /// The standby of this copy, as far as this client has heard.
    pub(crate) fn standby_copy(&self) -> Option<Log> {
        let mut copies = Self::own_copies(self.account()).into_iter();
        copies.find(|v| v.descriptor().twin_of == Some(self.id()) && v.is_standby())
    }

    pub(crate) fn primary(&self) -> Option<Log> {
        let placement = self
            .session()
            .directory()
            .placement(self.descriptor().twin_of?);
        Some(Log::new(self.account().clone(), placement?))
    }

    /// The copies before this one that have not been erased yet.
    pub(crate) fn old_copies(&self) -> Vec<Log> {
        let (account, mut copies) = (self.account(), Self::own_copies(self.account()));
        copies.retain(|old| {
            let is_replaced = match account.closing_of(old.id()) {
                Some(closing) => closing.successor().is_some(),
                None => Some(old.id()) == self.descriptor().twin_of,
            };
            is_replaced && old.descriptor().name_tag == self.descriptor().name_tag
        });
        copies
    }

    /// Takes this standby out of the trash: one command discarded it just as another switched to it.
    pub(super) async fn undo_discard(&self, order: Closing) -> Result<()> {
        let (link, vault) = (self.holders.link(), self.id());
        link.ask_ttp(TtpOp::Name { vault }).await?;
        self.append_access(Access::Undo { order: order.id })
            .await
            .map(drop)
    }

    /// If it is in the trash, the earliest time at which it is erased.
    pub(crate) fn erased_after(&self) -> Option<Timestamp> {
        let closing = self.account().closing_of(self.id())?;
        (closing.ending == Ending::Deleted)
            .then(|| closing.time.plus(self.session().timers().trash))
    }

    pub(crate) async fn close(&self, ending: Ending) -> Result<()> {
        let (vault, time) = (self.id(), Timestamp::now());
        let order = self.sign(Access::Close { ending, time });
        let op = TtpOp::Close { vault, order };
        self.holders.link().ask_ttp(op).await?;
        self.account().cache_directory();
        // The TTP keeps the first order that it was given, which is the one that a restore undoes.
        let kept = self.session().directory().order_to_erase(vault);
        if let Some((_, order)) = kept {
            self.broadcast(order.signed(), Instant::now() + ORDER_DEADLINE)
                .await;
        }
        Ok(())
    }

    /// The user's own vaults, with their standbys and the copies that wait to be erased.
    pub(crate) fn own_copies(account: &Account) -> Vec<Self> {
        let all = account.all_placements().into_iter();
        let own = all.filter(|placement| placement.vault.owner == account.keys().id());
        own.map(|p| Self::new(account.clone(), p)).collect()
    }

    /// Whether this copy was made as a standby, and has not had the vault's name yet.
    pub(crate) fn is_standby(&self) -> bool {
        let has_had_name = self
            .session()
            .directory()
            .fact(Subject::Name(self.id()))
            .is_some();
        self.descriptor().twin_of.is_some() && !has_had_name
    }

    /// Reads the log, and returns the copy that has replaced this one, if any.
    pub(crate) async fn read_successor(&self) -> Result<Option<VaultId>> {
        Ok(self.read_log().await?.access.successor())
    }

    /// Reads the log, and returns whether a switch has sealed this copy.
    pub(crate) async fn read_is_sealed(&self) -> Result<bool> {
        Ok(self.read_log().await?.access.seal().is_some())
    }
}

/// The copy `id`, or the first after it that has not been erased.
async fn open_copy(account: &Account, mut id: VaultId) -> Result<Log> {
    let mut failures = 0;
    for _ in 0..MAX_HOPS {
        let placement = account.session().directory().placement(id);
        if let Some(placement) = placement {
            return Ok(Log::new(account.clone(), placement));
        }
        if let Some(next) = account.closing_of(id).and_then(|order| order.successor()) {
            (id, failures) = (next, 0);
            continue;
        }
        if failures == LOOKUPS {
            break;
        }
        sleep(Duration::from_millis(200) * failures).await;
        account.link().refresh(&[id]).await;
        failures += 1;
    }
    Err(Error::invalid(format!(
        "the vault has moved to the copy {id:?}, which the swarm does not have"
    )))
}
