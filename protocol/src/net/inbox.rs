//! The answering side of a connection: inbound streams take turns, within bounded memory.

use std::{
    iter,
    sync::{Arc, OnceLock},
};

use libp2p::{Multiaddr, Stream};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};

use super::{
    endpoint::Service,
    frame::Lengths,
    idle_timer::IdleTimer,
    limiter::{Allotment, Limiter, Party, Permits},
};
use crate::{
    id::PeerKey,
    limits::{CALL_DEADLINE, INBOX_BYTES, MEMBERS_INBOX_BYTES, SMALL_REQUEST, TRANSFER_DEADLINE},
};

/// Where inbound streams go. Until a service is set, they are dropped.
pub(super) struct Inbox {
    pub(super) service: OnceLock<Arc<dyn Service>>,
    pub(super) limiter: Limiter,
    memory: Semaphore,
    members_memory: Semaphore,
}

/// What the inbound streams of one connection share.
pub(super) struct Inbound {
    peer: PeerKey,
    own: Arc<Allotment>,
    /// The shares of its address, which it draws on while it is a stranger.
    common: Vec<Arc<Allotment>>,
    _as_peer: Permits,
    as_stranger: Mutex<Permits>,
    idle_timer: IdleTimer,
}

impl Inbox {
    pub(super) fn new(limiter: Limiter) -> Self {
        Self {
            service: OnceLock::new(),
            limiter,
            memory: Semaphore::new(INBOX_BYTES),
            members_memory: Semaphore::new(MEMBERS_INBOX_BYTES),
        }
    }

    /// `None` if a limit leaves no room. A connection that this end `wanted` needs none.
    pub(super) fn admit(&self, peer: PeerKey, from: &Multiaddr, wanted: bool) -> Option<Inbound> {
        let limiter = &self.limiter;
        let (own, common) = (limiter.of(Party::Peer(peer)), limiter.at(from));
        let (mut as_peer, mut as_stranger) = (vec![], vec![]);
        if !wanted {
            as_peer = limiter.admit_peer(&own)?;
            if !limiter.is_member(peer) {
                as_stranger = limiter.admit_stranger(&common)?;
            }
        }
        Some(Inbound {
            peer,
            own,
            common,
            _as_peer: as_peer,
            as_stranger: as_stranger.into(),
            idle_timer: IdleTimer::new(),
        })
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        inbound: Arc<Inbound>,
        mut stream: Stream,
    ) -> Option<()> {
        let (service, idle_timer) = (self.service.get()?.clone(), &inbound.idle_timer);
        // A node attests on the connection that it opened as a stranger.
        let is_member = self.limiter.is_member(inbound.peer);
        if is_member {
            inbound.as_stranger.lock().clear();
        }
        let common = if is_member { &[][..] } else { &inbound.common };
        // The narrowest first, so that a peer at its own limit holds nothing of its neighbours'.
        let limiter: Vec<&Allotment> = iter::once(&inbound.own)
            .chain(common)
            .map(Arc::as_ref)
            .collect();
        let streams: Vec<_> = limiter.iter().map(|share| &share.streams).collect();
        let _open = self.limiter.take(streams)?;
        let mut held = Vec::new();
        for share in &limiter {
            held.push(wait_for(&share.turns, 1).await?);
            if !is_member {
                self.limiter.pace(share).await;
            }
        }
        let request = match idle_timer.watch(Lengths::read(&mut stream)).await.ok()? {
            Ok(lengths) => {
                if lengths.total() >= SMALL_REQUEST {
                    let size = lengths.total() as u32;
                    for share in &limiter {
                        held.push(wait_for(&share.memory, size).await?);
                    }
                    let memory = if is_member {
                        &self.members_memory
                    } else {
                        &self.memory
                    };
                    let memory = timeout(2 * CALL_DEADLINE, memory.acquire_many(size));
                    held.push(memory.await.ok()?.ok()?);
                }
                idle_timer
                    .watch(lengths.read_frame(&mut stream, || idle_timer.moved()))
                    .await
                    .ok()?
            }
            Err(error) => Err(error),
        };
        // The work itself is not cut short: a half-done write would be worse than a late one.
        let response = service.answer(inbound.peer, request).await;
        idle_timer
            .watch(response.write(&mut stream, || idle_timer.moved()))
            .await
            .ok()?
            .ok()
    }
}

async fn wait_for(room: &Semaphore, permits: u32) -> Option<SemaphorePermit<'_>> {
    let waited = timeout(TRANSFER_DEADLINE, room.acquire_many(permits)).await;
    waited.ok()?.ok()
}
