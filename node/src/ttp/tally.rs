//! Counts the vaults by their health, for the operator, from what their holders say now.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use shardkeep_protocol::{
    id::VaultId,
    net::diagnosis::{Ailment, Examination},
    placement::Placement,
    wire::{
        Denial, VaultTally,
        added::health::{Finding, HealthReply},
    },
};

use super::{Ttp, survey::AT_ONCE};
use crate::node::Node;

/// Well within a call's deadline. The vaults that are not reached by then are a random few.
const BUDGET: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Count {
    tally: VaultTally,
    ailments: BTreeMap<Ailment, Vec<VaultId>>,
    repairable: u64,
}

/// How one vault is.
struct Verdict {
    placement: Arc<Placement>,
    is_whole: bool,
    tolerance: Option<usize>,
    lacking: u64,
    ailments: Vec<Ailment>,
}

pub async fn tally(node: &Node) -> VaultTally {
    count(node).await.tally
}

impl Ttp {
    /// The tally, with the causes behind it.
    pub async fn examine_vaults(&self, node: &Node) -> Result<HealthReply, Denial> {
        self.leads().ok_or_else(|| self.council.not_leader())?;
        let count = count(node).await;
        let finding = |(ailment, mut vaults): (Ailment, Vec<_>)| {
            vaults.sort();
            Finding::new(ailment.explain("NAME"), &vaults)
        };
        Ok(HealthReply::Vaults {
            tally: count.tally,
            findings: count.ailments.into_iter().map(finding).collect(),
            repairable: count.repairable,
        })
    }
}

async fn count(node: &Node) -> Count {
    let mut placements: Vec<_> = node.session.directory().placements().cloned().collect();
    placements.shuffle(&mut rand::rng());
    let mut count = Count::default();
    count.tally.unchecked = placements.len() as u64;
    let verdicts = stream::iter(placements)
        .map(|placement| examine(node, placement))
        .buffer_unordered(AT_ONCE)
        .take_until(tokio::time::sleep(BUDGET));
    let mut verdicts = pin!(verdicts);
    while let Some(verdict) = verdicts.next().await {
        count.add(verdict);
    }
    count
}

async fn examine(node: &Node, placement: Arc<Placement>) -> Verdict {
    let is_listed = |holder| {
        let directory = node.session.directory();
        directory.ready_list().is_none_or(|l| l.is_live(&holder))
    };
    let examination = Examination::of(&node.session, &placement, is_listed).await;
    let mut ailments = examination.ailments().await;
    // A swarm that never had more machines was meant to double up.
    let machines = (node.ttp.as_ref()).map_or(0, |ttp| ttp.state.read().machines.len());
    if placement
        .groups
        .iter()
        .all(|g| g.holders().len() >= machines)
    {
        ailments.retain(|ailment| !matches!(ailment, Ailment::Doubled { .. }));
    }
    Verdict {
        is_whole: examination.is_whole(),
        tolerance: examination.tolerance(),
        lacking: examination.lacking(),
        ailments,
        placement: placement.clone(),
    }
}

impl Count {
    fn add(&mut self, verdict: Verdict) {
        let tally = &mut self.tally;
        tally.unchecked -= 1;
        *match verdict.tolerance {
            _ if verdict.is_whole => &mut tally.healthy,
            Some(1..) => &mut tally.degraded,
            Some(0) => &mut tally.at_risk,
            None => &mut tally.unavailable,
        } += 1;
        tally.repair_pending = tally.repair_pending.saturating_add(verdict.lacking);
        if !verdict
            .ailments
            .iter()
            .any(|ailment| ailment.stops_repair())
        {
            self.repairable = self.repairable.saturating_add(verdict.lacking);
        }
        for ailment in verdict.ailments {
            let vaults = self.ailments.entry(ailment).or_default();
            vaults.push(verdict.placement.id());
        }
    }
}
