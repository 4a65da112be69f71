//! What one program knows of the swarm: the charter, adverts, ready list and facts.
//!
//! Everything is checked on the way in and only ever replaced by something newer, so news can come
//! from anyone, in any order, any number of times.

mod incoming;
mod outgoing;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    fact::{Fact, FactBody, Subject},
    id::{NetworkId, NodeId, PeerKey, TtpKey, UserId, VaultId},
    log::Checked,
    membership::{Advert, Member, NotMember, Peer, ReadyList},
    network::{Charter, Edition, Network},
    placement::{Descriptor, Placement},
    policy::{Roster, Terms},
    quota::Quota,
    signed::{Signed, Verified},
    time::Timestamp,
};

/// One thing to know. The same items are gossiped, pulled and cached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    Charter(Signed<Charter>),
    Advert(Signed<Advert>),
    Ready(Signed<ReadyList>),
    Fact(Signed<Fact>),
}

impl News {
    fn digest(&self) -> [u8; 32] {
        match self {
            Self::Charter(signed) => signed.digest(),
            Self::Advert(signed) => signed.digest(),
            Self::Ready(signed) => signed.digest(),
            Self::Fact(signed) => signed.digest(),
        }
    }
}

pub struct Directory {
    network: Network,
    nodes: BTreeMap<NodeId, Arc<Peer>>,
    ttps: BTreeMap<TtpKey, Arc<Peer>>,
    node_of: HashMap<PeerKey, NodeId>,
    ready: Option<Verified<ReadyList>>,
    facts: BTreeMap<u64, Verified<Fact>>,
    latest: BTreeMap<Subject, u64>,
    vaults_of: BTreeSet<(UserId, VaultId)>,
    /// Digests of recent news, to skip checking the same signatures again.
    seen: BTreeSet<[u8; 32]>,
    revision: u64,
    gap: Edition,
}

impl Directory {
    pub fn new(network: Network) -> Self {
        Self {
            network,
            nodes: BTreeMap::new(),
            ttps: BTreeMap::new(),
            node_of: HashMap::new(),
            ready: None,
            facts: BTreeMap::new(),
            latest: BTreeMap::new(),
            vaults_of: BTreeSet::new(),
            seen: BTreeSet::new(),
            revision: 0,
            gap: Edition::default(),
        }
    }

