//! The third layer: the encrypted catalogue of paths and all their versions. It lies in the log's
//! commits and, beyond a size, in pages that are stored as content.
//!
//! - `reader.rs` looks paths up and lists them. Programs get it as a [`Catalogue`](crate::Catalogue).
//! - `writer.rs` commits new versions. Programs get it as a [`Transaction`](crate::Transaction).
//! - `change.rs`, `version.rs`, `tree.rs` and `keys.rs` are the stored format.
//! - `repair.rs` goes on after pages are lost.

mod carry_over;
mod change;
mod commit;
mod copier;
mod keys;
mod reader;
mod removed;
mod repair;
mod rollback;
mod shared_files;
mod tree;
mod unreadable;
mod version;
mod writer;

use futures::future::BoxFuture;
use shardkeep_protocol::{id::VaultId, placement::Descriptor, stripe::Code};

pub(crate) use self::{
    change::{Change, PruneNote, SyncMark},
    commit::CommitDraft,
    copier::Copier,
    keys::{CURRENT, current_key, replaced_key, replaced_path, replaced_prefix},
    reader::CatalogueReader,
    repair::CatalogueRepair,
    shared_files::SharedFile,
    tree::{Page, Tree},
    writer::CatalogueWriter,
};
pub use self::{
    reader::Walk,
    removed::{Removals, Removed},
    rollback::LogEntry,
    version::{Attributes, Entry, Item, Update, Version},
};
pub use crate::base::VaultPath;
#[doc(hidden)]
pub use crate::released::catalogue::*;
use crate::{Result, connection::Account, content::ContentStore, holders::Holders, log::Log};

/// One copy of a vault: a log, the content that it commits, and the catalogue that the two carry.
/// Its own methods are those of the catalogue. Clones share their state.
#[derive(Clone)]
pub(crate) struct VaultCopy {
    pub holders: Holders,
    pub log: Log,
    pub content: ContentStore,
}

impl From<Log> for VaultCopy {
    fn from(log: Log) -> Self {
        Self {
            holders: log.holders.clone(),
            content: ContentStore::new(log.holders.clone(), log.account().clone()),
            log,
        }
    }
}

impl VaultCopy {
    /// See [`Log::own_copies`].
    pub(crate) fn own_copies(account: &Account) -> Vec<Self> {
        Log::own_copies(account)
            .into_iter()
            .map(Self::from)
            .collect()
    }

    pub(crate) fn id(&self) -> VaultId {
        self.holders.id()
    }

    pub(crate) fn descriptor(&self) -> &Descriptor {
        self.holders.descriptor()
    }

    pub(crate) fn code(&self) -> Code {
        self.holders.code()
    }

    /// See [`Log::current`].
    pub(crate) fn current(&self) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move { Ok(self.follow(self.log.current().await?)) })
    }

    /// See [`Log::unsealed`].
    pub(crate) async fn unsealed(&self) -> Result<Self> {
        Ok(self.follow(self.log.unsealed().await?))
    }

    pub(crate) fn standby_copy(&self) -> Option<Self> {
        self.log.standby_copy().map(Self::from)
    }

    pub(crate) fn primary(&self) -> Option<Self> {
        self.log.primary().map(Self::from)
    }

    /// Writers to one copy must share their reservations of space, so this one is kept if it can be.
    fn follow(&self, log: Log) -> Self {
        match log.shares_state_with(&self.log) {
            true => self.clone(),
            false => log.into(),
        }
    }
}
