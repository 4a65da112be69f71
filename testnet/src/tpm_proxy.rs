//! Sits on the bus between a node and its software TPM, and may change what passes.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};

const MAX_MESSAGE: usize = 8192;

pub struct TpmProxy {
    port: u16,
    closed: Arc<AtomicBool>,
}

impl TpmProxy {
    /// `answer` gives the response to each command, usually with [`Swtpm::send`](crate::swtpm::Swtpm::send).
    pub fn start(
        mut answer: impl FnMut(&[u8]) -> Result<Vec<u8>> + Send + 'static,
    ) -> Result<TpmProxy> {
        let ports = (0..100).find_map(|_| neighbouring_ports());
        let (data, control, port) = ports.context("no two neighbouring ports are free")?;
        let proxy = TpmProxy {
            port,
            closed: Arc::default(),
        };
        proxy.serve(data, move |node| {
            let response = answer(&read_message(node)?).map_err(io::Error::other)?;
            node.write_all(&response)
        });
        // The TCTI only uses this channel to ask for locality 0, which the TPM is in already.
        proxy.serve(control, |node| {
            node.read_exact(&mut [0; 5])?;
            node.write_all(&[0; 4])
        });
        Ok(proxy)
    }

    /// What a node's `tcti` must be to go through it.
    pub fn tcti(&self) -> String {
        format!("swtpm:host=127.0.0.1,port={}", self.port)
    }

    fn serve(
        &self,
        listener: TcpListener,
        mut exchange: impl FnMut(&mut TcpStream) -> io::Result<()> + Send + 'static,
    ) {
        let closed = self.closed.clone();
        thread::spawn(move || {
            let nodes = listener.incoming();
            for mut node in nodes
                .take_while(|_| !closed.load(Ordering::SeqCst))
                .flatten()
            {
                while exchange(&mut node).is_ok() {}
            }
        });
    }
}

impl Drop for TpmProxy {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        for port in [self.port, self.port + 1] {
            let _wake = TcpStream::connect((Ipv4Addr::LOCALHOST, port));
        }
    }
}

fn neighbouring_ports() -> Option<(TcpListener, TcpListener, u16)> {
    let first = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).ok()?;
    let port = first.local_addr().ok()?.port();
    let second = TcpListener::bind((Ipv4Addr::LOCALHOST, port.checked_add(1)?)).ok()?;
    Some((first, second, port))
}

/// One command or response.
pub(crate) fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut head = [0; 6];
    stream.read_exact(&mut head)?;
    let [_, _, size @ ..] = head;
    let size = (u32::from_be_bytes(size) as usize).min(MAX_MESSAGE);
    let mut rest = vec![0; size.saturating_sub(head.len())];
    stream.read_exact(&mut rest)?;
    Ok([&head[..], &rest].concat())
}

/// The 32-bit number at `offset` of a message, or 0 past its end.
pub fn number_at(message: &[u8], offset: usize) -> u32 {
    let bytes = message.get(offset..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

/// A command's code, or a response's.
pub fn code(message: &[u8]) -> u32 {
    number_at(message, 6)
}

/// A command or a response without sessions.
pub fn message(code: u32, body: &[u8]) -> Vec<u8> {
    let size = (10 + body.len() as u32).to_be_bytes();
    [&[0x80, 0x01][..], &size, &code.to_be_bytes(), body].concat()
}
