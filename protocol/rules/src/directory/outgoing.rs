//! What a directory tells others, in portions that fit a message.

use std::collections::{BTreeMap, BTreeSet};

use super::{Directory, News};
use crate::{
    fact::Subject,
    id::{NodeId, UserId, VaultId},
    limits::{PAGE, RECORD_PAGE},
    membership::Peer,
};

/// The erased vaults that a look-up mentions unasked, so that a client drops them from its cache.
const RECENT_PURGES: usize = 32;

impl Directory {
    /// The charter and the TTPs' adverts.
    pub fn ttp_news(&self) -> Vec<News> {
        let charter = News::Charter(self.network.charter.signed().clone());
        let ttps = self.ttps().map(|ttp| advert(ttp));
        [charter].into_iter().chain(ttps).collect()
    }

    /// Those and the ready list.
    pub fn essentials(&self) -> Vec<News> {
        let mut news = self.ttp_news();
        news.extend((self.ready.iter()).map(|list| News::Ready(list.signed().clone())));
        news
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
    pub fn news_for_user(&self, user: UserId, others: &[VaultId]) -> Vec<News> {
        let mut news = self.essentials();
        news.extend(self.news_of(Subject::User(user)));
        let (mut nodes, mut owners) = (BTreeSet::new(), BTreeSet::new());
        let (placed, mut purged): (Vec<_>, Vec<_>) = self
            .vaults_of(user)
            .partition(|vault| self.placement(*vault).is_some());
        purged.sort_by_key(|vault| self.latest.get(&Subject::Vault(*vault)));
        let purged = purged.iter().rev().take(RECENT_PURGES);
        let (own, shared): (Vec<_>, Vec<_>) = placed.iter().partition(|vault| {
            self.placement(**vault)
                .is_some_and(|p| p.vault.owner == user)
        });
        let shared = self.owners_in_turn(shared);
        let (mut told, mut size) = (BTreeSet::new(), 0);
        // Anyone can invite a user, so those vaults come last and cannot crowd the others out.
        for &vault in others.iter().chain(own).chain(purged).chain(&shared) {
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

    /// `vaults` with one of each owner before a second of any, and small placements before large
    /// ones, so that no owner can crowd out another's.
    fn owners_in_turn(&self, vaults: Vec<&VaultId>) -> Vec<VaultId> {
        let (mut turns, mut ranked) = (BTreeMap::<UserId, usize>::new(), Vec::new());
        for vault in vaults {
            if let Some(placement) = self.placement(*vault) {
                let turn = turns.entry(placement.vault.owner).or_default();
                *turn += 1;
                ranked.push((
                    *turn,
                    placement.groups.len() * placement.code().width(),
                    *vault,
                ));
            }
        }
        ranked.sort();
        ranked.into_iter().map(|(.., vault)| vault).collect()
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
