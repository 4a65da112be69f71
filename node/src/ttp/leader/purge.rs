//! Ending the placement of a closed vault, once its holders say that the wait is over. Restoring and
//! purging are both commands of the TTP, so a restore that succeeds is never half too late.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use futures::future::join_all;
use shardkeep_protocol::{
    id::VaultId,
    time::Timestamp,
    wire::{VaultOp, VaultReply},
};
use tokio::{sync::Notify, time::timeout};

use super::Leader;
use crate::{ttp::state::Command, worker::Worker};

/// A holder that takes longer than this has no say.
const DEADLINE: Duration = Duration::from_secs(3);

impl Leader {
    pub(super) async fn keep_purging(self: Arc<Self>) {
        let rest = || self.session.timers().offline / 4;
        let step = || async {
            let closed: Vec<_> = self.replica.state().names.closed.keys().copied().collect();
            let outcomes = join_all(closed.iter().map(|vault| self.purge_if_due(*vault))).await;
            outcomes.into_iter().collect::<Result<()>>()?;
            Ok(Some(rest()))
        };
        let worker = Worker {
            name: "bury",
            wake: &Notify::new(),
            max_backoff: rest(),
        };
        worker.run(step).await;
    }

    async fn purge_if_due(&self, vault: VaultId) -> Result<()> {
        let session = &self.session;
        let order = session.directory().order_to_erase(vault);
        let closing = order.and_then(|(_, order)| order.closing());
        let (Some(closing), Some(placement)) = (closing, session.directory().placement(vault))
        else {
            return Ok(());
        };
        let age = Timestamp::now().since(closing.time);
        if closing.successor().is_none() && age < session.timers().trash {
            return Ok(());
        }
        let ask = |holder| timeout(DEADLINE, session.ask(holder, &placement, VaultOp::Expired));
        let answers = join_all(placement.holders().into_iter().map(ask)).await;
        let all_agree = answers
            .into_iter()
            .filter_map(|answer| answer.ok()?.ok())
            .map(|answer| matches!(answer.reply, VaultReply::Expired(true)))
            .min();
        if all_agree == Some(true) {
            let order = closing.id;
            self.replica.decide(Command::Purge { vault, order }).await?;
        }
        Ok(())
    }
}
