//! What a run did and found.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use serde::Serialize;

use super::{
    causes::{Cause, Failure},
    check::Violation,
    faults::Fault,
};

#[derive(Debug, Serialize)]
pub struct Report {
    pub seed: u64,
    pub faults: BTreeMap<Fault, u64>,
    /// The placements that the TTPs signed after each vault's first.
    pub placements: u64,
    pub writes: usize,
    pub failed_writes: usize,
    pub reads: usize,
    pub failed_reads: usize,
    /// The stripes that prunes sent to the trash.
    pub pruned: u64,
    pub revocations: usize,
    pub violations: Vec<Violation>,
}

/// A broken promise that the history of reads and writes does not show.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    pub kind: FindingKind,
    /// Microseconds into the run.
    pub at: u64,
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FindingKind {
    /// `vault status` promised more than the disks held.
    FalseHealth,
    /// `put --delete` or `restore` left a folder with the wrong files.
    WrongMirror,
    /// The run could not go on, as when the swarm does not heal or a daemon stops by itself.
    Aborted,
}

/// A [`Report`], with the checks of health and the cause of every failure.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    #[serde(flatten)]
    pub report: Report,
    pub seconds: u64,
    /// The answers of `vault status` that promised something and were held against the disks.
    pub checked_claims: u64,
    /// Those that could not be, because a node was struck before its log had been read.
    pub unchecked_claims: u64,
    pub findings: Vec<Finding>,
    /// How many of `failures` have each cause.
    pub causes: BTreeMap<Cause, usize>,
    /// Every operation that failed, the owner's and the operator's included.
    pub failures: Vec<Failure>,
}

impl Outcome {
    pub fn unexplained(&self) -> impl Iterator<Item = &Failure> {
        let failures = self.failures.iter();
        failures.filter(|failure| failure.cause == Cause::Unexplained)
    }

    /// Fails unless the swarm kept every promise.
    pub fn verdict(&self) -> Result<()> {
        let violations = &self.report.violations;
        ensure!(violations.is_empty(), "the history breaks the rules");
        if let Some(finding) = self.findings.first() {
            bail!("{}", finding.detail);
        }
        if let Some(failure) = self.unexplained().next() {
            bail!("no fault explains a failure: {}", failure.error);
        }
        Ok(())
    }
}
