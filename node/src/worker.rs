//! The one shape of every background job: a step that says how long to rest before the next.

use std::time::Duration;

use tokio::{sync::Notify, time::Instant};

use crate::counters::Failures;

const FIRST_RETRY: Duration = Duration::from_millis(250);

pub struct Worker<'a> {
    pub name: &'static str,
    /// Ends a rest early.
    pub wake: &'a Notify,
    /// The longest rest after failures, which start short and double.
    pub max_backoff: Duration,
}

impl Worker<'_> {
    /// Runs `step` until it returns `None`. A failure is logged when it first appears.
    pub async fn run<Step>(self, mut step: impl FnMut() -> Step)
    where
        Step: Future<Output = anyhow::Result<Option<Duration>>>,
    {
        let (mut last_error, mut retry) = (None, FIRST_RETRY);
        let mut failures = Failures::of(self.name);
        loop {
            let outcome = step().await;
            failures.note(outcome.is_err());
            let rest = match outcome {
                Ok(None) => return,
                Ok(Some(rest)) => {
                    if last_error.take().is_some() {
                        tracing::info!(worker = self.name, "working again");
                    }
                    retry = FIRST_RETRY;
                    rest
                }
                Err(error) => {
                    let text = format!("{error:#}");
                    if last_error.as_ref() != Some(&text) {
                        tracing::warn!(worker = self.name, "{text}");
                    }
                    last_error = Some(text);
                    let rest = retry.min(self.max_backoff);
                    retry = 2 * rest;
                    rest
                }
            };
            let _ = tokio::time::timeout(rest, self.wake.notified()).await;
        }
    }
}

/// Holds a job to a number of bytes a second.
pub struct Throttle {
    rate: u64,
    free_at: parking_lot::Mutex<Instant>,
}

impl Throttle {
    /// A rate of zero means no limit.
    pub fn new(rate: u64) -> Self {
        Self {
            rate,
            free_at: Instant::now().into(),
        }
    }

    pub async fn take(&self, bytes: usize) {
        if self.rate > 0 {
            let turn = {
                let mut free_at = self.free_at.lock();
                let turn = Instant::now().max(*free_at);
                *free_at = turn + Duration::from_secs_f64(bytes as f64 / self.rate as f64);
                turn
            };
            tokio::time::sleep_until(turn).await;
        }
    }
}
