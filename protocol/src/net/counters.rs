//! What an endpoint has counted, for metrics and benchmarks.

use std::sync::Arc;

use parking_lot::Mutex;

/// All but `connections` only grow.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Open now.
    pub connections: u64,
    /// Connections and streams that a limit turned away.
    pub refused: u64,
    /// Requests that a limit held back.
    pub throttled: u64,
    /// Calls that it has made.
    pub calls: u64,
    /// The replies to those, without framing.
    pub reply_bytes: u64,
    /// Circuits that this node has carried as a relay.
    pub relayed: u64,
    /// Messages only, without gossipsub's framing and control. Every copy counts.
    pub gossip_bytes_in: u64,
    /// The same, reckoned from the number of peers that each message is queued for.
    pub gossip_bytes_out: u64,
}

#[derive(Clone, Default)]
pub(super) struct SharedCounters(Arc<Mutex<Counters>>);

impl SharedCounters {
    pub(super) fn count(&self, change: impl FnOnce(&mut Counters)) {
        change(&mut self.0.lock());
    }

    pub(super) fn read(&self) -> Counters {
        *self.0.lock()
    }
}
