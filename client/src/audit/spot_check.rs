//! Checking one copy of a vault within a time limit, before something is erased on the strength of it.
//!
//! Every holder says what it lacks, and then proves blocks from its disk: one of each shard first,
//! in random order, then a second of each, until it has proved them all or the time is up.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use rand::seq::SliceRandom;
use serde::Serialize;
use shardkeep_protocol::{
    audit::{
        AuditOp, AuditReply, SAMPLES, Spot,
        proof::{Challenge, Stripes},
    },
    holder,
    id::{NodeId, Nonce, RecordId, StripeId},
    limits::{BLOCK, DIAL_DEADLINE, MAX_SHARD, PAGE},
    net::{Answer, CallError, Faults, NetError},
    placement::{Group, Placement},
    quorum,
    stripe::Stripe,
    wire::{Denial, VaultOp, VaultReply},
};
use tokio::time::{Instant, timeout};

use super::inventory::live_stripes;
use crate::{Error, holders::Holders, log::Log};

/// A holder that takes longer than this to say what it has counts as down.
const DEADLINE: Duration = Duration::from_secs(3);
/// How long holders are challenged while a user waits, and when there is no hurry.
pub(crate) const QUICK_CHECK: Duration = Duration::from_millis(400);
pub(crate) const THOROUGH_CHECK: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Condition {
    /// Every holder answered, lacks nothing, and proved what it was asked for.
    Healthy,
    /// Some holder did not, and the others have enough to repair it.
    Degraded,
    /// Some of it cannot be read until more holders answer.
    Unreachable,
    /// Some of it cannot be read even if they do.
    Lost,
}

/// What a check of one copy found.
#[derive(Clone, Debug, Serialize)]
pub struct SpotCheck {
    pub state: Condition,
    /// How many of the holders that passed can be lost. `None` if those alone cannot read it.
    pub losses_tolerated: Option<usize>,
    /// What is wrong, and with which holders.
    pub problem: Option<String>,
    /// Whether the holders that passed make a write quorum in every group.
    #[serde(skip)]
    pub(crate) is_durable: bool,
    /// Whether a holder that answered has yet to catch up or rebuild.
    #[serde(skip)]
    pub(crate) is_repairing: bool,
    /// The stripes that those holders know that they lack, summed.
    #[serde(skip)]
    pub(crate) lacking: u64,
    #[serde(skip)]
    stripes: BTreeSet<StripeId>,
}

impl SpotCheck {
    pub fn is_healthy(&self) -> bool {
        self.state == Condition::Healthy
    }

    pub fn is_readable(&self) -> bool {
        matches!(self.state, Condition::Healthy | Condition::Degraded)
    }

    pub(crate) fn problem(&self) -> &str {
        self.problem.as_deref().unwrap_or_default()
    }
}

/// Whether a holder that failed with `error` has shown what it has, as opposed to saying nothing.
fn has_answered(error: &CallError) -> bool {
    matches!(
        error,
        CallError::CatchingUp
            | CallError::Lied(_)
            | CallError::Denied(Denial::Lacking | Denial::Damaged)
    )
}

/// Every block of `shards` once, and one of each shard before a second of any. A shard is given
/// with its number of blocks.
fn in_turns(mut shards: Vec<(StripeId, u8, u32)>) -> impl Iterator<Item = Spot> {
    shards.shuffle(&mut rand::rng());
    let offset = u32::from(rand::random::<u16>());
    let turns = (0..(MAX_SHARD / BLOCK) as u32).flat_map({
        let count = shards.len();
        move |turn| (0..count).map(move |index| (turn, index))
    });
    turns.filter_map(move |(turn, index)| {
        let (stripe, slot, blocks) = *shards.get(index).filter(|shard| turn < shard.2)?;
        let first = offset + u32::from(stripe.as_bytes()[0]);
        let at = (first + turn) % blocks * BLOCK as u32;
        Some(Spot { stripe, slot, at })
    })
}

/// Checks the copy. Each holder gets one challenge, and more for as long as `time` lasts. The
/// stripes that an `earlier` check covered are not sampled again.
pub(crate) async fn spot_check(
    log: &Log,
    time: Duration,
    earlier: Option<&SpotCheck>,
) -> SpotCheck {
    let placement = log.placement();
    let check = spot_check_at(log, &placement, time, earlier).await;
    match !check.is_healthy() && log.placement().epoch > placement.epoch {
        true => spot_check_at(log, &log.placement(), time, earlier).await,
        false => check,
    }
}

