//! Asking again after a node has turned a request away for lack of room.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{CallError, FrameError, NetError};
use crate::{limits::BACKOFF, wire::Denial};

const FIRST_REST: Duration = Duration::from_millis(20);
const LONGEST_REST: Duration = Duration::from_secs(1);

/// A node that is at a limit hangs up without a word, since words would cost it what it lacks. One
/// that has died does the same, and then refuses the next dial.
fn may_pass(error: &CallError) -> bool {
    matches!(
        error,
        CallError::Denied(Denial::Busy)
            | CallError::Net(NetError::Closed)
            | CallError::Net(NetError::Frame(FrameError::Truncated | FrameError::Io(_)))
    )
}

/// Repeats `attempt` for up to [`BACKOFF`], after rests that double and are spread at random.
pub(super) async fn with_backoff<T, Attempt>(
    mut attempt: impl FnMut() -> Attempt,
) -> Result<T, CallError>
where
    Attempt: Future<Output = Result<T, CallError>>,
{
    let (start, mut rest) = (Instant::now(), FIRST_REST);
    loop {
        match attempt().await {
            Err(error) if may_pass(&error) && start.elapsed() < BACKOFF => {}
            outcome => return outcome,
        }
        let spread = rand::random_range(0.5..1.0);
        sleep(rest.mul_f64(spread)).await;
        rest = LONGEST_REST.min(2 * rest);
    }
}
