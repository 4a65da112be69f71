//! Explaining failed operations. A fault that merely was in force explains nothing: the faults must
//! have taken away something that the operation needs, and the error must be of that kind.

use std::{collections::BTreeSet, ops::Range};

use serde::Serialize;
use shardkeep::Error;

use super::{
    PARITY, VAULTS,
    faults::Fault,
    timeline::{Span, Timeline, overlap},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Action {
    Read,
    Status,
    Write,
    Prune,
    Mirror,
    Restore,
    Share,
    Keeper,
    Revoke,
    Replan,
    /// One of the operator's commands.
    Order,
}

impl Action {
    pub(super) fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::Status | Self::Order)
    }

    fn needs_ttp(self) -> bool {
        use Action::*;
        matches!(self, Share | Keeper | Revoke | Replan | Order)
    }
}

/// What an error blames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Symptom {
    Nodes,
    Ttp,
    /// The TTP lists too few nodes as ready to place a copy. A new leader has yet to hear from them.
    FewReady,
    Switch,
    Prune,
    /// It did not end within the deadline.
    Hung,
    Other,
}

/// The refusals that have no variant of their own in [`Error`], by their words.
const REFUSALS: &[(&str, Symptom)] = &[
    ("another prune or a rollback ran meanwhile", Symptom::Prune),
    ("shards needed are available", Symptom::Nodes),
    ("the new copy is not whole", Symptom::Nodes),
    ("the vault itself is not whole", Symptom::Nodes),
];

