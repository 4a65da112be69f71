//! Putting the libp2p swarm together, and opening its ports.

use std::{
    io,
    net::{IpAddr, Ipv6Addr, TcpListener, UdpSocket},
    time::Duration,
};

use libp2p::{
    Multiaddr, Swarm,
    core::upgrade::Version,
    dcutr, identify,
    identity::{Keypair, PublicKey},
    mdns,
    multiaddr::Protocol,
    relay,
    swarm::{self, NetworkBehaviour, behaviour::toggle::Toggle},
};

use super::{
    address::ip_of,
    behaviour::Streams,
    endpoint::{Options, Shared},
    gossip,
    relay::{OpenCircuits, server},
    transport,
};
use crate::limits::MAX_STREAMS;

const IDLE: Duration = Duration::from_secs(90);

#[derive(NetworkBehaviour)]
pub(super) struct Stack {
    /// It is first, so that the others never hear of a connection that it refuses.
    pub(super) streams: Streams,
    pub(super) gossip: Toggle<gossip::Behaviour>,
    pub(super) mdns: Toggle<mdns::tokio::Behaviour>,
    /// A client goes without until it first needs a relay.
    pub(super) identify: Toggle<identify::Behaviour>,
    pub(super) relay: Toggle<relay::Behaviour>,
    pub(super) circuits: relay::client::Behaviour,
    pub(super) punch: dcutr::Behaviour,
}

/// It serves only to learn how others see this end. Addresses to dial come from adverts.
pub(super) fn identify(key: PublicKey) -> identify::Behaviour {
    let config = identify::Config::new("/shardkeep/1".into(), key)
        .with_hide_listen_addrs(true)
        .with_cache_size(0);
    identify::Behaviour::new(config)
}

pub(super) fn build(
    identity: &Keypair,
    options: &Options,
    shared: &Shared,
    carried: &OpenCircuits,
) -> io::Result<Swarm<Stack>> {
    let peer = identity.public().to_peer_id();
    let (relayed, circuits) = relay::client::new(peer);
    let gossip = |network| gossip::join(network, shared.shared_counters.clone());
    let mdns = || mdns::tokio::Behaviour::new(mdns::Config::default(), peer);
    let relay = || server(peer, shared.inbox.clone(), carried.clone());
    let listens = !options.listen.is_empty();
    let stack = Stack {
        streams: Streams::new(shared.inbox.clone()),
        gossip: options.gossip.map(gossip).transpose()?.into(),
        mdns: options.mdns.then(mdns).transpose()?.into(),
        identify: listens.then(|| identify(identity.public())).into(),
        relay: options.relay.then(relay).into(),
        circuits,
        punch: dcutr::Behaviour::new(peer),
    };
    let config = swarm::Config::with_tokio_executor()
        .with_idle_connection_timeout(IDLE)
        .with_max_negotiating_inbound_streams(MAX_STREAMS)
        .with_substream_upgrade_protocol_override(Version::V1Lazy);
    let mut swarm = Swarm::new(transport::build(identity, relayed)?, stack, peer, config);
    for address in options.listen.iter().filter(|at| !is_absent_ipv6(at)) {
        let failed = |why: String| io::Error::other(format!("cannot listen on {address}: {why}"));
        ensure_free(address).map_err(|error| failed(error.to_string()))?;
        swarm
            .listen_on(address.clone())
            .map_err(|error| failed(transport::root_cause(&error)))?;
    }
    Ok(swarm)
}

/// Every IPv6 address of a kernel that has no IPv6 is no address, and no error.
fn is_absent_ipv6(address: &Multiaddr) -> bool {
    let any = Ipv6Addr::UNSPECIFIED;
    ip_of(address) == Some(any.into()) && UdpSocket::bind((any, 0)).is_err()
}

/// libp2p shares TCP ports, so two nodes on one port would each get half of the callers.
fn ensure_free(address: &Multiaddr) -> io::Result<()> {
    match (ip_of(address), address.iter().nth(1)) {
        // A probe of the IPv6 wildcard would collide with this node's own IPv4 listener.
        (Some(IpAddr::V6(Ipv6Addr::UNSPECIFIED)), _) => Ok(()),
        (Some(ip), Some(Protocol::Tcp(port))) => TcpListener::bind((ip, port)).map(drop),
        _ => Ok(()),
    }
}
