//! What one program knows of the swarm: the charter, adverts, ready list and facts.
//!
//! Everything is checked on the way in and only ever replaced by something newer, so news can come
//! from anyone, in any order, any number of times.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{
    fact::{Fact, FactBody, Subject},
    id::{NetworkId, NodeId, PeerKey, TtpKey, UserId, VaultId},
    limits::{PAGE, RECORD_PAGE},
    log::Checked,
    membership::{Advert, Member, NotMember, Peer, ReadyList},
    network::{Charter, Network},
    placement::{Descriptor, Placement},
    policy::{Roster, Terms},
    quota::Quota,
    signed::{Invalid, Signed, Verified},
    time::Timestamp,
};

/// The erased vaults that a briefing mentions unasked, so that a client drops them from its cache.
const RECENT_BURIALS: usize = 32;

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

    /// Keeps whatever is valid. Returns whether any of it was new.
    pub fn learn_all(&mut self, news: impl IntoIterator<Item = News>) -> bool {
        news.into_iter()
            .fold(false, |new, item| new | (self.learn(item) == Ok(true)))
    }

    /// Checks `news` and keeps it. Returns whether it was new.
    pub fn learn(&mut self, news: News) -> Result<bool, Invalid> {
        let digest = news.digest();
        if self.seen.contains(&digest) {
            return Ok(false);
        }
        let new = match news {
            News::Charter(signed) => {
                let network = signed.check(self.network.id)?;
                let newer = network.charter.serial > self.network.charter.serial;
                if newer {
                    self.network = network;
                }
                newer
            }
            News::Advert(signed) => self.learn_peer(Arc::new(signed.check(&self.network)?)),
            News::Ready(signed) => {
                let list = self.network.endorsed(signed)?;
                let newer = self
                    .ready
                    .as_ref()
                    .is_none_or(|held| list.number > held.number);
                if newer {
                    self.ready = Some(list);
                }
                newer
            }
            News::Fact(signed) => self.learn_fact(self.network.endorsed(signed)?)?,
        };
        if self.seen.len() >= PAGE {
            self.seen.clear();
        }
        self.seen.insert(digest);
        Ok(new)
    }

    fn learn_peer(&mut self, peer: Arc<Peer>) -> bool {
        // Within a run the sequence orders adverts; between runs, the TTP's word does.
        let newer = |held: Option<&Arc<Peer>>, issued: fn(&Peer) -> Option<Timestamp>| match held {
            Some(held) if held.key == peer.key => peer.advert.sequence > held.advert.sequence,
            Some(held) => issued(&peer) > issued(held),
            None => true,
        };
        let mut new = false;
        if let Some(node) = peer.node()
            && newer(self.nodes.get(&node), |p| {
                p.certificate.as_ref().map(|c| c.issued)
            })
        {
            if let Some(replaced) = self.nodes.insert(node, peer.clone()) {
                self.node_of.remove(&replaced.key);
            }
            self.node_of.insert(peer.key, node);
            new = true;
        }
        if let Some((ttp, _)) = peer.office
            && newer(self.ttps.get(&ttp), |p| p.office.map(|(_, issued)| issued))
        {
            self.ttps.insert(ttp, peer.clone());
            new = true;
        }
        new
    }

    fn learn_fact(&mut self, fact: Verified<Fact>) -> Result<bool, Invalid> {
        let subject = fact.body.subject();
        if self
            .latest
            .get(&subject)
            .is_some_and(|&held| held >= fact.serial)
        {
            return Ok(false);
        }
        if self.facts.contains_key(&fact.serial) {
            return Err(Invalid::Content("another fact has its serial"));
        }
        match &fact.body {
            FactBody::Placement(placement) => {
                placement.check()?;
                self.vaults_of
                    .insert((placement.vault.owner, placement.id()));
            }
            FactBody::Burial { vault, .. } => {
                self.vaults_of.insert((vault.owner, vault.id()));
            }
            FactBody::Invitation { user, vault } => {
                self.vaults_of.insert((*user, *vault));
            }
            _ => {}
        }
        if let Some(replaced) = self.latest.insert(subject, fact.serial) {
            self.facts.remove(&replaced);
        }
        self.facts.insert(fact.serial, fact);
        Ok(true)
    }

    pub fn network(&self) -> &Network {
        &self.network
    }

    pub fn fact(&self, subject: Subject) -> Option<&Verified<Fact>> {
        self.facts.get(self.latest.get(&subject)?)
    }

    /// The serial of the latest fact known.
    pub fn last_serial(&self) -> u64 {
        self.facts.keys().next_back().copied().unwrap_or(0)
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

    /// Whether `vault` goes by its name: it is not closed, nor a twin that has yet to take over.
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

    pub fn ttps(&self) -> impl Iterator<Item = &Arc<Peer>> {
        self.network
            .charter
            .ttps
            .iter()
            .filter_map(|ttp| self.ttps.get(ttp))
    }

    /// The charter, the TTPs' adverts and the ready list.
    pub fn essentials(&self) -> Vec<News> {
        let charter = News::Charter(self.network.charter.signed().clone());
        let ready = self
            .ready
            .iter()
            .map(|list| News::Ready(list.signed().clone()));
        [charter]
            .into_iter()
            .chain(self.ttps().map(|ttp| advert(ttp)))
            .chain(ready)
            .collect()
    }

    pub fn news_of(&self, subject: Subject) -> Option<News> {
        self.fact(subject)
            .map(|fact| News::Fact(fact.signed().clone()))
    }

    /// The advert of `node` and its eviction, ban and terms, if any.
    pub fn news_of_node(&self, node: NodeId) -> impl Iterator<Item = News> {
        let advert = self.nodes.get(&node).map(|peer| advert(peer));
        advert
            .into_iter()
            .chain(self.news_of(Subject::Eviction(node)))
            .chain(self.news_of(Subject::Ban(node)))
            .chain(self.news_of(Subject::Terms(node)))
    }

    /// All that `user` needs in order to use their own vaults and `others`.
    pub fn briefing(&self, user: UserId, others: &[VaultId]) -> Vec<News> {
        let mut news = self.essentials();
        news.extend(self.news_of(Subject::User(user)));
        let (mut nodes, mut owners) = (BTreeSet::new(), BTreeSet::new());
        let (placed, mut buried): (Vec<_>, Vec<_>) = self
            .vaults_of(user)
            .partition(|vault| self.placement(*vault).is_some());
        buried.sort_by_key(|vault| self.latest.get(&Subject::Vault(*vault)));
        let buried = buried.iter().rev().take(RECENT_BURIALS);
        let (own, shared): (Vec<_>, Vec<_>) = placed.iter().partition(|vault| {
            self.placement(**vault)
                .is_some_and(|p| p.vault.owner == user)
        });
        let (mut told, mut size) = (BTreeSet::new(), 0);
        // Anyone can invite a user, so those vaults come last and cannot crowd the others out.
        for &vault in others.iter().chain(own).chain(buried).chain(shared) {
            if size > RECORD_PAGE || !told.insert(vault) {
                continue;
            }
            let facts = [Subject::Vault(vault), Subject::Name(vault)]
                .into_iter()
                .filter_map(|subject| self.fact(subject));
            size += facts.map(|fact| fact.signed().size()).sum::<usize>();
            news.extend(self.news_of(Subject::Vault(vault)));
            news.extend(
                self.placement(vault)
                    .and(self.news_of(Subject::Name(vault))),
            );
            news.extend(self.news_of(Subject::Invitation(user, vault)));
            owners.extend(self.placement(vault).map(|placement| placement.vault.owner));
            nodes.extend(
                self.placement(vault)
                    .iter()
                    .flat_map(|placement| placement.sources()),
            );
        }
        news.extend(
            owners
                .into_iter()
                .filter_map(|owner| self.news_of(Subject::Quota(owner))),
        );
        news.extend(nodes.into_iter().flat_map(|node| self.news_of_node(node)));
        news
    }

    /// One page of the adverts of nodes after `after`, and the last node in it.
    pub fn adverts_after(&self, after: Option<NodeId>) -> (Vec<News>, Option<NodeId>) {
        let rest = self.nodes.iter().filter(|(node, _)| Some(**node) > after);
        let page: Vec<_> = rest.take(PAGE / 4).collect();
        (
            page.iter().map(|(_, peer)| advert(peer)).collect(),
            page.last().map(|(node, _)| **node),
        )
    }

    /// One page of the facts after `serial`, and the last serial in it.
    pub fn facts_after(&self, serial: u64) -> (Vec<News>, Option<u64>) {
        let (mut page, mut size, mut last) = (Vec::new(), 0, None);
        for (serial, fact) in self.facts.range(serial.saturating_add(1)..).take(PAGE) {
            if size > RECORD_PAGE {
                break;
            }
            size += fact.signed().size();
            page.push(News::Fact(fact.signed().clone()));
            last = Some(*serial);
        }
        (page, last)
    }
}

fn advert(peer: &Peer) -> News {
    News::Advert(peer.advert.signed().clone())
}
