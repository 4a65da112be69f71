//! What an address says about the way to it.

use std::net::IpAddr;

use libp2p::{Multiaddr, multiaddr::Protocol};

use super::transport::peer_id;
use crate::id::PeerKey;

/// The TCP and the QUIC address of one port.
pub fn addresses_at(ip: IpAddr, port: u16) -> [Multiaddr; 2] {
    let host = || Multiaddr::from(ip);
    [
        host().with(Protocol::Tcp(port)),
        host().with(Protocol::Udp(port)).with(Protocol::QuicV1),
    ]
}

/// `None` for a name.
pub fn ip_of(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.into()),
        _ => None,
    }
}

pub fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

pub(super) fn is_tcp(address: &Multiaddr) -> bool {
    address.iter().any(|part| matches!(part, Protocol::Tcp(_)))
}

/// Such an address cannot be dialled without the name of an interface.
pub(super) fn is_link_local(address: &Multiaddr) -> bool {
    matches!(ip_of(address), Some(IpAddr::V6(ip)) if ip.is_unicast_link_local())
}

pub(super) fn is_near(address: &Multiaddr) -> bool {
    match ip_of(address) {
        Some(IpAddr::V4(ip)) => ip.is_loopback() || ip.is_private(),
        Some(IpAddr::V6(ip)) => ip.is_loopback() || ip.is_unique_local(),
        None => false,
    }
}

/// The way through the relay at `address`. An advert need not add whom it leads to.
pub(super) fn through(address: &Multiaddr, relay: PeerKey) -> Option<Multiaddr> {
    let relay = address.clone().with_p2p(peer_id(relay)?).ok()?;
    Some(relay.with(Protocol::P2pCircuit))
}

/// The first hop of a relayed address.
pub(super) fn relay_of(address: &Multiaddr) -> Option<Multiaddr> {
    let hop = || address.iter().take_while(|p| *p != Protocol::P2pCircuit);
    is_relayed(address).then(|| hop().collect())
}

/// The order in which to try `addresses`. Nearby, TCP moves more for less processor time; far away,
/// QUIC saves a round trip. The better transport, relays and the other transport take turns of
/// `run` addresses, so that one which is blocked does not hold up the rest for long.
pub(super) fn in_order<'a>(
    addresses: impl IntoIterator<Item = &'a Multiaddr>,
    run: usize,
) -> Vec<Multiaddr> {
    let (mut seen, mut ranked) = ([0; 3], Vec::new());
    for address in addresses {
        let kind = match is_near(address) == is_tcp(address) {
            _ if is_relayed(address) => 1,
            true => 0,
            false => 2,
        };
        ranked.push(((seen[kind] / run, kind), address.clone()));
        seen[kind] += 1;
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, address)| address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_to_a_node_is_tried_before_any_is_tried_twice() {
        let [far, further, near] =
            [[192, 0, 2, 1], [192, 0, 2, 2], [10, 0, 0, 1]].map(|ip| addresses_at(ip.into(), 7410));
        let relayed = [far[1].clone().with(Protocol::P2pCircuit)];
        assert_eq!(
            in_order(far.iter().chain(&further).chain(&relayed), 1),
            [&far[1], &relayed[0], &far[0], &further[1], &further[0]].map(Clone::clone)
        );
        assert_eq!(in_order(near.iter().rev(), 1), near);
    }
}
