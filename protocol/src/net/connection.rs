//! The asking side of a connection.

use std::{fmt, net::IpAddr, sync::Arc};

use libp2p::{Multiaddr, Stream};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{
    address::{ip_of, is_near, is_relayed, is_tcp},
    endpoint::{NetError, Service},
    frame::{Frame, Lengths},
    idle_timer::IdleTimer,
};
use crate::{
    id::PeerKey,
    limits::{CALL_DEADLINE, OPEN_AT_ONCE},
};

pub(super) type StreamSender = oneshot::Sender<Stream>;

pub(super) enum Control {
    Open(StreamSender),
    Close,
}

/// An authenticated link to the holder of one peer key.
#[derive(Clone)]
pub struct Connection {
    pub peer: PeerKey,
    /// Whether it runs through a relay.
    pub is_relayed: bool,
    /// The other end's IP address, and whether this is the better way to it: TCP nearby, else QUIC.
    far_end: (Option<IpAddr>, bool),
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
    idle_timer: IdleTimer,
    /// Where a direct QUIC connection leads, until TCP has failed there.
    tcp_candidate: Mutex<Option<Multiaddr>>,
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "connection to {:?}", self.peer)
    }
}

impl Connection {
    pub(super) fn remote(peer: PeerKey, at: &Multiaddr) -> (Self, mpsc::Receiver<Control>) {
        let (control, receiver) = mpsc::channel(OPEN_AT_ONCE);
        let streams = Semaphore::new(OPEN_AT_ONCE);
        let remote = Remote {
            control,
            streams,
            idle_timer: IdleTimer::new(),
            tcp_candidate: (!is_tcp(at) && !is_relayed(at)).then(|| at.clone()).into(),
        };
        (
            Self {
                peer,
                is_relayed: is_relayed(at),
                far_end: (ip_of(at), is_near(at) == is_tcp(at) && !is_relayed(at)),
                route: Arc::new(Route::Remote(remote)),
            },
            receiver,
        )
    }

    pub(super) fn local(peer: PeerKey, service: Arc<dyn Service>) -> Self {
        Self {
            peer,
            is_relayed: false,
            far_end: (None, true),
            route: Arc::new(Route::Local(service)),
        }
    }

    /// Whether it should stay in use when `later` opens. Otherwise the later one wins, since the
    /// other end may have moved.
    pub(super) fn outranks(&self, later: &Self) -> bool {
        let ((ip, is_better), later_end) = (self.far_end, later.far_end);
        later.is_relayed && !self.is_relayed || is_better && later_end == (ip, false)
    }

    pub(super) fn is_beside(&self, other: &Self) -> bool {
        self.far_end.0 == other.far_end.0 && !self.is_relayed && !other.is_relayed
    }

    /// Its address, if it is direct QUIC and TCP may work as well.
    pub(super) fn tcp_candidate(&self) -> Option<Multiaddr> {
        match &*self.route {
            Route::Remote(remote) => remote.tcp_candidate.lock().clone(),
            Route::Local(_) => None,
        }
    }

    pub(super) fn give_up_tcp(&self) {
        if let Route::Remote(remote) = &*self.route {
            remote.tcp_candidate.lock().take();
        }
    }

    pub(super) fn is_open(&self) -> bool {
        !matches!(&*self.route, Route::Remote(remote) if remote.control.is_closed())
    }

    pub(super) fn close(&self) {
        if let Route::Remote(remote) = &*self.route {
            let _ = remote.control.try_send(Control::Close);
        }
    }

    /// Sends one frame and returns the answer. If the whole connection stands still for
    /// [`CALL_DEADLINE`], it is closed, so that the next call dials afresh.
    pub async fn exchange(&self, frame: Frame) -> Result<Frame, NetError> {
        let remote = match &*self.route {
            Route::Local(service) => return Ok(service.clone().answer(self.peer, Ok(frame)).await),
            Route::Remote(remote) => remote,
        };
        remote
            .idle_timer
            .watch(remote.exchange(frame))
            .await
            .unwrap_or_else(|missed| {
                if missed == CALL_DEADLINE {
                    self.close();
                }
                Err(NetError::Silent(missed))
            })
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
        let progress = || self.idle_timer.moved();
        frame.write(&mut stream, progress).await?;
        drop(frame);
        Ok(Lengths::read(&mut stream)
            .await?
            .read_frame(&mut stream, progress)
            .await?)
    }
}
