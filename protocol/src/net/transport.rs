//! QUIC, TCP and circuits, and the mapping between libp2p's identities and ours.

use std::io;

use libp2p::{
    PeerId, Transport,
    core::{muxing::StreamMuxerBox, transport::Boxed, upgrade::Version},
    dns,
    identity::{self, Keypair},
    quic, relay, tcp,
};

use super::{
    mux::{FRAME, Yamux},
    tls::Tls,
};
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

pub(super) fn peer_id(key: PeerKey) -> Option<PeerId> {
    let key = identity::ed25519::PublicKey::try_from_bytes(key.as_bytes()).ok()?;
    Some(identity::PublicKey::from(key).to_peer_id())
}

pub(super) fn build(
    identity: &Keypair,
    relayed: relay::client::Transport,
) -> io::Result<Boxed<(PeerId, StreamMuxerBox)>> {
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
            .map(|socket, _| futures::io::BufReader::with_capacity(FRAME, socket))
            .upgrade(Version::V1Lazy)
            .authenticate(tls.clone())
            .multiplex(Yamux)
            .timeout(DIAL_DEADLINE)
            .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
        quic.or_transport(tcp).map(|either, _| either.into_inner())
    };
    // A machine with no resolver can still reach plain addresses.
    let direct =
        dns::tokio::Transport::system(both()).map_or_else(|_| both().boxed(), Transport::boxed);
    let relayed = relayed
        .upgrade(Version::V1Lazy)
        .authenticate(tls)
        .multiplex(Yamux)
        .timeout(DIAL_DEADLINE)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)));
    // The resolver takes on any address, so it must be asked last.
    let either = relayed.or_transport(direct);
    Ok(either.map(|either, _| either.into_inner()).boxed())
}

/// libp2p wraps errors in several layers, most of which say nothing.
pub(super) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    chain
        .map(ToString::to_string)
        .filter(|text| !text.trim().is_empty())
        .last()
        .unwrap_or_default()
}
