//! What an auditor keeps of a log. A commit is mostly its encrypted change, which is of no use here.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    id::{RecordId, UserId},
    log::{AccessList, Checked, Commit},
};

/// A commit whose signature has been checked, without its change.
#[derive(Serialize, Deserialize)]
pub struct Outline {
    author: UserId,
    pub(super) commit: Commit,
}

/// They carry no signatures, so whoever stores them must guard them against change.
pub type Outlines = BTreeMap<RecordId, Arc<Outline>>;

/// The records that the holders listed.
#[derive(Default)]
pub(super) struct Found {
    pub commits: Outlines,
    access: BTreeMap<RecordId, Checked>,
}

impl Found {
    pub fn add(&mut self, record: Checked) {
        let Some(commit) = record.commit() else {
            self.access.insert(record.id, record);
            return;
        };
        let (author, mut commit) = (record.author(), commit.clone());
        commit.change = Bytes::new();
        let outline = Outline { author, commit };
        self.commits.insert(record.id, outline.into());
    }

    pub fn contains(&self, id: &RecordId) -> bool {
        self.commits.contains_key(id) || self.access.contains_key(id)
    }

    pub fn ids(&self) -> impl Iterator<Item = &RecordId> {
        self.commits.keys().chain(self.access.keys())
    }

    /// Takes out the commits of those who could never write, and returns their ids.
    pub fn remove_forged(&mut self, owner: UserId) -> Vec<RecordId> {
        let access = AccessList::new(owner, self.access.values());
        let forged = (self.commits).extract_if(.., |_, found| !access.ever_wrote(found.author));
        forged.map(|(id, _)| id).collect()
    }
}
