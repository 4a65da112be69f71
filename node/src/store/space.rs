//! Whether there is room for more shards, and if not, the real reason.
//!
//! Shards leave a reserve free so that the log can go on. In case something else fills the disk, a
//! ballast file is given up before the index would run out of room.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use bytesize::ByteSize;
use rustix::fs::FallocateFlags;
use shardkeep_protocol::{file, id::VaultId, limits::MAX_SHARD, wire::Denial};

use super::{
    Result, Store, StoreError,
    folder::{BALLAST, INCOMING},
};

const BALLAST_SIZE: u64 = 8 << 20;
const RESERVED_INODES: u64 = 64;

pub struct Room {
    pub free: u64,
    /// Why the node takes no new shards, if it does not.
    pub unready: Option<String>,
}

/// Gives up the ballast if the disk is all but full.
pub(super) fn make_room(root: &Path) {
    let is_tight = rustix::fs::statvfs(root)
        .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) < BALLAST_SIZE / 2);
    if is_tight {
        let _ = fs::remove_file(root.join(BALLAST));
    }
}

impl Store {
    /// The bytes that shards may still take, and what will stop them.
    fn free(&self) -> (u64, String) {
        self.free_with(0)
    }

    /// The same, if they may go `overdraft` beyond the limits.
    fn free_with(&self, overdraft: u64) -> (u64, String) {
        let disk = match rustix::fs::statvfs(&self.root) {
            Ok(disk) => disk,
            Err(error) => return (0, format!("its disk does not answer: {error}")),
        };
        // Some file systems make inodes on demand, and report none.
        if disk.f_files > 0 && disk.f_favail < RESERVED_INODES {
            return (0, "its disk is out of inodes".into());
        }
        let on_disk = disk
            .f_bavail
            .saturating_mul(disk.f_frsize)
            .saturating_sub(self.limits.reserve.0.saturating_sub(overdraft));
        let used: u64 = self.states.read().values().map(|state| state.bytes).sum();
        match self.limits.capacity.map(|capacity| {
            (
                capacity,
                capacity.0.saturating_add(overdraft).saturating_sub(used),
            )
        }) {
            Some((ByteSize(capacity), left)) if left < on_disk => (
                left,
                format!("it has reached its capacity of {}", ByteSize(capacity)),
            ),
            _ => (on_disk, "its disk is full".into()),
        }
    }

    pub fn room(&self) -> Room {
        let failed = self.failure.lock().is_some();
        if failed
            && file::replace(&self.root.join(INCOMING).join("trial"), &[0; 4096], 0o600).is_ok()
        {
            *self.failure.lock() = None;
        }
        if self.failure.lock().is_none() && !self.root.join(BALLAST).exists() {
            self.lay_ballast();
        }
        let (free, limit) = self.free();
        let full = (free < MAX_SHARD as u64).then_some(limit);
        Room {
            free,
            unready: full.or_else(|| self.failure.lock().clone()),
        }
    }

    pub fn admit(&self, size: u64) -> Result<()> {
        match self.free() {
            (free, limit) if free < size => Err(Denial::Full(limit).into()),
            _ => Ok(()),
        }
    }

    /// A prune must store a catalogue before it can free anything, so it may use half the reserve.
    pub(super) fn admit_to(&self, vault: VaultId, size: u64) -> Result<()> {
        self.admit(size).or_else(|full| {
            let fits = self.free_with(self.limits.reserve.0 / 2).0 >= size;
            (fits && self.is_pruning(vault)).then_some(()).ok_or(full)
        })
    }

    /// Records a failed write, and says it as a caller should hear it.
    pub(super) fn write_failed(&self, error: &io::Error) -> StoreError {
        let failure = StoreError::Disk(error.to_string());
        self.note_failure(&failure);
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Denial::Full(self.free().1).into()
            }
            _ => failure,
        }
    }

    pub(super) fn note_failure(&self, error: &StoreError) {
        if let StoreError::Disk(why) = error {
            let _ = fs::remove_file(self.root.join(BALLAST));
            if self
                .failure
                .lock()
                .replace(format!("its disk failed: {why}"))
                .is_none()
            {
                tracing::error!("a write failed: {why}");
            }
        }
    }

    pub(super) fn lay_ballast(&self) {
        if self.free().0 > 2 * BALLAST_SIZE
            && let Ok(ballast) = File::create(self.root.join(BALLAST))
        {
            let _ = rustix::fs::fallocate(&ballast, FallocateFlags::empty(), 0, BALLAST_SIZE);
        }
    }
}
