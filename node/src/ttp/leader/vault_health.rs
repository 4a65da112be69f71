//! Counts the vaults by their health, for the operator, from what their holders say now.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use shardkeep_protocol::{
    id::VaultId,
    net::diagnosis::{Examination, Problem},
    placement::Placement,
    wire::{
        VaultCounts,
        added::health::{Finding, HealthReply},
    },
};

use super::{Leader, survey::AT_ONCE};

/// Well within a call's deadline. The vaults that are not reached by then are a random few.
const BUDGET: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Count {
    tally: VaultCounts,
    problems: BTreeMap<Problem, Vec<VaultId>>,
    repairable: u64,
}

/// How one vault is.
struct VaultHealth {
    placement: Arc<Placement>,
    is_whole: bool,
    tolerance: Option<usize>,
    lacking: u64,
    problems: Vec<Problem>,
}

impl Leader {
    pub async fn vault_counts(&self) -> VaultCounts {
        self.count().await.tally
    }

    /// The counts, with the causes behind it.
    pub async fn examine_vaults(&self) -> HealthReply {
        let count = self.count().await;
        let finding = |(problem, mut vaults): (Problem, Vec<_>)| {
            vaults.sort();
            Finding::new(problem.explain("NAME"), &vaults)
        };
        HealthReply::Vaults {
            tally: count.tally,
            findings: count.problems.into_iter().map(finding).collect(),
            repairable: count.repairable,
        }
    }

    async fn count(&self) -> Count {
        let mut placements: Vec<_> = self.session.directory().placements().cloned().collect();
        placements.shuffle(&mut rand::rng());
        let mut count = Count::default();
        count.tally.unchecked = placements.len() as u64;
        let examined = stream::iter(placements)
            .map(|placement| self.examine(placement))
            .buffer_unordered(AT_ONCE)
            .take_until(tokio::time::sleep(BUDGET));
        let mut examined = pin!(examined);
        while let Some(health) = examined.next().await {
            count.add(health);
        }
        count
    }

    async fn examine(&self, placement: Arc<Placement>) -> VaultHealth {
        let is_listed = |holder| {
            let directory = self.session.directory();
            directory.ready_list().is_none_or(|l| l.is_live(&holder))
        };
        let examination = Examination::of(&self.session, &placement, is_listed).await;
        let mut problems = examination.problems().await;
        // A swarm that never had more machines was meant to double up.
        let machines = self.replica.state().machines.len();
        if placement
            .groups
            .iter()
            .all(|g| g.holders().len() >= machines)
        {
            problems.retain(|problem| !matches!(problem, Problem::Doubled { .. }));
        }
        VaultHealth {
            is_whole: examination.is_whole(),
            tolerance: examination.tolerance(),
            lacking: examination.lacking(),
            problems,
            placement: placement.clone(),
        }
    }
}

impl Count {
    fn add(&mut self, health: VaultHealth) {
        let tally = &mut self.tally;
        tally.unchecked -= 1;
        *match health.tolerance {
            _ if health.is_whole => &mut tally.healthy,
            Some(1..) => &mut tally.degraded,
            Some(0) => &mut tally.at_risk,
            None => &mut tally.unavailable,
        } += 1;
        tally.repair_pending = tally.repair_pending.saturating_add(health.lacking);
        if !health.problems.iter().any(|problem| problem.stops_repair()) {
            self.repairable = self.repairable.saturating_add(health.lacking);
        }
        for problem in health.problems {
            let vaults = self.problems.entry(problem).or_default();
            vaults.push(health.placement.id());
        }
    }
}
