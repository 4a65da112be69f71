//! Proving a twin before its primary is erased, and a primary before its twin is. Holders repair
//! what they can by themselves. A twin that is beyond that gives way to a new one.

use std::time::Duration;

use shardkeep_protocol::log::Ending;
use tokio::time::{Instant, sleep};

use crate::{
    Error, Result, Vault,
    audit::{Condition, SpotCheck},
};

/// How long holders are challenged while a user waits, and when there is no hurry.
pub(super) const QUICK: Duration = Duration::from_millis(400);
pub(super) const THOROUGH: Duration = Duration::from_secs(10);

/// Long enough for a restarted node to attest, or for a holder to begin its repair.
const BRIEFLY: Duration = Duration::from_secs(5);
/// The longest wait for a repair that is making progress, or for a holder to be replaced.
const LONGEST_WAIT: Duration = Duration::from_secs(90);

/// What will do, short of a healthy copy.
#[derive(Clone, Copy)]
pub(super) enum Bar<'a> {
    /// It can be read, and every holder that answers is complete.
    Repaired,
    /// It is on a write quorum.
    Durable,
    /// It is both, and survives as many losses as this vault, which it is to replace.
    AsSafeAs(&'a Vault),
}

impl Bar<'_> {
    async fn is_met_by(self, check: &SpotCheck) -> bool {
        match self {
            _ if check.is_healthy() => true,
            Self::Repaired => check.is_readable() && !check.is_repairing,
            Self::Durable => check.is_durable,
            Self::AsSafeAs(_) if !check.is_durable || check.is_repairing => false,
            Self::AsSafeAs(primary) => Box::pin(primary.status())
                .await
                .is_ok_and(|status| status.losses_tolerated <= check.losses_tolerated),
        }
    }
}

/// The error of a switch that stops because its twin failed `check`.
pub(super) fn unfit(check: &SpotCheck) -> Error {
    Error::invalid(format!(
        "the new copy is not whole ({}), so the vault stays on its present one; try again when those nodes are back or repaired",
        check.problem()
    ))
}

impl Vault {
    /// The health of the standby, by asking and auditing its holders now. `None` if there is none.
    pub async fn check_standby(&self) -> Option<SpotCheck> {
        let twin = self.twin().filter(|_| self.view().access.standby().1)?;
        let check = twin.spot_check(QUICK, None).await;
        if check.is_healthy() {
            return Some(check);
        }
        // A holder may have restarted, or be one commit behind the keeper.
        let news = self.session().changes();
        self.client().link().refresh(&[twin.id()]).await;
        let may_pass = check.is_repairing || news.has_changed().unwrap_or(false);
        Some(match may_pass && check.state != Condition::Lost {
            true => twin.spot_check(QUICK, None).await,
            false => check,
        })
    }

    /// Checks this copy until it meets `bar`. The error is the last check, once waiting is no use.
    pub(super) async fn await_repair(
        &self,
        bar: Bar<'_>,
        time: Duration,
        earlier: Option<&SpotCheck>,
    ) -> std::result::Result<SpotCheck, SpotCheck> {
        let timers = self.session().timers();
        let replacement = timers.offline + timers.replace + 2 * BRIEFLY;
        let (mut times, mut lacking) = (None, 0);
        loop {
            let check = self.spot_check(time, earlier).await;
            if bar.is_met_by(&check).await {
                return Ok(check);
            }
            let (start, progressed) = times.get_or_insert((Instant::now(), Instant::now()));
            if std::mem::replace(&mut lacking, check.lacking) > check.lacking {
                *progressed = Instant::now();
            }
            let patience = match check.state {
                Condition::Lost => BRIEFLY / 5,
                Condition::Unreachable => BRIEFLY,
                _ if replacement <= LONGEST_WAIT => replacement,
                _ => 2 * BRIEFLY,
            };
            if progressed.elapsed() >= patience || start.elapsed() >= LONGEST_WAIT {
                return Err(check);
            }
            // The TTP then keeps a new twin off the nodes that are down.
            self.report_faults().await;
            sleep((start.elapsed() / 2).clamp(Duration::from_millis(50), BRIEFLY / 5)).await;
            self.client().link().refresh(&[self.id()]).await;
        }
    }

    /// Fails unless every block of this copy can be read, so that its twin is not the only good one.
    pub(crate) async fn prove_readable(&self) -> Result<()> {
        let check = self.spot_check(Duration::MAX, None).await;
        check.is_readable().then_some(()).ok_or_else(|| {
            Error::invalid(format!(
                "the vault's second copy was left as it is, because the vault itself is not whole ({}); see `shardkeep vault status`",
                check.problem()
            ))
        })
    }

    /// Sends the damaged `twin` to the trash, and returns an empty one to copy this vault into.
    pub(super) async fn replace_twin(&self, twin: &Vault) -> Result<Vault> {
        self.prove_readable().await?;
        self.discard(twin).await?;
        match twin.code() == self.code() {
            true => self.twin_or_new().await,
            false => self.create_twin(twin.code(), twin.placement().policy).await,
        }
    }

    /// Discards `twin`, unless a switch makes it the vault. Of the two, at least one sees the other.
    pub(super) async fn discard(&self, twin: &Vault) -> Result<()> {
        if self.read_log().await?.access.successor().is_none() {
            twin.close(Ending::Discarded).await?;
        }
        match self.read_log().await?.access.successor() {
            // Following the switch takes the twin out of the trash.
            Some(_) => self.current().await.and(Err(Error::Sealed)),
            None => Ok(()),
        }
    }
}
