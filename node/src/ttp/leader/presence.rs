//! Who the TTP hears from, and how long the others have been silent.
//!
//! Silence is counted in the TTP's own ticks, and only while it hears most of the swarm. A TTP that
//! was stopped, frozen or cut off therefore does not take its own absence for everybody else's.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use shardkeep_protocol::{
    assign::Condition,
    id::{NodeId, PeerKey},
    membership::{Listing, Peer, Rank, ReadyList, Storage},
    network::Timers,
};

/// When half the swarm or more is silent, the fault is probably the TTP's. In case it is not, the
/// grace period then stretches by this factor instead of stopping.
pub const GRACE_STRETCH: u32 = 20;
/// When this many holders are evicted together, and a tenth of the swarm, the cause is probably an
/// update that nobody has approved yet. Their grace period stretches by the same factor.
const MANY_EVICTED: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Admittance {
    Admitted,
    /// It is off the list at once, but its disk may be whole and its update soon approved.
    Evicted,
}

pub struct Presence {
    nodes: BTreeMap<NodeId, Contact>,
    list: ReadyList,
    /// Those that are not ready whatever they say, because they kept failing audits.
    pub banned: BTreeSet<NodeId>,
}

#[derive(Default)]
struct Contact {
    /// Its last heartbeat, until it is too long ago.
    heard: Option<Heard>,
    /// The time since that heartbeat.
    quiet: Duration,
    /// The part of its absence that counts toward replacing it.
    absent: Duration,
    /// How long it has been evicted, if it is.
    evicted: Option<Duration>,
}

pub struct Heard {
    pub listing: Listing,
    pub storage: Storage,
}

impl Presence {
    /// The lists of a term are numbered from its `start`.
    pub fn new(start: Rank) -> Self {
        Self {
            nodes: BTreeMap::new(),
            banned: BTreeSet::new(),
            list: ReadyList {
                number: start,
                ..ReadyList::default()
            },
        }
    }

    /// Takes a member's heartbeat. Returns whether it changes what the swarm should know.
    pub fn beat(&mut self, peer: &Peer) -> bool {
        let Some((node, storage)) = peer.node().zip(peer.advert.storage.clone()) else {
            return false;
        };
        self.hear(node, peer.key, peer.place(), storage)
    }

    pub(super) fn hear(
        &mut self,
        node: NodeId,
        peer: PeerKey,
        place: u32,
        mut storage: Storage,
    ) -> bool {
        if self.banned.contains(&node) {
            storage.unready = Some("it kept failing audits, and takes no new data for now".into());
        }
        let listing = Listing {
            peer,
            place,
            ready: storage.unready.is_none(),
        };
        let changed = self.list.members.get(&node) != Some(&listing);
        self.nodes.insert(
            node,
            Contact {
                heard: Some(Heard { listing, storage }),
                ..Contact::default()
            },
        );
        changed
    }

    /// Takes `node` off the list until its next heartbeat.
    pub fn dismiss(&mut self, node: NodeId) {
        self.nodes.entry(node).or_default().heard = None;
    }

    /// Lets `step` pass. `nodes` is every node that is waited for, and `own` the TTP's.
    pub fn tick(
        &mut self,
        step: Duration,
        timers: &Timers,
        nodes: &BTreeMap<NodeId, Admittance>,
        own: Option<NodeId>,
    ) {
        let mut before = std::mem::take(&mut self.nodes);
        let aged = |(node, admittance): (&NodeId, &Admittance)| {
            let mut contact = before.remove(node).unwrap_or_default();
            contact.quiet += step;
            contact.evicted = (*admittance == Admittance::Evicted)
                .then(|| contact.evicted.unwrap_or_default() + step);
            if contact.quiet > timers.offline || contact.evicted.is_some() {
                contact.heard = None;
            }
            (*node, contact)
        };
        self.nodes = nodes.iter().map(aged).collect();
        let evictions = self.nodes.values().filter_map(|contact| contact.evicted);
        let recent = evictions
            .filter(|age| *age < GRACE_STRETCH * timers.replace)
            .count();
        let are_many_evicted = recent >= MANY_EVICTED.max(self.nodes.len() / 10);
        let expected = self
            .nodes
            .iter()
            .filter(|(node, c)| Some(**node) != own && c.absent < timers.replace);
        let (heard, silent): (Vec<_>, Vec<_>) =
            expected.partition(|(_, contact)| contact.heard.is_some());
        let counted = match (heard.len(), silent.len()) {
            (0, _) => Duration::ZERO,
            (heard, silent) if heard <= silent => step / GRACE_STRETCH,
            _ => step,
        };
        for contact in self
            .nodes
            .values_mut()
            .filter(|contact| contact.heard.is_none())
        {
            // The grace period runs from the last heartbeat, not from leaving the list.
            let counted = match contact.evicted.is_some() && are_many_evicted {
                true => counted.min(step / GRACE_STRETCH),
                false => counted,
            };
            contact.absent = contact.absent.max(timers.offline.min(contact.quiet)) + counted;
        }
    }

    pub fn heard(&self, node: NodeId) -> Option<&Heard> {
        self.nodes.get(&node)?.heard.as_ref()
    }

    pub fn live(&self) -> impl Iterator<Item = (NodeId, &Heard)> {
        self.nodes
            .iter()
            .filter_map(|(node, contact)| Some((*node, contact.heard.as_ref()?)))
    }

