//! Requests that find out why something does not work.

use serde::{Deserialize, Serialize};

use crate::{
    id::{StripeId, VaultId},
    time::Timestamp,
    wire::VaultCounts,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HealthOp {
    /// The program's clock, and what it finds wrong with itself. Anyone may ask.
    Checkup,
    /// The first of the stripes of which the node lacks a shard. For those who may audit the vault.
    Lacking { vault: VaultId },
    /// The health of all vaults, with its causes. For operators, from the leading TTP.
    Vaults,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HealthReply {
    Checkup {
        clock: Timestamp,
        /// Whether it answers requests about vaults.
        serves: bool,
        /// What its `/health` says, unless that is ok.
        fault: Option<String>,
        /// Why its TTP stands aside, if it does.
        ttp_fault: Option<String>,
    },
    Lacking(Vec<StripeId>),
    Vaults {
        tally: VaultCounts,
        /// The gravest first.
        findings: Vec<Finding>,
        /// The part of the tally's `repair_pending` for which nothing was found to stand in the way.
        repairable: u64,
    },
}

/// One ailment, and the vaults that have it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// The cause and the remedy.
    pub text: String,
    pub count: u64,
    /// The first few of the vaults.
    pub vaults: Vec<VaultId>,
}

impl Finding {
    pub fn new(text: String, vaults: &[VaultId]) -> Self {
        const NAMED: usize = 3;
        Self {
            text,
            count: vaults.len() as u64,
            vaults: vaults.iter().take(NAMED).copied().collect(),
        }
    }
}
