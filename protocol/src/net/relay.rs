//! Carrying connections to nodes that cannot be dialled, with libp2p's circuit relay. A circuit is
//! only a pipe: its two ends shake hands through it, so the relay can neither read nor speak.

use std::{net::IpAddr, sync::Arc, time::Instant};

use libp2p::{Multiaddr, PeerId, relay};
use parking_lot::Mutex;

use super::{
    address::{self, ip_of, is_near, is_tcp},
    inbox::Inbox,
    limiter::Party,
    transport::peer_key,
};
use crate::{
    limits::{
        CIRCUIT_BYTES, CIRCUIT_TIME, CIRCUITS_OF_ADDRESS, MAX_CIRCUITS, MAX_RESERVATIONS,
        RESERVATION_TIME,
    },
    membership::Peer,
};

/// The open circuits, each with the peer that opened it and whom that is charged to.
#[derive(Clone, Default)]
pub(super) struct OpenCircuits(Arc<Mutex<Vec<Circuit>>>);

type Circuit = (PeerId, Vec<Party>);

impl OpenCircuits {
    pub(super) fn opened(&self, by: PeerId, from: Option<&Multiaddr>) {
        let parties = from.map(Party::at).unwrap_or_default();
        self.0.lock().push((by, parties));
    }

    pub(super) fn closed(&self, by: PeerId) {
        let mut open = self.0.lock();
        if let Some(index) = open.iter().position(|(peer, _)| *peer == by) {
            open.swap_remove(index);
        }
    }

    fn has_room(&self, from: &Multiaddr) -> bool {
        let open = self.0.lock();
        Party::at(from).into_iter().all(|party| {
            let taken = open.iter().filter(|(_, parties)| parties.contains(&party));
            taken.count() < CIRCUITS_OF_ADDRESS
        })
    }
}

/// Anyone may open a circuit, but only to a member, since only members get reservations.
pub(super) fn server(own: PeerId, inbox: Arc<Inbox>, carried: OpenCircuits) -> relay::Behaviour {
    let entitled = move |peer: PeerId, _: &Multiaddr, _: Instant| {
        peer_key(&peer).is_some_and(|key| inbox.limiter.is_member(key))
    };
    let has_room = move |_: PeerId, from: &Multiaddr, _: Instant| carried.has_room(from);
    let config = relay::Config {
        max_reservations: MAX_RESERVATIONS,
        max_reservations_per_peer: 1,
        reservation_duration: RESERVATION_TIME,
        reservation_rate_limiters: vec![Box::new(entitled)],
        max_circuits: MAX_CIRCUITS,
        // This counts the circuits to a node against those that it opens, so it must be wide.
        max_circuits_per_peer: MAX_CIRCUITS / 2,
        max_circuit_duration: CIRCUIT_TIME,
        max_circuit_bytes: CIRCUIT_BYTES,
        circuit_src_rate_limiters: vec![Box::new(has_room)],
    };
    relay::Behaviour::new(own, config)
}

/// What to advertise of the ways through `relay`: one for each IP version and transport, at the IP
/// address where it was `reached` if possible. QUIC is first, since clients punch holes with it.
pub fn circuits_through(relay: &Peer, reached: Option<IpAddr>) -> Vec<Multiaddr> {
    let kind = |at: &Multiaddr| (is_tcp(at), ip_of(at).map(|ip| ip.is_ipv6()));
    let mut direct: Vec<_> = relay.advert.addresses.iter().collect();
    direct.sort_by_key(|at| (kind(at), ip_of(at) != reached, is_near(at)));
    direct.dedup_by_key(|at| kind(at));
    let through = |at| address::through(at, relay.key);
    direct.into_iter().filter_map(through).collect()
}
