//! How much a user's vaults may take on the nodes' disks, parity included.
//!
//! No node sees all of that. The TTP adds it up now and then and signs the sums; between two counts
//! a node goes by what its own shards imply, whenever that is more.

use std::{collections::BTreeMap, fmt};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use crate::id::VaultId;

/// A new count is worth signing once it has moved by this part of the limit.
const PRECISION: u64 = 100;
/// Up to this many bytes on one node, a vault may well be all catalogue.
const SMALL_VAULT: u64 = 256 << 20;

/// The bytes that each vault takes on all its nodes together.
pub type Usage = BTreeMap<VaultId, u64>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub limit: u64,
    /// As the TTP last counted it.
    pub counted: Usage,
}

impl Quota {
    /// A prune must store a catalogue before it can free anything.
    pub fn limit_while_pruning(&self) -> u64 {
        self.limit.saturating_add((self.limit / 16).max(8 << 20))
    }

    /// By the TTP's count alone.
    pub fn allowance(&self) -> Allowance {
        Allowance {
            used: total(&self.counted),
            limit: self.limit,
        }
    }

    /// What `vaults` take at least, for a node whose shards imply `implied` of each.
    pub fn used(
        &self,
        vaults: impl Iterator<Item = VaultId>,
        implied: impl Fn(VaultId) -> u64,
    ) -> u64 {
        let each = |vault| implied(vault).max(self.counted.get(&vault).copied().unwrap_or(0));
        vaults.map(each).fold(0, u64::saturating_add)
    }

    /// Whether `fresh` should replace the last count. Freed space always does near the limit, where
    /// a little decides whether a write is taken.
    pub fn is_outdated_by(&self, fresh: &Usage) -> bool {
        let of = |usage: &Usage, vault| usage.get(vault).copied().unwrap_or(0);
        let vaults = self.counted.keys();
        let drift = vaults
            .chain(fresh.keys().filter(|v| !self.counted.contains_key(v)))
            .map(|vault| of(&self.counted, vault).abs_diff(of(fresh, vault)))
            .fold(0, u64::saturating_add);
        let most = total(&self.counted).max(total(fresh));
        let step = self.limit / PRECISION;
        drift > step || drift > 0 && most >= self.limit - step
    }
}

/// What a prune may still store on a node that holds `held` bytes of its vault, however far the
/// owner is over the quota. `overdraft` of those bytes were let in that way, and earn no more.
pub fn overdraft_left(held: u64, overdraft: u64) -> u64 {
    let own = held.saturating_sub(overdraft);
    let most = own.min(SMALL_VAULT).max(own / 16);
    most.saturating_sub(overdraft)
}

/// How much of a quota is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allowance {
    pub used: u64,
    pub limit: u64,
}

impl Allowance {
    pub fn left(&self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (used, limit) = (ByteSize(self.used), ByteSize(self.limit));
        write!(f, "the owner's vaults take {used} of a quota of {limit}")
    }
}

fn total(usage: &Usage) -> u64 {
    usage.values().copied().fold(0, u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(sizes: &[u64]) -> Usage {
        let vault = |n: u8| VaultId::from_bytes([n; 32]);
        (0..).map(vault).zip(sizes.iter().copied()).collect()
    }

    fn quota(sizes: &[u64]) -> Quota {
        Quota {
            limit: 1000,
            counted: usage(sizes),
        }
    }

    #[test]
    fn node_counts_vaults_held_elsewhere_and_its_own_newer_shards() {
        let seen = usage(&[500, 0, 30]);
        let used = quota(&[400, 200]).used(seen.keys().copied(), |vault| seen[&vault]);
        assert_eq!(used, 500 + 200 + 30);
    }

    #[test]
    fn overdraft_does_not_grow_by_being_used() {
        for (own, most) in [
            (0, 0),
            (5 << 20, 5 << 20),
            (1 << 30, 256 << 20),
            (1 << 40, 1 << 36),
        ] {
            let mut overdraft = 0;
            for _ in 0..100 {
                overdraft += overdraft_left(own + overdraft, overdraft).div_ceil(2);
            }
            assert_eq!(overdraft, most);
        }
    }

    #[test]
    fn small_drift_is_signed_only_near_the_limit() {
        assert!(!quota(&[400]).is_outdated_by(&usage(&[405, 5])));
        assert!(quota(&[400]).is_outdated_by(&usage(&[405, 6])));
        assert!(quota(&[400, 0]).is_outdated_by(&usage(&[0, 400])));
        assert!(quota(&[1000]).is_outdated_by(&usage(&[999])));
        assert!(!quota(&[1000]).is_outdated_by(&usage(&[1000])));
    }
}
