//! What is wrong with a vault, and what to do about it.

use std::{collections::BTreeMap, time::Duration};

use futures::future::BoxFuture;
use serde::Serialize;
use shardkeep_protocol::{
    fact::{FactBody, Subject},
    id::{self, NodeId},
    net::diagnosis::{Examination, Problem},
    text,
    wire::TtpOp,
};
use tokio::time::timeout;

use super::health::{NodeState, NodeStatus, Status};
use crate::{
    catalogue::VaultCopy,
    holders::{Holders, concerns_certificates},
    prune,
};

const DEADLINE: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// Each cause with its remedy, the gravest first.
    pub attention: Vec<String>,
    /// Whether something keeps repair from rebuilding all that is lacking.
    pub repair_blocked: bool,
}

/// `text` with a capital and a full stop.
fn sentence(text: impl ToString) -> String {
    let mut text = text.to_string();
    text.get_mut(..1)
        .into_iter()
        .for_each(str::make_ascii_uppercase);
    text + "."
}

/// Asks the holders why the vault is as `status` has found it.
pub(crate) fn diagnose<'a>(vault: &'a VaultCopy, status: &'a Status) -> BoxFuture<'a, Diagnosis> {
    Box::pin(async move {
        let (session, placement) = (vault.holders.session(), vault.holders.placement());
        let is_well = status.healthy && status.writable;
        let is_silent = |node: NodeId| {
            let is_unreachable = |n: &NodeStatus| n.id == node && n.state == NodeState::Unreachable;
            session.member(node).is_ok() && status.nodes.iter().any(is_unreachable)
        };
        let examine = async {
            let examination = Examination::of(session, &placement, |node| !is_silent(node)).await;
            examination.problems().await
        };
        let surroundings = async {
            if is_well {
                return (vec![], true);
            }
            let confirm = timeout(DEADLINE, session.ask_ttp(TtpOp::Confirm { vault: None }));
            let (skewed, confirmed) = tokio::join!(session.skewed_clocks(), confirm);
            (skewed, matches!(confirmed, Ok(Ok(_))))
        };
        let (mut problems, (skewed, has_ttp)) = tokio::join!(examine, surroundings);
        if skewed.iter().any(concerns_certificates) {
            problems.retain(|problem| *problem != Problem::Certificates);
        }
        let name = text::line(&vault.log.name());
        let mut attention: Vec<_> = skewed.iter().map(sentence).collect();
        attention.extend(problems.iter().map(|a| sentence(a.explain(&name))));
        if vault.log.view().access.seal().is_some() {
            attention.push(
                "Read-only while it switches to a new copy. If this lasts, its owner should run \
             `shardkeep keeper --once`."
                    .into(),
            );
        }
        attention.extend(refused_holders(&vault.holders, status));
        if !status.healthy && status.nodes.iter().all(|n| n.state == NodeState::Healthy) {
            let broken = prune::broken_by_late_writes(vault)
                .await
                .unwrap_or_default();
            attention.extend(broken.first().map(|path| {
            format!(
                "A write that had failed, to {path}, has appeared after a prune erased its data. \
                 Put the file again or remove it, then run `shardkeep prune {name} --forget-lost`."
            )
        }));
        }
        if !has_ttp {
            attention.push(
                "No TTP leads and answers, so no holder can be replaced, renew its certificate or \
             come back from a restart. The operator should start more than half of the TTPs."
                    .into(),
            );
        }
        Diagnosis {
            attention,
            repair_blocked: problems.iter().any(|problem| problem.stops_repair()),
        }
    })
}

fn refused_holders(holders: &Holders, status: &Status) -> Vec<String> {
    let (directory, mut by_cause) = (holders.session().directory(), BTreeMap::<_, Vec<_>>::new());
    for node in status
        .nodes
        .iter()
        .filter(|n| n.state == NodeState::Evicted)
    {
        let ban = directory.fact(Subject::Ban(node.id)).map(|fact| &fact.body);
        let cause = match ban {
            Some(FactBody::Ban { banned: true, .. }) => {
                "Banned, until the operator runs `shardkeep node unban`"
            }
            _ => "Evicted, until the operator approves what they run with `shardkeep approve`",
        };
        by_cause.entry(cause).or_default().push(node.id);
    }
    let line = |(cause, nodes): (&str, Vec<_>)| format!("{cause}: {}.", id::list(&nodes));
    by_cause.into_iter().map(line).collect()
}
