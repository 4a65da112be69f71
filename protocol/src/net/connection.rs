//! Exchanging frames with one peer: the asking side, and the answering side.

use std::{
    fmt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use libp2p::Stream;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::{Instant, sleep_until, timeout},
};

use super::{
    endpoint::{NetError, Service},
    frame::{Frame, Lengths},
};
use crate::{
    id::PeerKey,
    limits::{CALL_DEADLINE, TRANSFER_DEADLINE},
};

/// Requests under way on one connection. It stays well below the multiplexers' limits.
const OPEN_AT_ONCE: usize = 64;
/// The memory for large requests, across all connections.
const INBOX_BYTES: usize = 48 << 20;
/// Requests below this size skip that queue, so that uploads cannot hold up heartbeats.
const SMALL: usize = 16 << 10;

pub(super) type StreamSender = oneshot::Sender<Stream>;

pub(super) enum Control {
    Open(StreamSender),
    Close,
}

/// An authenticated link to the holder of one peer key.
#[derive(Clone)]
pub struct Connection {
    pub peer: PeerKey,
    route: Arc<Route>,
}

enum Route {
    Remote(Remote),
    /// A node that is its own TTP, or holds several slots, calls itself like any other.
    Local(Arc<dyn Service>),
}

struct Remote {
    control: mpsc::Sender<Control>,
    streams: Semaphore,
    /// When any stream last moved.
    moved: Mutex<Instant>,
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "connection to {:?}", self.peer)
    }
}

impl Connection {
    pub(super) fn remote(peer: PeerKey) -> (Self, mpsc::Receiver<Control>) {
        let (control, receiver) = mpsc::channel(OPEN_AT_ONCE);
        let streams = Semaphore::new(OPEN_AT_ONCE);
        let remote = Remote {
            control,
            streams,
            moved: Mutex::new(Instant::now()),
        };
        (
            Self {
                peer,
                route: Arc::new(Route::Remote(remote)),
            },
            receiver,
        )
    }

    pub(super) fn local(peer: PeerKey, service: Arc<dyn Service>) -> Self {
        Self {
            peer,
            route: Arc::new(Route::Local(service)),
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !matches!(&*self.route, Route::Remote(remote) if remote.control.is_closed())
    }

    /// Sends one frame and returns the answer. It gives up when the whole connection has stood
    /// still for [`CALL_DEADLINE`], and after [`TRANSFER_DEADLINE`] in any case.
    pub async fn exchange(&self, frame: Frame) -> Result<Frame, NetError> {
        let answer = async {
            match &*self.route {
                Route::Local(service) => Ok(service.clone().answer(self.peer, Ok(frame)).await),
                Route::Remote(remote) => tokio::select! {
                    biased;
                    answer = remote.exchange(frame) => answer,
                    () = remote.stalled() => Err(NetError::Silent(CALL_DEADLINE)),
                },
            }
        };
        timeout(TRANSFER_DEADLINE, answer)
            .await
            .unwrap_or(Err(NetError::Silent(TRANSFER_DEADLINE)))
    }

    /// A bare stream of the request protocol.
    pub async fn open_stream(&self) -> Result<Stream, NetError> {
        match &*self.route {
            Route::Remote(remote) => remote.open_stream().await,
            Route::Local(_) => Err(NetError::Closed),
        }
    }
}

impl Remote {
    async fn open_stream(&self) -> Result<Stream, NetError> {
        let (reply, stream) = oneshot::channel();
        self.control
            .send(Control::Open(reply))
            .await
            .map_err(|_| NetError::Closed)?;
        stream.await.map_err(|_| NetError::Closed)
    }

    async fn exchange(&self, frame: Frame) -> Result<Frame, NetError> {
        let _turn = self.streams.acquire().await;
        let mut stream = self.open_stream().await?;
        let progress = || *self.moved.lock() = Instant::now();
        frame.write(&mut stream, progress).await?;
        drop(frame);
        Ok(Lengths::read(&mut stream)
            .await?
            .read_frame(&mut stream, progress)
            .await?)
    }

    /// Waits until nothing has moved for too long, then closes the connection so that the next
    /// call dials afresh.
    async fn stalled(&self) {
        let mut since = Instant::now();
        loop {
            sleep_until(since + CALL_DEADLINE).await;
            let moved = *self.moved.lock();
            if moved <= since {
                let _ = self.control.try_send(Control::Close);
                return;
            }
            since = moved;
        }
    }
}

/// Where inbound streams go. Until a service is set, they are dropped.
pub(super) struct Inbox {
    pub(super) service: OnceLock<Arc<dyn Service>>,
    memory: Semaphore,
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
        from: PeerKey,
        mut stream: Stream,
        turns: Arc<Semaphore>,
    ) {
        let Some(service) = self.service.get() else {
            return;
        };
        let receive = async {
            let turn = turns.acquire().await;
            let lengths = Lengths::read(&mut stream).await?;
            let size = if lengths.total() < SMALL {
                0
            } else {
                lengths.total()
            };
            let memory = self.memory.acquire_many(size as u32).await;
            Ok((
                lengths.read_frame(&mut stream, || {}).await?,
                (turn, memory),
            ))
        };
        let Some(received) = within(TRANSFER_DEADLINE, receive).await else {
            return;
        };
        let (request, _held) = match received {
            Ok((frame, held)) => (Ok(frame), Some(held)),
            Err(error) => (Err(error), None),
        };
        // The work itself is not cut short: a half-done write would be worse than a late one.
        let response = service.clone().answer(from, request).await;
        within(TRANSFER_DEADLINE, response.write(&mut stream, || {})).await;
    }
}

async fn within<T>(deadline: Duration, work: impl Future<Output = T>) -> Option<T> {
    timeout(deadline, work).await.ok()
}
