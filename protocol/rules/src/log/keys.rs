//! Which key new commits must use, and who has been given it.
//!
//! The key's id is a hash of every revocation, so two that race lead to a third key, which neither
//! revoked user has. Each key opens the ones before it, so a user needs only the latest.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Access, AccessList, Right};
use crate::{
    id::{self, KeyId, Nonce, UserId},
    user::PublicId,
};

/// One key, on its way to users. No commit may use a key before a handout has named it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Handout {
    pub key: KeyId,
    /// The number of salts in `key`.
    pub generation: usize,
    /// Earlier keys, each encrypted under this one.
    pub earlier: BTreeMap<KeyId, Bytes>,
    pub lockboxes: BTreeMap<UserId, Bytes>,
}

/// What a handout must hold.
pub struct Due {
    pub key: KeyId,
    pub generation: usize,
    pub earlier: BTreeSet<KeyId>,
    pub users: BTreeSet<PublicId>,
}

fn key_of(salts: &BTreeSet<Nonce>) -> KeyId {
    let parts: Vec<_> = salts.iter().map(|salt| &salt.as_bytes()[..]).collect();
    let hash = id::hash("shardkeep 1 key id", &parts);
    let id = hash.first_chunk().filter(|_| !salts.is_empty());
    id.copied().map(KeyId::from_bytes).unwrap_or_default()
}

impl AccessList {
    fn salts(&self) -> BTreeSet<Nonce> {
        let salt = |access: &Access| match access {
            Access::Revoke { salt, .. } => Some(*salt),
            // A fixed salt, so that opening twice changes the key once.
            Access::Open { .. } => Some(Nonce::default()),
            _ => None,
        };
        self.records.values().filter_map(salt).collect()
    }

    pub fn handouts(&self) -> impl Iterator<Item = &Handout> {
        self.records.values().filter_map(|access| match access {
            Access::Revoke { keys, .. } | Access::Open { keys, .. } | Access::Keys(keys) => {
                Some(keys)
            }
            _ => None,
        })
    }

    /// The key for new commits. A vault begins with the default id.
    pub fn current_key(&self) -> KeyId {
        key_of(&self.salts())
    }

    pub fn knows_key(&self, key: KeyId) -> bool {
        key == KeyId::default() || self.handouts().any(|handout| handout.key == key)
    }

    /// What is still to be handed out of the current key, or with `salt` of the one that it starts.
    pub fn due(&self, salt: Option<Nonce>) -> Due {
        let mut salts = self.salts();
        salts.extend(salt);
        let (key, generation) = (key_of(&salts), salts.len());
        let older = || self.handouts().filter(|h| h.generation < generation);
        let same = || self.handouts().filter(|handout| handout.key == key);
        let reached: BTreeSet<_> = older()
            .chain(same())
            .flat_map(|handout| handout.earlier.keys())
            .chain([&key])
            .collect();
        let earlier = older().map(|handout| handout.key).chain([KeyId::default()]);
        let served: BTreeSet<_> = same().flat_map(|h| h.lockboxes.keys()).collect();
        let readers = self
            .all_grants()
            .filter(|grant| grant.right() >= Some(Right::Read));
        Due {
            key,
            generation,
            earlier: earlier.filter(|key| !reached.contains(key)).collect(),
            users: readers
                .map(|grant| grant.to)
                .filter(|to| !served.contains(&to.user))
                .collect(),
        }
    }
}
