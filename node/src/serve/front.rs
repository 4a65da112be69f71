//! What the endpoint holds of the server. It counts the traffic, and does not keep the node alive:
//! the node owns the endpoint, and must be dropped when it stops so that its databases close cleanly.

use std::sync::{Arc, Weak};

use futures::{
    FutureExt,
    future::{self, BoxFuture},
};
use shardkeep_protocol::{
    id::PeerKey,
    net::{Frame, FrameError, Service, Verdict},
};

use super::Server;
use crate::monitor::counters::COUNTERS;

struct Front(Weak<Server>);

impl Server {
    /// Answers the node's requests for as long as the result is kept.
    #[must_use]
    pub fn open(self) -> Arc<Self> {
        let server = Arc::new(self);
        let front = Arc::new(Front(Arc::downgrade(&server)));
        server.node.session.caller.endpoint.serve(front);
        server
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
        let Some(server) = self.0.upgrade() else {
            // The connection is about to close.
            return future::pending().boxed();
        };
        COUNTERS.received.inc_by(request.as_ref().map_or(0, size));
        let count = |response: &Frame| _ = COUNTERS.sent.inc_by(size(response));
        server.answer(from, request).inspect(count).boxed()
    }

    fn heard(&self, gossip: &[u8]) -> Verdict {
        let server = self.0.upgrade();
        server.map_or(Verdict::Old, |server| server.heard(gossip))
    }
}
