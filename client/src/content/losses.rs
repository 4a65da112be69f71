//! What one reader has found to be lost, so that a thousand lost files cost it one wait.

use std::{
    ops::Range,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use shardkeep_protocol::{
    net::{CallError, Faults, NetError, Shortfall},
    placement::Placement,
    stripe::StripeRef,
    wire::Denial,
};

use crate::{Error, Result, holders::Holders};

/// After this long, a failure is worth waiting out again.
const MEMORY: Duration = Duration::from_secs(30);

/// Why some bytes cannot be had, when others still may be.
#[derive(Clone)]
pub(super) enum Loss {
    Shortfall(Shortfall),
    Corrupt(String),
}

impl TryFrom<Error> for Loss {
    type Error = Error;

    fn try_from(error: Error) -> Result<Self> {
        match error {
            Error::Shortfall(shortfall) => Ok(Self::Shortfall(shortfall)),
            Error::Corrupt(what) => Ok(Self::Corrupt(what)),
            other => Err(other),
        }
    }
}

impl Loss {
    pub(super) fn to_error(&self) -> Error {
        match self.clone() {
            Self::Shortfall(shortfall) => shortfall.into(),
            Self::Corrupt(what) => Error::Corrupt(what),
        }
    }
}

/// Whether a node answered that it has no good copy of a shard.
pub(crate) fn is_missing_shard(fault: &CallError) -> bool {
    matches!(fault, CallError::Denied(Denial::Lacking | Denial::Damaged))
}

/// The faults behind the reads that failed for good, and when the last did.
#[derive(Default)]
pub(crate) struct Losses(Mutex<Option<(Instant, Faults)>>);

impl Losses {
    fn known(&self) -> Option<Faults> {
        let known = self.0.lock().clone();
        known.and_then(|(at, faults)| (at.elapsed() < MEMORY).then_some(faults))
    }

    /// Like [`Holders::gather`], but once a read has failed, only a new kind of fault is retried.
    pub(super) async fn gather(
        &self,
        holders: &Holders,
        stripe: &StripeRef,
        wanted: &[(usize, Range<u32>)],
    ) -> Result<Vec<Bytes>> {
        if let Some(known) = self.known() {
            let placement = holders.placement();
            rule_out(&placement, stripe, wanted, &known)?;
            let is_old = |(node, fault): (_, &CallError)| {
                is_missing_shard(fault) || known.0.get(node).is_some_and(|f| !is_missing_shard(f))
            };
            match holders.session().gather(&placement, stripe, wanted).await {
                Ok((parts, _)) => return Ok(parts),
                Err(short) if short.faults.0.iter().all(is_old) => return Err(short.into()),
                Err(_) => {}
            }
        }
        let outcome = holders.gather(stripe, wanted).await;
        if let Err(Error::Shortfall(shortfall)) = &outcome {
            let mut faults = self.known().unwrap_or_default();
            faults.0.extend(shortfall.faults.0.clone());
            *self.0.lock() = Some((Instant::now(), faults));
        }
        outcome
    }
}

/// Fails if the read would only wait again for nodes that have let a deadline pass.
fn rule_out(
    placement: &Placement,
    stripe: &StripeRef,
    wanted: &[(usize, Range<u32>)],
    known: &Faults,
) -> std::result::Result<(), Shortfall> {
    let Some(group) = placement.group(stripe.group) else {
        return Ok(());
    };
    let (code, holders, mut faults) = (placement.code(), group.holders(), known.clone());
    faults.0.retain(|node, fault| {
        holders.contains(node)
            && matches!(
                fault,
                CallError::Net(NetError::Silent(_) | NetError::Dial(_))
            )
    });
    let silent = faults.0.keys().flat_map(|node| group.slots_of(*node));
    let silent: Vec<_> = silent.map(|slot| stripe.index_of(code, slot)).collect();
    let (found, needed) = (code.width().saturating_sub(silent.len()), code.data());
    if found < needed && wanted.iter().any(|(index, _)| silent.contains(index)) {
        return Err(Shortfall {
            found,
            needed,
            faults,
        });
    }
    Ok(())
}
