//! Which nodes have let this program down, so that each costs it one wait and not one a stripe.

use std::{
    collections::{BTreeSet, HashMap},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::id::NodeId;

/// The least that a shard may take before others are asked in its place.
const MIN_HEDGE_DELAY: Duration = Duration::from_millis(400);
/// Nearby, a fetch ends within this.
const LINGERING: Duration = Duration::from_millis(150);

pub struct Health {
    /// How long a suspicion lasts if nothing clears it.
    memory: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    suspects: HashMap<NodeId, Instant>,
    /// Those that were unreachable or sent wrong bytes, as opposed to slow.
    faulty: BTreeSet<NodeId>,
    /// A moving average of the time that shards take.
    latency: Duration,
    /// The fetches under way, each with its start.
    fetches: Vec<(NodeId, Instant)>,
}

/// One fetch, which counts towards its node's backlog until this is dropped.
pub(super) struct UnderWay<'a>(&'a Health, (NodeId, Instant));

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let fetches = &mut self.0.state.lock().fetches;
        if let Some(index) = fetches.iter().position(|fetch| *fetch == self.1) {
            fetches.swap_remove(index);
        }
    }
}

impl Health {
    pub fn new(memory: Duration) -> Self {
        Self {
            memory,
            state: Mutex::default(),
        }
    }

    pub fn is_suspect(&self, node: NodeId) -> bool {
        self.state
            .lock()
            .suspects
            .get(&node)
            .is_some_and(|since| since.elapsed() < self.memory)
    }

    /// Uses `node` only as a last resort from now on.
    pub fn suspect(&self, node: NodeId) {
        self.state.lock().suspects.insert(node, Instant::now());
    }

    /// Suspects `node`, and marks it as worth reporting to the TTP.
    pub fn blame(&self, node: NodeId) {
        self.suspect(node);
        self.state.lock().faulty.insert(node);
    }

    pub fn take_faulty(&self) -> BTreeSet<NodeId> {
        std::mem::take(&mut self.state.lock().faulty)
    }

    /// It grows with the time that shards take, so that a slow link is not taken for slow nodes.
    pub fn hedge_delay(&self) -> Duration {
        MIN_HEDGE_DELAY.max(4 * self.state.lock().latency)
    }

    pub(super) fn begin(&self, node: NodeId) -> UnderWay<'_> {
        let fetch = (node, Instant::now());
        self.state.lock().fetches.push(fetch);
        UnderWay(self, fetch)
    }

    /// The fetches that `node` has yet to answer, or none if it is keeping up.
    pub(super) fn backlog(&self, node: NodeId) -> usize {
        let state = self.state.lock();
        let own = || state.fetches.iter().filter(|(from, _)| *from == node);
        match own().any(|(_, start)| start.elapsed() > LINGERING) {
            true => own().count(),
            false => 0,
        }
    }

    pub fn delivered(&self, node: NodeId, took: Duration) {
        let prompt = took < self.hedge_delay();
        let mut state = self.state.lock();
        state.latency = (state.latency * 7 + took) / 8;
        if prompt {
            state.suspects.remove(&node);
        }
    }
}
