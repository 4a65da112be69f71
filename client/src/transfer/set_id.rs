//! Set-user-id and set-group-id bits come back only on a file with the owner that they were set for.
//!
//! Owners are not stored. In place of its source's fingerprint, a set-id file has a mark that tells
//! whether an owner and a group are the same. It is keyed, so no fingerprint can be made to match.

use std::{fs::Metadata, os::unix::fs::MetadataExt};

use crate::catalogue::VaultCopy;

const SET_USER: u32 = 0o4000;
const SET_GROUP: u32 = 0o2000;
pub(super) const BITS: u32 = SET_USER | SET_GROUP;

/// The mark of a file's owner in the upper half, and that of its group in the lower.
pub(super) fn mark(vault: &VaultCopy, file: &Metadata) -> u64 {
    let half = |domain, id: u32| {
        let key = vault
            .log
            .account()
            .keys()
            .seed
            .derive(domain, &id.to_le_bytes());
        let [a, b, c, d, ..] = *key.expose();
        u64::from(u32::from_le_bytes([a, b, c, d]))
    };
    half("shardkeep 1 file owner", file.uid()) << 32 | half("shardkeep 1 file group", file.gid())
}

/// The set-id bits that `file` may have, if it was stored with the mark `stored`.
pub(super) fn allowed(vault: &VaultCopy, stored: Option<u64>, file: &Metadata) -> u32 {
    let differing = stored.map_or(u64::MAX, |stored| stored ^ mark(vault, file));
    let user = if differing >> 32 == 0 { SET_USER } else { 0 };
    let group = if differing << 32 == 0 { SET_GROUP } else { 0 };
    user | group
}
