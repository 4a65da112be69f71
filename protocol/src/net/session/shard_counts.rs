//! How many different shards of some stripes there are, by the word of the nodes that keep them.

use std::{collections::BTreeSet, time::Duration};

use futures::future::join_all;
use tokio::time::timeout;

use super::Session;
use crate::{
    id::{NodeId, StripeId},
    placement::Placement,
    wire::{VaultOp, VaultReply},
};

#[non_exhaustive]
pub struct ShardCounts {
    /// In the order in which the stripes were given.
    pub of_stripes: Vec<usize>,
    /// The nodes that answered.
    pub answers: usize,
}

impl Session {
    /// `nodes` and the vault's former holders, less those that the ready list says are down.
    pub fn live_sources(
        &self,
        placement: &Placement,
        mut nodes: BTreeSet<NodeId>,
    ) -> BTreeSet<NodeId> {
        nodes.extend(
            self.formers(placement.id())
                .into_iter()
                .map(|(node, _)| node),
        );
        if let Some(list) = self.directory().ready_list() {
            nodes.retain(|node| list.is_live(node));
        }
        nodes
    }

    /// Asks all of `nodes` at once. Without a `deadline`, each has that of any call.
    pub async fn count_shards(
        &self,
        placement: &Placement,
        nodes: BTreeSet<NodeId>,
        stripes: Vec<StripeId>,
        deadline: Option<Duration>,
    ) -> ShardCounts {
        let mut slots = vec![BTreeSet::new(); stripes.len()];
        let op = VaultOp::Holdings { stripes };
        let ask = |node| {
            timeout(
                deadline.unwrap_or(Duration::MAX),
                self.ask(node, placement, op.clone()),
            )
        };
        let mut answers = 0;
        for answer in join_all(nodes.into_iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .flatten()
        {
            answers += 1;
            if let VaultReply::Holdings(holdings) = answer.reply {
                (slots.iter_mut().zip(holdings)).for_each(|(all, held)| all.extend(held));
            }
        }
        ShardCounts {
            of_stripes: slots.iter().map(BTreeSet::len).collect(),
            answers,
        }
    }
}
