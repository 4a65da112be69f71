//! What a vault's holders say of themselves, which is all that the TTP knows of its data.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{StreamExt, future::join_all, stream};
use shardkeep_protocol::{
    holder,
    id::NodeId,
    limits::CALL_DEADLINE,
    net::{Answer, Session},
    placement::{Group, Placement, Tenure},
    quorum::Standing,
    wire::{VaultOp, VaultReply, VaultStatus},
};
use tokio::time::timeout;

pub const DEADLINE: Duration = Duration::from_secs(3);
/// The vaults that are asked about at a time.
pub const AT_ONCE: usize = 16;

pub struct Survey {
    pub placement: Arc<Placement>,
    pub(super) answers: BTreeMap<NodeId, (Standing, VaultStatus)>,
}

/// The answers to `op` of those holders that are on the ready list and answer soon.
pub async fn ask_holders(
    session: &Session,
    placement: &Placement,
    op: VaultOp,
) -> Vec<(NodeId, Answer)> {
    let mut holders = placement.holders();
    if let Some(list) = session.directory().ready_list() {
        holders.retain(|holder| list.is_live(holder));
    }
    let ask = |holder| {
        let answer = timeout(DEADLINE, session.ask(holder, placement, op.clone()));
        async move { Some((holder, answer.await.ok()?.ok()?)) }
    };
    let answers = join_all(holders.into_iter().map(ask)).await;
    answers.into_iter().flatten().collect()
}

impl Survey {
    pub async fn of(session: &Session, placement: Arc<Placement>) -> Self {
        let answers = ask_holders(session, &placement, VaultOp::Status { heads: vec![] }).await;
        let status = |(holder, answer): (NodeId, Answer)| match answer.reply {
            VaultReply::Status(status) => Some((holder, (answer.standing, status))),
            _ => None,
        };
        let answers = answers.into_iter().filter_map(status).collect();
        Self { placement, answers }
    }

    pub async fn of_all(session: &Session, placements: Vec<Arc<Placement>>) -> Vec<Self> {
        let surveys: Vec<_> = placements
            .into_iter()
            .map(|p| Self::of(session, p))
            .collect();
        stream::iter(surveys).buffered(AT_ONCE).collect().await
    }

    pub fn status(&self, holder: NodeId) -> Option<&VaultStatus> {
        self.answers.get(&holder).map(|(_, status)| status)
    }

    /// What the vault takes on the holders that answered.
    pub fn bytes(&self) -> u64 {
        let each = self.answers.values().map(|(_, status)| status.bytes);
        each.fold(0, u64::saturating_add)
    }

    /// What the holder said, if it has the log and has worked out what it lacks.
    pub fn caught_up(&self, tenure: &Tenure) -> Option<&VaultStatus> {
        let (standing, status) = self.answers.get(&tenure.node)?;
        (standing.fills(tenure) && status.current).then_some(status)
    }

    pub fn is_complete(&self, tenure: &Tenure) -> bool {
        let answer = self.answers.get(&tenure.node);
        answer.is_some_and(|(standing, status)| holder::has_taken_over(tenure, *standing, status))
    }

    /// The holders of `group` that are not known to have all their shards.
    pub fn incomplete(&self, group: &Group) -> Vec<NodeId> {
        let tenures = group.slots.iter().map(|slot| slot.holder);
        let mut nodes: Vec<_> = tenures
            .filter_map(|tenure| (!self.is_complete(&tenure)).then_some(tenure.node))
            .collect();
        nodes.sort();
        nodes.dedup();
        nodes
    }

    /// The bytes in one slot of each group, from a holder that has the whole log.
    pub async fn sizes(&self, session: &Session) -> Option<Vec<u64>> {
        let mut holders = self.placement.log_group().slots.iter().map(|s| s.holder);
        let holder = holders.find(|tenure| self.is_complete(tenure))?.node;
        let asked = session.ask(holder, &self.placement, VaultOp::Sizes);
        match timeout(CALL_DEADLINE / 2, asked).await.ok()?.ok()?.reply {
            VaultReply::Sizes(sizes) if sizes.len() == self.placement.groups.len() => Some(sizes),
            _ => None,
        }
    }
}
