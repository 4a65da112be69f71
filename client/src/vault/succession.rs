//! Following a vault from one copy to the next. A [`Vault`] always means one copy; a read or write
//! begins by finding the current one, and keeps it from being erased for as long as it lasts.

use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use shardkeep_protocol::{
    id::VaultId,
    log::{Closing, Ending},
    text,
    wire::VaultOp,
};
use tokio::{
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};

use super::{Vault, View};
use crate::{Client, Error, Result};

/// How long a write waits for the owner to finish a switch.
const SWITCH: Duration = Duration::from_secs(120);
/// Rounds of asking for a placement that the owner's record names.
const LOOKUPS: u32 = 5;
const MAX_HOPS: usize = 1024;

/// Tells a copy's nodes now and then that it is in use, until it is dropped.
pub(crate) struct Hold(AbortHandle);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Client {
    /// The owner's order to erase `vault`, as far as the TTP has told of one.
    pub(crate) fn closing_of(&self, vault: VaultId) -> Option<Closing> {
        let (_, order) = self.session().directory().order_to_erase(vault)?;
        order.closing()
    }

    /// The copy `id`, or the first after it that has not been erased.
    async fn copy(&self, mut id: VaultId) -> Result<Vault> {
        let mut failures = 0;
        for _ in 0..MAX_HOPS {
            let placement = self.session().directory().placement(id);
            if let Some(placement) = placement {
                return Ok(Vault::new(self.clone(), placement));
            }
            if let Some(next) = self.closing_of(id).and_then(|order| order.successor()) {
                (id, failures) = (next, 0);
                continue;
            }
            if failures == LOOKUPS {
                break;
            }
            sleep(Duration::from_millis(200) * failures).await;
            self.link().refresh(&[id]).await;
            failures += 1;
        }
        Err(Error::invalid(format!(
            "the vault has moved to the copy {id:?}, which the swarm does not have"
        )))
    }
}

impl Vault {
    /// The copy that has taken this one's place, or else this one. Its log has just been read.
    pub async fn current(&self) -> Result<Vault> {
        let mut vault = self.clone();
        for _ in 0..MAX_HOPS {
            let read = vault.read_log().await;
            let closing = self.client().closing_of(vault.id());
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
            vault = self.client().copy(successor).await?;
            if vault.descriptor().owner != self.descriptor().owner {
                return Err(Error::corrupt("an order to move to another owner's vault"));
            }
        }
        Err(Error::corrupt("an endless chain of copies"))
    }

    /// The current copy, once no switch is under way.
    pub(crate) async fn unsealed(&self) -> Result<Vault> {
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

    /// A command that ends within a quarter of the quiet period sends nothing for this.
    pub(crate) fn hold(&self) -> Arc<Hold> {
        let mut shared = self.0.hold.lock();
        shared.upgrade().unwrap_or_else(|| {
            let hold = Arc::new(Hold(
                tokio::spawn(self.clone().keep_in_use()).abort_handle(),
            ));
            *shared = Arc::downgrade(&hold);
            hold
        })
    }

    async fn keep_in_use(self) {
        let period = self.session().timers().quiet() / 4;
        loop {
            sleep(period).await;
            let placement = self.placement();
            let tell = |node| self.session().ask(node, &placement, VaultOp::Reading);
            let _ = timeout(period, join_all(placement.holders().into_iter().map(tell))).await;
        }
    }
}
