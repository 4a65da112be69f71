//! The file contents that a profile allows a kernel to measure. Names are not kept: a file is the
//! same program wherever it lies, and every node holds a copy of every list.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Bank, ProfileError};

/// The bytes of all digests: 32,768 of SHA-256. A page of facts with such a list fits in a frame.
pub const MAX_ALLOW_LIST: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct AllowList {
    /// The digests of each hash, sorted and laid end to end.
    digests: BTreeMap<Bank, Bytes>,
    /// Whether the log may hold violations, each of which hides what one file held.
    pub violations: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    digests: BTreeMap<Bank, Bytes>,
    violations: bool,
}

impl AllowList {
    pub fn new<'a>(
        digests: impl IntoIterator<Item = (Bank, &'a [u8])>,
        violations: bool,
    ) -> Result<AllowList, ProfileError> {
        let mut joined = BTreeMap::<_, Vec<u8>>::new();
        for (hash, digest) in BTreeSet::from_iter(digests) {
            if digest.len() != hash.size() {
                return Err(ProfileError::MalformedList);
            }
            joined.entry(hash).or_default().extend(digest);
        }
        let digests = joined.into_iter().map(|(hash, all)| (hash, all.into()));
        AllowList::try_from(Unchecked {
            digests: digests.collect(),
            violations,
        })
    }

    pub fn digests(&self) -> impl Iterator<Item = (Bank, &[u8])> {
        let all = self.digests.iter();
        all.flat_map(|(&hash, all)| all.chunks(hash.size()).map(move |digest| (hash, digest)))
    }

    /// The bytes of its digests.
    pub fn size(&self) -> usize {
        self.digests.values().map(Bytes::len).sum()
    }

    pub fn contains(&self, hash: Bank, digest: &[u8]) -> bool {
        fn search<const SIZE: usize>(all: &[u8], digest: &[u8]) -> bool {
            let (all, _) = all.as_chunks::<SIZE>();
            all.binary_search_by(|one| one[..].cmp(digest)).is_ok()
        }
        self.digests.get(&hash).is_some_and(|all| match hash {
            Bank::Sha1 => search::<20>(all, digest),
            Bank::Sha256 => search::<32>(all, digest),
            Bank::Sha384 => search::<48>(all, digest),
            Bank::Sha512 => search::<64>(all, digest),
        })
    }
}

impl TryFrom<Unchecked> for AllowList {
    type Error = ProfileError;

    fn try_from(unchecked: Unchecked) -> Result<AllowList, ProfileError> {
        let list = AllowList {
            digests: unchecked.digests,
            violations: unchecked.violations,
        };
        let is_whole = |(hash, digest): (Bank, &[u8])| digest.len() == hash.size();
        if list.size() == 0 {
            Err(ProfileError::EmptyList)
        } else if list.size() > MAX_ALLOW_LIST {
            Err(ProfileError::LongList(list.digests().count()))
        } else if !list.digests().all(is_whole) || !list.digests().is_sorted_by(|a, b| a < b) {
            Err(ProfileError::MalformedList)
        } else {
            Ok(list)
        }
    }
}
