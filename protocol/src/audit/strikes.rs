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
    /// What it says that repair has stored for the vault since it started.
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
struct Spell {
    began: Duration,
    progressed: Duration,
    struck: Duration,
    failures: u32,
    /// The latest failures in a row that rebuilding does not explain.
    inexcusable: u32,
    damaged: bool,
    last: Observation,
}

#[derive(Default)]
pub struct Strikes(BTreeMap<NodeId, BTreeMap<VaultId, Spell>>);

/// The least time between two strikes, given the grace period of a silent node. Audits that come
/// sooner add none, so that nobody can hurry a node out by reporting it.
pub fn spacing(grace: Duration) -> Duration {
    grace / STRIKES
}

impl Strikes {
    /// Forgets the spells that `keep` turns down.
    pub fn retain(&mut self, keep: impl Fn(NodeId, VaultId) -> bool) {
        self.0.retain(|node, spells| {
            spells.retain(|vault, _| keep(*node, *vault));
            !spells.is_empty()
        });
    }

    /// Takes one audit's result. `now` is on any steady clock.
    pub fn observe(
        &mut self,
        (node, vault): (NodeId, VaultId),
        seen: Observation,
        now: Duration,
        grace: Duration,
    ) -> Option<StruckOut> {
        let spells = self.0.entry(node).or_default();
        if seen.outcome == Outcome::Passed {
            spells.remove(&vault);
            return None;
        }
        let spell = spells.entry(vault).or_insert(Spell {
            began: now,
            progressed: now,
            struck: now,
            failures: 0,
            inexcusable: 0,
            damaged: false,
            last: seen,
        });
        if spell.failures == 0 || now >= spell.struck + spacing(grace) {
            spell.struck = now;
            spell.failures += 1;
            spell.inexcusable = match seen.outcome {
                Outcome::Wrong | Outcome::Unreachable => spell.inexcusable + 1,
                _ => 0,
            };
        }
        spell.damaged |= matches!(seen.outcome, Outcome::Damaged | Outcome::Wrong);
        // The count starts again when the node does.
        if seen.repaired != std::mem::replace(&mut spell.last, seen).repaired {
            spell.progressed = now;
        }
        // A node rebuilds one vault after another, so work on any of them counts for all.
        let progressed = spells.values().map(|spell| spell.progressed).max()?;
        let owed: u64 = spells.values().map(|s| s.last.blocks * BLOCK as u64).sum();
        let (spell, patience) = (spells.get(&vault)?, 2 * grace);
        let stalled = now >= progressed + patience;
        let overdue = now >= spell.began + patience + Duration::from_secs(owed / SLOWEST);
        let blatant = spell.inexcusable >= STRIKES;
        (blatant || spell.failures >= STRIKES && (stalled || overdue)).then_some(StruckOut {
            own_fault: blatant || spell.damaged,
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
    fn claiming_progress_does_not_help_for_ever() {
        assert_eq!(run(10, |t| (Outcome::Lacking, t)), Some((1090, false)));
    }
}
