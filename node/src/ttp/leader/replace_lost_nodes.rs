//! Replacing lost nodes. A node that has been silent, evicted or banned for the grace period loses its
//! slots to spares, which then rebuild the shards themselves. The rules are in [`heal`]; this asks the
//! holders how complete they are, and has the new placement decided.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use parking_lot::Mutex;
use shardkeep_protocol::{
    assign::{self, Candidate},
    heal::{self, Healing, Progress},
    id::{NodeId, VaultId},
    placement::{Placement, Tenure},
    time::Timestamp,
    wire::Denial,
};

use super::{
    Leader,
    presence::GRACE_STRETCH,
    survey::{AT_ONCE, Survey},
    swarm::Swarm,
};
use crate::{ttp::state::Command, worker::Worker};

/// For each holder of a vault that waits for a replacement: the fewest stripes that it has lacked,
/// and since when.
#[derive(Default)]
pub(super) struct Stalls(HashMap<(VaultId, NodeId), (u64, Duration)>);

impl Stalls {
    /// A stripe that is beyond repair keeps every holder incomplete, and must not cost the vault
    /// the rest as well. So a holder that gets no further counts after one grace period if it has
    /// most of its stripes, and after many if it has not. Those it replaces keep their shards.
    fn progress(
        &mut self,
        survey: &Survey,
        tenure: &Tenure,
        now: Duration,
        grace: Duration,
    ) -> Progress {
        let key = (survey.placement.id(), tenure.node);
        let Some(status) = survey.caught_up(tenure) else {
            return Progress::Unknown;
        };
        if status.lacking == 0 {
            self.0.remove(&key);
            return Progress::Complete;
        }
        let (fewest, since) = self.0.entry(key).or_insert((status.lacking, now));
        if status.lacking < *fewest {
            (*fewest, *since) = (status.lacking, now);
        }
        let has_most = status.lacking <= status.stripes / 2;
        match now.saturating_sub(*since) >= grace * if has_most { 1 } else { GRACE_STRETCH } {
            true => Progress::Complete,
            false => Progress::Rebuilding,
        }
    }

    pub(super) fn keep_only(&mut self, waiting: &[Arc<Placement>]) {
        let waiting: HashMap<_, _> = waiting.iter().map(|p| (p.id(), p)).collect();
        self.0.retain(|(vault, node), _| {
            (waiting.get(vault))
                .is_some_and(|placement| placement.tenures_of(*node).next().is_some())
        });
    }
}

impl Swarm<'_> {
    /// The vaults that may need a new placement, depending on what their holders say.
    pub(super) fn degraded(&self, candidates: &[Candidate]) -> Vec<Arc<Placement>> {
        let is_degraded = |placement: &&Arc<Placement>| {
            let condition = self.conditions(placement);
            heal::needs_a_look(placement, &condition) && {
                let spares = self.spares(placement, candidates);
                Healing::new(placement, &spares, &self.state.roster, condition).is_worth_asking()
            }
        };
        self.state
            .vaults
            .values()
            .filter(is_degraded)
            .cloned()
            .collect()
    }

    /// The placement that follows the one surveyed. `now` is on any steady clock.
    pub(super) fn with_replacements(
        &self,
        survey: &Survey,
        candidates: &[Candidate],
        stalls: &mut Stalls,
        now: Duration,
    ) -> Option<Placement> {
        let placement = &*survey.placement;
        let tenures = placement.groups.iter().flat_map(|group| &group.slots);
        let progress: HashMap<_, _> = tenures
            .map(|slot| {
                (
                    slot.holder,
                    stalls.progress(survey, &slot.holder, now, self.timers.replace),
                )
            })
            .collect();
        let spares = self.spares(placement, candidates);
        Healing::new(
            placement,
            &spares,
            &self.state.roster,
            self.conditions(placement),
        )
        .next(|tenure| progress.get(tenure).copied().unwrap_or(Progress::Unknown))
    }

    pub(super) fn salvaged(&self, placement: &Placement) -> Option<Placement> {
        let spares = self.spares(placement, &self.candidates());
        Healing::new(
            placement,
            &spares,
            &self.state.roster,
            self.conditions(placement),
        )
        .salvage()
    }
}

impl Leader {
    pub(super) async fn keep_replacing_lost_nodes(self: Arc<Self>) {
        let (stalls, start) = (Mutex::default(), Instant::now());
        let rest = || self.session.timers().offline / 8;
        let worker = Worker {
            name: "mend",
            wake: &self.replacement_due,
            max_backoff: rest(),
        };
        let step = || async {
            self.replace_lost_nodes(&stalls, start).await?;
            Ok(Some(rest()))
        };
        worker.run(step).await;
    }

    fn with_swarm<T>(&self, look: impl FnOnce(&Swarm) -> T) -> T {
        let timers = self.session.timers();
        let (state, presence) = (self.replica.state(), self.presence.lock());
        look(&Swarm {
            state: &state,
            presence: &presence,
            timers,
            now: Timestamp::now(),
        })
    }

    async fn replace_lost_nodes(&self, stalls: &Mutex<Stalls>, start: Instant) -> Result<()> {
        let degraded = self.with_swarm(|swarm| swarm.degraded(&swarm.candidates()));
        stalls.lock().keep_only(&degraded);
        // A few at a time, so that each decision rests on answers from a moment ago.
        for some in degraded.chunks(AT_ONCE) {
            let surveys = Survey::of_all(&self.session, some.to_vec()).await;
            let mut candidates = self.candidates();
            for survey in surveys {
                let with_replacements = |swarm: &Swarm| {
                    swarm.with_replacements(
                        &survey,
                        &candidates,
                        &mut stalls.lock(),
                        start.elapsed(),
                    )
                };
                let Some(next) = self.with_swarm(with_replacements) else {
                    continue;
                };
                tracing::info!(vault = ?next.id(), epoch = next.epoch, "placing anew");
                assign::recount(&mut candidates, &survey.placement.groups, &next.groups);
                match self.replica.decide(Command::Place(next.into())).await {
                    // Something else has just placed or erased the vault.
                    Err(Denial::Rejected(_)) => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }

    /// Replaces the absent holders of a vault that has too few left, on its owner's word.
    pub async fn salvage(&self, vault: VaultId) -> Result<(), Denial> {
        let salvaged = |swarm: &Swarm| swarm.salvaged(swarm.state.vaults.get(&vault)?);
        let Some(next) = self.with_swarm(salvaged) else {
            return Ok(());
        };
        tracing::warn!(
            ?vault,
            epoch = next.epoch,
            "placing anew, for its owner to salvage"
        );
        self.replica.decide(Command::Place(next.into())).await
    }
}
