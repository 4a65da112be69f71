//! Walking back from the heads, one commit at a time. Each is named by its hash, so any one node
//! will do.

use std::{collections::BTreeMap, sync::Arc};

use futures::{StreamExt, stream::FuturesUnordered};
use shardkeep_protocol::{
    id::RecordId,
    log::Checked,
    net::{CallError, Faults, Shortfall},
    placement::Placement,
    wire::{Denial, VaultOp, VaultReply},
};

use super::Log;
use crate::Result;

/// The newest of some commits, newest first.
pub(crate) struct CommitRange {
    pub commits: Vec<Arc<Checked>>,
    /// Whether those are all of them.
    pub is_whole: bool,
}

impl Log {
    pub(crate) async fn record(&self, id: RecordId) -> Result<Arc<Checked>> {
        match self.view().record(id) {
            Some(record) => Ok(record),
            None => {
                self.holders
                    .retry_read(async |placement| self.fetch_record(&placement, id).await)
                    .await
            }
        }
    }

    async fn fetch_record(&self, placement: &Placement, id: RecordId) -> Result<Arc<Checked>> {
        let ask = async |node| {
            let op = VaultOp::Records { ids: vec![id] };
            let VaultReply::Records(records) = self.session().ask(node, placement, op).await?.reply
            else {
                return Err(CallError::WRONG_REPLY);
            };
            let signed = records.into_iter().find(|record| record.id() == id);
            let checked = signed
                .ok_or(Denial::MissingParents)?
                .check(&placement.vault);
            checked.map_err(CallError::bad_record)
        };
        let (ask, holders) = (&ask, placement.log_group().holders().into_iter());
        let mut asked: FuturesUnordered<_> = holders
            .map(|node| async move { (node, ask(node).await) })
            .collect();
        let mut faults = Faults::default();
        while let Some((node, outcome)) = asked.next().await {
            match outcome {
                Ok(record) => return Ok(Arc::new(record)),
                Err(error) => drop(faults.0.insert(node, error)),
            }
        }
        let (found, needed) = (0, 1);
        Err(Shortfall {
            found,
            needed,
            faults,
        }
        .into())
    }

    /// The commits under `heads` that are not under `known`, as far as `limit` steps find them.
    pub(crate) async fn commits_between(
        &self,
        known: &[RecordId],
        heads: &[RecordId],
        limit: usize,
    ) -> Result<CommitRange> {
        let (mut queue, mut commits) = (BTreeMap::new(), Vec::new());
        let starts = heads.iter().map(|id| (*id, false));
        let mut next: Vec<_> = starts.chain(known.iter().map(|id| (*id, true))).collect();
        for step in 0.. {
            for (id, is_known) in next {
                let record = self.record(id).await?;
                queue.entry(record.order()).or_insert((record, false)).1 |= is_known;
            }
            if step == limit || queue.values().all(|(_, is_known)| *is_known) {
                break;
            }
            let Some((_, (record, is_known))) = queue.pop_last() else {
                break;
            };
            let parents = record.commit().into_iter().flat_map(|c| &c.parents);
            next = parents.map(|id| (*id, is_known)).collect();
            commits.extend((!is_known).then_some(record));
        }
        let is_whole = queue.values().all(|(_, is_known)| *is_known);
        Ok(CommitRange { commits, is_whole })
    }
}
