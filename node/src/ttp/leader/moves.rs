//! Moving slots between live nodes. Draining, rebalancing and changing plans all come through
//! [`Leader::advance`], which moves one slot of a group, and only while all its holders are complete.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use shardkeep_protocol::{
    assign::Candidate,
    id::NodeId,
    moves::{Fill, MovePlanner, Step},
    placement::Placement,
    policy::Policy,
    wire::{Denial, Moves},
};
use tokio::sync::Notify;

use super::{Leader, survey::Survey};
use crate::{ttp::state::Command, worker::Worker};

/// While its owner moves a vault to another plan, and for this long, the TTP makes no moves of its own
/// toward that plan, which might undo the owner's.
const REPLANNING: Duration = Duration::from_secs(30);

/// The move that the TTP makes of its own accord, if a group needs one.
pub(super) fn upkeep_step(
    planner: &MovePlanner,
    is_draining: impl Fn(NodeId) -> bool,
    is_replanned: bool,
) -> Option<Step> {
    let mut holders = planner.group.holders().into_iter();
    match holders.find(|holder| is_draining(*holder)) {
        Some(leaving) => planner.off(leaving),
        None if is_replanned => None,
        None if planner.deviation().is_none() => planner.spread(),
        None => planner.relieve().or_else(|| planner.spread()),
    }
}

impl Leader {
    /// Empties draining nodes, and brings groups back to their policies and their full tolerance once
    /// that is possible.
    pub(super) async fn keep_moving(self: Arc<Self>) {
        let rest = || self.session.timers().offline / 4;
        let worker = Worker {
            name: "moves",
            wake: &Notify::new(),
            max_backoff: rest(),
        };
        let step = || async {
            self.upkeep().await?;
            Ok(Some(rest()))
        };
        worker.run(step).await;
    }

    fn is_draining(&self, node: NodeId) -> bool {
        self.replica.state().settings.draining.contains_key(&node)
    }

    async fn upkeep(&self) -> Result<()> {
        self.replanned
            .lock()
            .retain(|_, at| at.elapsed() < REPLANNING);
        let choose = |planner: &MovePlanner| {
            let is_replanned = self.replanned.lock().contains_key(&planner.placement.id());
            upkeep_step(planner, |holder| self.is_draining(holder), is_replanned)
        };
        let (mut candidates, roster) = (self.candidates(), self.replica.state().roster.clone());
        // Nobody is asked anything unless a move would be possible for an empty slot.
        let mut wanting = self.placements();
        wanting.retain(|placement| {
            placement.groups.iter().any(|group| {
                let planner = MovePlanner {
                    placement,
                    group,
                    size: 0,
                    candidates: &candidates,
                    roster: &roster,
                };
                choose(&planner).is_some()
            })
        });
        for survey in Survey::of_all(&self.session, wanting).await {
            if let Some(sizes) = survey.sizes(&self.session).await {
                self.advance(&survey, &sizes, &mut candidates, choose)
                    .await?;
            }
        }
        Ok(())
    }

    /// Takes the step that `choose` gives for each group whose holders are all complete. The room
    /// that the steps will take is deducted from `candidates`.
    async fn advance(
        &self,
        survey: &Survey,
        sizes: &[u64],
        candidates: &mut [Candidate],
        mut choose: impl FnMut(&MovePlanner) -> Option<Step>,
    ) -> Result<Moves, Denial> {
        let (placement, roster) = (&*survey.placement, self.replica.state().roster.clone());
        let (mut next, mut moves) = (placement.clone(), Moves::default());
        for (group, &size) in next.groups.iter_mut().zip(sizes) {
            let incomplete = survey.incomplete(group);
            let is_stuck =
                |holder: &NodeId| survey.status(*holder).is_none() || self.is_full(*holder);
            if incomplete.iter().any(is_stuck) {
                moves.stuck += 1;
                continue;
            } else if !incomplete.is_empty() {
                moves.copying += 1;
                continue;
            }
            let planner = MovePlanner {
                placement,
                group,
                size,
                candidates: &self.spares(placement, candidates),
                roster: &roster,
            };
            let Some(step) = choose(&planner) else {
                continue;
            };
            tracing::info!(vault = ?placement.id(), ?step.from, ?step.to, "moving a slot");
            for taker in candidates.iter_mut().filter(|c| c.node == step.to) {
                (taker.free, taker.load) = (taker.free.saturating_sub(size), taker.load + 1);
            }
            (*group, moves.started) = (step.group, moves.started + 1);
        }
        if moves.started > 0 {
            next.epoch += 1;
            self.replica.decide(Command::Place(next.into())).await?;
        }
        Ok(moves)
    }

