//! Following the TTPs: a new leader, a new charter, or new TTPs that need this node's facts.

use std::{mem::replace, sync::Arc};

use anyhow::Result;
use bytes::Bytes;
use shardkeep_protocol::{
    directory::News,
    id::NodeId,
    membership::{Peer, Rank},
    wire::{Op, TtpOp},
};

use super::Membership;
use crate::gossip;

impl Membership {
    pub(super) async fn follow_ttps(self: Arc<Self>) {
        let mut changes = self.session.changes();
        let (mut charter, mut term) = (self.session.directory().network().charter.edition(), None);
        loop {
            let (network, leader) = {
                let directory = self.session.directory();
                (directory.network().clone(), directory.leader().cloned())
            };
            let (edition, leads) = (
                network.charter.edition(),
                leader.as_ref().map(|ttp| (ttp.key, ttp.leads())),
            );
            let is_amended = replace(&mut charter, edition) != edition;
            let is_new_term = replace(&mut term, leads) != leads;
            if is_amended {
                gossip::publish(
                    &self.session,
                    News::Charter(network.charter.signed().clone()),
                );
            }
            if let Some(leader) = leader.filter(|_| is_new_term) {
                tokio::spawn(self.clone().show_last_fact(leader));
            }
            if is_amended || is_new_term {
                self.beat_soon();
            }
            // The certificate may be from a TTP that the new charter has removed.
            if is_amended {
                self.attest_due.notify_one();
            } else if is_new_term && !self.is_admitted() {
                self.attest_due.notify_waiters();
            }
            if changes.changed().await.is_err() {
                return;
            }
        }
    }

    /// Shows a new leader the latest fact, so that one with a lost or old journal finds out and stops.
    async fn show_last_fact(self: Arc<Self>, leader: Arc<Peer>) {
        let last = self.session.directory().last_serial();
        let (news, _) = self.session.directory().facts_after(last.saturating_sub(1));
        let _ = self
            .session
            .call(&leader, Op::Learn(news), Bytes::new())
            .await;
    }

    /// Hands every fact to the leader of `term`, once.
    pub(super) async fn hand_in_facts(&self, id: NodeId, term: Rank) -> Result<()> {
        let mut after = 0;
        while *self.facts_handed_to.lock() != Some(term) {
            let (news, last) = self.session.directory().facts_after(after);
            let facts = news.into_iter().filter_map(|news| match news {
                News::Fact(fact) => Some(fact),
                _ => None,
            });
            let (facts, done) = (facts.collect(), last.is_none().then_some(id));
            self.session.ask_ttp(TtpOp::Testify { facts, done }).await?;
            match last {
                Some(last) => after = last,
                None => *self.facts_handed_to.lock() = Some(term),
            }
        }
        Ok(())
    }
}
