//! What is said about free space, and about slots on the move.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::quota::Allowance;

/// What a node can still take of one vault.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FreeSpace {
    pub free: u64,
    /// What stops it then.
    pub limit: String,
    /// The owner's quota, as the node counts it.
    pub quota: Option<Allowance>,
}

/// What one round of moves found, in groups.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Moves {
    /// A slot has just begun to move.
    pub started: u64,
    /// A holder is still copying, so the next move must wait.
    pub copying: u64,
    /// A holder is down or full, so nothing can move.
    pub stuck: u64,
}

impl Moves {
    /// Whether another round would be in vain.
    pub fn is_over(&self) -> bool {
        self.started == 0 && self.copying == 0
    }
}

impl AddAssign for Moves {
    fn add_assign(&mut self, other: Self) {
        self.started += other.started;
        self.copying += other.copying;
        self.stuck += other.stuck;
    }
}

/// How far a drain has got.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Drained {
    /// The slots that the node has to hand over.
    pub slots: u64,
    /// Those whose new holders are complete.
    pub moved: u64,
    /// What the other new holders still lack.
    pub stripes_to_copy: u64,
    /// What holds the drain up, if anything does.
    pub obstacle: Option<String>,
    /// Whether the node can be switched off.
    pub safe: bool,
}

/// The network's vaults, counted by their health. A standby counts as a vault.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct VaultCounts {
    /// Every holder has all its shards.
    pub healthy: u64,
    /// Some do not, and it can still lose a node.
    pub degraded: u64,
    /// It can be read, and cannot lose another node.
    pub at_risk: u64,
    /// Too few holders are complete to be sure that all of it can be read.
    pub unavailable: u64,
    /// There was no time to ask its holders.
    pub unchecked: u64,
    /// The stripes that holders have yet to rebuild, summed over the holders.
    pub repair_pending: u64,
}
