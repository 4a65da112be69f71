//! What a long job tells its caller while it runs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::Serialize;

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
    pub(crate) sent: AtomicU64,
    pub(crate) files: AtomicU64,
    pub(crate) unchanged: AtomicU64,
    pub(crate) deleted: AtomicU64,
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
    pub(crate) fn rewind(&self, start: Totals) {
        self.files.store(start.files, Relaxed);
        self.done.store(start.bytes, Relaxed);
        self.unchanged.store(start.unchanged, Relaxed);
        self.failed.store(start.failed, Relaxed);
    }

    pub(crate) fn report(&self, notice: Notice) {
        self.failed
            .fetch_add(u64::from(matches!(notice, Notice::Failure(_))), Relaxed);
        self.listener.as_ref().inspect(|listener| listener(notice));
    }
}