    /// A holder that is full and lacks shards can never mend itself. Gives one such slot to a node
    /// with room, if the rest of its group is complete.
    pub(super) async fn unblock(&self, survey: &Survey) -> Result<bool, Denial> {
        let placement = &*survey.placement;
        let is_blocked = |holder: NodeId| {
            self.is_full(holder) && survey.status(holder).is_some_and(|s| s.lacking > 0)
        };
        if !placement.holders().into_iter().any(is_blocked) {
            return Ok(false);
        }
        let sizes = survey.sizes(&self.session).await.unwrap_or_default();
        let candidates = &self.spares(placement, &self.candidates());
        let roster = &self.replica.state().roster.clone();
        for (number, (group, size)) in placement.groups.iter().zip(sizes).enumerate() {
            let planner = MovePlanner {
                placement,
                group,
                size,
                candidates,
                roster,
            };
            if let [blocked] = survey.incomplete(group)[..]
                && is_blocked(blocked)
                && let Some(step) = planner.off(blocked)
            {
                tracing::info!(vault = ?placement.id(), ?step.from, ?step.to, "relieving a full node");
                let mut next = placement.clone();
                (next.groups[number], next.epoch) = (step.group, next.epoch + 1);
                self.replica.decide(Command::Place(next.into())).await?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// One round of moves from fuller to emptier nodes. The operator repeats it until none is left.
    pub async fn rebalance(&self) -> Result<Moves, Denial> {
        let (mut moves, mut sized) = (Moves::default(), Vec::new());
        let mut is_passing = false;
        let mut fills = BTreeMap::<NodeId, Fill>::new();
        for (id, heard) in self.presence.lock().live() {
            fills.entry(id).or_default().size = heard.storage.size;
        }
        for survey in Survey::of_all(&self.session, self.placements()).await {
            let Some(sizes) = survey.sizes(&self.session).await else {
                moves += self.unsized_moves(&survey);
                // One that has lost data may never have a complete holder, and must not hold up the rest.
                let mut slots = survey.placement.log_group().slots.iter();
                is_passing |= self.is_superseded(&survey.placement)
                    || slots.any(|slot| survey.is_complete(&slot.holder));
                continue;
            };
            for (group, size) in survey.placement.groups.iter().zip(&sizes) {
                for slot in &group.slots {
                    let total = &mut fills.entry(slot.holder.node).or_default().used;
                    *total = total.saturating_add(*size);
                }
            }
            sized.push((survey, sizes));
        }
        if is_passing && moves.copying > 0 {
            // Without that vault its holders look emptier than they are, and the next round would
            // undo this one.
            return Ok(moves);
        }
        let mut candidates = self.candidates();
        for (survey, sizes) in sized {
            let choose = |planner: &MovePlanner| {
                let step = planner.level(&fills)?;
                let from = &mut fills.entry(step.from).or_default().used;
                *from = from.saturating_sub(planner.size);
                let to = &mut fills.entry(step.to).or_default().used;
                *to = to.saturating_add(planner.size);
                Some(step)
            };
            match self.advance(&survey, &sizes, &mut candidates, choose).await {
                // Something else has just placed the vault anew.
                Err(Denial::Rejected(_)) => moves.copying += 1,
                outcome => moves += outcome?,
            }
        }
        Ok(moves)
    }

    fn is_superseded(&self, placement: &Placement) -> bool {
        let latest = self.replica.state().vaults.get(&placement.id()).cloned();
        latest.is_some_and(|latest| latest.epoch > placement.epoch)
    }

    /// What to say of a vault whose holders did not give its sizes.
    fn unsized_moves(&self, survey: &Survey) -> Moves {
        let (groups, placement) = (survey.placement.groups.len() as u64, &survey.placement);
        let holders = placement.log_group().holders();
        let is_answering = holders.into_iter().all(|n| survey.status(n).is_some());
        let mut moves = Moves::default();
        match is_answering || self.is_superseded(placement) {
            true => moves.copying = groups,
            false => moves.stuck = groups,
        }
        moves
    }

    /// A standby gets the policy too, since it may take the vault's place.
    async fn adopt(&self, placement: &Placement, policy: Policy) -> Result<(), Denial> {
        let mut standbys = self.placements();
        standbys
            .retain(|p| p.vault.twin_of == Some(placement.id()) && p.code() == placement.code());
        for copy in standbys.iter().map(|standby| &**standby).chain([placement]) {
            let mut next = copy.clone();
            (next.policy, next.epoch) = (Some(policy), next.epoch + 1);
            self.replica.decide(Command::Place(next.into())).await?;
        }
        Ok(())
    }

    /// One round of moves toward the best nodes for `policy`, which becomes the vault's if every
    /// group can keep it. The owner repeats it until none is left.
    pub async fn replan(&self, placement: Arc<Placement>, policy: Policy) -> Result<Moves, Denial> {
        self.replanned.lock().insert(placement.id(), Instant::now());
        let survey = Survey::of(&self.session, placement).await;
        let Some(sizes) = survey.sizes(&self.session).await else {
            return Ok(self.unsized_moves(&survey));
        };
        let (placement, mut candidates) = (&*survey.placement, self.candidates());
        let (spares, roster) = (
            self.spares(placement, &candidates),
            self.replica.state().roster.clone(),
        );
        let toward =
            |planner: &MovePlanner| planner.toward(&policy, |holder| self.is_draining(holder));
        for (group, &size) in placement.groups.iter().zip(&sizes) {
            let planner = MovePlanner {
                placement,
                group,
                size,
                candidates: &spares,
                roster: &roster,
            };
            toward(&planner).map_err(|why| Denial::Rejected(why.to_string()))?;
        }
        let outcome = if placement.policy == Some(policy) {
            let choose = |planner: &MovePlanner| toward(planner).ok().flatten();
            self.advance(&survey, &sizes, &mut candidates, choose).await
        } else {
            let adopted = self.adopt(placement, policy).await;
            adopted.map(|()| self.unsized_moves(&survey))
        };
        match outcome {
            Err(Denial::Rejected(_)) => Ok(self.unsized_moves(&survey)),
            outcome => outcome,
        }
    }
}
