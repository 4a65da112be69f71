//! What the holders said a moment ago, which spares a small write two of its rounds of requests.
//!
//! Neither round is a promise, since anything can happen between it and the commit. They are there
//! for a long upload, so they may stand for as long as that gap can last anyway.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_protocol::stripe::StripeRef;

use super::Holders;

/// How long an answer of a quorum may stand in for asking again.
pub(crate) const FRESH_FOR: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct RecentReceipts {
    /// Stripes that reached a write quorum, each with its epoch.
    stored: Mutex<Vec<(Instant, u64, StripeRef)>>,
}

impl RecentReceipts {
    fn add(&self, epoch: u64, stripe: StripeRef) {
        let mut stored = self.stored.lock();
        stored.retain(|(at, ..)| at.elapsed() < FRESH_FOR);
        stored.push((Instant::now(), epoch, stripe));
    }

    /// Whether receipts show that `stripes` can be read, and that the log's group can be written.
    pub(super) fn confirms(&self, epoch: u64, stripes: &[StripeRef]) -> bool {
        let stored = self.stored.lock();
        let is_fresh = |wanted: &StripeRef| {
            let mut same = stored.iter().filter(|(_, e, s)| (*e, s) == (epoch, wanted));
            same.any(|(at, ..)| at.elapsed() < FRESH_FOR)
        };
        stripes.iter().any(|stripe| stripe.group == 0) && stripes.iter().all(is_fresh)
    }
}

impl Holders {
    /// Notes that `stripe` has just reached a write quorum in `epoch`.
    pub(crate) fn note_stored(&self, epoch: u64, stripe: StripeRef) {
        self.0.recent.add(epoch, stripe);
    }
}
