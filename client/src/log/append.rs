//! Adding a record to the log. **This is where a write is declared durable,** in `Log::append_to`.
//!
//! A record is acknowledged only when the receipts, all of one epoch, show a write quorum for the
//! record and for each stripe that it commits. `quorum::is_written` says what a write quorum is.

use futures::stream::FuturesUnordered;
use shardkeep_protocol::{
    id::{NodeId, RecordId},
    limits::{MAX_HEAD, PAGE},
    log::{Checked, Record, RecordBody},
    net::{Answer, CallError},
    placement::{Group, Placement},
    quorum,
    wire::{Denial, VaultOp, VaultReply},
};

use super::{Log, history::opens_generation, view::View};
use crate::{
    Error, Result,
    holders::{FailedAttempt, Receipts},
};

impl Log {
    pub(crate) async fn append(&self, body: RecordBody) -> Result<()> {
        self.append_to(&self.view(), body).await.map(drop)
    }

    /// Returns once the record is durable. `base` holds the record's parents.
    pub(super) async fn append_to(&self, base: &View, body: RecordBody) -> Result<RecordId> {
        let signed = self.account().keys().signing.sign(&Record {
            vault: self.id(),
            body,
        });
        let record = signed
            .check(self.descriptor())
            .map_err(|why| Error::invalid(format!("cannot write a record: {why}")))?;
        let stripes: Vec<_> = record
            .commit()
            .iter()
            .flat_map(|commit| commit.claimed())
            .collect();
        self.holders.check_writable(&stripes).await?;
        let (code, mut first_failure) = (self.code(), None);
        let is_written = |group: &Group, slots: &[u8]| quorum::is_written(code, group, slots);
        loop {
            let placement = self.placement();
            let mut receipts = Receipts::new(&placement, &stripes);
            // Every holder must know of a prune, to lend it room for its catalogue.
            let nodes = match opens_generation(&record) {
                true => Vec::from_iter(placement.holders()),
                false => receipts.nodes(),
            };
            let sends: FuturesUnordered<_> = nodes
                .iter()
                .map(|node| self.send(*node, &placement, base, &record))
                .collect();
            let take = |node, answer| {
                receipts.add(node, answer);
                receipts.weakest(is_written).is_none()
            };
            let faults = self
                .holders
                .collect_answers(&placement, nodes.clone(), sends, take)
                .await;
            let Some((group, slots)) = receipts.weakest(is_written) else {
                // The write is durable: the record and each of its stripes have a write quorum.
                self.holders.note_skipped(&nodes, &receipts);
                let id = record.id;
                self.adopt_record(base, record);
                return Ok(id);
            };
            let attempt = FailedAttempt {
                placement: &placement,
                group,
                slots,
                faults,
                sent: true,
            };
            self.holders
                .await_quorum(attempt, &mut first_failure)
                .await?;
        }
    }

    pub(super) async fn send(
        &self,
        node: NodeId,
        placement: &Placement,
        base: &View,
        record: &Checked,
    ) -> (NodeId, std::result::Result<Answer, CallError>) {
        let append = async |earlier: Vec<&Checked>| {
            self.session().member(node)?;
            let records = earlier
                .into_iter()
                .chain([record])
                .map(|r| r.signed().clone())
                .collect();
            self.session()
                .ask(node, placement, VaultOp::Append { records })
                .await
        };
        let mut outcome = append(vec![]).await;
        if let Err(CallError::Denied(Denial::MissingParents)) = outcome {
            // The node is behind. It pulls for itself too, in case it is too far behind for this.
            let mut earlier: Vec<&Checked> = base
                .in_order()
                .into_iter()
                .map(|record| &**record)
                .collect();
            let size: usize = earlier
                .iter()
                .map(|record| record.signed().size() + 256)
                .sum();
            if size < MAX_HEAD / 2 && earlier.len() < PAGE {
                let ids = earlier.iter().map(|record| record.id).collect();
                let op = VaultOp::View {
                    have: ids,
                    heads: earlier.iter().map(|record| record.id).collect(),
                };
                if let Ok(Answer {
                    reply: VaultReply::View { heads, covers, .. },
                    ..
                }) = self.session().ask(node, placement, op).await
                {
                    earlier.retain(|record| {
                        !heads.contains(&record.id) && !covers.contains(&record.id)
                    });
                }
                outcome = append(earlier).await;
            }
        }
        (node, outcome)
    }
}
