//! Yamux for TCP, with large frames. libp2p's own wrapper fixes them at 16 KiB, which costs two
//! system calls for every 16 KiB of a shard. Either end may choose its frame size, so the two
//! wrappers talk to each other.

use std::{
    collections::VecDeque,
    convert::Infallible,
    future::{Ready, ready},
    iter,
    pin::Pin,
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::{
    muxing::{StreamMuxer, StreamMuxerEvent},
    upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo},
};
use yamux::{ConnectionError, Mode, Stream};

use crate::limits::MAX_STREAMS;

pub(super) const FRAME: usize = 128 << 10;

#[derive(Clone, Copy)]
pub(super) struct Yamux;

pub(super) struct Mux<C> {
    connection: yamux::Connection<C>,
    /// Opened by the other end and not yet taken. Yamux keeps their number below `MAX_STREAMS`.
    opened: VecDeque<Stream>,
}

impl<C: AsyncRead + AsyncWrite + Unpin> Mux<C> {
    fn new(socket: C, mode: Mode) -> Self {
        let mut config = yamux::Config::default();
        config
            .set_split_send_size(FRAME)
            .set_max_num_streams(MAX_STREAMS);
        Self {
            connection: yamux::Connection::new(socket, config, mode),
            opened: VecDeque::new(),
        }
    }

    /// Asking for the next inbound stream is also what moves the bytes of all the others.
    fn drive(&mut self, cx: &mut Context<'_>) -> Poll<Result<Stream, ConnectionError>> {
        self.connection
            .poll_next_inbound(cx)
            .map(|next| next.unwrap_or(Err(ConnectionError::Closed)))
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Mux<C> {
    type Substream = Stream;
    type Error = ConnectionError;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionError>> {
        match self.opened.pop_front() {
            Some(stream) => Poll::Ready(Ok(stream)),
            None => self.drive(cx),
        }
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Stream, ConnectionError>> {
        self.connection.poll_new_outbound(cx)
    }

    fn poll_close(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), ConnectionError>> {
        self.connection.poll_close(cx)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, ConnectionError>> {
        if let Poll::Ready(stream) = self.drive(cx)? {
            // A peer that opens and resets streams can exceed that number, and gets no more memory.
            if self.opened.len() < MAX_STREAMS {
                self.opened.push_back(stream);
            }
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }
}

impl UpgradeInfo for Yamux {
    type Info = &'static str;
    type InfoIter = iter::Once<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        iter::once("/yamux/1.0.0")
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> InboundConnectionUpgrade<C> for Yamux {
    type Output = Mux<C>;
    type Error = Infallible;
    type Future = Ready<Result<Mux<C>, Infallible>>;

    fn upgrade_inbound(self, socket: C, _: Self::Info) -> Self::Future {
        ready(Ok(Mux::new(socket, Mode::Server)))
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> OutboundConnectionUpgrade<C> for Yamux {
    type Output = Mux<C>;
    type Error = Infallible;
    type Future = Ready<Result<Mux<C>, Infallible>>;

    fn upgrade_outbound(self, socket: C, _: Self::Info) -> Self::Future {
        ready(Ok(Mux::new(socket, Mode::Client)))
    }
}
