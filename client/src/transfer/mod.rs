//! The fourth layer: files and folders, into a vault, out of it, and within it.
//!
//! `put.rs` and `get.rs` copy between a local folder and a vault, `edit.rs` changes part of a file,
//! and `remove_rename.rs` and `restore.rs` only add versions.

mod delta;
mod edit;
mod exclude;
mod forecast;
mod get;
mod mirror;
mod put;
mod remove_rename;
mod restore;
mod resume;
mod reuse;
mod set_id;
mod source;
mod target;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use self::{exclude::Excludes, source::size_of};
pub use crate::base::{Notice, Progress, Totals};
use crate::{
    Result,
    base::VaultPath,
    catalogue::{CatalogueRepair, Entry, VaultCopy},
};

/// How a `put` treats a folder.
#[derive(Clone, Default)]
pub struct PutOptions {
    /// Remove what the target folder has and the source does not.
    pub delete: bool,
    /// Change nothing, and return the steps that it would take.
    pub dry_run: bool,
    /// What is neither stored nor removed.
    pub excludes: Excludes,
}

/// An entry that a `put` would store or remove.
pub struct Step {
    pub removes: bool,
    pub path: VaultPath,
    pub is_folder: bool,
}

impl Step {
    fn new(removes: bool, path: &VaultPath, entry: &Entry) -> Self {
        Self {
            removes,
            path: path.clone(),
            is_folder: entry.is_folder(),
        }
    }
}

/// The transfers of one vault. Each has state of its own for as long as it runs, such as a `Put`.
pub(crate) struct Transfers<'v> {
    vault: &'v VaultCopy,
}

impl<'v> Transfers<'v> {
    pub(crate) fn of(vault: &'v VaultCopy) -> Self {
        Self { vault }
    }
}

impl Transfers<'_> {
    /// Repairs the catalogue, and tells `progress` what that cost.
    async fn repair_and_report(
        &self,
        is_doubtful: bool,
        progress: &Progress,
    ) -> Result<CatalogueRepair> {
        let repaired = self.vault.repair_catalogue(is_doubtful).await?;
        match repaired {
            CatalogueRepair::Nothing => {}
            CatalogueRepair::Without(0) => progress.report(Notice::Warning(
                "the nodes had lost part of the catalogue, and it was stored again".into(),
            )),
            CatalogueRepair::Without(pages) => progress.report(Notice::Warning(format!(
                "the nodes have lost {pages} of the catalogue's pages, and it was stored again without them; other files may be missing from the vault, so put those again too"
            ))),
        }
        Ok(repaired)
    }
}

fn count(counter: &AtomicU64, amount: u64) {
    counter.fetch_add(amount, Relaxed);
}
