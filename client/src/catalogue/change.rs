//! What a commit holds under encryption, and opening it. This is the stored format of the catalogue's
//! log, as `version.rs` and `tree.rs` are of its entries and pages.

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    codec::{self, DecodeError},
    id::{Nonce, RecordId},
    log::Checked,
    time::Timestamp,
};

use super::{VaultCopy, tree::Page, version::Update};
use crate::{Error, Result, content::Content, log::View};

/// What a commit holds under encryption. A checkpoint keeps its updates too: when two race, readers
/// take the tree of one and the updates of the other.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Change {
    pub updates: Vec<Update>,
    /// More updates, when they are too many to travel in the commit.
    pub spilled: Option<Content>,
    pub root: Option<Page>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upload: Option<Upload>,
    /// In a standby: how much of its primary the tree holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub copied: Option<SyncMark>,
    /// The tree is an earlier state, so the updates do not tell what changed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rolls_back: bool,
    /// The tree was stored anew without some lost pages, so intact stripes may have lost their names.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lost_pages: bool,
    /// In the checkpoint of a prune, or of its undoing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pruned: Option<PruneNote>,
}

/// Ties together the commits of a change that takes several, so that a prune can tell the stripes
/// of one that is under way from those of one that is over.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Upload {
    pub id: Nonce,
    /// The writer's clock, in every commit but the last.
    pub unfinished: Option<Timestamp>,
}

/// A standby holds all that its primary did at these heads.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SyncMark {
    pub heads: Vec<RecordId>,
    pub time: Timestamp,
    /// The primary's generation when the standby last gave back the space of forgotten versions.
    #[serde(default)]
    pub compacted: u64,
}

/// What a prune, or an undo, says of itself in its checkpoint.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PruneNote {
    /// By the swarm's clock.
    pub time: Timestamp,
    /// The versions that it forgot.
    pub forgot: u64,
    /// The checkpoint of the prune that it undoes.
    pub undoes: Option<RecordId>,
}

impl VaultCopy {
    /// A commit that cannot be read changes nothing. That depends on the log alone, so every
    /// reader passes over the same ones.
    pub(crate) fn change_of(&self, record: &Checked) -> Result<Change> {
        match self.open_change(record) {
            Err(Error::Corrupt(_)) => Ok(Change::default()),
            outcome => outcome,
        }
    }

    pub(crate) fn open_change(&self, record: &Checked) -> Result<Change> {
        let unreadable = |why: String| {
            Error::corrupt(format!(
                "an unreadable commit, {:?}: {why}; its owner can go back to an earlier one with `shardkeep vault rollback`",
                record.id
            ))
        };
        let commit = record
            .commit()
            .ok_or_else(|| unreadable("it is no commit".into()))?;
        if self.log.view().access.is_void(record) {
            return Err(unreadable("its author had lost the right to write".into()));
        }
        if !self.log.view().access.knows_key(commit.key) {
            return Err(unreadable("its key does not exist".into()));
        }
        let plain = self
            .log
            .key(commit.key)?
            .open(record.author().as_bytes(), &commit.change);
        codec::decode(&plain.map_err(|why| unreadable(why.to_string()))?).map_err(|why| match why {
            DecodeError::Version(_) => Error::invalid(format!("commit {:?}: {why}", record.id)),
            _ => unreadable(why.to_string()),
        })
    }

    /// What the checkpoint of `view` holds, if there is one.
    pub(super) fn checkpoint_of(&self, view: &View) -> Result<Option<Change>> {
        let checkpoint = view.frontier.checkpoint.as_ref();
        checkpoint
            .map(|record| self.open_change(record))
            .transpose()
    }

    /// How far this standby had got in `view`.
    pub(crate) fn sync_mark(&self, view: &View) -> Result<Option<SyncMark>> {
        Ok(self.checkpoint_of(view)?.and_then(|change| change.copied))
    }

    /// Reads the log, and returns how far this standby has got.
    pub(crate) async fn read_sync_mark(&self) -> Result<Option<SyncMark>> {
        self.sync_mark(&*self.log.read_log().await?)
    }
}
