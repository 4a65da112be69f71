//! A TLS stream that sends a whole yamux frame in one system call. Left alone it would make one for
//! the frame's header, and one for each 64 KiB of its body.

use std::{
    io::{self, Write},
    pin::Pin,
    task::{Context, Poll},
};

use futures::{AsyncRead, AsyncWrite};
use futures_rustls::TlsStream;

use super::mux::FRAME;

/// Writes below this size wait for the next, or for a flush.
const SMALL: usize = 1024;

pub(super) struct Coalesced<C>(TlsStream<C>);

impl<C> Coalesced<C> {
    pub(super) fn new(mut stream: TlsStream<C>) -> Self {
        let limit = Some(FRAME + 2 * SMALL);
        match &mut stream {
            TlsStream::Client(client) => client.get_mut().1.set_buffer_limit(limit),
            TlsStream::Server(server) => server.get_mut().1.set_buffer_limit(limit),
        }
        Self(stream)
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> AsyncRead for Coalesced<C> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Coalesced<C> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let held = match &mut self.0 {
            _ if bytes.len() >= SMALL => 0,
            TlsStream::Client(client) => client.get_mut().1.writer().write(bytes)?,
            TlsStream::Server(server) => server.get_mut().1.writer().write(bytes)?,
        };
        match held {
            0 => Pin::new(&mut self.0).poll_write(cx, bytes),
            held => Poll::Ready(Ok(held)),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_close(cx)
    }
}
