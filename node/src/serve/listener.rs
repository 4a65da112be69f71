//! What the endpoint holds of the server. It counts the traffic, and does not keep the server alive:
//! the server owns the endpoint, and must be dropped at a stop so that the databases close cleanly.

use std::sync::{Arc, OnceLock, Weak};

use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use shardkeep_protocol::{
    id::PeerKey,
    net::{Endpoint, Frame, FrameError, Service, Verdict},
};

use super::{PreCharterServer, Server};
use crate::counters::COUNTERS;

#[derive(Default)]
pub struct Listener {
    server: OnceLock<Weak<Server>>,
    /// Answers until there is a server.
    pre_charter: Option<PreCharterServer>,
}

impl Listener {
    pub fn before_charter(pre_charter: PreCharterServer, endpoint: &Endpoint) -> Arc<Self> {
        let listener = Arc::new(Self {
            server: OnceLock::new(),
            pre_charter: Some(pre_charter),
        });
        endpoint.serve(listener.clone());
        listener
    }

    /// Answers the node's requests for as long as the result is kept.
    #[must_use]
    pub fn open(self: Arc<Self>, server: Server) -> Arc<Server> {
        let server = Arc::new(server);
        self.server.get_or_init(|| Arc::downgrade(&server));
        server.session.caller.endpoint.serve(self);
        server
    }

    fn server(&self) -> Option<Arc<Server>> {
        self.server.get()?.upgrade()
    }
}

fn size(frame: &Frame) -> u64 {
    (frame.head.len() + frame.body.len()) as u64
}

impl Service for Listener {
    fn answer(
        self: Arc<Self>,
        from: PeerKey,
        request: Result<Frame, FrameError>,
    ) -> BoxFuture<'static, Frame> {
        if let (None, Some(pre_charter)) = (self.server.get(), &self.pre_charter) {
            return future::ready(pre_charter.answer(request)).boxed();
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
