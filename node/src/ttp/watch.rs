//! The TTP's regular look at the swarm: it counts silence, and publishes the ready list.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;
use shardkeep_protocol::{
    assign::Candidate, directory::News, placement::Descriptor, time::Timestamp,
};

use super::{Ttp, mend, swarm};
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
        ttp.mend.notify_one();
        Ok(Some(tick()))
    };
    let worker = Worker {
        name: "watch",
        wake: &ttp.wake,
        patience: tick(),
    };
    // Side by side, since waiting for holders' answers must not hold up the ready list.
    tokio::join!(worker.run(step), mend::keep_mending(node.clone()));
}

impl Ttp {
    pub(super) fn take_stock(&self, node: &Node, passed: std::time::Duration) {
        let state = self.state.read();
        let mut presence = self.presence.lock();
        presence.banned = state.bans.unready(Timestamp::now());
        let (timers, own) = (node.session.timers(), node.holder.get().map(|h| h.id));
        swarm::pass_time(&state, &mut presence, passed, &timers, own);
        if let Some(list) = presence.next_list() {
            node.spread(News::Ready(self.keys.signing.sign(list)));
        }
    }

    /// The nodes that can take another slot.
    pub(super) fn candidates(&self) -> Vec<Candidate> {
        swarm::candidates(&self.state.read(), &self.presence.lock())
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
}
