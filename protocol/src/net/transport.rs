//! QUIC and TCP, and the mapping between libp2p's identities and ours.

use std::io;

use libp2p::{
    Multiaddr, PeerId, Transport,
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version},
    dns,
    identity::{self, Keypair},
    multiaddr::Protocol,
    quic, tcp,
};

use super::{mux::Yamux, tls::Tls};
use crate::{
    id::PeerKey,
    limits::{DIAL_DEADLINE, MAX_BODY},
    signed::SigningKey,
};

pub(super) fn keypair(key: &SigningKey) -> Keypair {
    Keypair::ed25519_from_bytes(*key.seed()).expect("any 32 bytes are an Ed25519 key")
}

/// An Ed25519 peer id holds its key in the clear. Other kinds of peer are not ours.
pub(super) fn peer_key(peer: &PeerId) -> Option<PeerKey> {
    let key = identity::PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(PeerKey::from_bytes(key.try_into_ed25519().ok()?.to_bytes()))
}

pub(super) fn build(identity: &Keypair) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
    let tls = Tls::new(identity)?;
    let mut settings = quic::Config::new(identity);
    settings.handshake_timeout = DIAL_DEADLINE;
    // A stream that waits to be read must not use up the window of the whole connection.
    settings.max_stream_data = MAX_BODY as u32;
    settings.max_connection_data = 32 * MAX_BODY as u32;
    let both = || {
        let quic = quic::tokio::Transport::new(settings.clone())
            .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
            // TLS reads one record at a time; the buffer lets one system call fetch several.
            .map(|socket, _| futures::io::BufReader::with_capacity(64 << 10, socket))
            .upgrade(Version::V1Lazy)
            .authenticate(tls.clone())
            .multiplex(Yamux)
            .timeout(DIAL_DEADLINE)
            .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        quic.or_transport(tcp).map(|either, _| either.into_inner())
    };
    // A machine with no resolver can still reach plain addresses.
    Ok(dns::tokio::Transport::system(both()).map_or_else(|_| both().boxed(), Transport::boxed))
}

/// The order in which to try addresses. Nearby, TCP moves more for less processor time; far away,
/// QUIC saves three round trips.
pub(super) fn rank(address: &Multiaddr) -> u8 {
    let near = match address.iter().next() {
        Some(Protocol::Ip4(ip)) => ip.is_loopback() || ip.is_private(),
        Some(Protocol::Ip6(ip)) => ip.is_loopback() || ip.is_unique_local(),
        _ => false,
    };
    let tcp = address.iter().any(|part| matches!(part, Protocol::Tcp(_)));
    u8::from(near != tcp)
}
