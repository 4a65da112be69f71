//! A vault's health, as its holders report it now.

use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use serde::Serialize;
use shardkeep_protocol::{
    holder,
    id::{NodeId, VaultId},
    membership::NotMember,
    net::{CallError, NetError, diagnosis},
    placement::Placement,
    policy::Terms,
    quorum,
    time::Timestamp,
    wire::{VaultOp, VaultReply, VaultStatus},
};

use super::backlog::{Standby, backlog};
use crate::{Error, Result, catalogue::VaultCopy, log::Log, prune};

const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Serialize)]
pub struct Status {
    pub name: String,
    pub id: VaultId,
    pub data: usize,
    pub parity: usize,
    pub epoch: u64,
    /// Every slot is on a live member that holds all its shards.
    pub healthy: bool,
    pub writable: bool,
    /// How many more nodes can be lost, whichever they are. `None` if some data may be out of reach.
    pub losses_tolerated: Option<usize>,
    pub stripes: u64,
    /// The stripes that reachable nodes still have to rebuild, summed over those nodes.
    pub repair_pending: u64,
    pub nodes: Vec<NodeStatus>,
    /// For the owner of a vault that should have a standby, if that can be read.
    pub standby: Option<Standby>,
    /// For the owner: replaced copies that have yet to be erased.
    pub old_copies: Vec<VaultId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum NodeState {
    Healthy,
    /// It lacks records of the log.
    CatchingUp,
    /// It has the log and lacks shards.
    Repairing,
    Unreachable,
    Evicted,
}

#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    pub id: NodeId,
    pub state: NodeState,
    pub reason: Option<String>,
    /// Why it takes no new shards, if it does not.
    pub full: Option<String>,
    pub terms: Option<Terms>,
    pub slots: Vec<SlotNumber>,
    pub lacking: u64,
    pub bytes: u64,
    pub repair_read: u64,
    pub repair_written: u64,
    /// The record ids that it has compared with other holders since it started.
    pub compared: u64,
    /// The shards that it has ever found damaged.
    pub damaged: u64,
    /// When its last complete scrub began.
    pub scrubbed: Option<Timestamp>,
    #[serde(skip)]
    stripes: u64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct SlotNumber {
    pub group: u16,
    pub slot: u8,
}

pub(crate) fn health(vault: &VaultCopy) -> BoxFuture<'_, Result<Status>> {
    Box::pin(async move {
        // Status must work on a vault that cannot be read, which is when it is most needed.
        if let Ok(Err(error @ Error::NoAccess(_))) =
            tokio::time::timeout(DEADLINE, vault.log.read_log()).await
        {
            return Err(error);
        }
        let mut status = collect_status(vault).await;
        // A commit goes only to the groups that it concerns. The others fetch it on being asked.
        let is_behind = |node: &NodeStatus| node.state == NodeState::CatchingUp;
        if vault.holders.placement().groups.len() > 1 && status.nodes.iter().any(is_behind) {
            tokio::time::sleep(DEADLINE / 10).await;
            status = collect_status(vault).await;
        }
        if status.healthy {
            let broken = prune::broken_by_late_writes(vault).await;
            status.healthy = broken.unwrap_or_default().is_empty();
            return Ok(status);
        }
        let before = vault.holders.session().changes();
        vault.holders.link().refresh(&[vault.id()]).await;
        let is_stale = |node: &NodeStatus| {
            node.reason.as_deref() == Some(&NetError::OtherPeer.to_string())
                || node.state == NodeState::Evicted
                    && vault.holders.session().member(node.id).is_ok()
        };
        let moved =
            vault.holders.placement().epoch > status.epoch || status.nodes.iter().any(is_stale);
        Ok(if moved && before.has_changed().unwrap_or(false) {
            collect_status(vault).await
        } else {
            status
        })
    })
}

async fn collect_status(vault: &VaultCopy) -> Status {
    let (placement, code) = (vault.holders.placement(), vault.code());
    let holders = placement.holders().into_iter();
    let (nodes, standby) = tokio::join!(
        join_all(holders.map(|node| node_status(&vault.log, &placement, node))),
        tokio::time::timeout(DEADLINE, backlog(vault)),
    );
    let slots_in = |group: u16, states: &[NodeState]| -> Vec<u8> {
        let slots = nodes
            .iter()
            .filter(|node| states.contains(&node.state))
            .flat_map(|node| &node.slots);
        slots
            .filter(|number| number.group == group)
            .map(|number| number.slot)
            .collect()
    };
    let groups = || (0..=u16::MAX).zip(&placement.groups);
    let tolerance = groups()
        .map(|(n, group)| quorum::tolerance(code, group, &slots_in(n, &[NodeState::Healthy])));
    let answering = [NodeState::Healthy, NodeState::Repairing];
    Status {
        name: vault.log.name(),
        id: vault.id(),
        data: code.data(),
        parity: code.parity(),
        epoch: placement.epoch,
        healthy: nodes.iter().all(|node| node.state == NodeState::Healthy),
        writable: vault.holders.has_ready_quorum()
            && !diagnosis::is_over_quota(vault.holders.session(), &placement)
            && vault.log.view().access.seal().is_none()
            && groups().all(|(n, group)| quorum::is_written(code, group, &slots_in(n, &answering))),
        losses_tolerated: tolerance.min().flatten(),
        stripes: nodes.iter().map(|node| node.stripes).max().unwrap_or(0),
        repair_pending: nodes.iter().map(|node| node.lacking).sum(),
        nodes,
        standby: standby.ok().and_then(Result::ok).flatten(),
        old_copies: vault.log.old_copies().iter().map(Log::id).collect(),
    }
}

async fn node_status(log: &Log, placement: &Placement, id: NodeId) -> NodeStatus {
    let ask = async {
        log.session().member(id)?;
        let answer = log
            .session()
            .ask(
                id,
                placement,
                VaultOp::Status {
                    heads: log.view().heads(),
                },
            )
            .await?;
        let VaultReply::Status(status) = answer.reply else {
            return Err(CallError::WRONG_REPLY);
        };
        Ok((holder::counts(placement, id, answer.standing), status))
    };
    let outcome = tokio::time::timeout(DEADLINE, ask)
        .await
        .unwrap_or(Err(NetError::Silent(DEADLINE).into()));
    let state = match &outcome {
        Ok((true, status)) if status.current && status.lacking == 0 => NodeState::Healthy,
        Ok((true, status)) if status.current => NodeState::Repairing,
        Ok(_) => NodeState::CatchingUp,
        Err(CallError::NotMember(NotMember::Evicted)) => NodeState::Evicted,
        Err(_) => NodeState::Unreachable,
    };
    let reason = outcome.as_ref().err().map(ToString::to_string);
    let VaultStatus {
        stripes,
        lacking,
        bytes,
        repair_read,
        repair_written,
        compared,
        damaged,
        scrubbed,
        ..
    } = outcome.map(|(_, status)| status).unwrap_or_default();
    let slots = placement
        .tenures_of(id)
        .map(|(group, slot, _)| SlotNumber { group, slot })
        .collect();
    let peer = log.session().directory().peer(id).ok();
    let full = peer.and_then(|peer| peer.advert.storage.as_ref()?.unready.clone());
    NodeStatus {
        id,
        state,
        reason,
        full,
        terms: log.session().directory().terms(id).cloned(),
        slots,
        lacking,
        bytes,
        repair_read,
        repair_written,
        compared,
        damaged,
        scrubbed: Some(scrubbed).filter(|time| *time != Timestamp::default()),
        stripes,
    }
}
