//! The two waits of an upgrade: until the swarm can spare a machine, and until that is back.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use shardkeep::operator::{overview::Overview, ttps::TtpReport};
use shardkeep_protocol::{id::NodeId, text, wire::added::appliance::ApplianceStatus};
use tokio::time::{Instant, sleep};

use super::{NoAppliance, Rollout, Target};
use crate::cli::output;

/// Each look at the vaults has the TTP ask all their holders.
const POLL: Duration = Duration::from_secs(2);

impl Rollout<'_> {
    /// A node that has just restarted is listed for a while under its last run's key.
    pub(super) async fn await_status(&self, target: &Target) -> Result<ApplianceStatus> {
        let end = Instant::now() + self.operator.session().timers().offline;
        loop {
            match async { self.reach(target).await?.status().await }.await {
                Err(error) if !error.is::<NoAppliance>() && Instant::now() < end => {}
                outcome => return outcome,
            }
            sleep(POLL).await;
            self.operator.overview().await?;
        }
    }

    /// Waits until the swarm can spare `next`, or with none until all is as before.
    pub(super) async fn await_whole(&self, next: Option<&Target>) -> Result<()> {
        let (end, mut told) = (self.deadline(), None);
        loop {
            let overview = self.operator.overview().await?;
            let Some(why) = self.obstacle(&overview, next.map(|target| target.id)) else {
                return Ok(());
            };
            if Instant::now() > end {
                let stop = next.map_or("after the last node".into(), |t| {
                    format!("before {}", t.id.short())
                });
                bail!(
                    "stopped {stop}, because {why}; see `shardkeep status`, and then run this again"
                );
            } else if told.replace(why.clone()).as_ref() != Some(&why) {
                output::note(format!("waiting: {why}"));
            }
            sleep(POLL).await;
        }
    }

    fn obstacle(&self, overview: &Overview, next: Option<NodeId>) -> Option<String> {
        if let Some(why) = &overview.ttp_error {
            return Some(text::line(why));
        }
        let is_live = |id| {
            overview
                .nodes
                .iter()
                .any(|row| row.id == id && row.is_live())
        };
        let is_up = |ttp: &TtpReport| ttp.role.is_some_and(|role| role.is_serving());
        // A refused machine's advert does not name it, so its TTP could be any that has no node.
        let may_be_next = |ttp: &TtpReport| {
            next.is_some_and(|id| ttp.node == Some(id) || ttp.node.is_none() && !is_live(id))
        };
        let is_ttp = overview
            .ttps
            .iter()
            .any(|ttp| is_up(ttp) && may_be_next(ttp));
        if let Some(ttp) = overview.ttps.iter().find(|ttp| is_ttp && !is_up(ttp)) {
            return Some(format!("the TTP {} is {}", ttp.key.short(), ttp.state()));
        }
        if next.is_some_and(|id| !is_live(id)) {
            // It serves nothing, and may be the very reason that vaults lack shards.
            return None;
        }
        let Some(vaults) = overview.vaults else {
            return Some("the TTP has not said how the vaults are".into());
        };
        let degraded = if self.command.allow_degraded {
            0
        } else {
            vaults.degraded
        };
        let lacking = degraded + vaults.at_risk + vaults.unavailable + vaults.unchecked;
        let verb = if lacking == 1 { "is" } else { "are" };
        (lacking > 0).then(|| {
            format!(
                "{} {verb} not known to be whole",
                output::counted(lacking, "vault")
            )
        })
    }

    /// Waits until the machine has either kept the image or gone back.
    pub(super) async fn await_verdict(&self, target: &Target) -> Result<()> {
        let (end, id) = (self.deadline(), target.id.short());
        loop {
            sleep(POLL).await;
            // This also fetches the advert of its new run.
            let overview = self.operator.overview().await?;
            let row = overview.nodes.iter().find(|row| row.id == target.id);
            let status = async { self.reach(target).await?.status().await };
            let last = match status.await {
                Ok(status) if status.has_next_image => "it has not restarted".into(),
                Ok(status) if status.on_trial => {
                    format!("it is on trial, and {}: {}", status.state, status.advice)
                }
                Ok(status) if !self.runs_image(&status) => bail!(
                    "{id} is on its old image again, and no further node was touched: {}",
                    text::line(
                        status
                            .upgrade_failure
                            .as_deref()
                            .unwrap_or("it lost power before it tried the new one")
                    )
                ),
                Ok(_) if row.is_some_and(|row| row.is_live()) => return Ok(()),
                Ok(status) => format!(
                    "it has kept the image, and is {}: {}",
                    status.state, status.advice
                ),
                Err(error) => row
                    .and_then(|row| row.reason.clone())
                    .unwrap_or_else(|| format!("{error:#}")),
            };
            ensure!(
                Instant::now() < end,
                "{id} has not come back ({}), and no further node was touched; see its console. A restart during its trial brings back the old image",
                text::line(&last)
            );
        }
    }

    fn deadline(&self) -> Instant {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        Instant::now() + self.command.timeout.min(YEAR)
    }
}
