//! The answering side of a connection: inbound streams take turns, within bounded memory.

use std::sync::{Arc, OnceLock};

use libp2p::Stream;
use tokio::{sync::Semaphore, time::timeout};

use super::{endpoint::Service, frame::Lengths, motion::Motion};
use crate::{
    id::PeerKey,
    limits::{CALL_DEADLINE, MAX_BODY, MAX_HEAD, TRANSFER_DEADLINE},
};

/// The memory for large requests, across all connections.
const INBOX_BYTES: usize = 48 << 20;
/// The part of it that one connection can hold.
const SHARE_BYTES: usize = 2 * (MAX_HEAD + MAX_BODY);
/// Requests below this size skip that queue, so that uploads cannot hold up heartbeats.
const SMALL: usize = 16 << 10;
/// Requests served at once for one connection. The rest wait their turn.
const SERVED_AT_ONCE: usize = 16;

/// Where inbound streams go. Until a service is set, they are dropped.
pub(super) struct Inbox {
    pub(super) service: OnceLock<Arc<dyn Service>>,
    memory: Semaphore,
}

/// What the inbound streams of one connection share.
pub(super) struct Visitor {
    peer: PeerKey,
    turns: Semaphore,
    share: Semaphore,
    motion: Motion,
}

impl Visitor {
    pub(super) fn new(peer: PeerKey) -> Self {
        let (turns, share) = (Semaphore::new(SERVED_AT_ONCE), Semaphore::new(SHARE_BYTES));
        Self {
            peer,
            turns,
            share,
            motion: Motion::new(),
        }
    }
}

impl Inbox {
    pub(super) fn new() -> Self {
        Self {
            service: OnceLock::new(),
            memory: Semaphore::new(INBOX_BYTES),
        }
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        visitor: Arc<Visitor>,
        mut stream: Stream,
    ) -> Option<()> {
        let (service, motion) = (self.service.get()?.clone(), &visitor.motion);
        let _turn = timeout(TRANSFER_DEADLINE, visitor.turns.acquire())
            .await
            .ok()?;
        let (request, _memory) = match motion.watch(Lengths::read(&mut stream)).await.ok()? {
            Ok(lengths) => {
                let size = if lengths.total() < SMALL {
                    0
                } else {
                    lengths.total() as u32
                };
                let share = timeout(TRANSFER_DEADLINE, visitor.share.acquire_many(size))
                    .await
                    .ok()?;
                let memory = timeout(2 * CALL_DEADLINE, self.memory.acquire_many(size))
                    .await
                    .ok()?;
                let frame = motion
                    .watch(lengths.read_frame(&mut stream, || motion.moved()))
                    .await
                    .ok()?;
                (frame, Some((share, memory)))
            }
            Err(error) => (Err(error), None),
        };
        // The work itself is not cut short: a half-done write would be worse than a late one.
        let response = service.answer(visitor.peer, request).await;
        motion
            .watch(response.write(&mut stream, || motion.moved()))
            .await
            .ok()?
            .ok()
    }
}
