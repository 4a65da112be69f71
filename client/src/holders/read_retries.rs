//! Reading from the holders, and trying again after news when too few of them answer.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use shardkeep_protocol::{
    net::{CallError, Faults},
    placement::Placement,
    stripe::StripeRef,
    wire::Denial,
};

use super::Holders;
use crate::{Error, Result};

/// Attempts at a read. Between them the client asks for news of nodes that moved or restarted.
pub(crate) const READ_ATTEMPTS: u32 = 3;

impl Holders {
    /// The `wanted` blocks of the `wanted` shards of a stripe, checked.
    pub(crate) async fn gather(
        &self,
        stripe: &StripeRef,
        wanted: &[(usize, Range<u32>)],
    ) -> Result<Vec<Bytes>> {
        self.retry_read(async |placement| {
            Ok(self.session().gather(&placement, stripe, wanted).await?.0)
        })
        .await
    }

    /// Runs a read, and again after news if too few nodes answered it.
    pub(crate) async fn retry_read<T, Attempt>(
        &self,
        attempt: impl Fn(Arc<Placement>) -> Attempt,
    ) -> Result<T>
    where
        Attempt: Future<Output = Result<T>>,
    {
        let mut failures = 0;
        loop {
            let placement = self.placement();
            let outcome = tokio::select! {
                outcome = attempt(placement.clone()) => outcome,
                () = self.superseded(&placement) => continue,
            };
            let shortfall = match outcome {
                Err(Error::Shortfall(shortfall)) => shortfall,
                outcome => return outcome,
            };
            if self.placement().epoch > placement.epoch {
                continue;
            }
            failures += 1;
            refusal(&shortfall.faults, "read")?;
            if failures == READ_ATTEMPTS || has_timed_out(&shortfall.faults) && failures > 1 {
                return Err(shortfall.into());
            }
            tokio::time::sleep(Duration::from_millis(500) * (failures - 1)).await;
            self.link().refresh(&[self.id()]).await;
        }
    }

    /// Whether a read of `stripe` failed for want of shards, with none of its holders down.
    pub(crate) fn is_lost(&self, stripe: &StripeRef, error: &Error) -> bool {
        let (Error::Shortfall(shortfall), placement) = (error, self.placement()) else {
            return false;
        };
        let has_answered = |node| {
            matches!(
                shortfall.faults.0.get(&node),
                None | Some(CallError::Denied(Denial::Lacking | Denial::Damaged))
            )
        };
        let group = placement.group(stripe.group);
        group.is_some_and(|group| group.holders().into_iter().all(has_answered))
    }
}

/// Fails if the nodes that had anything to say refused this user.
pub(crate) fn refusal(faults: &Faults, action: &'static str) -> Result<()> {
    let denied = |wanted: fn(&Denial) -> bool| {
        faults
            .0
            .values()
            .any(|e| matches!(e, CallError::Denied(d) if wanted(d)))
    };
    if denied(|denial| matches!(denial, Denial::Forbidden)) {
        return Err(Error::NoAccess(action));
    }
    if denied(|denial| matches!(denial, Denial::Sealed)) {
        return Err(Error::Sealed);
    }
    if denied(|denial| matches!(denial, Denial::StaleKey)) {
        return Err(Error::StaleKey);
    }
    if denied(|denial| matches!(denial, Denial::Erased)) {
        return Err(Error::Erased);
    }
    if denied(|denial| matches!(denial, Denial::Unregistered)) {
        return Err(Error::invalid(Denial::Unregistered));
    }
    for fault in faults.0.values() {
        if let CallError::Denied(Denial::Quota(quota)) = fault {
            return Err(Error::Quota(*quota));
        }
    }
    Ok(())
}

pub(crate) fn has_timed_out(faults: &Faults) -> bool {
    use shardkeep_protocol::net::NetError::Silent;
    faults
        .0
        .values()
        .any(|error| matches!(error, CallError::Net(Silent(_))))
}