async fn spot_check_at(
    log: &Log,
    placement: &Placement,
    time: Duration,
    earlier: Option<&SpotCheck>,
) -> SpotCheck {
    let read = timeout(DIAL_DEADLINE, log.read_log()).await;
    let read = read.unwrap_or(Err(Error::invalid("its holders do not answer")));
    let (heads, holders) = (log.view().heads(), placement.holders());
    let reports = holders
        .iter()
        .map(|n| count_lacking(&log.holders, *n, placement, &heads));
    let (mut faults, mut lacking) = (Faults::default(), 0u64);
    for (node, report) in holders.iter().zip(join_all(reports).await) {
        lacking = lacking.saturating_add(*report.as_ref().unwrap_or(&0));
        match report {
            Ok(0) => {}
            Ok(_) => drop(faults.0.insert(*node, Denial::Lacking.into())),
            Err(error) => drop(faults.0.insert(*node, error)),
        }
    }
    let listed = async { live_stripes(log, &*read?).await };
    let Ok(stripes) = listed.await else {
        return without_log(placement, &faults);
    };

    let is_new = |id: &StripeId| earlier.is_none_or(|check| !check.stripes.contains(id));
    let sampled = Vec::from_iter(stripes.iter().filter(|(id, _)| is_new(id)));
    let mut asked = holders;
    asked.retain(|node| faults.0.get(node).is_none_or(has_answered));
    let audits =
        (asked.iter()).map(|n| sample(&log.holders, *n, placement, &stripes, &sampled, time));
    for (node, outcome) in asked.iter().zip(join_all(audits).await) {
        faults.0.extend(outcome.err().map(|error| (*node, error)));
    }

    let code = placement.code();
    let passed = |group: &Group| group.slots_on(|node| !faults.0.contains_key(&node));
    let groups = || placement.groups.iter();
    let tolerances = groups().map(|group| quorum::tolerance(code, group, &passed(group)));
    let losses_tolerated = tolerances.min().flatten();
    let (state, summary) = match losses_tolerated {
        _ if faults.0.is_empty() => (Condition::Healthy, String::new()),
        Some(_) => (Condition::Degraded, String::new()),
        None => count_shards(&log.holders, placement, &stripes, &faults).await,
    };
    SpotCheck {
        state,
        losses_tolerated,
        problem: (!faults.0.is_empty()).then(|| format!("{summary}{faults}")),
        is_durable: groups().all(|group| quorum::is_written(code, group, &passed(group))),
        is_repairing: faults.0.values().any(has_answered),
        lacking,
        stripes: stripes.into_keys().collect(),
    }
}

async fn ask_briefly(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
    op: VaultOp,
) -> Result<Answer, CallError> {
    holders.session().member(node)?;
    let answer = timeout(DEADLINE, holders.session().ask(node, placement, op)).await;
    let answer = answer.unwrap_or(Err(NetError::Silent(DEADLINE).into()));
    if let Err(CallError::Net(_)) = answer {
        holders.session().health.blame(node);
    }
    answer
}

/// The stripes of which `node` knows that it lacks a shard, if it has the log up to `heads`.
async fn count_lacking(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
    heads: &[RecordId],
) -> Result<u64, CallError> {
    let heads = heads.to_vec();
    let answer = (ask_briefly(holders, node, placement, VaultOp::Status { heads })).await?;
    let VaultReply::Status(status) = answer.reply else {
        return Err(CallError::WRONG_REPLY);
    };
    let counts = status.current && holder::counts(placement, node, answer.standing);
    counts
        .then_some(status.lacking)
        .ok_or(CallError::CatchingUp)
}

/// It goes on after damage, because the holder notes each damaged shard for repair.
async fn sample(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
    stripes: &Stripes,
    sampled: &[(&StripeId, &Stripe)],
    time: Duration,
) -> Result<(), CallError> {
    let (start, mut shards) = (Instant::now(), Vec::new());
    for (id, stripe) in sampled {
        let blocks = placement.code().shard_len(stripe.len).div_ceil(BLOCK) as u32;
        let group = placement.group(stripe.group).into_iter();
        let slots = group.flat_map(|group| group.slots_of(node));
        shards.extend(slots.map(|slot| (**id, slot, blocks)));
    }
    let (mut waiting, mut outcome) = (in_turns(shards), Ok(()));
    loop {
        let spots = Vec::from_iter(waiting.by_ref().take(SAMPLES));
        if spots.is_empty() {
            return outcome;
        }
        match challenge_holder(holders, node, placement, stripes, &spots).await {
            Err(error @ CallError::Denied(Denial::Damaged | Denial::Lacking)) => {
                outcome = Err(error);
            }
            other => other?,
        }
        if start.elapsed() >= time {
            return outcome;
        }
    }
}

