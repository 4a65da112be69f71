//! What an audit found, in a form that its auditor can sign.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    id::{NetworkId, NodeId, UserId, VaultId},
    signed::Signable,
    time::Timestamp,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Proof,
    Token,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Passed,
    /// It gave no answer, which says nothing about its data.
    Unreachable,
    /// It lacks records of the log, or leaves them out.
    Stale,
    /// It says that it lacks shards.
    Lacking,
    /// It says that its copy is damaged or its disk has failed.
    Damaged,
    /// Its answer is provably wrong.
    Wrong,
}

impl Outcome {
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Passed | Self::Unreachable)
    }
}

/// What had become of a failure when the auditor stopped watching.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Repair {
    /// The node has since proved the same blocks, and passed a fresh audit.
    Confirmed,
    /// Its slots have gone to other nodes.
    Replaced,
    Pending,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub id: NodeId,
    pub outcome: Outcome,
    pub reason: Option<String>,
    /// The blocks that it should hold, and how many of those it was asked about.
    pub blocks: u64,
    pub sampled: u64,
    /// The most that the chance can be of this sample missing damage to 1% of the blocks.
    pub miss_chance: f64,
    pub repair: Option<Repair>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VaultReport {
    pub id: VaultId,
    pub owner: UserId,
    pub epoch: u64,
    pub stripes: u64,
    /// Why the vault was not audited in full, if it was not.
    pub error: Option<String>,
    pub tokens: Option<TokenUse>,
    pub nodes: Vec<Finding>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TokenUse {
    pub rounds_left: u64,
    /// The stripes that the tokens did not cover. They were sampled with proofs.
    pub uncovered: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub network: NetworkId,
    pub time: Timestamp,
    pub method: Method,
    pub vaults: Vec<VaultReport>,
}

impl Signable for Report {
    const DOMAIN: &'static str = "shardkeep 1 audit report";
}

impl Report {
    fn nodes(&self, wanted: impl Fn(Outcome) -> bool) -> BTreeSet<NodeId> {
        let findings = self.vaults.iter().flat_map(|vault| &vault.nodes);
        let wanted = findings.filter(|finding| wanted(finding.outcome));
        wanted.map(|finding| finding.id).collect()
    }

    pub fn failed(&self) -> BTreeSet<NodeId> {
        self.nodes(Outcome::is_failure)
    }

    pub fn unreachable(&self) -> BTreeSet<NodeId> {
        self.nodes(|outcome| outcome == Outcome::Unreachable)
    }

    pub fn is_clean(&self) -> bool {
        self.nodes(|outcome| outcome != Outcome::Passed).is_empty()
            && self.vaults.iter().all(|vault| vault.error.is_none())
    }
}
