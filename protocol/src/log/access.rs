//! Who may do what with a vault, as a function of the set of its access records.
//!
//! A grant holds only if it names every revocation of its user. A grant that raced a revocation
//! cannot name it, so the revocation wins on every node, whatever the order of arrival.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Checked;
use crate::{
    id::{RecordId, UserId},
    user::PublicId,
};

/// Each right includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Audit,
    Read,
    Write,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Access {
    Grant {
        to: PublicId,
        right: Right,
        /// The revocations of this user that the owner knew of.
        after: BTreeSet<RecordId>,
        /// The vault's name and the keys that `right` needs, encrypted for the user.
        lockbox: Bytes,
    },
    Revoke {
        user: UserId,
    },
}

#[derive(Clone, Debug)]
pub struct AccessList {
    owner: UserId,
    records: BTreeMap<RecordId, Access>,
}

impl AccessList {
    pub fn new<'a>(owner: UserId, records: impl IntoIterator<Item = &'a Checked>) -> Self {
        let records = records
            .into_iter()
            .filter_map(|r| Some((r.id, r.access()?.clone())));
        Self {
            owner,
            records: records.collect(),
        }
    }

    pub fn insert(&mut self, record: &Checked) {
        self.records
            .extend(record.access().map(|access| (record.id, access.clone())));
    }

    pub fn revocations_of(&self, user: UserId) -> BTreeSet<RecordId> {
        let revokes = |access: &Access| matches!(access, Access::Revoke { user: u } if *u == user);
        self.records
            .iter()
            .filter(|(_, access)| revokes(access))
            .map(|(id, _)| *id)
            .collect()
    }

    /// The grants to `user` that are in force, each with its lockbox.
    pub fn grants(&self, user: UserId) -> impl Iterator<Item = (Right, &Bytes)> {
        let revocations = self.revocations_of(user);
        self.records
            .values()
            .filter_map(move |access| match access {
                Access::Grant {
                    to,
                    right,
                    after,
                    lockbox,
                } if to.user == user && revocations.is_subset(after) => Some((*right, lockbox)),
                _ => None,
            })
    }

    /// Whether `user` has `needed` now.
    pub fn allows(&self, user: UserId, needed: Right) -> bool {
        user == self.owner || self.grants(user).any(|(right, _)| right >= needed)
    }

    /// Whether anybody but the owner could write at some time.
    pub fn had_other_writers(&self) -> bool {
        self.records.values().any(|access| {
            matches!(
                access,
                Access::Grant {
                    right: Right::Write,
                    ..
                }
            )
        })
    }

    /// Whether `user` could write at some time. Commits made then outlive a revocation.
    pub fn ever_wrote(&self, user: UserId) -> bool {
        let writes = |access: &Access| matches!(access, Access::Grant { to, right: Right::Write, .. } if to.user == user);
        user == self.owner || self.records.values().any(writes)
    }
}
