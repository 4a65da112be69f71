//! Planning on the live network, and moving a vault to another plan.

use futures::future::BoxFuture;
use shardkeep_protocol::{
    grow::STRIPE_ROOM,
    limits::MAX_SHARDS,
    net::CallError,
    plan::{Chart, Market, Requirements},
    policy::{Policy, nodes_tolerated},
    stripe::Code,
    wire::{Moves, TtpOp, TtpReply},
};

use crate::{
    Error, Result, catalogue::VaultCopy, connection::Account, holders::Holders, log::Log, standby,
};

/// What an owner wants of a vault. What is left open, the plan decides.
#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub data: u8,
    pub parity: Option<u8>,
    pub tolerate: u8,
    pub tolerate_zones: u8,
    pub budget: Option<u64>,
    pub nodes: Option<u8>,
}

impl Default for Goal {
    fn default() -> Self {
        Self {
            data: Code::default().data() as u8,
            parity: None,
            tolerate: 1,
            tolerate_zones: 0,
            budget: None,
            nodes: None,
        }
    }
}

impl Goal {
    pub fn wish(&self) -> Requirements {
        let exactly = |given: Option<u8>, most: u8| match given {
            Some(given) => given.into()..=given.into(),
            None => 1..=most.into(),
        };
        Requirements {
            data: self.data.into(),
            parity: exactly(self.parity, MAX_SHARDS),
            part: STRIPE_ROOM,
            tolerate: self.tolerate.into(),
            tolerate_zones: self.tolerate_zones.into(),
            nodes: exactly(self.nodes, 2 * MAX_SHARDS),
        }
    }
}

/// The nodes that the TTP would give slots to now.
pub(crate) async fn market(account: &Account) -> Result<Market> {
    match account.link().ask_ttp(TtpOp::Market).await? {
        TtpReply::Market { candidates, roster } => Ok(Market::of_nodes(&candidates, &roster)),
        _ => Err(Error::ttp(CallError::WRONG_REPLY)),
    }
}

/// The best plan for `goal`. Given its code and policy, the TTP picks the same nodes.
pub(crate) async fn plan(account: &Account, goal: &Goal) -> Result<(Code, Policy)> {
    let market = market(account).await?;
    let plan = Chart::new(&goal.wish(), &market)?.choose(goal.budget)?.plan;
    let policy = Policy {
        tolerate: goal.tolerate,
        tolerate_zones: goal.tolerate_zones,
        budget: goal.budget,
        nodes: plan.nodes as u8,
    };
    let code = Code::new(goal.data, plan.parity as u8).map_err(Error::invalid)?;
    Ok((code, policy))
}

/// What the vault promises now. For one that was not planned, that is what its nodes give.
pub(crate) fn current_goal(holders: &Holders) -> Goal {
    let (placement, code) = (holders.placement(), holders.code());
    let (policy, given) = (
        placement.policy,
        nodes_tolerated(code, placement.log_group()),
    );
    Goal {
        data: code.data() as u8,
        tolerate: policy.map_or(given as u8, |policy| policy.tolerate),
        tolerate_zones: policy.map_or(0, |policy| policy.tolerate_zones),
        budget: policy.and_then(|policy| policy.budget),
        ..Goal::default()
    }
}

/// Copies the vault into one with another code, and switches to that, which it returns. After an
/// interruption, calling it again goes on where it stopped.
pub(crate) fn recode(
    vault: &VaultCopy,
    code: Code,
    policy: Policy,
) -> BoxFuture<'_, Result<VaultCopy>> {
    Box::pin(async move {
        let standby = match vault
            .standby_copy()
            .filter(|standby| standby.code() == code)
        {
            Some(standby) => standby,
            None => {
                if vault.standby_copy().is_some() {
                    standby::prove_readable(&vault.log).await?;
                }
                standby::discard_standby(vault).await?;
                standby::create_standby(&vault.log, code, Some(policy)).await?
            }
        };
        standby::switch_to(vault, &standby).await
    })
}

/// Gives the vault `policy`, and starts the next moves toward its best nodes. Call it until the
/// moves are over.
pub(crate) async fn steer(log: &Log, policy: Policy) -> Result<Moves> {
    log.require_own("move")?;
    let (link, vault) = (log.holders.link(), log.id());
    let TtpReply::Moves(moves) = link.ask_ttp(TtpOp::Replan { vault, policy }).await? else {
        return Err(Error::ttp(CallError::WRONG_REPLY));
    };
    if moves.is_over() {
        link.refresh(&[vault]).await;
    }
    Ok(moves)
}
