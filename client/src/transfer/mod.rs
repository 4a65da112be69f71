//! Files and folders: into a vault, out of it, and within it.

mod delta;
mod edit;
mod exclude;
mod forecast;
mod get;
mod mirror;
mod organise;
mod put;
mod restore;
mod resume;
mod reuse;
mod set_id;
mod source;
mod target;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

pub use self::{exclude::Excludes, source::size_of};
use crate::{
    Result, Vault,
    catalogue::{Entry, Mended, VaultPath},
};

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

/// Something that a transfer left out and went on without.
pub enum Notice {
    /// It is of a kind that is not stored, or changed while it was read.
    Warning(String),
    /// It should have been transferred. The transfer as a whole has not succeeded.
    Failure(String),
}

/// Counters that another thread can watch while a transfer runs.
#[derive(Default)]
pub struct Progress {
    /// The bytes to go through, as far as known.
    pub total: AtomicU64,
    pub(crate) done: AtomicU64,
    sent: AtomicU64,
    files: AtomicU64,
    unchanged: AtomicU64,
    deleted: AtomicU64,
    failed: AtomicU64,
    listener: Option<Box<dyn Fn(Notice) + Send + Sync>>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Totals {
    /// The files and symlinks gone through, and their bytes.
    pub files: u64,
    pub bytes: u64,
    /// Those that the vault had already.
    pub unchanged: u64,
    /// The file bytes that had to be encrypted and sent.
    pub sent: u64,
    /// The entries that were removed.
    pub deleted: u64,
    pub failed: u64,
}

impl Progress {
    pub fn with_listener(listener: impl Fn(Notice) + Send + Sync + 'static) -> Self {
        Self {
            listener: Some(Box::new(listener)),
            ..Self::default()
        }
    }

    pub fn totals(&self) -> Totals {
        let [files, bytes, unchanged, sent, deleted, failed] = [
            &self.files,
            &self.done,
            &self.unchanged,
            &self.sent,
            &self.deleted,
            &self.failed,
        ]
        .map(|count| count.load(Relaxed));
        Totals {
            files,
            bytes,
            unchanged,
            sent,
            deleted,
            failed,
        }
    }

    /// Takes back what an attempt that began at `start` has counted, other than what it sent.
    fn rewind(&self, start: Totals) {
        self.files.store(start.files, Relaxed);
        self.done.store(start.bytes, Relaxed);
        self.unchanged.store(start.unchanged, Relaxed);
        self.failed.store(start.failed, Relaxed);
    }

    fn tell(&self, notice: Notice) {
        self.failed
            .fetch_add(u64::from(matches!(notice, Notice::Failure(_))), Relaxed);
        self.listener.as_ref().inspect(|listener| listener(notice));
    }
}

impl Vault {
    /// Mends the catalogue, and tells `progress` what that cost.
    async fn mend_and_tell(&self, is_doubtful: bool, progress: &Progress) -> Result<Mended> {
        let mended = Box::pin(self.mend_catalogue(is_doubtful)).await?;
        match mended {
            Mended::Nothing => {}
            Mended::Without(0) => progress.tell(Notice::Warning(
                "the nodes had lost part of the catalogue, and it was stored again".into(),
            )),
            Mended::Without(pages) => progress.tell(Notice::Warning(format!(
                "the nodes have lost {pages} of the catalogue's pages, and it was stored again without them; other files may be missing from the vault, so put those again too"
            ))),
        }
        Ok(mended)
    }
}

fn count(counter: &AtomicU64, amount: u64) {
    counter.fetch_add(amount, Relaxed);
}

/// Programs spawn these, so none may come to hold something that is tied to a thread.
#[cfg(test)]
#[expect(dead_code, reason = "it only has to compile")]
fn transfers_can_be_spawned(vault: &Vault, path: &VaultPath, progress: &Progress) {
    fn is_send(_: impl Future + Send) {}
    let (local, version) = (std::path::Path::new(""), Default::default());
    let (mut input, mut output) = (std::io::empty(), std::io::sink());
    is_send(vault.put(local, path, progress));
    is_send(vault.put_stream(&mut input, path, progress));
    is_send(vault.append_stream(&mut input, path, progress));
    is_send(vault.get(path, None, local, progress));
    is_send(vault.cat(path, None, 0..1, &mut output, progress));
    is_send(vault.rename(path, path));
    is_send(vault.restore_version(path, version));
    is_send(vault.undo_removal(path));
}
