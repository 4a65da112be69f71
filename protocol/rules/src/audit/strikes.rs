//! When a node that fails the TTP's audits loses its slots.
//!
//! Wrong answers, and no answers from a node that is up, end it on the third strike. A node that
//! owns up to missing data has time for as long as it is rebuilding. That it is rebuilding is only
//! its own word, so there is a limit too, which grows with what it has to hold.

use std::{collections::BTreeMap, time::Duration};

use super::report::Outcome;
use crate::{
    id::{NodeId, VaultId},
    limits::BLOCK,
};

const STRIKES: u32 = 3;
/// The slowest rebuilding, in bytes a second, that is waited for.
const SLOWEST: u64 = 64 << 10;

/// One audit of one node.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub outcome: Outcome,
    /// The blocks that it should hold of the vault.
    pub blocks: u64,
    /// What it says that repair has stored since it started, for all vaults: they take turns.
    pub repaired: u64,
}

/// A node has failed a vault for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StruckOut {
    /// Whether it did something that no writer can have brought about. A writer can make a node
    /// lack a shard for ever, by signing a root that the other shards do not decode to.
    pub own_fault: bool,
}

/// A run of failed audits.
struct FailureRun {
    began: Duration,
    progressed: Duration,
    struck: Duration,
    failures: u32,
    /// The latest failures in a row that rebuilding does not explain.
    inexcusable: u32,
    damaged: bool,
    repaired: u64,
}

#[derive(Default)]
pub struct Strikes(BTreeMap<NodeId, BTreeMap<VaultId, Account>>);

/// One node in one vault.
#[derive(Default)]
struct Account {
    /// What it should hold, as of the last audit.
    blocks: u64,
    run: Option<FailureRun>,
}

/// The least time between two strikes, given the grace period of a silent node. Audits that come
/// sooner add none, so that nobody can hurry a node out by reporting it.
pub fn spacing(grace: Duration) -> Duration {
    grace / STRIKES
}

impl Strikes {
    /// Forgets the holdings that `keep` turns down.
    pub fn retain(&mut self, keep: impl Fn(NodeId, VaultId) -> bool) {
        self.0.retain(|node, accounts| {
            accounts.retain(|vault, _| keep(*node, *vault));
            !accounts.is_empty()
        });
    }

    /// Clears the strikes of a node that cannot help what it lacks.
    pub fn pardon(&mut self, node: NodeId, vault: VaultId) {
        if let Some(account) = self.0.get_mut(&node).and_then(|all| all.get_mut(&vault)) {
            account.run = None;
        }
    }

    /// Takes one audit's result. `now` is on any steady clock.
    pub fn observe(
        &mut self,
        (node, vault): (NodeId, VaultId),
        seen: Observation,
        now: Duration,
        grace: Duration,
    ) -> Option<StruckOut> {
        let accounts = self.0.entry(node).or_default();
        let account = accounts.entry(vault).or_default();
        account.blocks = seen.blocks;
        if seen.outcome == Outcome::Passed {
            account.run = None;
            return None;
        }
        let run = account.run.get_or_insert(FailureRun {
            began: now,
            progressed: now,
            struck: now,
            failures: 0,
            inexcusable: 0,
            damaged: false,
            repaired: seen.repaired,
        });
        if run.failures == 0 || now >= run.struck + spacing(grace) {
            run.struck = now;
            run.failures += 1;
            run.inexcusable = match seen.outcome {
                Outcome::Wrong | Outcome::Unreachable => run.inexcusable + 1,
                _ => 0,
            };
        }
        run.damaged |= matches!(seen.outcome, Outcome::Damaged | Outcome::Wrong);
        // The count starts again when the node does.
        if seen.repaired != std::mem::replace(&mut run.repaired, seen.repaired) {
            run.progressed = now;
        }
        // A node rebuilds one vault after another, so this one may have to wait for all the rest.
        let owed: u64 = accounts.values().map(|a| a.blocks * BLOCK as u64).sum();
        let (run, patience) = (accounts.get(&vault)?.run.as_ref()?, 2 * grace);
        let stalled = now >= run.progressed + patience;
        let overdue = now >= run.began + patience + Duration::from_secs(owed / SLOWEST);
        let blatant = run.inexcusable >= STRIKES;
        (blatant || run.failures >= STRIKES && (stalled || overdue)).then_some(StruckOut {
            own_fault: blatant || run.damaged,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GRACE: Duration = Duration::from_secs(30);

    /// Audits a node that holds 64 MiB every `step` seconds, and says when it is struck out.
    fn run(step: usize, audit: impl Fn(u64) -> (Outcome, u64)) -> Option<(u64, bool)> {
        let mut strikes = Strikes::default();
        (0..5000).step_by(step).find_map(|second| {
            let ((outcome, repaired), now) = (audit(second), Duration::from_secs(second));
            let seen = Observation {
                outcome,
                blocks: 4096,
                repaired,
            };
            let out = strikes.observe(Default::default(), seen, now, GRACE)?;
            Some((second, out.own_fault))
        })
    }

    #[test]
    fn liar_is_out_on_the_third_strike_however_often_it_is_audited() {
        assert_eq!(run(10, |t| (Outcome::Wrong, t)), Some((20, true)));
        assert_eq!(run(1, |t| (Outcome::Wrong, t)), Some((20, true)));
    }

    #[test]
    fn node_that_is_rebuilding_keeps_its_slots() {
        let rebuilding = |t| match t {
            0..100 => (Outcome::Damaged, t),
            100..1000 => (Outcome::Lacking, t),
            _ => (Outcome::Passed, 1000),
        };
        assert_eq!(run(10, rebuilding), None);
    }

    #[test]
    fn node_that_rebuilds_nothing_is_out_but_not_blamed_for_what_a_writer_can_cause() {
        assert_eq!(run(10, |_| (Outcome::Lacking, 0)), Some((60, false)));
        assert_eq!(run(10, |_| (Outcome::Damaged, 0)), Some((60, true)));
    }

    #[test]
    fn small_vault_waits_for_a_large_one_that_has_not_failed_an_audit_yet() {
        let mut strikes = Strikes::default();
        let mut audit = |vault, outcome, blocks, second| {
            let seen = Observation {
                outcome,
                blocks,
                repaired: second,
            };
            let who = (NodeId::default(), VaultId::from_bytes([vault; _]));
            strikes.observe(who, seen, Duration::from_secs(second), GRACE)
        };
        audit(1, Outcome::Passed, 4096, 0);
        let out = (0..5000).find(|second| audit(2, Outcome::Lacking, 1, *second).is_some());
        assert_eq!(out, Some(60 + 1024));
    }

    #[test]
    fn claiming_progress_does_not_help_for_ever() {
        assert_eq!(run(10, |t| (Outcome::Lacking, t)), Some((1090, false)));
    }
}
