//! The owner's access records: writing one, and making sure that no node acts as if it had not been.

use std::collections::BTreeSet;

use futures::future::join_all;
use shardkeep_protocol::{
    id::NodeId,
    log::{Access, Record, RecordBody, Right},
    signed::Signed,
    wire::{VaultOp, VaultReply},
};
use tokio::time::{Instant, timeout_at};

use super::Log;
use crate::{Error, Result};

/// The nodes that have not confirmed an order, and the moment from which that no longer matters.
#[derive(Default)]
pub(crate) struct Unconfirmed {
    pub nodes: BTreeSet<NodeId>,
    until: Option<Instant>,
}

impl Unconfirmed {
    pub(crate) fn add(&mut self, other: Self) {
        self.nodes.extend(other.nodes);
        self.until = self.until.max(other.until);
    }

    pub(crate) async fn outwait(&self) {
        if let Some(until) = self.until {
            tokio::time::sleep_until(until).await;
        }
    }
}

impl Log {
    pub(crate) fn require_own(&self, action: &'static str) -> Result<()> {
        self.is_own().then_some(()).ok_or(Error::NoAccess(action))
    }

    pub(crate) fn sign(&self, access: Access) -> Signed<Record> {
        self.account().keys().signing.sign(&Record {
            vault: self.id(),
            body: RecordBody::Access(access),
        })
    }

    /// Writes `access` to a quorum, and returns the record.
    pub(crate) async fn append_access(&self, access: Access) -> Result<Signed<Record>> {
        self.append(RecordBody::Access(access.clone())).await?;
        Ok(self.sign(access))
    }

    /// Sends `order`, which is on a write quorum, to every node that may serve the vault. One that
    /// does not confirm it will find it when its lease runs out, before it serves anybody again.
    pub(crate) async fn enforce(&self, order: &Signed<Record>) -> Unconfirmed {
        let lease = self.session().timers().lease;
        // The hundredth allows for clocks that run at different rates.
        let until = Instant::now() + lease + lease / 100;
        let nodes = self.broadcast(order, until).await;
        let until = (!nodes.is_empty()).then_some(until);
        Unconfirmed { nodes, until }
    }

    /// Returns the nodes that gave no receipt by `deadline`.
    pub(super) async fn broadcast(
        &self,
        order: &Signed<Record>,
        deadline: Instant,
    ) -> BTreeSet<NodeId> {
        let placement = self.placement();
        let tell = async |node| {
            let records = vec![order.clone()];
            let ask = self
                .session()
                .ask(node, &placement, VaultOp::Append { records });
            let answer = timeout_at(deadline, ask).await.ok().and_then(|a| a.ok());
            (!answer.is_some_and(|a| matches!(a.reply, VaultReply::Appended { .. })))
                .then_some(node)
        };
        let silent = join_all(placement.sources().into_iter().map(tell)).await;
        silent.into_iter().flatten().collect()
    }

    pub(crate) fn is_own(&self) -> bool {
        self.descriptor().owner == self.account().keys().id()
    }

    /// What the user may do, by the log as last read.
    pub(crate) fn right(&self) -> Option<Right> {
        let (view, user) = (self.view(), self.account().keys().id());
        [Right::Write, Right::Read, Right::Audit]
            .into_iter()
            .find(|right| view.access.allows(user, *right))
    }
}
