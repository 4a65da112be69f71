//! How news gets into a directory: checked, and only in place of something older.

use std::sync::Arc;

use super::{Directory, News};
use crate::{
    fact::{Fact, FactBody},
    limits::PAGE,
    membership::Peer,
    signed::{Invalid, Verified},
};

impl Directory {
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
                if network.charter.overlooks(&self.network.charter) {
                    return Err(Invalid::Content(
                        "it recovers the network from an older charter than this node's",
                    ));
                }
                let newer = network.charter.edition() > self.network.charter.edition();
                if newer {
                    self.network = network;
                    self.forget_withdrawn();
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

    /// Drops all that rests on a key which the charter no longer honours.
    fn forget_withdrawn(&mut self) {
        let before = std::mem::replace(self, Self::new(self.network.clone()));
        let charter = &before.network.charter;
        (self.revision, self.gap) = (before.revision + 1, before.gap);
        self.ready = before.ready.filter(|list| charter.honours(list.signer()));
        for peer in before.nodes.into_values().chain(before.ttps.into_values()) {
            if peer.advert.signed().clone().check(&self.network).is_ok() {
                self.learn_peer(peer);
            }
        }
        for fact in before.facts.into_values() {
            if charter.honours(fact.signer()) {
                self.keep_fact(fact);
            } else {
                self.gap = charter.edition();
            }
        }
    }

    fn learn_peer(&mut self, peer: Arc<Peer>) -> bool {
        // Within a run the sequence orders adverts; between runs, the TTP's word does.
        let newer = |held: Option<&Arc<Peer>>, is_later_run: &dyn Fn(&Peer) -> bool| match held {
            Some(held) if held.key == peer.key => peer.advert.sequence > held.advert.sequence,
            Some(held) => is_later_run(held),
            None => true,
        };
        let rank = |peer: &Peer| peer.certificate.as_ref().map(|c| c.rank);
        let issued = |peer: &Peer| peer.office.as_ref().map(|(_, office)| office.issued);
        let mut new = false;
        if let Some(node) = peer.node()
            && newer(self.nodes.get(&node), &|held| rank(&peer) > rank(held))
        {
            if let Some(replaced) = self.nodes.insert(node, peer.clone()) {
                self.node_of.remove(&replaced.key);
            }
            self.node_of.insert(peer.key, node);
            new = true;
        }
        if let Some(ttp) = peer.ttp()
            && newer(self.ttps.get(&ttp), &|held| issued(&peer) > issued(held))
        {
            self.ttps.insert(ttp, peer.clone());
            new = true;
        }
        new
    }

    fn learn_fact(&mut self, fact: Verified<Fact>) -> Result<bool, Invalid> {
        let held = self.fact(fact.body.subject());
        // A serving TTP's copy replaces a removed one's, so that the key can be withdrawn unnoticed.
        let standing = |fact: &Verified<Fact>| (fact.serial, self.is_serving(fact.signer()));
        if held.map(standing) >= Some(standing(&fact)) {
            return Ok(false);
        }
        let taken = self.facts.get(&fact.serial);
        if taken.is_some_and(|taken| taken.body.subject() != fact.body.subject()) {
            return Err(Invalid::Content("another fact has its serial"));
        }
        if let FactBody::Placement(placement) = &fact.body {
            placement.check()?;
        }
        self.keep_fact(fact);
        Ok(true)
    }

    fn keep_fact(&mut self, fact: Verified<Fact>) {
        match &fact.body {
            FactBody::Placement(placement) => {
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
        if let Some(replaced) = self.latest.insert(fact.body.subject(), fact.serial) {
            self.facts.remove(&replaced);
        }
        self.facts.insert(fact.serial, fact);
        self.revision += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cipher::Secret,
        id::{TtpKey, UserId},
        network::{Charter, Root, Timers},
        signed::SigningKey,
    };

    #[test]
    fn facts_outlast_a_recovery_from_a_stale_charter_and_not_a_withdrawal() {
        let (root, added, user) = (
            Root(Secret::random()),
            SigningKey::random(),
            UserId::random(),
        );
        let second = root.charter(2, vec![added.public()], vec![], Timers::default());
        let network = second.check(root.signing().public()).unwrap();
        let without_it = |era, succeeds| {
            News::Charter(root.signing().sign(&Charter {
                era,
                serial: 3,
                succeeds,
                ttps: vec![TtpKey::random()],
                ..Charter::clone(&network.charter)
            }))
        };
        let mut directory = Directory::new(network.clone());
        let body = FactBody::Registration { user };
        let fact = News::Fact(added.sign(&Fact { serial: 1, body }));
        assert_eq!(directory.learn(fact.clone()), Ok(true));

        assert!(directory.learn(without_it(1, (0, 1))).is_err());
        assert!(directory.is_registered(user) && directory.gap() == (0, 0));
        assert_eq!(directory.learn(without_it(0, (0, 2))), Ok(true));
        assert!(directory.learn(fact).is_err());
        assert!(!directory.is_registered(user) && directory.gap() == (0, 3));
    }
}
