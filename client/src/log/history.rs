//! Every commit of a vault, for the work that needs more than the frontier.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use shardkeep_protocol::{
    id::{NodeId, RecordId, StoreId},
    limits::PAGE,
    log::{Checked, Ledger},
    net::{CallError, Faults, Shortfall},
    placement::Placement,
    wire::{VaultOp, VaultReply},
};

use super::{Log, view::View};
use crate::Result;

pub(crate) type Commits = BTreeMap<RecordId, Arc<Checked>>;

/// `heads` and all their ancestors, if `known` has them all.
fn ancestry(heads: &[RecordId], known: &Commits) -> Option<Commits> {
    let (mut waiting, mut found) = (heads.to_vec(), Commits::new());
    while let Some(id) = waiting.pop() {
        let record = known.get(&id)?;
        if found.insert(id, record.clone()).is_none() {
            waiting.extend(&record.commit()?.parents);
        }
    }
    Some(found)
}

impl Log {
    /// The heads of `view` and all their ancestors. Parents are named by their hashes, so no node
    /// can leave one out unnoticed. Those in `known` are not fetched again.
    pub(crate) async fn history(&self, view: &View, known: &Commits) -> Result<Commits> {
        let attempt = async |placement: Arc<Placement>| {
            let mut known = known.clone();
            known.extend(view.in_order().into_iter().map(|r| (r.id, r.clone())));
            let mut holders: Vec<_> = placement.log_group().holders().into_iter().collect();
            holders.sort_by_key(|node| self.session().is_promising(*node));
            let mut faults = Faults::default();
            loop {
                if let Some(commits) = ancestry(&view.heads(), &known) {
                    return Ok(commits);
                }
                let Some(node) = holders.pop() else {
                    let (found, needed) = (0, 1);
                    return Err(Shortfall {
                        found,
                        needed,
                        faults,
                    }
                    .into());
                };
                if let Err(error) = self.copy_log(node, &placement, &mut known).await {
                    faults.0.insert(node, self.holders.note_fault(node, error));
                }
            }
        };
        self.holders.retry_read(attempt).await
    }

    async fn copy_log(
        &self,
        node: NodeId,
        placement: &Placement,
        known: &mut Commits,
    ) -> std::result::Result<(), CallError> {
        let (mut from, mut after, mut listed) = (StoreId::default(), 0, BTreeSet::new());
        loop {
            let op = VaultOp::Ids { from, after };
            let answer = self.session().ask(node, placement, op).await?;
            let VaultReply::Ids { mut ids, last } = answer.reply else {
                return Err(CallError::WRONG_REPLY);
            };
            if !ids.iter().all(|id| listed.insert(*id)) {
                return Err(CallError::WRONG_REPLY);
            }
            let is_last = ids.len() < PAGE;
            ids.retain(|id| !known.contains_key(id));
            while !ids.is_empty() {
                let (op, before) = (VaultOp::Records { ids: ids.clone() }, ids.len());
                let reply = self.session().ask(node, placement, op).await?.reply;
                let VaultReply::Records(records) = reply else {
                    return Err(CallError::WRONG_REPLY);
                };
                for signed in records {
                    let record = signed
                        .check(&placement.vault)
                        .map_err(CallError::bad_record)?;
                    known.insert(record.id, Arc::new(record));
                }
                ids.retain(|id| !known.contains_key(id));
                if ids.len() == before {
                    return Err(CallError::WRONG_REPLY);
                }
            }
            if is_last {
                return Ok(());
            }
            (from, after) = (answer.standing.store, last);
        }
    }
}

/// Which of `commits` claim which stripes.
pub(crate) fn ledger_of(commits: &Commits) -> Ledger {
    let mut ledger = Ledger::default();
    commits.values().for_each(|commit| ledger.add(commit));
    ledger
}

/// Whether `record` is a step of a prune, or a rollback.
pub(crate) fn opens_generation(record: &Checked) -> bool {
    record.commit().is_some_and(|c| c.opens_generation())
}
