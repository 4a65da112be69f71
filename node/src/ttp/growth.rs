//! Giving vaults more groups, and counting what they take against their owners' quotas.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use shardkeep_protocol::{
    assign::Candidate,
    grow::{self, NoGroup, STRIPE_ROOM},
    id::{NodeId, UserId},
    placement::{Descriptor, FOUNDING, Group, Placement},
    policy::Policy,
    quota::Usage,
    wire::{Denial, VaultOp, VaultReply},
};
use tokio::sync::Notify;

use super::{
    Ttp,
    estate::Change,
    state::Command,
    survey::{Survey, ask_holders},
};
use crate::{node::Node, worker::Worker};

/// A vault crowds a node once it takes more than one byte for this many that are free.
const CROWDED: u64 = 7;

/// Counts every vault, as often as nodes attest.
pub async fn keep_counting(node: Arc<Node>) {
    let Some(ttp) = &node.ttp else { return };
    let timers = || node.session.timers();
    // After a start, the nodes must first have been heard from.
    tokio::time::sleep(timers().offline).await;
    let worker = Worker {
        name: "count",
        wake: &Notify::new(),
        patience: timers().offline,
    };
    let step = || async {
        ttp.count(&node).await?;
        Ok(Some(timers().reattest))
    };
    worker.run(step).await;
}

impl Ttp {
    /// A standby keeps off its primary's nodes, at a loss of value if its policy allows that.
    pub(super) fn first_group(
        &self,
        vault: &Descriptor,
        policy: Option<&Policy>,
    ) -> Result<Group, NoGroup> {
        let (candidates, state) = (self.candidates_for(vault), self.state.read());
        let among = |candidates: &[Candidate]| {
            grow::group_for(vault.code, policy, candidates, &state.roster, FOUNDING)
        };
        let primary = vault.twin_of.and_then(|id| state.vaults.get(&id));
        if let Some(primary) = primary.filter(|p| policy.is_some() && p.code() == vault.code) {
            let (taken, mut others) = (primary.holders(), candidates.clone());
            others.retain(|candidate| !taken.contains(&candidate.node));
            return among(&others).or_else(|_| among(&candidates));
        }
        among(&candidates)
    }

    async fn count(&self, node: &Node) -> Result<()> {
        let users: Vec<_> = self.state.read().estate.quotas.keys().copied().collect();
        let mut usages: BTreeMap<UserId, Usage> =
            users.into_iter().map(|user| (user, Usage::new())).collect();
        let surveys = Survey::of_all(node, self.placements()).await;
        for survey in &surveys {
            if let Some(usage) = usages.get_mut(&survey.placement.vault.owner) {
                usage.insert(survey.placement.id(), survey.bytes());
            }
        }
        for (user, counted) in usages {
            self.decide(node, Command::Estate(Change::Count { user, counted }))
                .await?;
        }
        for survey in &surveys {
            if !self.unblock(node, survey).await? {
                self.spread_out(node, survey).await?;
            }
        }
        Ok(())
    }

    /// Adds a group on other nodes if the vault crowds a node in each group that it has.
    async fn spread_out(&self, node: &Node, survey: &Survey) -> Result<(), Denial> {
        let placement = &survey.placement;
        let is_crowded = |holder: NodeId| {
            let free = self.presence.lock().heard(holder).map(|h| h.storage.free);
            let both = survey.status(holder).zip(free);
            both.is_some_and(|(status, free)| status.bytes > free / CROWDED)
        };
        let mut groups = placement.groups.iter();
        if !groups.all(|group| group.holders().into_iter().any(is_crowded)) {
            return Ok(());
        }
        let mut candidates = self.spares(placement, &self.candidates());
        candidates.retain(|candidate| !is_crowded(candidate.node));
        let grown = grow::grown(placement, &candidates, &self.state.read().roster);
        match grown {
            Ok(next) => self.add_group(node, next).await,
            Err(_) => Ok(()),
        }
    }

    /// Adds a group for a writer, if the holders confirm that none has room for a stripe.
    pub(super) async fn grow(&self, node: &Node, placement: &Placement) -> Result<(), Denial> {
        let mut free = BTreeMap::new();
        for (holder, answer) in ask_holders(node, placement, VaultOp::Room).await {
            if let VaultReply::Room(room) = answer.reply {
                free.insert(holder, room.free);
            }
        }
        let room_of = |holder| free.get(&holder).copied().unwrap_or(u64::MAX);
        let mut groups = placement.groups.iter();
        if groups.any(|group| grow::room(group, room_of) >= STRIPE_ROOM) {
            return Ok(());
        }
        let mut candidates = self.spares(placement, &self.candidates());
        for candidate in &mut candidates {
            candidate.free = candidate.free.min(room_of(candidate.node));
        }
        let grown = grow::grown(placement, &candidates, &self.state.read().roster);
        let next = grown.map_err(|why| Denial::Rejected(why.to_string()))?;
        self.add_group(node, next).await
    }

    async fn add_group(&self, node: &Node, next: Placement) -> Result<(), Denial> {
        tracing::info!(vault = ?next.id(), groups = next.groups.len(), "adding a group");
        self.decide(node, Command::Place(next.into())).await
    }
}
