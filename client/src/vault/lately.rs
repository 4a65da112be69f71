//! What the holders said a moment ago, which spares a small write two of its rounds of requests.
//!
//! Neither round is a promise, since anything can happen between it and the commit. They are there
//! for a long upload, so they may stand for as long as that gap can last anyway.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use shardkeep_protocol::stripe::StripeRef;

use super::{Vault, View};
use crate::Result;

const MOMENT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Lately {
    read: Mutex<Option<Instant>>,
    /// Stripes that reached a write quorum, each with its epoch.
    stored: Mutex<Vec<(Instant, u64, StripeRef)>>,
}

impl Lately {
    pub(super) fn note_read(&self) {
        *self.read.lock() = Some(Instant::now());
    }

    pub(super) fn note_stored(&self, epoch: u64, stripe: StripeRef) {
        let mut stored = self.stored.lock();
        stored.retain(|(at, ..)| at.elapsed() < MOMENT);
        stored.push((Instant::now(), epoch, stripe));
    }

    /// Whether receipts show that `stripes` can be read, and that the log's group can be written.
    pub(super) fn confirms(&self, epoch: u64, stripes: &[StripeRef]) -> bool {
        let stored = self.stored.lock();
        let is_fresh = |wanted: &StripeRef| {
            let mut same = stored.iter().filter(|(_, e, s)| (*e, s) == (epoch, wanted));
            same.any(|(at, ..)| at.elapsed() < MOMENT)
        };
        stripes.iter().any(|stripe| stripe.group == 0) && stripes.iter().all(is_fresh)
    }
}

impl Vault {
    /// The log as of a moment ago at most. It will do for a commit's parents, and not for a read.
    pub(crate) async fn recent_log(&self) -> Result<Arc<View>> {
        let read = *self.0.lately.read.lock();
        match read.is_some_and(|at| at.elapsed() < MOMENT) {
            true => Ok(self.view()),
            false => self.read_log().await,
        }
    }
}
