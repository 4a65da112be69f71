//! How this program can be reached: where it listens, where others see it, and who relays for it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
};

use libp2p::{
    Multiaddr, PeerId,
    core::{ConnectedPoint, transport::ListenerId},
    swarm::ConnectionId,
};

use super::{
    address::{self, ip_of},
    transport::{peer_id, peer_key},
};
use crate::id::PeerKey;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reach {
    /// The peers that it dialled and that see it at an address which it does not have. There is a
    /// NAT on the way to each, unless it lies.
    pub outside: BTreeSet<PeerKey>,
    /// Those that have agreed to relay for it, and where it reached them.
    pub relays: BTreeMap<PeerKey, Option<IpAddr>>,
}

struct Link {
    peer: PeerId,
    end: ConnectedPoint,
    /// This end's address, as the other reports it.
    seen_as: Option<IpAddr>,
}

struct Reservation {
    relay: PeerKey,
    reached: Option<IpAddr>,
    granted: bool,
}

/// The driver's record of its connections and reservations.
#[derive(Default)]
pub(super) struct Links {
    open: HashMap<ConnectionId, Link>,
    reservations: HashMap<ListenerId, Reservation>,
}

impl Links {
    pub(super) fn opened(&mut self, id: ConnectionId, peer: PeerId, end: ConnectedPoint) {
        let seen_as = None;
        self.open.insert(id, Link { peer, end, seen_as });
    }

    pub(super) fn closed(&mut self, id: ConnectionId) {
        self.open.remove(&id);
    }

    pub(super) fn len(&self) -> usize {
        self.open.len()
    }

    pub(super) fn seen(&mut self, id: ConnectionId, at: &Multiaddr) {
        if let Some(link) = self.open.get_mut(&id) {
            link.seen_as = ip_of(at);
        }
    }

    /// The other end of a direct connection with `peer`, by preference one that this end dialled.
    pub(super) fn address_of(&self, peer: PeerId) -> Option<&Multiaddr> {
        let ends = self.open.values().filter(|link| link.peer == peer);
        let direct = ends.map(|link| &link.end).filter(|end| !end.is_relayed());
        let best = direct.max_by_key(|end| end.is_dialer());
        best.map(ConnectedPoint::get_remote_address)
    }

    /// The connections that may have run from `lost`, and not from one of the `own` addresses.
    pub(super) fn in_doubt(
        &self,
        lost: Option<IpAddr>,
        own: &BTreeSet<IpAddr>,
    ) -> Vec<ConnectionId> {
        let doubtful = |(_, link): &(_, &Link)| {
            let local = match &link.end {
                ConnectedPoint::Listener { local_addr, .. } => ip_of(local_addr),
                ConnectedPoint::Dialer { .. } => None,
            };
            let families = ip_of(link.end.get_remote_address()).zip(lost);
            families.is_none_or(|(far, lost)| far.is_ipv6() == lost.is_ipv6())
                && !local.iter().chain(&link.seen_as).any(|ip| own.contains(ip))
        };
        self.open
            .iter()
            .filter(doubtful)
            .map(|(id, _)| *id)
            .collect()
    }

    /// Asks `relay` for a reservation by way of `listen`, unless that is done or under way.
    pub(super) fn reserve(
        &mut self,
        relay: PeerKey,
        listen: impl FnOnce(Multiaddr) -> Option<ListenerId>,
    ) -> Option<()> {
        if self.reservations.values().any(|held| held.relay == relay) {
            return None;
        }
        let at = self.address_of(peer_id(relay)?)?;
        let (reached, listener) = (ip_of(at), listen(address::through(at, relay)?)?);
        let reservation = Reservation {
            relay,
            reached,
            granted: false,
        };
        self.reservations.insert(listener, reservation);
        Some(())
    }

    pub(super) fn granted(&mut self, listener: ListenerId) {
        if let Some(reservation) = self.reservations.get_mut(&listener) {
            reservation.granted = true;
        }
    }

    pub(super) fn lapsed(&mut self, listener: ListenerId) {
        self.reservations.remove(&listener);
    }

    pub(super) fn reach(&self, own: &BTreeSet<IpAddr>) -> Reach {
        let is_outside = |link: &&Link| {
            link.end.is_dialer()
                && !link.end.is_relayed()
                && link.seen_as.is_some_and(|ip| !own.contains(&ip))
        };
        let outside = self.open.values().filter(is_outside);
        let granted = self.reservations.values().filter(|held| held.granted);
        Reach {
            outside: outside.filter_map(|link| peer_key(&link.peer)).collect(),
            relays: granted.map(|held| (held.relay, held.reached)).collect(),
        }
    }
}
