//! Who may do what with a vault, as a function of the set of its access records.
//!
//! A grant holds only if it names every revocation of its user. A grant that raced a revocation
//! cannot name it, so the revocation wins on every node, whatever the order of arrival.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Checked, Cutoff, Ending, Handout};
use crate::{
    id::{Nonce, RecordId, StripeId, UserId},
    time::Timestamp,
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

/// An order of the vault's owner.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Access {
    Grant(Grant),
    /// Ends the user's grants, and starts a key that only the others are given.
    Revoke {
        user: UserId,
        salt: Nonce,
        keys: Handout,
        /// Whether the vault is also to move to a copy that none of the user's keys opens.
        reencrypt: bool,
    },
    /// Voids the commits that a former writer adds from now on.
    Cutoff(Cutoff),
    /// Gives the current key to users who lack it.
    Keys(Handout),
    /// Whether the vault is to have a standby. The highest serial decides.
    Standby {
        wanted: bool,
        serial: u64,
    },
    /// The vault takes no more commits or grants, because a standby is about to take over.
    Seal,
    /// This standby is taking over. It starts a key, which shuts out copies that are still under way.
    Open {
        keys: Handout,
        /// In the copies before this one.
        had_other_writers: bool,
    },
    /// The vault is to be erased.
    Close {
        ending: Ending,
        time: Timestamp,
    },
    /// Takes back a `Close`.
    Undo {
        order: RecordId,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grant {
    pub to: PublicId,
    pub scope: Scope,
    /// The revocations of this user that the owner knew of, and the grants that this replaces.
    pub after: BTreeSet<RecordId>,
    /// The vault's name, and a single file's entry, encrypted for the user.
    pub lockbox: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scope {
    Vault(Right),
    /// One version of one file.
    File {
        /// The blocks that may be fetched of each stripe. They hold for all its shards, because a
        /// missing shard is decoded from the same blocks of the others.
        blocks: BTreeMap<StripeId, Range<u32>>,
        /// What the lockbox holds, encrypted for the owner.
        memo: Bytes,
    },
}

impl Grant {
    pub fn right(&self) -> Option<Right> {
        match self.scope {
            Scope::Vault(right) => Some(right),
            Scope::File { .. } => None,
        }
    }

    pub fn blocks(&self) -> Option<&BTreeMap<StripeId, Range<u32>>> {
        match &self.scope {
            Scope::Vault(_) => None,
            Scope::File { blocks, .. } => Some(blocks),
        }
    }
}

#[derive(Clone, Debug)]
pub struct AccessList {
    owner: UserId,
    pub(super) records: BTreeMap<RecordId, Access>,
    /// The records about each user, so that a request does not walk all the records.
    of_user: BTreeMap<UserId, BTreeSet<RecordId>>,
    pub(super) orders: BTreeSet<RecordId>,
}

impl AccessList {
    pub fn new<'a>(owner: UserId, records: impl IntoIterator<Item = &'a Checked>) -> Self {
        let mut list = Self {
            owner,
            records: BTreeMap::new(),
            of_user: BTreeMap::new(),
            orders: BTreeSet::new(),
        };
        records.into_iter().for_each(|record| list.insert(record));
        list
    }

    pub fn insert(&mut self, record: &Checked) {
        let Some(access) = record.access() else {
            return;
        };
        match access {
            Access::Grant(Grant {
                to: PublicId { user, .. },
                ..
            })
            | Access::Revoke { user, .. }
            | Access::Cutoff(Cutoff { user, .. }) => {
                self.of_user.entry(*user).or_default().insert(record.id);
            }
            Access::Seal | Access::Close { .. } | Access::Undo { .. } => {
                self.orders.insert(record.id);
            }
            _ => {}
        }
        self.records.insert(record.id, access.clone());
    }

    pub(super) fn history(&self, user: UserId) -> impl Iterator<Item = (RecordId, &Access)> {
        let ids = self.of_user.get(&user).into_iter().flatten();
        ids.filter_map(|id| Some((*id, self.records.get(id)?)))
    }

    /// Every grant that `user` was ever given.
    pub(super) fn ever_granted(&self, user: UserId) -> impl Iterator<Item = (RecordId, &Grant)> {
        self.history(user).filter_map(|(id, access)| match access {
            Access::Grant(grant) => Some((id, grant)),
            _ => None,
        })
    }

    pub fn revocations_of(&self, user: UserId) -> BTreeSet<RecordId> {
        self.history(user)
            .filter(|(_, access)| matches!(access, Access::Revoke { .. }))
            .map(|(id, _)| id)
            .collect()
    }

    /// The grants to `user` that are in force.
    pub fn grants(&self, user: UserId) -> impl Iterator<Item = (RecordId, &Grant)> {
        let revocations = self.revocations_of(user);
        let replaced: BTreeSet<_> = self
            .ever_granted(user)
            .flat_map(|(_, grant)| &grant.after)
            .collect();
        self.ever_granted(user).filter(move |(id, grant)| {
            revocations.is_subset(&grant.after) && !replaced.contains(id)
        })
    }

    /// The grants in force, in order of user.
    pub fn all_grants(&self) -> impl Iterator<Item = &Grant> {
        let grants = self.of_user.keys().flat_map(|user| self.grants(*user));
        grants.map(|(_, grant)| grant)
    }

    /// Whether `user` has `needed` on the whole vault now.
    pub fn allows(&self, user: UserId, needed: Right) -> bool {
        let suffices = |(_, grant): (_, &Grant)| grant.right() >= Some(needed);
        user == self.owner || !self.is_in_trash() && self.grants(user).any(suffices)
    }

    /// Whether `user` has any right now, if only to one file.
    pub fn allows_anything(&self, user: UserId) -> bool {
        user == self.owner || !self.is_in_trash() && self.grants(user).next().is_some()
    }

    /// Whether `user` may fetch `blocks` of any shard of `stripe`.
    pub fn allows_blocks(&self, user: UserId, stripe: StripeId, blocks: &Range<u32>) -> bool {
        let covers = |(_, grant): (_, &Grant)| {
            let granted = grant.blocks().and_then(|all| all.get(&stripe));
            granted.is_some_and(|range| range.start <= blocks.start && blocks.end <= range.end)
        };
        self.allows(user, Right::Read) || !self.is_in_trash() && self.grants(user).any(covers)
    }

    /// All of the log that a user of single files is shown.
    pub fn concerning(&self, user: UserId) -> Vec<RecordId> {
        let own = self.history(user).map(|(id, _)| id);
        own.chain(self.orders.iter().copied()).collect()
    }

    /// The stripes that single-file grants still need.
    pub fn shared_stripes(&self) -> impl Iterator<Item = StripeId> {
        let blocks = self.all_grants().filter_map(Grant::blocks);
        blocks.flat_map(|blocks| blocks.keys().copied())
    }

    /// Whether anybody but the owner could write at some time.
    pub fn had_other_writers(&self) -> bool {
        let earlier = |access: &Access| {
            matches!(
                access,
                Access::Open {
                    had_other_writers: true,
                    ..
                }
            )
        };
        self.of_user.keys().any(|user| self.ever_wrote(*user)) || self.records.values().any(earlier)
    }

    /// Whether `user` could write at some time. Commits made then outlive a revocation, and
    /// [`Self::is_void`] tells them from later ones.
    pub fn ever_wrote(&self, user: UserId) -> bool {
        let writes = |(_, grant): (_, &Grant)| grant.right() == Some(Right::Write);
        user == self.owner || self.ever_granted(user).any(writes)
    }

    /// Whether `user` may hold a key to anything in this vault.
    pub fn ever_read(&self, user: UserId) -> bool {
        self.ever_granted(user)
            .any(|(_, grant)| grant.right() != Some(Right::Audit))
    }

    /// Whether `user` may still hold a key to something that they may no longer read.
    fn is_former_reader(&self, user: UserId) -> bool {
        let reach = |(_, grant): (RecordId, &Grant)| match grant.right() {
            Some(Right::Audit) => 0,
            None => 1,
            Some(Right::Read | Right::Write) => 2,
        };
        let now = self.grants(user).map(reach).max().unwrap_or(0);
        self.ever_granted(user).map(reach).any(|once| once > now)
    }

    pub fn has_former_readers(&self) -> bool {
        self.of_user.keys().any(|user| self.is_former_reader(*user))
    }

    /// Whether a revocation asked for a copy under fresh keys, and this is not that copy.
    pub fn owes_fresh_keys(&self) -> bool {
        self.records.values().any(|access| {
            matches!(access, Access::Revoke { user, reencrypt: true, .. } if self.is_former_reader(*user))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        cipher::Secret,
        log::{Record, RecordBody},
        user::UserKeys,
    };

    fn user(number: u8) -> UserKeys {
        UserKeys::new(Secret::new([number; 32]))
    }

    fn order(access: Access) -> Checked {
        let signed = user(0).signing.sign(&Record {
            vault: Default::default(),
            body: RecordBody::Access(access),
        });
        let (id, record) = (signed.id(), signed.verify().unwrap());
        Checked { id, record }
    }

    fn grant(to: u8, right: Right, after: &[&Checked]) -> Checked {
        order(Access::Grant(Grant {
            to: user(to).public(),
            scope: Scope::Vault(right),
            after: after.iter().map(|record| record.id).collect(),
            lockbox: Bytes::new(),
        }))
    }

    fn revoke(number: u8) -> Checked {
        order(Access::Revoke {
            user: user(number).id(),
            salt: Nonce::from_bytes([number; 16]),
            keys: Handout::default(),
            reencrypt: false,
        })
    }

    fn list(records: &[&Checked]) -> AccessList {
        AccessList::new(user(0).id(), records.iter().copied())
    }

    #[test]
    fn revocation_beats_a_racing_grant_and_yields_to_a_later_one() {
        let (racing, revocation) = (grant(1, Right::Write, &[]), revoke(1));
        assert!(!list(&[&revocation, &racing]).allows_anything(user(1).id()));
        let later = grant(1, Right::Read, &[&revocation]);
        let access = list(&[&later, &racing, &revocation]);
        assert!(access.allows(user(1).id(), Right::Read));
        assert!(!access.allows(user(1).id(), Right::Write));
    }

    #[test]
    fn cutoff_voids_what_it_does_not_list_until_the_user_may_write_again() {
        // Only the author and the id matter.
        let commit = |number: u32| {
            let signed = user(1).signing.sign(&Record {
                vault: Default::default(),
                body: RecordBody::Access(Access::Seal),
            });
            let record = signed.verify().unwrap();
            Checked {
                id: numbered(number),
                record,
            }
        };
        fn numbered(number: u32) -> RecordId {
            let mut id = [0; 32];
            id[..4].copy_from_slice(&number.to_be_bytes());
            RecordId::from_bytes(id)
        }
        let (first, revocation) = (grant(1, Right::Write, &[]), revoke(1));
        let mut access = list(&[&first, &revocation]);
        let kept = (1..20_000).map(|number| numbered(2 * number)).collect();
        for part in access.cut_off(user(1).id(), &kept) {
            assert!(access.needs_cutoff(user(1).id()));
            access.insert(&order(Access::Cutoff(part)));
        }
        assert!(!access.needs_cutoff(user(1).id()));
        access.insert(&grant(1, Right::Write, &[&first]));
        for number in [1, 2, 32_769, 32_770, 32_771, 39_998, 50_001] {
            assert_eq!(access.is_void(&commit(number)), number % 2 == 1);
        }
        access.insert(&grant(1, Right::Write, &[&revocation]));
        assert!(!access.is_void(&commit(1)));
    }

    #[test]
    fn racing_revocations_lead_to_a_key_that_neither_started() {
        let (first, second) = (revoke(1), revoke(2));
        let both = list(&[&first, &second]).current_key();
        assert_eq!(both, list(&[&second, &first]).current_key());
        for fewer in [list(&[]), list(&[&first]), list(&[&second])] {
            assert_ne!(both, fewer.current_key());
        }
    }
}
