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
    motion::Motion,
    share::{Party, Permits, Share, Shares},
};
use crate::{
    id::PeerKey,
    limits::{CALL_DEADLINE, INBOX_BYTES, MEMBERS_INBOX_BYTES, SMALL_REQUEST, TRANSFER_DEADLINE},
};

/// Where inbound streams go. Until a service is set, they are dropped.
pub(super) struct Inbox {
    pub(super) service: OnceLock<Arc<dyn Service>>,
    pub(super) shares: Shares,
    memory: Semaphore,
    members_memory: Semaphore,
}

/// What the inbound streams of one connection share.
pub(super) struct Visitor {
    peer: PeerKey,
    own: Arc<Share>,
    /// The shares of its address, which it draws on while it is a stranger.
    common: Vec<Arc<Share>>,
    _as_peer: Permits,
    as_stranger: Mutex<Permits>,
    motion: Motion,
}

impl Inbox {
    pub(super) fn new(shares: Shares) -> Self {
        Self {
            service: OnceLock::new(),
            shares,
            memory: Semaphore::new(INBOX_BYTES),
            members_memory: Semaphore::new(MEMBERS_INBOX_BYTES),
        }
    }

    /// `None` if a limit leaves no room. A connection that this end `wanted` needs none.
    pub(super) fn admit(&self, peer: PeerKey, from: &Multiaddr, wanted: bool) -> Option<Visitor> {
        let shares = &self.shares;
        let (own, common) = (shares.of(Party::Peer(peer)), shares.at(from));
        let (mut as_peer, mut as_stranger) = (vec![], vec![]);
        if !wanted {
            as_peer = shares.admit_peer(&own)?;
            if !shares.is_member(peer) {
                as_stranger = shares.admit_stranger(&common)?;
            }
        }
        Some(Visitor {
            peer,
            own,
            common,
            _as_peer: as_peer,
            as_stranger: as_stranger.into(),
            motion: Motion::new(),
        })
    }

    pub(super) async fn serve(
        self: Arc<Self>,
        visitor: Arc<Visitor>,
        mut stream: Stream,
    ) -> Option<()> {
        let (service, motion) = (self.service.get()?.clone(), &visitor.motion);
        // A node attests on the connection that it opened as a stranger.
        let is_member = self.shares.is_member(visitor.peer);
        if is_member {
            visitor.as_stranger.lock().clear();
        }
        let common = if is_member { &[][..] } else { &visitor.common };
        // The narrowest first, so that a peer at its own limit holds nothing of its neighbours'.
        let shares: Vec<&Share> = iter::once(&visitor.own)
            .chain(common)
            .map(Arc::as_ref)
            .collect();
        let streams: Vec<_> = shares.iter().map(|share| &share.streams).collect();
        let _open = self.shares.take(streams)?;
        let mut held = Vec::new();
        for share in &shares {
            held.push(wait_for(&share.turns, 1).await?);
            if !is_member {
                self.shares.pace(share).await;
            }
        }
        let request = match motion.watch(Lengths::read(&mut stream)).await.ok()? {
            Ok(lengths) => {
                if lengths.total() >= SMALL_REQUEST {
                    let size = lengths.total() as u32;
                    for share in &shares {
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
                motion
                    .watch(lengths.read_frame(&mut stream, || motion.moved()))
                    .await
                    .ok()?
            }
            Err(error) => Err(error),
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

async fn wait_for(room: &Semaphore, permits: u32) -> Option<SemaphorePermit<'_>> {
    let waited = timeout(TRANSFER_DEADLINE, room.acquire_many(permits)).await;
    waited.ok()?.ok()
}
