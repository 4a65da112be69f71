//! Sharing a node out among its callers. Peer keys cost nothing to make, so whatever a stranger
//! takes also counts against its address. The figures are in [`crate::limits`].

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr},
    num::NonZeroU32,
    sync::{Arc, OnceLock},
    time::Duration,
};

use libp2p::Multiaddr;
use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep},
};

use super::{address::ip_of, counters::SharedCounters};
use crate::{
    id::{PeerKey, UserId},
    limits::{
        Allowance, BURST, MAX_CONNECTIONS, MAX_HANDSHAKES, MAX_STRANGERS, PER_ADDRESS, PER_PEER,
        PER_SUBNET, SMALL_REQUEST,
    },
};

/// Something that a limit applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Party {
    Peer(PeerKey),
    Address(IpAddr),
    /// An IPv6 /64, all of which one machine may have.
    Subnet(u64),
    User(UserId),
}

impl Party {
    /// Whom to charge for a caller at `address`. Programs on this machine count only as peers.
    pub(super) fn at(address: &Multiaddr) -> Vec<Self> {
        match ip_of(address) {
            Some(ip) if ip.is_loopback() => vec![],
            Some(ip @ IpAddr::V6(bits)) => {
                let subnet = (bits.to_bits() >> 64) as u64;
                vec![Self::Address(ip), Self::Subnet(subnet)]
            }
            // Names cost nothing either, so all that go by one share an address.
            ip => vec![Self::Address(ip.unwrap_or(Ipv4Addr::UNSPECIFIED.into()))],
        }
    }

    fn allowance(self) -> Allowance {
        match self {
            Self::Peer(_) => PER_PEER,
            Self::Address(_) | Self::User(_) => PER_ADDRESS,
            Self::Subnet(_) => PER_SUBNET,
        }
    }
}

/// What one party has left.
pub(super) struct Allotment {
    handshakes: Arc<Semaphore>,
    connections: Arc<Semaphore>,
    pub(super) streams: Arc<Semaphore>,
    pub(super) turns: Semaphore,
    pub(super) memory: Semaphore,
    /// What one request costs.
    interval: Duration,
    /// When all that it has asked will have been earned.
    even_at: Mutex<Instant>,
}

impl Allotment {
    /// Books a request, and returns how long that must wait.
    fn book(&self, now: Instant) -> Duration {
        let mut even_at = self.even_at.lock();
        *even_at = now.max(*even_at) + self.interval;
        even_at.saturating_duration_since(now + BURST)
    }
}

pub(super) type Permits = Vec<OwnedSemaphorePermit>;
pub(super) type IsMember = Box<dyn Fn(PeerKey) -> bool + Send + Sync>;

pub(super) struct Limiter {
    pub(super) is_member: OnceLock<IsMember>,
    /// The requests a second of one peer.
    rate: NonZeroU32,
    held: Mutex<HashMap<Party, Arc<Allotment>>>,
    handshakes: Arc<Semaphore>,
    connections: Arc<Semaphore>,
    strangers: Arc<Semaphore>,
    shared_counters: SharedCounters,
}

fn semaphore(permits: usize) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(permits))
}

impl Limiter {
    pub(super) fn new(rate: NonZeroU32, shared_counters: SharedCounters) -> Self {
        Self {
            is_member: OnceLock::new(),
            rate,
            held: Mutex::default(),
            handshakes: semaphore(MAX_HANDSHAKES),
            connections: semaphore(MAX_CONNECTIONS),
            strangers: semaphore(MAX_STRANGERS),
            shared_counters,
        }
    }

    /// Whether `peer` is an admitted node or a TTP, and so held to no rate and no address's share.
    pub(super) fn is_member(&self, peer: PeerKey) -> bool {
        self.is_member.get().is_some_and(|check| check(peer))
    }

    pub(super) fn of(&self, party: Party) -> Arc<Allotment> {
        let (mut held, now) = (self.held.lock(), Instant::now());
        if !held.contains_key(&party) {
            // A debt outlives its connections, or calling again would clear it.
            held.retain(|_, share| {
                Arc::strong_count(share) > 1
                    || Arc::strong_count(&share.handshakes) > 1
                    || *share.even_at.lock() > now
            });
        }
        let allowance = party.allowance();
        let share = held.entry(party).or_insert_with(|| {
            Arc::new(Allotment {
                handshakes: semaphore(allowance.connections),
                connections: semaphore(allowance.connections),
                streams: semaphore(allowance.streams),
                turns: Semaphore::new(allowance.served),
                memory: Semaphore::new(allowance.memory),
                interval: Duration::from_secs(1) / self.rate.get() / allowance.rate,
                even_at: now.into(),
            })
        });
        share.clone()
    }

