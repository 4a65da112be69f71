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

use crate::node::Node;

pub async fn follow_ttps(node: Arc<Node>) {
    let mut changes = node.session.changes();
    let (mut charter, mut reign) = (node.session.directory().network().charter.edition(), None);
    loop {
        let (network, leader) = {
            let directory = node.session.directory();
            (directory.network().clone(), directory.leader().cloned())
        };
        let (edition, leads) = (
            network.charter.edition(),
            leader.as_ref().map(|ttp| (ttp.key, ttp.leads())),
        );
        let is_amended = replace(&mut charter, edition) != edition;
        let is_new_reign = replace(&mut reign, leads) != leads;
        if is_amended {
            node.spread(News::Charter(network.charter.signed().clone()));
        }
        if let Some(leader) = leader.filter(|_| is_new_reign) {
            tokio::spawn(remind(node.clone(), leader));
        }
        if is_amended || is_new_reign {
            node.membership.beat.notify_one();
        }
        // The certificate may be from a TTP that the new charter has removed.
        if is_amended {
            node.membership.attest.notify_one();
        } else if is_new_reign && !node.membership.is_admitted() {
            node.membership.attest.notify_waiters();
        }
        if changes.changed().await.is_err() {
            return;
        }
    }
}

/// Shows a new leader the latest fact, so that one with a lost or old journal finds out and stops.
async fn remind(node: Arc<Node>, leader: Arc<Peer>) {
    let last = node.session.directory().last_serial();
    let (news, _) = node.session.directory().facts_after(last.saturating_sub(1));
    let _ = node
        .session
        .call(&leader, Op::Learn(news), Bytes::new())
        .await;
}

/// Hands every fact to the leader of `reign`, once.
pub(super) async fn testify(node: &Node, id: NodeId, reign: Rank) -> Result<()> {
    let mut after = 0;
    while *node.membership.testified.lock() != Some(reign) {
        let (news, last) = node.session.directory().facts_after(after);
        let facts = news.into_iter().filter_map(|news| match news {
            News::Fact(fact) => Some(fact),
            _ => None,
        });
        let (facts, done) = (facts.collect(), last.is_none().then_some(id));
        node.session.ask_ttp(TtpOp::Testify { facts, done }).await?;
        match last {
            Some(last) => after = last,
            None => *node.membership.testified.lock() = Some(reign),
        }
    }
    Ok(())
}