    /// The grace period of a node that no tick has seen yet is still to come.
    pub fn condition(&self, node: NodeId, timers: &Timers) -> Condition {
        match self.nodes.get(&node) {
            Some(Contact {
                heard: Some(heard), ..
            }) => Condition::Live(heard.storage.store),
            Some(contact) if contact.absent >= timers.replace => Condition::Lost,
            _ => Condition::Away,
        }
    }

    pub fn list(&self) -> &ReadyList {
        &self.list
    }

    /// The next ready list, if the last one is out of date.
    pub fn next_list(&mut self) -> Option<&ReadyList> {
        let members = self
            .live()
            .map(|(node, heard)| (node, heard.listing.clone()))
            .collect();
        if members == self.list.members {
            return None;
        }
        self.list = ReadyList {
            number: self.list.number.next(),
            members,
        };
        Some(&self.list)
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use shardkeep_protocol::{
        id::StoreId, membership::Certificate, signed::SigningKey, time::Timestamp,
    };

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn node(number: u8) -> NodeId {
        NodeId::from_bytes([number; 32])
    }

    /// Six nodes at first, which leave the list after 3 s and are replaced after 10 s.
    struct Swarm {
        presence: Presence,
        timers: Timers,
        own: Option<NodeId>,
        storage: Storage,
        size: u8,
        evicted: Range<u8>,
    }

    impl Swarm {
        fn new(own: Option<NodeId>) -> Self {
            let certificate = SigningKey::random().sign(&Certificate {
                node: node(0),
                peer: Default::default(),
                serial: 0,
                rank: Rank::default(),
                issued: Timestamp::default(),
                expires: Timestamp::default(),
            });
            let mut swarm = Self {
                presence: Presence::new(Rank::default()),
                timers: Timers {
                    offline: 3 * SECOND,
                    replace: 10 * SECOND,
                    ..Timers::default()
                },
                own,
                size: 6,
                evicted: 0..0,
                storage: Storage {
                    certificate,
                    store: StoreId::default(),
                    free: 1,
                    size: 1,
                    unready: None,
                },
            };
            swarm.pass(1, 0..6);
            swarm
        }

        fn pass(&mut self, seconds: u32, beating: Range<u8>) {
            let admittance = |number| match self.evicted.contains(&number) {
                true => (node(number), Admittance::Evicted),
                false => (node(number), Admittance::Admitted),
            };
            let admitted = (0..self.size).map(admittance).collect();
            for _ in 0..seconds {
                self.presence
                    .tick(SECOND, &self.timers, &admitted, self.own);
                for number in beating.clone() {
                    self.presence
                        .hear(node(number), Default::default(), 0, self.storage.clone());
                }
            }
        }

        fn condition(&self, number: u8) -> Condition {
            self.presence.condition(node(number), &self.timers)
        }
    }

    #[test]
    fn silent_node_leaves_the_list_and_is_lost_only_after_the_grace_period() {
        let mut swarm = Swarm::new(None);
        swarm.pass(9, 0..5);
        assert_eq!(swarm.condition(5), Condition::Away);
        let list = swarm.presence.next_list().unwrap();
        assert!(list.is_live(&node(4)) && !list.is_live(&node(5)));
        assert!(swarm.presence.next_list().is_none());
        swarm.pass(1, 0..5);
        assert_eq!(swarm.condition(5), Condition::Lost);
    }

    #[test]
    fn flapping_node_is_never_lost() {
        let mut swarm = Swarm::new(None);
        for _ in 0..10 {
            swarm.pass(8, 0..5);
            assert_eq!(swarm.condition(5), Condition::Away);
            swarm.pass(1, 0..6);
        }
    }

    #[test]
    fn ttp_that_hears_only_itself_loses_nobody() {
        let mut swarm = Swarm::new(Some(node(0)));
        swarm.pass(10_000, 0..1);
        swarm.pass(5, 0..5);
        assert_eq!(swarm.condition(5), Condition::Away);
    }

    #[test]
    fn grace_period_stretches_while_half_the_swarm_is_silent() {
        let mut swarm = Swarm::new(None);
        swarm.pass(7 * GRACE_STRETCH, 0..3);
        assert_eq!(swarm.condition(5), Condition::Away);
        swarm.pass(3, 0..3);
        assert_eq!(swarm.condition(5), Condition::Lost);
    }

    #[test]
    fn reports_do_not_shorten_the_grace_period() {
        let mut swarm = Swarm::new(None);
        for _ in 0..8 {
            swarm.presence.dismiss(node(5));
            swarm.pass(1, 0..5);
            assert_eq!(swarm.condition(5), Condition::Away);
        }
    }

    #[test]
    fn evicted_node_leaves_the_list_at_once_and_gets_the_grace_period() {
        let mut swarm = Swarm::new(None);
        swarm.evicted = 5..6;
        swarm.pass(1, 0..5);
        assert!(!swarm.presence.next_list().unwrap().is_live(&node(5)));
        swarm.pass(5, 0..5);
        assert_eq!(swarm.condition(5), Condition::Away);
        swarm.pass(4, 0..5);
        assert_eq!(swarm.condition(5), Condition::Lost);
    }

    #[test]
    fn grace_period_stretches_while_many_are_evicted_together() {
        let mut swarm = Swarm::new(None);
        (swarm.size, swarm.evicted) = (12, 9..12);
        swarm.pass(6 * GRACE_STRETCH, 0..9);
        assert_eq!(swarm.condition(9), Condition::Away);
        swarm.pass(2 * GRACE_STRETCH, 0..9);
        assert_eq!(swarm.condition(9), Condition::Lost);
    }
}
