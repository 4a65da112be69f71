//! What an address says about the way to it.

use std::net::IpAddr;

use libp2p::{Multiaddr, multiaddr::Protocol};

/// The TCP and the QUIC address of one port.
pub fn addresses_at(ip: IpAddr, port: u16) -> [Multiaddr; 2] {
    let host = || Multiaddr::from(ip);
    [
        host().with(Protocol::Tcp(port)),
        host().with(Protocol::Udp(port)).with(Protocol::QuicV1),
    ]
}
