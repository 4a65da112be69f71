//! A copy of one vault's log, to know which stripes its nodes must hold.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use anyhow::{Result, bail, ensure};
use shardkeep::Vault;
use shardkeep_protocol::{
    id::{NodeId, RecordId, StoreId},
    limits::PAGE,
    log::Ledger,
    stripe::StripeRef,
    wire::{VaultOp, VaultReply},
};

/// A node that takes longer has been struck since it answered.
const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct LogCopy {
    parents: HashMap<RecordId, Vec<RecordId>>,
    ledger: Ledger,
    /// How far each node's log has been read.
    cursors: HashMap<NodeId, (StoreId, u64)>,
}

impl LogCopy {
    /// The stripes that `heads` and their ancestors claim, and that no known commit releases.
    /// `None` if the copy lacks some of those ancestors.
    pub fn stripes(&self, heads: &[RecordId]) -> Option<BTreeSet<StripeRef>> {
        let (mut waiting, mut ancestry) = (heads.to_vec(), BTreeSet::new());
        while let Some(id) = waiting.pop() {
            if ancestry.insert(id) {
                waiting.extend(self.parents.get(&id)?);
            }
        }
        let claims = self.ledger.claims();
        let claims = claims.filter(|(_, claimant)| ancestry.contains(claimant));
        Some(claims.map(|(stripe, _)| stripe.reference()).collect())
    }

    /// Takes in what `node` has. Returns whether that was all of it.
    pub async fn pull(&mut self, vault: &Vault, node: NodeId) -> bool {
        let pulled = tokio::time::timeout(DEADLINE, self.pull_pages(vault, node)).await;
        matches!(pulled, Ok(Ok(())))
    }

    async fn pull_pages(&mut self, vault: &Vault, node: NodeId) -> Result<()> {
        let (session, placement) = (vault.session(), vault.placement());
        loop {
            let (from, after) = self.cursors.get(&node).copied().unwrap_or_default();
            let op = VaultOp::Ids { from, after };
            let answer = session.ask(node, &placement, op).await?;
            let VaultReply::Ids { mut ids, last } = answer.reply else {
                bail!("the reply is not a list of ids");
            };
            let is_last = ids.len() < PAGE;
            ids.retain(|id| !self.parents.contains_key(id));
            while !ids.is_empty() {
                let (op, before) = (VaultOp::Records { ids: ids.clone() }, ids.len());
                let VaultReply::Records(records) = session.ask(node, &placement, op).await?.reply
                else {
                    bail!("the reply is not a list of records");
                };
                for signed in records {
                    let record = signed.check(vault.descriptor())?;
                    let parents = record.commit().map(|commit| commit.parents.clone());
                    self.parents.insert(record.id, parents.unwrap_or_default());
                    self.ledger.add(&record);
                }
                ids.retain(|id| !self.parents.contains_key(id));
                ensure!(ids.len() < before, "the node lacks records that it listed");
            }
            self.cursors.insert(node, (answer.standing.store, last));
            if is_last {
                return Ok(());
            }
        }
    }
}
