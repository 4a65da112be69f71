//! Making sure of what a view shows. It may hold a record whose write failed and reached one node,
//! so a command that finds its work done must first see that record onto a write quorum.

use futures::stream::FuturesUnordered;
use shardkeep_protocol::{
    id::NodeId,
    limits::PAGE,
    log::Checked,
    net::CallError,
    placement::Placement,
    quorum::{self, Answers, Standing},
    wire::{VaultOp, VaultReply},
};

use super::{Log, view::View};
use crate::{Result, holders::FailedAttempt};

impl Log {
    /// Returns once a write quorum has all of `view`. It adds nothing to the log.
    pub(crate) async fn confirm_log(&self, view: &View) -> Result<()> {
        let heads = view.heads();
        let mut records: Vec<&Checked> = view.in_order().into_iter().map(|r| &**r).collect();
        // A node that has a commit has its ancestors.
        records.retain(|record| record.access().is_some() || heads.contains(&record.id));
        if records.is_empty() {
            return Ok(());
        }
        let (records, mut first_failure) = (&records[..], None);
        loop {
            let placement = &*self.placement();
            let (group, mut answers) = (placement.log_group(), Answers::new());
            let nodes = Vec::from_iter(group.holders());
            let ask =
                |node| async move { (node, self.offer(node, placement, view, records).await) };
            let asked: FuturesUnordered<_> = nodes.iter().copied().map(ask).collect();
            let take = |node, standing| {
                answers.insert(node, standing);
                quorum::is_written(placement.code(), group, &quorum::counted(group, &answers))
            };
            let faults = self
                .holders
                .collect_answers(placement, nodes, asked, take)
                .await;
            let slots = quorum::counted(group, &answers);
            if quorum::is_written(placement.code(), group, &slots) {
                return Ok(());
            }
            let attempt = FailedAttempt {
                placement,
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

    /// The standing of `node` if it has `records`. If not, it is sent them for the next round.
    async fn offer(
        &self,
        node: NodeId,
        placement: &Placement,
        view: &View,
        records: &[&Checked],
    ) -> std::result::Result<Standing, CallError> {
        self.session().member(node)?;
        let mut standing = None;
        for page in records.chunks(PAGE) {
            let heads = page.iter().map(|record| record.id).collect();
            let op = VaultOp::Status { heads };
            let answer = self.session().ask(node, placement, op).await?;
            let VaultReply::Status(status) = answer.reply else {
                return Err(CallError::WRONG_REPLY);
            };
            if !status.current {
                // A node refuses a commit under a replaced key, but the question has made it pull.
                for record in page {
                    let _ = self.send(node, placement, view, record).await;
                }
                return Err(CallError::CatchingUp);
            }
            standing.get_or_insert(answer.standing);
        }
        standing.ok_or(CallError::CatchingUp)
    }
}