    /// A directory of whatever in `news` is valid, if that opens with a charter of `network`.
    pub fn from_news(network: NetworkId, news: Vec<News>) -> Option<Self> {
        let mut news = news.into_iter();
        let News::Charter(charter) = news.next()? else {
            return None;
        };
        let mut directory = Self::new(charter.check(network).ok()?);
        directory.learn_all(news);
        Some(directory)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn fact(&self, subject: Subject) -> Option<&Verified<Fact>> {
        self.facts.get(self.latest.get(&subject)?)
    }

    /// The latest fact on each subject, oldest first.
    pub fn facts(&self) -> impl DoubleEndedIterator<Item = &Verified<Fact>> {
        self.facts.values()
    }

    /// The last charter that made it drop facts. Until all have been fetched under that charter, an
    /// older fact can pass for the latest.
    pub fn gap(&self) -> Edition {
        self.gap
    }

    /// Counts up whenever the charter or a fact changes.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The serial of the latest fact that a serving TTP signed.
    pub fn last_serial(&self) -> u64 {
        let last = self.facts().rfind(|fact| self.is_serving(fact.signer()));
        last.map_or(0, |fact| fact.serial)
    }

    /// Whether the charter names `ttp`, and not as removed.
    pub fn is_serving(&self, ttp: TtpKey) -> bool {
        self.network.charter.ttps.contains(&ttp)
    }

    pub fn is_registered(&self, user: UserId) -> bool {
        self.fact(Subject::User(user)).is_some()
    }

    pub fn quota(&self, user: UserId) -> Option<&Quota> {
        match &self.fact(Subject::Quota(user))?.body {
            FactBody::Quota { quota, .. } => quota.as_ref(),
            _ => None,
        }
    }

    pub fn terms(&self, node: NodeId) -> Option<&Terms> {
        match &self.fact(Subject::Terms(node))?.body {
            FactBody::Terms { terms, .. } => Some(terms),
            _ => None,
        }
    }

    /// The terms of the nodes that this directory knows.
    pub fn roster(&self) -> Roster {
        let stated = |node: &NodeId| Some((*node, self.terms(*node)?.clone()));
        Roster(self.nodes.keys().filter_map(stated).collect())
    }

    pub fn placement(&self, vault: VaultId) -> Option<Arc<Placement>> {
        match &self.fact(Subject::Vault(vault))?.body {
            FactBody::Placement(placement) => Some(placement.clone()),
            _ => None,
        }
    }

    pub fn placements(&self) -> impl Iterator<Item = &Arc<Placement>> {
        self.facts.values().filter_map(|fact| match &fact.body {
            FactBody::Placement(placement) => Some(placement),
            _ => None,
        })
    }

    /// Whether `vault` goes by its name: it is not closed, nor a standby that has yet to take over.
    pub fn is_named(&self, vault: &Descriptor) -> bool {
        match self.fact(Subject::Name(vault.id())) {
            Some(fact) => matches!(fact.body, FactBody::Naming { .. }),
            None => vault.twin_of.is_none(),
        }
    }

    /// The order under which the TTP says that `vault` is closed, if its owner signed it.
    pub fn order_to_erase(&self, vault: VaultId) -> Option<(Descriptor, Checked)> {
        let name = self.fact(Subject::Name(vault)).map(|fact| &fact.body);
        let (descriptor, order) = match (&self.fact(Subject::Vault(vault))?.body, name) {
            (FactBody::Burial { vault, order }, _) => (vault, order),
            (FactBody::Placement(placement), Some(FactBody::Closure { order, .. })) => {
                (&placement.vault, order)
            }
            _ => return None,
        };
        let order = order.clone().check(descriptor).ok()?;
        Some((descriptor.clone(), order))
    }

    /// The vaults that `user` owns or was invited to.
    pub fn vaults_of(&self, user: UserId) -> impl Iterator<Item = VaultId> {
        let all = (user, VaultId::default())..=(user, VaultId::from_bytes([0xff; 32]));
        self.vaults_of.range(all).map(|(_, vault)| *vault)
    }

    pub fn ready_list(&self) -> Option<&ReadyList> {
        self.ready.as_deref()
    }

    /// The latest advert of `node`, unless it was evicted since. Its certificate may have expired.
    pub fn peer(&self, node: NodeId) -> Result<Arc<Peer>, NotMember> {
        let peer = self.nodes.get(&node).ok_or(NotMember::Unknown)?;
        let certified = peer
            .certificate
            .as_ref()
            .map(|certificate| certificate.serial);
        let voids = |subject| self.latest.get(&subject).copied() > certified;
        if voids(Subject::Eviction(node)) || voids(Subject::Ban(node)) {
            return Err(NotMember::Evicted);
        }
        Ok(peer.clone())
    }

    pub fn member(&self, node: NodeId, now: Timestamp) -> Result<Member, NotMember> {
        Member::check(self.peer(node)?, now)
    }

    pub fn node_of(&self, key: PeerKey) -> Option<NodeId> {
        self.node_of.get(&key).copied()
    }

    /// Every node that is not evicted.
    pub fn nodes(&self) -> impl Iterator<Item = Arc<Peer>> {
        self.nodes.keys().filter_map(|node| self.peer(*node).ok())
    }

    /// The serving TTPs that have announced themselves.
    pub fn ttps(&self) -> impl Iterator<Item = &Arc<Peer>> {
        let serving = self.network.charter.ttps.iter();
        serving.filter_map(|ttp| self.ttps.get(ttp))
    }

    pub fn ttp(&self, key: TtpKey) -> Option<&Arc<Peer>> {
        self.ttps.get(&key).filter(|_| self.is_serving(key))
    }

    /// The TTP that most lately said that it leads.
    pub fn leader(&self) -> Option<&Arc<Peer>> {
        let latest = self.ttps().max_by_key(|ttp| ttp.leads());
        latest.filter(|ttp| ttp.leads().is_some())
    }
}
