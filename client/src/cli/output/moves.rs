//! Following the TTP's moves of slots to their end, and telling of each round.

use std::time::Duration;

use anyhow::{Result, ensure};
use shardkeep_protocol::wire::Moves;

use super::{counted, note};

/// Repeats a round of moves until they are over, and returns the number of slots moved.
pub async fn follow(round: impl AsyncFn() -> shardkeep::Result<Moves>) -> Result<u64> {
    let (mut moved, mut idle) = (0, 0);
    loop {
        let moves = round().await?;
        if moves.is_over() {
            ensure!(
                moves.stuck == 0,
                "moved {}, but {} cannot move while a holder is down or full; run this again later",
                counted(moved, "slot"),
                counted(moves.stuck, "group"),
            );
            return Ok(moved);
        }
        if moves.started > 0 {
            (moved, idle) = (moved + moves.started, 0);
            note(format!("moving {}", counted(moves.started, "slot")));
        }
        pause(idle).await;
        idle += 1;
    }
}

/// Asks often at first, for small moves, and seldom during long ones.
pub async fn pause(round: u32) {
    tokio::time::sleep(Duration::from_millis(250) * (1 + round / 8).min(40)).await;
}
