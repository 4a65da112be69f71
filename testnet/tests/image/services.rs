//! What a site's network offers its machines: addresses and the time.

use std::{
    net::UdpSocket,
    process::{Child, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, SystemTime},
};

use shardkeep_testnet::hosts::Host;

use crate::vm::Vm;

/// The seconds from 1900, where NTP counts from, to 1970.
const NTP_EPOCH: u64 = 2_208_988_800;

pub struct DhcpServer(Child);

impl DhcpServer {
    /// Gives `vm` its address, and no other machine any.
    pub fn start(host: &Host, vm: &Vm) -> Self {
        let mut server = host.command("dnsmasq");
        server.args(["--no-daemon", "--conf-file=/dev/null", "--port=0"]);
        server.args(["--leasefile-ro", "--dhcp-range=192.0.2.0,static"]);
        server.arg(format!("--dhcp-host={},{}", vm.mac(), vm.address()));
        Self(server.stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for DhcpServer {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Tells this machine's time by NTP, until it is dropped.
pub struct TimeServer(Arc<AtomicUsize>);

impl TimeServer {
    pub fn start(host: &Host) -> Self {
        let socket = host.enter(|| Ok(UdpSocket::bind("0.0.0.0:123")?)).unwrap();
        let pause = Duration::from_millis(200);
        socket.set_read_timeout(Some(pause)).unwrap();
        let server = Self(Arc::default());
        let answers = Arc::downgrade(&server.0);
        thread::spawn(move || {
            let mut request = [0; 48];
            while let Some(answers) = answers.upgrade() {
                if let Ok((48, client)) = socket.recv_from(&mut request) {
                    answers.fetch_add(1, Ordering::Relaxed);
                    let _ = socket.send_to(&answer(&request), client);
                }
            }
        });
        server
    }

    pub fn answers(&self) -> usize {
        self.0.load(Ordering::Relaxed)
    }
}

fn answer(request: &[u8; 48]) -> Vec<u8> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let fraction = (u64::from(now.subsec_nanos()) << 32) / 1_000_000_000;
    let now = ((now.as_secs() + NTP_EPOCH) << 32 | fraction).to_be_bytes();
    // Version 4, a server, of stratum 1, with the client's polling interval and a fine clock.
    let header = [0x24, 1, request[2], 0xec];
    [
        &header[..],
        &[0; 8],
        b"LOCL",
        &now,
        &request[40..],
        &now,
        &now,
    ]
    .concat()
}
