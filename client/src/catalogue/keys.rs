//! The keys of the catalogue's tree. It has two ranges: the current versions of each path, and the
//! versions that were replaced.

use bytes::Bytes;
use shardkeep_protocol::id::VersionId;

use super::version::Version;
use crate::{Result, base::VaultPath};

pub(crate) const CURRENT: u8 = 0;

const REPLACED: u8 = 1;

pub(crate) fn current_key(path: &VaultPath) -> Bytes {
    [&[CURRENT][..], &path.key()].concat().into()
}

pub(crate) fn replaced_prefix(path: &VaultPath) -> Vec<u8> {
    [&[REPLACED][..], &path.key(), b"\0"].concat()
}

/// Newest first.
pub(crate) fn replaced_key(path: &VaultPath, version: &Version) -> Bytes {
    let age = (!version.time.as_millis()).to_be_bytes();
    [&replaced_prefix(path)[..], &age, version.id.as_bytes()]
        .concat()
        .into()
}

pub(crate) fn replaced_path(key: &[u8]) -> Result<VaultPath> {
    let suffix = 1 + size_of::<u64>() + size_of::<VersionId>();
    VaultPath::from_key(
        key.get(1..key.len().saturating_sub(suffix))
            .unwrap_or_default(),
    )
}
