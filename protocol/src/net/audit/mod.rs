//! Carrying out audits, for a client or for the TTP: list a vault's stripes, examine each holder,
//! and watch those that failed until they have mended. No failure ever turns into a pass.

mod batcher;
mod listing;
mod outline;

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::sleep;

use self::batcher::Batcher;
pub use self::{batcher::Traffic, listing::Listing, outline::Outlines};
use super::{CallError, Session};
use crate::{
    audit::{
        AuditOp, AuditReply, SAMPLES, Spot,
        proof::{self, Challenge},
        report::{Finding, Outcome, Repair},
        sample::miss_chance,
        token::{Question, Spent},
    },
    id::{NodeId, Nonce},
    limits::{BLOCK, PAGE},
    wire::{Denial, VaultOp, VaultReply, VaultStatus},
};

/// A write that is under way reaches some nodes before others. A node that is behind by its own
/// account is asked again this often, this far apart, before that counts against it.
const RETRIES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(600);

/// One run of audits. Audits that run at the same time share their messages.
pub struct Auditor<'a> {
    batcher: Batcher<'a>,
}

pub struct Examined {
    pub finding: Finding,
    /// What the node says of itself, if it was asked and answered.
    pub status: VaultStatus,
    spots: Vec<Spot>,
}

struct Fault(Outcome, String);

impl From<CallError> for Fault {
    fn from(error: CallError) -> Self {
        let outcome = match &error {
            CallError::Lied(_) | CallError::Denied(Denial::Malformed(_)) => Outcome::Wrong,
            CallError::Denied(Denial::Damaged | Denial::Disk(_)) => Outcome::Damaged,
            CallError::Denied(Denial::Lacking) => Outcome::Lacking,
            CallError::CatchingUp => Outcome::Stale,
            _ => Outcome::Unreachable,
        };
        Self(outcome, error.to_string())
    }
}

impl<'a> Auditor<'a> {
    pub fn new(session: &'a Session) -> Self {
        Self {
            batcher: Batcher::new(session),
        }
    }

    pub fn traffic(&self) -> Traffic {
        *self.batcher.traffic.lock()
    }

    /// Examines every holder: with the tokens of `round`, and with proofs for all that those do not
    /// cover. An empty round makes it an audit by proofs alone.
    pub async fn examine(&self, listing: &Listing, round: &Spent) -> Vec<Examined> {
        let holders = listing.placement.holders().into_iter();
        join_all(holders.map(|node| self.examine_node(listing, round, node))).await
    }

    async fn examine_node(&self, listing: &Listing, round: &Spent, node: NodeId) -> Examined {
        let (placement, code) = (&listing.placement, listing.placement.code());
        let (mut blocks, mut uncovered) = (0, Vec::new());
        let slots_in = |group| (placement.group(group).into_iter()).flat_map(|g| g.slots_of(node));
        for stripe in &listing.in_order {
            for slot in slots_in(stripe.group) {
                blocks += code.shard_len(stripe.len).div_ceil(BLOCK) as u64;
                if !round.covered.contains(&stripe.id) {
                    uncovered.push((stripe.id, stripe.len, slot));
                }
            }
        }
        let (mut spots, population) = proof::draw(code, &uncovered, &rand::random());
        let is_own = |q: &&Question| slots_in(q.group).any(|slot| slot == q.slot);
        let questions: Vec<_> = round.questions.iter().filter(is_own).collect();
        let density = (questions.iter()).fold(population.density(), |d, q| d.min(q.density));

        let sample = async {
            if let Some(Err(error)) = listing.gaps.get(&node) {
                return Err(error.clone());
            }
            let asked = questions.iter().filter(|q| !q.spots.is_empty());
            try_join_all(asked.map(|question| self.ask_sum(listing, node, question))).await?;
            self.ask_proof(listing, node, &spots).await
        };
        let mut status = VaultStatus::default();
        let verdict = match sample.await.map_err(Fault::from) {
            Ok(()) => self.settle(listing, node, &mut status).await,
            Err(fault) => {
                if fault.0.is_failure() {
                    status = self.status(listing, node, vec![]).await.unwrap_or_default();
                }
                Err(fault)
            }
        };
        spots.extend(questions.iter().flat_map(|question| &question.spots));
        let (outcome, reason) = match verdict {
            Ok(()) => (Outcome::Passed, None),
            Err(Fault(outcome, reason)) => (outcome, Some(reason)),
        };
        let answered = outcome != Outcome::Unreachable;
        let finding = Finding {
            id: node,
            outcome,
            reason,
            blocks,
            sampled: if answered { spots.len() as u64 } else { 0 },
            miss_chance: miss_chance(blocks, if answered { density } else { 0.0 }),
            repair: outcome.is_failure().then_some(Repair::Pending),
        };
        Examined {
            finding,
            status,
            spots,
        }
    }

