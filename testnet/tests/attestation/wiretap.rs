//! Sits on the bus between a node and its TPM: records the traffic, and acts between commands.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::rig::Rig;

pub const CC_CREATE_PRIMARY: u32 = 0x131;
pub const CC_QUOTE: u32 = 0x158;
pub const CC_UNSEAL: u32 = 0x15e;

pub struct Wiretap {
    port: u16,
    /// Each command, followed by its response.
    messages: Arc<Mutex<Vec<Vec<u8>>>>,
    closed: Arc<AtomicBool>,
}

impl Wiretap {
    /// Restarts the rig's node behind a tap, which calls `before` with each command's code.
    pub fn install(rig: &mut Rig, mut before: impl FnMut(u32) + Send + 'static) -> Wiretap {
        let (data, control, port) = (0..100).find_map(|_| neighbouring_ports()).unwrap();
        rig.configure(|config| config.tcti = format!("swtpm:host=127.0.0.1,port={port}"));
        let tap = Wiretap {
            port,
            messages: Arc::default(),
            closed: Arc::default(),
        };
        let (swtpm, messages) = (rig.swtpm.clone(), tap.messages.clone());
        tap.serve(data, move |node| {
            let command = read_message(node)?;
            before(code(&command));
            let mut tpm = swtpm.connect().map_err(io::Error::other)?;
            tpm.write_all(&command)?;
            let response = read_message(&mut tpm)?;
            messages.lock().unwrap().extend([command, response.clone()]);
            node.write_all(&response)
        });
        // The TCTI only uses this channel to ask for locality 0, which the TPM is in already.
        tap.serve(control, |node| {
            node.read_exact(&mut [0; 5])?;
            node.write_all(&[0; 4])
        });
        tap
    }

    pub fn traffic(&self) -> Vec<u8> {
        self.messages.lock().unwrap().concat()
    }

    pub fn count(&self, wanted: u32) -> usize {
        let messages = self.messages.lock().unwrap();
        messages
            .iter()
            .step_by(2)
            .filter(|command| code(command) == wanted)
            .count()
    }

    fn serve(
        &self,
        listener: TcpListener,
        mut exchange: impl FnMut(&mut TcpStream) -> io::Result<()> + Send + 'static,
    ) {
        let closed = self.closed.clone();
        thread::spawn(move || {
            for node in listener
                .incoming()
                .take_while(|_| !closed.load(Ordering::SeqCst))
            {
                let mut node = node.unwrap();
                while exchange(&mut node).is_ok() {}
            }
        });
    }
}

impl Drop for Wiretap {
    fn drop(&mut self) {
        self.closed.store(true, Ordering::SeqCst);
        for port in [self.port, self.port + 1] {
            let _wake = TcpStream::connect(("127.0.0.1", port));
        }
    }
}

fn neighbouring_ports() -> Option<(TcpListener, TcpListener, u16)> {
    let first = TcpListener::bind(("127.0.0.1", 0)).unwrap();
    let port = first.local_addr().unwrap().port();
    let second = TcpListener::bind(("127.0.0.1", port.checked_add(1)?)).ok()?;
    Some((first, second, port))
}

fn read_message(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; 6];
    stream.read_exact(&mut message)?;
    message.resize(
        u32::from_be_bytes(message[2..].try_into().unwrap()) as usize,
        0,
    );
    stream.read_exact(&mut message[6..])?;
    Ok(message)
}

fn code(command: &[u8]) -> u32 {
    u32::from_be_bytes(command[6..10].try_into().unwrap())
}