async fn challenge_holder(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
    stripes: &Stripes,
    spots: &[Spot],
) -> Result<(), CallError> {
    let ask = |op| holders.session().ask(node, placement, VaultOp::Audit(op));
    let VaultReply::Audit(AuditReply::Pledge(pledge)) = ask(AuditOp::Pledge).await?.reply else {
        return Err(CallError::WRONG_REPLY);
    };
    let challenge = Challenge::new(pledge, Nonce::random(), spots);
    match ask(challenge.op()).await?.reply {
        VaultReply::Audit(AuditReply::Proof(proof))
            if challenge.is_met_by(&proof, placement.code(), stripes) =>
        {
            Ok(())
        }
        _ => Err(CallError::Lied("a proof that fails the writer's hash")),
    }
}

/// Too few holders passed, but each may lack other stripes. This asks what they have of each.
async fn count_shards(
    holders: &Holders,
    placement: &Placement,
    stripes: &Stripes,
    faults: &Faults,
) -> (Condition, String) {
    let is_honest = |node: &NodeId| !matches!(faults.0.get(node), Some(CallError::Lied(_)));
    let (mut asked, mut silent) = (placement.sources(), BTreeSet::new());
    asked.retain(is_honest);
    silent.extend(asked.extract_if(.., |n| !faults.0.get(n).is_none_or(has_answered)));
    let (k, mut lost, mut out_of_reach) = (placement.code().data(), 0, 0);
    for page in Vec::from_iter(stripes).chunks(PAGE) {
        let ids = Vec::from_iter(page.iter().map(|(id, _)| **id));
        let holdings = || VaultOp::Holdings {
            stripes: ids.clone(),
        };
        let asks = (asked.iter()).map(|node| ask_briefly(holders, *node, placement, holdings()));
        let mut held = BTreeMap::<StripeId, BTreeSet<u8>>::new();
        for (node, answer) in asked.iter().zip(join_all(asks).await) {
            let Ok(VaultReply::Holdings(slots)) = answer.map(|answer| answer.reply) else {
                silent.insert(*node);
                continue;
            };
            for (id, slots) in ids.iter().zip(slots) {
                held.entry(*id).or_default().extend(slots);
            }
        }
        asked.retain(|node| !silent.contains(node));
        for (id, stripe) in page {
            let mut slots = held.remove(*id).unwrap_or_default();
            out_of_reach += usize::from(slots.len() < k);
            let group = placement.group(stripe.group).into_iter();
            slots.extend(group.flat_map(|g| g.slots_on(|node| silent.contains(&node))));
            lost += usize::from(slots.len() < k);
        }
    }
    let share = |count| format!("too few shards of {count} of {} stripes", stripes.len());
    match (lost, out_of_reach) {
        (0, 0) => (Condition::Degraded, String::new()),
        (0, count) => (Condition::Unreachable, share(count) + " are in reach; "),
        (count, _) => (Condition::Lost, share(count) + " are left; "),
    }
}

/// The verdict on a copy whose log cannot be read. It is lost if too few holders could still have it.
fn without_log(placement: &Placement, faults: &Faults) -> SpotCheck {
    let may_have_it = |node| !matches!(faults.0.get(&node), Some(CallError::CatchingUp));
    let is_lost = placement.log_group().slots_on(may_have_it).len() < placement.code().data();
    let problem = match faults.0.is_empty() {
        true => "its log cannot be read".into(),
        false => format!("its log cannot be read; {faults}"),
    };
    SpotCheck {
        state: match is_lost {
            true => Condition::Lost,
            false => Condition::Unreachable,
        },
        losses_tolerated: None,
        problem: Some(problem),
        is_durable: false,
        is_repairing: faults.0.values().any(has_answered),
        lacking: 0,
        stripes: BTreeSet::new(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shard_is_sampled_before_any_twice_and_every_block_once() {
        let shards = Vec::from_iter((1..=64).map(|blocks| (StripeId::random(), 0, blocks)));
        let spots = Vec::from_iter(in_turns(shards.clone()).map(|s| (s.stripe, s.block())));
        let first = BTreeSet::from_iter(spots[..shards.len()].iter().map(|(id, _)| id));
        assert_eq!(first.len(), shards.len());
        let blocks = |(id, _, count): &(StripeId, u8, u32)| std::iter::repeat(*id).zip(0..*count);
        let all = BTreeSet::from_iter(shards.iter().flat_map(blocks));
        assert_eq!(spots.len(), all.len());
        assert_eq!(BTreeSet::from_iter(spots), all);
    }
}