    async fn ask(&self, of: &Listing, node: NodeId, op: AuditOp) -> Result<AuditReply, CallError> {
        let asked = self.batcher.ask(node, &of.placement, VaultOp::Audit(op));
        match asked.await?.reply {
            VaultReply::Audit(reply) => Ok(reply),
            _ => Err(CallError::WRONG_REPLY),
        }
    }

    async fn ask_sum(&self, of: &Listing, node: NodeId, token: &Question) -> Result<(), CallError> {
        match self.ask(of, node, token.op()).await? {
            AuditReply::Sum(sum) if token.is_met_by(sum) => Ok(()),
            _ => Err(CallError::Lied("a sum that does not match the token")),
        }
    }

    async fn ask_proof(&self, of: &Listing, node: NodeId, spots: &[Spot]) -> Result<(), CallError> {
        for spots in spots.chunks(SAMPLES) {
            let AuditReply::Pledge(pledge) = self.ask(of, node, AuditOp::Pledge).await? else {
                return Err(CallError::WRONG_REPLY);
            };
            let (challenge, code) = (
                Challenge::new(pledge, Nonce::random(), spots),
                of.placement.code(),
            );
            match self.ask(of, node, challenge.op()).await? {
                AuditReply::Proof(proof) if challenge.is_met_by(&proof, code, &of.stripes) => {}
                _ => return Err(CallError::Lied("a proof that fails the writer's hash")),
            }
        }
        Ok(())
    }

    /// Naming records that the node lacks also makes it fetch them.
    async fn status(
        &self,
        of: &Listing,
        node: NodeId,
        heads: Vec<crate::id::RecordId>,
    ) -> Result<VaultStatus, CallError> {
        let op = VaultOp::Status { heads };
        let answer = self.batcher.ask(node, &of.placement, op).await?;
        let VaultReply::Status(status) = answer.reply else {
            return Err(CallError::WRONG_REPLY);
        };
        let mut tenures = of.placement.tenures_of(node);
        let current = status.current && tenures.all(|(.., held)| answer.standing.fills(&held));
        Ok(VaultStatus { current, ..status })
    }

    /// Fails a node that leaves records out, or knows of more missing than the sample came upon.
    async fn settle(
        &self,
        of: &Listing,
        node: NodeId,
        said: &mut VaultStatus,
    ) -> Result<(), Fault> {
        let mut gap = of.gaps.get(&node).cloned().transpose()?;
        let mut chances = RETRIES;
        loop {
            if let Some(gap) = gap.as_mut().filter(|gap| !gap.records.is_empty()) {
                let listed = listing::in_time(self.ids(node, &of.placement, gap.cursor)).await?;
                (gap.records, gap.cursor) = (&gap.records - &listed.ids, listed.cursor);
            }
            let omitted = gap.iter().flat_map(|gap| &gap.records);
            let named = omitted.clone().take(PAGE).copied().collect();
            let status = self.status(of, node, named).await?;
            *said = status;
            let fault = match (omitted.count(), status.lacking) {
                (0, 0) if status.current => return Ok(()),
                (0, 0) => CallError::CatchingUp.into(),
                (0, n) => Fault(Outcome::Lacking, format!("it lacks shards of {n} stripes")),
                (n, _) => Fault(
                    Outcome::Stale,
                    format!("it leaves out {n} of the log's records"),
                ),
            };
            chances = chances.checked_sub(1).ok_or(fault)?;
            sleep(PAUSE).await;
        }
    }

    /// Watches a node that failed until it has mended or been replaced. The caller sets the deadline.
    pub async fn follow_up(&self, of: &Listing, failed: &Examined) -> Repair {
        let (node, mut pause) = (failed.finding.id, PAUSE);
        loop {
            sleep(pause).await;
            pause = (pause * 5 / 4).min(Duration::from_secs(30));
            // Asking costs the node little, and an audit before it is done would be wasted.
            let status = self.status(of, node, vec![]).await;
            let latest = self.batcher.session.latest(&of.placement);
            if !latest.holders().contains(&node) {
                return Repair::Replaced;
            }
            if !status.is_ok_and(|status| status.lacking == 0) {
                continue;
            }
            let now = self.list_again(&latest, &of.seen, &of.outlines).await;
            let mut spots = failed.spots.clone();
            spots.retain(|spot| now.stripes.contains_key(&spot.stripe));
            if self.ask_proof(&now, node, &spots).await.is_ok() {
                let again = self.examine_node(&now, &Spent::default(), node).await;
                if again.finding.outcome == Outcome::Passed {
                    return Repair::Confirmed;
                }
            }
        }
    }
}
