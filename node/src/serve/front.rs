//! What the endpoint holds of the server. It counts the traffic, and does not keep the node alive:
//! the node owns the endpoint, and must be dropped when it stops so that its databases close cleanly.

use std::sync::{Arc, OnceLock, Weak};

use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use shardkeep_protocol::{
    id::PeerKey,
    net::{Endpoint, Frame, FrameError, Service, Verdict},
};

use super::{Lobby, Server};
use crate::monitor::counters::COUNTERS;

#[derive(Default)]
pub struct Front {
    server: OnceLock<Weak<Server>>,
    /// Answers until there is a server.
    lobby: Option<Lobby>,
}

impl Front {
    pub fn with_lobby(lobby: Lobby, endpoint: &Endpoint) -> Arc<Self> {
        let front = Arc::new(Self {
            server: OnceLock::new(),
            lobby: Some(lobby),
        });
        endpoint.serve(front.clone());
        front
    }

    /// Answers the node's requests for as long as the result is kept.
    #[must_use]
    pub fn open(self: Arc<Self>, server: Server) -> Arc<Server> {
        let server = Arc::new(server);
        self.server.get_or_init(|| Arc::downgrade(&server));
        server.node.session.caller.endpoint.serve(self);
        server
    }

    fn server(&self) -> Option<Arc<Server>> {
        self.server.get()?.upgrade()
    }
}

fn size(frame: &Frame) -> u64 {
    (frame.head.len() + frame.body.len()) as u64
}

impl Service for Front {
    fn answer(
        self: Arc<Self>,
        from: PeerKey,
        request: Result<Frame, FrameError>,
    ) -> BoxFuture<'static, Frame> {
        if let (None, Some(lobby)) = (self.server.get(), &self.lobby) {
            return future::ready(lobby.answer(request)).boxed();
        }
        let Some(server) = self.server() else {
            // The connection is about to close.
            return future::pending().boxed();
        };
        COUNTERS.received.inc_by(request.as_ref().map_or(0, size));
        let count = |response: &Frame| _ = COUNTERS.sent.inc_by(size(response));
        server.answer(from, request).inspect(count).boxed()
    }

    fn heard(&self, gossip: &[u8]) -> Verdict {
        let server = self.server();
        server.map_or(Verdict::Old, |server| server.heard(gossip))
    }
}