    pub(super) fn at(&self, address: &Multiaddr) -> Vec<Arc<Allotment>> {
        let parties = Party::at(address).into_iter();
        parties.map(|party| self.of(party)).collect()
    }

    /// One permit of each, or none at all.
    pub(super) fn take<'a>(
        &self,
        from: impl IntoIterator<Item = &'a Arc<Semaphore>>,
    ) -> Option<Permits> {
        let take = |room: &Arc<Semaphore>| room.clone().try_acquire_owned().ok();
        let permits: Option<_> = from.into_iter().map(take).collect();
        if permits.is_none() {
            self.shared_counters.count(|counters| counters.refused += 1);
        }
        permits
    }

    pub(super) fn admit_handshake(&self, from: &Multiaddr) -> Option<Permits> {
        let limiter = self.at(from);
        let rooms = limiter.iter().map(|share| &share.handshakes);
        self.take(rooms.chain([&self.handshakes]))
    }

    /// Room for any connection of the peer that has `own`.
    pub(super) fn admit_peer(&self, own: &Allotment) -> Option<Permits> {
        self.take([&own.connections, &self.connections])
    }

    /// The further room that a stranger's connection takes, from the shares of its address.
    pub(super) fn admit_stranger(&self, limiter: &[Arc<Allotment>]) -> Option<Permits> {
        let rooms = limiter.iter().map(|share| &share.connections);
        self.take(rooms.chain([&self.strangers]))
    }

    /// Waits until `share` has earned one more request. A caller is slowed, and sees no error.
    pub(super) async fn pace(&self, share: &Allotment) {
        let wait = share.book(Instant::now());
        if !wait.is_zero() {
            self.shared_counters
                .count(|counters| counters.throttled += 1);
            sleep(wait).await;
        }
    }

    /// Whether gossip from `peer` is worth checking. It cannot be made to wait, so it is dropped.
    /// A node that has just been admitted has only small news, such as its advert.
    pub(super) fn admit_gossip(
        &self,
        peer: PeerKey,
        from: Option<&Multiaddr>,
        size: usize,
    ) -> bool {
        if self.is_member(peer) {
            return true;
        }
        let (mut limiter, now) = (from.map_or(vec![], |from| self.at(from)), Instant::now());
        limiter.push(self.of(Party::Peer(peer)));
        let in_debt = size >= SMALL_REQUEST
            || limiter
                .iter()
                .any(|share| *share.even_at.lock() > now + BURST);
        if in_debt {
            self.shared_counters
                .count(|counters| counters.throttled += 1);
        } else {
            limiter.iter().for_each(|share| _ = share.book(now));
        }
        !in_debt
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limiter() -> Limiter {
        Limiter::new(NonZeroU32::new(10).unwrap(), SharedCounters::default())
    }

    #[test]
    fn party_gets_a_burst_and_then_its_rate() {
        let share = limiter().of(Party::Peer(PeerKey::default()));
        let start = Instant::now();
        let waits: Vec<_> = (0..12).map(|_| share.book(start).as_millis()).collect();
        assert_eq!(waits, [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 100, 200]);
        assert!(share.book(start + 2 * BURST).is_zero());
    }

    #[test]
    fn fresh_addresses_of_one_subnet_get_no_more_room_and_loopback_has_no_share() {
        let limiter = limiter();
        let admitted = |address: fn(usize) -> String| {
            let from = (0..MAX_HANDSHAKES).map(|number| address(number).parse().unwrap());
            let held: Vec<_> = from.filter_map(|at| limiter.admit_handshake(&at)).collect();
            held.len()
        };
        let one_address = admitted(|port| format!("/ip4/192.0.2.1/tcp/{port}"));
        assert_eq!(one_address, PER_ADDRESS.connections);
        let by_name = admitted(|name| format!("/dns4/{name}.example.org/tcp/1"));
        assert_eq!(by_name, PER_ADDRESS.connections);
        let one_subnet = admitted(|host| format!("/ip6/2001:db8::{host:x}/tcp/1"));
        assert_eq!(one_subnet, PER_SUBNET.connections);
        assert_eq!(admitted(|_| "/ip4/127.0.0.1/tcp/1".into()), MAX_HANDSHAKES);
    }
}
