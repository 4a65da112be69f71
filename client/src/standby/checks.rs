//! Proving a standby before its primary is erased, and a primary before its standby is. Holders repair
//! what they can by themselves. A standby that is beyond that gives way to a new one.

use std::time::Duration;

use shardkeep_protocol::log::Ending;
use tokio::time::{Instant, sleep};

use super::{create_standby, standby_or_new};
use crate::{
    Error, Result,
    audit::{self, Condition, SpotCheck},
    catalogue::VaultCopy,
    log::Log,
    status,
};

/// Long enough for a restarted node to attest, or for a holder to begin its repair.
const BRIEFLY: Duration = Duration::from_secs(5);
/// The longest wait for a repair that is making progress, or for a holder to be replaced.
const LONGEST_WAIT: Duration = Duration::from_secs(90);

/// What will do, short of a healthy copy.
#[derive(Clone, Copy)]
pub(crate) enum Requirement<'a> {
    /// It can be read, and every holder that answers is complete.
    Repaired,
    /// It is on a write quorum.
    Durable,
    /// It is both, and survives as many losses as this vault, which it is to replace.
    AsSafeAs(&'a VaultCopy),
}

impl Requirement<'_> {
    async fn is_met_by(self, check: &SpotCheck) -> bool {
        match self {
            _ if check.is_healthy() => true,
            Self::Repaired => check.is_readable() && !check.is_repairing,
            Self::Durable => check.is_durable,
            Self::AsSafeAs(_) if !check.is_durable || check.is_repairing => false,
            Self::AsSafeAs(primary) => status::health(primary)
                .await
                .is_ok_and(|status| status.losses_tolerated <= check.losses_tolerated),
        }
    }
}

/// The error of a switch that stops because its standby failed `check`.
pub(super) fn unfit(check: &SpotCheck) -> Error {
    Error::invalid(format!(
        "the new copy is not whole ({}), so the vault stays on its present one; try again when those nodes are back or repaired",
        check.problem()
    ))
}

/// Checks this copy until it meets `required`. The error is the last check, once waiting is no use.
pub(crate) async fn await_repair(
    copy: &Log,
    required: Requirement<'_>,
    time: Duration,
    earlier: Option<&SpotCheck>,
) -> std::result::Result<SpotCheck, SpotCheck> {
    let timers = copy.session().timers();
    let replacement = timers.offline + timers.replace + 2 * BRIEFLY;
    let (mut times, mut lacking) = (None, 0);
    loop {
        let check = audit::spot_check(copy, time, earlier).await;
        if required.is_met_by(&check).await {
            return Ok(check);
        }
        let (start, progressed) = times.get_or_insert((Instant::now(), Instant::now()));
        if std::mem::replace(&mut lacking, check.lacking) > check.lacking {
            *progressed = Instant::now();
        }
        let max_wait = match check.state {
            Condition::Lost => BRIEFLY / 5,
            Condition::Unreachable => BRIEFLY,
            _ if replacement <= LONGEST_WAIT => replacement,
            _ => 2 * BRIEFLY,
        };
        if progressed.elapsed() >= max_wait || start.elapsed() >= LONGEST_WAIT {
            return Err(check);
        }
        // The TTP then keeps a new standby off the nodes that are down.
        copy.holders.report_faults().await;
        sleep((start.elapsed() / 2).clamp(Duration::from_millis(50), BRIEFLY / 5)).await;
        copy.holders.link().refresh(&[copy.id()]).await;
    }
}

/// Fails unless every block of the copy can be read, so that its standby is not the only good one.
pub(crate) async fn prove_readable(log: &Log) -> Result<()> {
    let check = audit::spot_check(log, Duration::MAX, None).await;
    check.is_readable().then_some(()).ok_or_else(|| {
        Error::invalid(format!(
            "the vault's second copy was left as it is, because the vault itself is not whole ({}); see `shardkeep vault status`",
            check.problem()
        ))
    })
}

/// Sends the damaged `standby` to the trash, and returns an empty one to copy `vault` into.
pub(crate) async fn replace_standby(vault: &VaultCopy, standby: &VaultCopy) -> Result<VaultCopy> {
    prove_readable(&vault.log).await?;
    discard(vault, standby).await?;
    match standby.code() == vault.code() {
        true => standby_or_new(vault).await,
        false => {
            create_standby(
                &vault.log,
                standby.code(),
                standby.holders.placement().policy,
            )
            .await
        }
    }
}

/// Discards `standby`, unless a switch makes it the vault. Of the two, at least one sees the other.
pub(super) async fn discard(vault: &VaultCopy, standby: &VaultCopy) -> Result<()> {
    if vault.log.read_successor().await?.is_none() {
        standby.log.close(Ending::Discarded).await?;
    }
    match vault.log.read_successor().await? {
        // Following the switch takes the standby out of the trash.
        Some(_) => vault.current().await.and(Err(Error::Sealed)),
        None => Ok(()),
    }
}