impl Symptom {
    pub fn of(error: &Error) -> Self {
        match error {
            Error::Unfinished(cause) | Error::Unconfirmed(cause) => Self::of(cause),
            Error::Shortfall(_) | Error::ReadOnly { .. } | Error::Unreachable(_) => Self::Nodes,
            Error::Plan(_) => Self::FewReady,
            Error::Ttp { cause } if cause.to_string().contains("ready nodes") => Self::FewReady,
            Error::Ttp { .. } => Self::Ttp,
            Error::Sealed | Error::StaleKey => Self::Switch,
            Error::Erased => Self::Prune,
            Error::Invalid(text) | Error::Corrupt(text) => {
                let known = REFUSALS.iter().find(|(words, _)| text.contains(words));
                known.map_or(Self::Other, |(_, symptom)| *symptom)
            }
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Failed {
    pub action: Action,
    pub vault: Option<&'static str>,
    pub during: Range<u64>,
    pub symptom: Symptom,
    pub error: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// More nodes were struck than the operation can do without.
    BeyondTolerance,
    /// As many had been, and the swarm had not yet healed.
    Recovering,
    /// It needs a TTP, and the leader had been struck.
    NoTtp,
    /// It met a revocation, or a switch to a new copy.
    Switch,
    /// It raced a prune.
    Prune,
    /// It would have switched to a standby that had lost data.
    DamagedStandby,
    Unexplained,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    pub action: Action,
    pub vault: Option<&'static str>,
    /// Microseconds into the run.
    pub began: u64,
    pub ended: u64,
    pub error: String,
    pub cause: Cause,
    /// The faults in force while it ran.
    pub faults: Vec<String>,
    /// Those that had been undone, but from which the swarm had not yet healed.
    pub recovering: Vec<String>,
}

pub fn explain(failed: &Failed, timeline: &Timeline) -> Failure {
    let during = &failed.during;
    let spans = timeline.spans.iter();
    let felt: Vec<_> = spans
        .filter(|span| overlap(&(span.began..span.healed), during))
        .collect();
    // Destroyed data stays so until it is rebuilt.
    let (in_force, undone): (Vec<&Span>, Vec<_>) = felt
        .iter()
        .partition(|span| span.fault.destroys() || span.undone >= during.start);
    let labels = |spans: &[&Span]| spans.iter().map(|span| span.label()).collect();
    Failure {
        action: failed.action,
        vault: failed.vault,
        began: during.start,
        ended: during.end,
        error: failed.error.clone(),
        cause: cause(failed, &in_force, &felt, timeline),
        faults: labels(&in_force),
        recovering: labels(&undone),
    }
}

fn cause(failed: &Failed, in_force: &[&Span], felt: &[&Span], timeline: &Timeline) -> Cause {
    use Symptom::*;
    let (action, symptom) = (failed.action, failed.symptom);
    let met = |others: &[(&str, Range<u64>)]| {
        let is_met = |(vault, during): &&(&str, Range<u64>)| {
            Some(*vault) == failed.vault && overlap(during, &failed.during)
        };
        others.iter().filter(is_met).count()
    };
    let lacks_ttp = felt.iter().any(|span| span.fault.strikes_ttp());
    // A write must survive one more loss. With no more data than parity, so must a read that has no
    // TTP to confirm the epoch.
    let is_even = |(name, data): &(&str, u8)| Some(*name) == failed.vault && *data <= PARITY;
    let needs_spare = action.writes() || lacks_ttp && VAULTS.iter().any(is_even);
    let is_too_many = |spans: &[&Span]| {
        let nodes: BTreeSet<_> = spans.iter().flat_map(|span| &span.nodes).collect();
        nodes.len() + usize::from(needs_spare) > PARITY.into()
    };
    let blames_nodes = matches!(symptom, Nodes | FewReady | Hung);
    let met_damage = felt.iter().any(|span| span.fault == Fault::DamageStandby);
    // A prune is among the prunes itself.
    let met_prune = met(&timeline.prunes) > usize::from(action == Action::Prune);
    match symptom {
        Ttp | Hung if action.needs_ttp() && lacks_ttp => Cause::NoTtp,
        _ if blames_nodes && is_too_many(in_force) => Cause::BeyondTolerance,
        _ if blames_nodes && is_too_many(felt) => Cause::Recovering,
        FewReady if lacks_ttp => Cause::NoTtp,
        Switch if met(&timeline.switches) > 0 => Cause::Switch,
        Prune if met_prune => Cause::Prune,
        Nodes if action == Action::Revoke && met_damage => Cause::DamagedStandby,
        _ => Cause::Unexplained,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each fault is in force from 10 to 20, and the swarm has healed at 30.
    fn timeline(faults: &[(Fault, &str)]) -> Timeline {
        let span = |&(fault, target): &(Fault, &str)| Span {
            fault,
            target: target.into(),
            nodes: Vec::from_iter(target.starts_with('n').then(|| target.into())),
            began: 10,
            undone: 20,
            healed: 30,
        };
        let mut timeline = Timeline::default();
        timeline.spans.extend(faults.iter().map(span));
        timeline
    }

    fn cause_of(action: Action, symptom: Symptom, at: u64, timeline: &Timeline) -> Cause {
        let failed = Failed {
            action,
            vault: Some("wide"),
            during: at..at + 1,
            symptom,
            error: String::new(),
        };
        explain(&failed, timeline).cause
    }

    #[test]
    fn two_nodes_down_explain_a_failed_write_until_the_swarm_heals_but_never_a_failed_read() {
        let two = timeline(&[(Fault::Kill, "n1"), (Fault::Freeze, "n2")]);
        let write = |at| cause_of(Action::Write, Symptom::Nodes, at, &two);
        use Cause::*;
        assert_eq!(
            [5, 15, 25, 35].map(write),
            [Unexplained, BeyondTolerance, Recovering, Unexplained]
        );
        let read = cause_of(Action::Read, Symptom::Nodes, 15, &two);
        assert_eq!(read, Unexplained);
    }

    #[test]
    fn error_of_another_kind_is_not_explained_by_faults_in_force() {
        let many = timeline(&["n1", "n2", "n3"].map(|node| (Fault::Kill, node)));
        for symptom in [Symptom::Other, Symptom::Switch, Symptom::Prune] {
            let cause = cause_of(Action::Write, symptom, 15, &many);
            assert_eq!(cause, Cause::Unexplained);
        }
    }

    #[test]
    fn dead_ttp_explains_only_what_needs_one() {
        let dead = timeline(&[(Fault::KillTtp, "t0"), (Fault::Kill, "n1")]);
        let cause = |action| cause_of(action, Symptom::Ttp, 15, &dead);
        assert_eq!(cause(Action::Revoke), Cause::NoTtp);
        assert_eq!(cause(Action::Write), Cause::Unexplained);
    }
}
