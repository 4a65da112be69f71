//! Following the TTPs: a new leader, a new charter, or new TTPs that need this node's facts.

use std::sync::Arc;

use anyhow::Result;
use shardkeep_protocol::{directory::News, id::NodeId, membership::Rank, wire::TtpOp};

use crate::node::Node;

pub async fn follow_ttps(node: Arc<Node>) {
    let look = || {
        let directory = node.session.directory();
        let leader = directory.leader().map(|ttp| (ttp.key, ttp.leads()));
        (directory.network().charter.edition(), leader)
    };
    let (mut changes, mut last) = (node.session.changes(), look());
    while changes.changed().await.is_ok() {
        let now = look();
        let is_amended = now.0 != last.0;
        if is_amended {
            let charter = node.session.directory().network().charter.signed().clone();
            node.spread(News::Charter(charter));
        }
        if now != last {
            node.membership.beat.notify_one();
            // The certificate may be from a TTP that the new charter has removed.
            if is_amended || !node.membership.is_admitted() {
                node.membership.attest.notify_one();
            }
        }
        last = now;
    }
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
