//! The TTP's regular look at the swarm: it publishes the ready list and replaces lost holders.

use std::{collections::HashMap, sync::Arc, time::Instant};

use anyhow::Result;
use parking_lot::Mutex;
use shardkeep_protocol::{
    assign::{self, Candidate, Condition},
    directory::News,
    id::NodeId,
    network::Timers,
    placement::{Descriptor, Placement},
    time::Timestamp,
};

use super::{Ttp, state::Command};
use crate::{node::Node, worker::Worker};

pub async fn watch(node: Arc<Node>) {
    let Some(ttp) = &node.ttp else { return };
    let (tick, last) = (
        || node.session.timers().offline / 8,
        Mutex::new(Instant::now()),
    );
    let step = || async {
        // A long gap means that the TTP itself was not running.
        let passed = std::mem::replace(&mut *last.lock(), Instant::now())
            .elapsed()
            .min(2 * tick());
        ttp.take_stock(&node, passed);
        ttp.mend(&node).await?;
        Ok(Some(tick()))
    };
    Worker {
        name: "watch",
        wake: &ttp.wake,
        patience: tick(),
    }
    .run(step)
    .await;
}

impl Ttp {
    pub(super) fn take_stock(&self, node: &Node, passed: std::time::Duration) {
        let state = self.state.read();
        let admitted: Vec<_> = state
            .machines
            .iter()
            .filter(|(_, refusal)| refusal.is_none())
            .map(|(id, _)| *id)
            .collect();
        let mut presence = self.presence.lock();
        presence.banned = state.bans.unready(Timestamp::now());
        presence.tick(
            passed,
            &node.session.timers(),
            &admitted,
            node.holder.get().map(|holder| holder.id),
        );
        if let Some(list) = presence.next_list() {
            node.spread(News::Ready(self.keys.signing.sign(list)));
        }
    }

    /// The nodes that can take another slot.
    pub(super) fn candidates(&self) -> Vec<Candidate> {
        let (state, mut load) = (self.state.read(), HashMap::<NodeId, u64>::new());
        for slot in state
            .vaults
            .values()
            .flat_map(|p| &p.groups)
            .flat_map(|group| &group.slots)
        {
            *load.entry(slot.holder.node).or_default() += 1;
        }
        let presence = self.presence.lock();
        let ready = presence
            .live()
            .filter(|(node, heard)| heard.listing.ready && state.machines.get(node) == Some(&None));
        ready
            .filter(|(node, _)| !state.estate.draining.contains_key(node))
            .map(|(node, heard)| Candidate {
                node,
                store: heard.storage.store,
                free: heard.storage.free,
                load: load.get(&node).copied().unwrap_or(0),
            })
            .collect()
    }

    /// The candidates for a new vault. A twin takes its primary's nodes last, to outlive them.
    pub(super) fn candidates_for(&self, vault: &Descriptor) -> Vec<Candidate> {
        let primary = vault
            .twin_of
            .and_then(|id| self.state.read().vaults.get(&id).cloned());
        let (taken, mut candidates) = (primary.map(|p| p.holders()), self.candidates());
        for candidate in &mut candidates {
            if taken.iter().any(|nodes| nodes.contains(&candidate.node)) {
                candidate.load += u64::from(u32::MAX);
            }
        }
        candidates
    }

    /// What is known of the holders of `placement` now.
    fn conditions(
        &self,
        placement: &Placement,
        timers: &Timers,
    ) -> impl Fn(NodeId) -> Condition + use<> {
        let (state, presence) = (self.state.read(), self.presence.lock());
        let (vault, now) = (placement.id(), Timestamp::now());
        let of = |node| match (
            presence.condition(node, timers),
            state.bans.of(node, vault, now),
        ) {
            // While no spare is ready, a new disk is a fresh start.
            (Condition::Live(store), Some(ban)) if store == ban.store => (node, Condition::Lost),
            (condition, _) => (node, condition),
        };
        let known: HashMap<_, _> = placement.holders().into_iter().map(of).collect();
        move |node| known.get(&node).copied().unwrap_or(Condition::Away)
    }

    async fn mend(&self, node: &Node) -> Result<()> {
        let (timers, mut candidates) = (node.session.timers(), self.candidates());
        let placements: Vec<_> = self.state.read().vaults.values().cloned().collect();
        for placement in placements {
            let conditions = self.conditions(&placement, &timers);
            if !assign::is_ailing(&placement, &conditions) {
                continue;
            }
            let spares = self.spares(&placement, &candidates);
            let next = assign::mend(&placement, &spares, &self.state.read().roster, conditions);
            if let Some(next) = next {
                tracing::info!(vault = ?next.id(), epoch = next.epoch, "placing anew");
                assign::recount(&mut candidates, &placement.groups, &next.groups);
                self.decide(node, Command::Place(next.into())).await?;
            }
        }
        Ok(())
    }
}
