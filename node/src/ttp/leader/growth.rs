//! Giving vaults more groups, and counting what they take against their owners' quotas.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use shardkeep_protocol::{
    grow::{self, STRIPE_ROOM},
    id::{NodeId, UserId},
    placement::Placement,
    quota::Usage,
    wire::{Denial, VaultOp, VaultReply},
};
use tokio::sync::Notify;

use super::{
    Leader,
    survey::{Survey, ask_holders},
};
use crate::{
    ttp::state::{Command, SettingChange},
    worker::Worker,
};

/// A vault crowds a node once it takes more than one byte for this many that are free.
const CROWDED: u64 = 7;

impl Leader {
    /// Counts every vault, as often as nodes attest.
    pub(super) async fn keep_counting(self: Arc<Self>) {
        let timers = || self.session.timers();
        // After a start, the nodes must first have been heard from.
        tokio::time::sleep(timers().offline).await;
        let worker = Worker {
            name: "count",
            wake: &Notify::new(),
            max_backoff: timers().offline,
        };
        let step = || async {
            self.count_usage().await?;
            Ok(Some(timers().reattest))
        };
        worker.run(step).await;
    }

    async fn count_usage(&self) -> Result<()> {
        let users: Vec<_> = self
            .replica
            .state()
            .settings
            .quotas
            .keys()
            .copied()
            .collect();
        let mut usages: BTreeMap<UserId, Usage> =
            users.into_iter().map(|user| (user, Usage::new())).collect();
        let surveys = Survey::of_all(&self.session, self.placements()).await;
        for survey in &surveys {
            if let Some(usage) = usages.get_mut(&survey.placement.vault.owner) {
                usage.insert(survey.placement.id(), survey.bytes());
            }
        }
        for (user, counted) in usages {
            self.replica
                .decide(Command::Setting(SettingChange::Count { user, counted }))
                .await?;
        }
        for survey in &surveys {
            if !self.unblock(survey).await? {
                self.spread_out(survey).await?;
            }
        }
        Ok(())
    }

    /// Adds a group on other nodes if the vault crowds a node in each group that it has.
    async fn spread_out(&self, survey: &Survey) -> Result<(), Denial> {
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
        let grown = grow::grown(placement, &candidates, &self.replica.state().roster);
        match grown {
            Ok(next) => self.add_group(next).await,
            Err(_) => Ok(()),
        }
    }

    /// Adds a group for a writer, if the holders confirm that none has room for a stripe.
    pub async fn grow(&self, placement: &Placement) -> Result<(), Denial> {
        let mut free = BTreeMap::new();
        for (holder, answer) in ask_holders(&self.session, placement, VaultOp::Room).await {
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
        let grown = grow::grown(placement, &candidates, &self.replica.state().roster);
        let next = grown.map_err(|why| Denial::Rejected(why.to_string()))?;
        self.add_group(next).await
    }

    async fn add_group(&self, next: Placement) -> Result<(), Denial> {
        tracing::info!(vault = ?next.id(), groups = next.groups.len(), "adding a group");
        self.replica.decide(Command::Place(next.into())).await
    }
}
