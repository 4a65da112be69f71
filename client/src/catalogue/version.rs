//! The versions of one path, and how concurrent ones are ranked.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{id::VersionId, time::Timestamp};

use crate::{base::VaultPath, content::Content};

/// Permission bits and modification time, as (mode, seconds, nanoseconds).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes(pub u32, pub i64, pub u32);

impl Attributes {
    pub fn now(mode: u32) -> Self {
        let millis = Timestamp::now().as_millis();
        Self(
            mode,
            (millis / 1000) as i64,
            (millis % 1000) as u32 * 1_000_000,
        )
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Entry {
    #[serde(rename = "f")]
    File {
        #[serde(rename = "a")]
        attributes: Attributes,
        #[serde(rename = "c")]
        content: Content,
        /// Stands for the source's inode and change time. While it and the attributes are the
        /// same, `put` does not read the file again. For a set-id file, it stands for its owners.
        #[serde(rename = "s", default, skip_serializing_if = "Option::is_none")]
        source: Option<u64>,
    },
    #[serde(rename = "d")]
    Folder(Attributes),
    #[serde(rename = "l")]
    Symlink(Attributes, Bytes),
    #[serde(rename = "x")]
    Deleted {
        folder: bool,
        /// The same for all that one command removed, so that they can come back together.
        #[serde(rename = "r")]
        removal: u64,
    },
}

impl Entry {
    pub fn is_folder(&self) -> bool {
        matches!(self, Self::Folder(_))
    }

    pub fn is_deleted(&self) -> bool {
        matches!(self, Self::Deleted { .. })
    }

    pub(crate) fn removal(&self) -> Option<u64> {
        match self {
            Self::Deleted { removal, .. } => Some(*removal),
            _ => None,
        }
    }

    pub fn content(&self) -> Option<&Content> {
        match self {
            Self::File { content, .. } => Some(content),
            _ => None,
        }
    }

    pub(crate) fn content_mut(&mut self) -> Option<&mut Content> {
        match self {
            Self::File { content, .. } => Some(content),
            _ => None,
        }
    }

    pub fn size(&self) -> u64 {
        self.content().map_or(0, Content::size)
    }

    pub fn attributes(&self) -> Option<Attributes> {
        match self {
            Self::File { attributes, .. }
            | Self::Folder(attributes)
            | Self::Symlink(attributes, _) => Some(*attributes),
            Self::Deleted { .. } => None,
        }
    }

    pub fn kind(&self) -> &'static str {
        match self {
            Self::File { .. } => "file",
            Self::Folder(_) => "folder",
            Self::Symlink(..) => "symlink",
            Self::Deleted { .. } => "deleted",
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Version {
    #[serde(rename = "i")]
    pub id: VersionId,
    /// The writer's clock, moved forward if need be to follow the versions that it replaces.
    #[serde(rename = "t")]
    pub time: Timestamp,
    #[serde(rename = "e")]
    pub entry: Entry,
}

impl Version {
    /// Whether, as a rival, it holds something that the winner does not. Two folders do not conflict.
    pub fn conflicts(&self) -> bool {
        !self.entry.is_folder() && !self.entry.is_deleted()
    }

    /// Among concurrent versions the greatest wins. Whatever keeps more in sight ranks higher: a
    /// folder over a file, and either over a deletion.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        (
            self.entry.is_folder(),
            !self.entry.is_deleted(),
            self.time,
            self.id,
        )
    }
}

/// One step in a commit: a new version, and the versions of that path which its writer had seen.
#[derive(Clone, Serialize, Deserialize)]
pub struct Update {
    #[serde(rename = "p")]
    pub path: VaultPath,
    #[serde(rename = "v")]
    pub version: Version,
    #[serde(rename = "r", default, skip_serializing_if = "Vec::is_empty")]
    pub replaces: Vec<VersionId>,
}

impl Update {
    /// Applies it to the current versions of its path, winner first, and returns those it replaced.
    /// Updates that did not know of each other give the same result in either order.
    pub(crate) fn apply(&self, current: &mut Vec<Version>) -> Vec<Version> {
        let replaced = current
            .extract_if(.., |version| self.replaces.contains(&version.id))
            .collect();
        current.retain(|version| version.id != self.version.id);
        current.push(self.version.clone());
        current.sort_by_key(|version| std::cmp::Reverse(version.rank()));
        replaced
    }
}

/// A path as it is now.
#[derive(Clone)]
pub struct Item {
    pub path: VaultPath,
    pub version: Version,
    /// Versions that were written at the same time, and lost.
    pub rivals: Vec<Version>,
}

impl Item {
    pub(super) fn of(path: VaultPath, mut current: Vec<Version>) -> Option<Self> {
        let version = (!current.is_empty()).then(|| current.remove(0))?;
        Some(Self {
            path,
            version,
            rivals: current,
        })
    }

    pub fn entry(&self) -> &Entry {
        &self.version.entry
    }

    pub fn is_conflict(&self) -> bool {
        self.rivals.iter().any(Version::conflicts)
    }
}
