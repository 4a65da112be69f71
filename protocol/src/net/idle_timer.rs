//! Deadlines for transfers. A slow link may take minutes over a frame that shares it with others, so
//! what ends a transfer is that nothing on its whole connection moves.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use crate::limits::{CALL_DEADLINE, TRANSFER_DEADLINE};

/// When any stream of one connection last moved.
pub(super) struct IdleTimer(Mutex<Instant>);

impl IdleTimer {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    pub(super) fn moved(&self) {
        *self.0.lock() = Instant::now();
    }

    /// Runs `work`, or returns the deadline that it missed.
    pub(super) async fn watch<T>(&self, work: impl Future<Output = T>) -> Result<T, Duration> {
        let start = Instant::now();
        let (mut since, mut work) = (start, std::pin::pin!(work));
        loop {
            if let Ok(done) = timeout_at(since + CALL_DEADLINE, &mut work).await {
                return Ok(done);
            }
            let moved = *self.0.lock();
            if moved <= since {
                return Err(CALL_DEADLINE);
            }
            if start.elapsed() >= TRANSFER_DEADLINE {
                return Err(TRANSFER_DEADLINE);
            }
            since = moved;
        }
    }
}
