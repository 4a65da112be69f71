//! Whether there is room for more shards, and if not, the real reason.
//!
//! Shards leave a reserve free so that the log can go on. In case something else fills the disk, a
//! ballast file is given up before the index would run out of room.

use std::{
    fs::{self, File},
    io,
};

use bytesize::ByteSize;
use rustix::fs::FallocateFlags;
use shardkeep_protocol::{
    file, grow::STRIPE_ROOM, id::VaultId, net::diagnosis::DISK_FAILED, wire::Denial,
};

use super::{
    Result, Store, StoreError,
    anchor::Anchor,
    folder::{BALLAST, INCOMING},
};

const BALLAST_SIZE: u64 = 8 << 20;
pub const RESERVED_INODES: u64 = 64;

pub struct Room {
    pub free: u64,
    pub size: u64,
    /// Why the node takes no new shards, if it does not.
    pub unready: Option<String>,
}

pub(super) struct Promise<'a> {
    store: &'a Store,
    size: u64,
}

impl Drop for Promise<'_> {
    fn drop(&mut self) {
        *self.store.promised.lock() -= self.size;
    }
}

/// Gives up the ballast if the disk is all but full.
pub fn make_room(folder: &Anchor) {
    let is_tight = rustix::fs::statvfs(folder.path())
        .is_ok_and(|disk| disk.f_bavail.saturating_mul(disk.f_frsize) < BALLAST_SIZE / 2);
    if is_tight {
        drop_ballast(folder);
    }
}

fn drop_ballast(folder: &Anchor) {
    if folder.check().is_ok() {
        let _ = fs::remove_file(folder.path().join(BALLAST));
    }
}

impl Store {
    /// Whether lack of room explains a failed write.
    pub(super) fn is_disk_full(&self) -> bool {
        self.free().0 < STRIPE_ROOM
    }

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
        let used = self.used();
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
            && self.anchor.check().is_ok()
            && file::replace(&self.root.join(INCOMING).join("trial"), &[0; 4096], 0o600).is_ok()
        {
            *self.failure.lock() = None;
        }
        if self.failure.lock().is_none() && !self.root.join(BALLAST).exists() {
            self.lay_ballast();
        }
        let (free, limit) = self.free();
        let size = free.saturating_add(self.used());
        let full = (free < STRIPE_ROOM).then_some(limit);
        Room {
            free,
            size,
            unready: self.fault().or(full).or(self.failure.lock().clone()),
        }
    }

    fn used(&self) -> u64 {
        self.states.read().values().map(|state| state.bytes).sum()
    }

    /// The bytes that `vault` may still take. A prune must store a catalogue before it can free
    /// anything, so it may use half the reserve.
    fn free_for(&self, vault: VaultId) -> (u64, String) {
        match self.is_pruning(vault) {
            true => self.free_with(self.limits.reserve.0 / 2),
            false => self.free(),
        }
    }

    /// The bytes that a writer to `vault` can count on, and what will stop it.
    pub fn headroom(&self, vault: VaultId) -> (u64, String) {
        let failure = self.failure.lock().clone();
        failure.map_or_else(|| self.free_for(vault), |why| (0, why))
    }

    /// Admits a shard, and holds its room against others that are being written at the same time.
    pub(super) fn promise(&self, vault: VaultId, size: u64) -> Result<Promise<'_>> {
        let mut promised = self.promised.lock();
        let (free, limit) = self.free_for(vault);
        if free < *promised + size {
            return Err(Denial::Full(limit).into());
        }
        *promised += size;
        Ok(Promise { store: self, size })
    }

    pub fn admit(&self, size: u64) -> Result<()> {
        match self.free() {
            (free, limit) if free < size => Err(Denial::Full(limit).into()),
            _ => Ok(()),
        }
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
        if let StoreError::Disk(why) = error
            && !error.is_later_version()
        {
            drop_ballast(&self.anchor);
            if self
                .failure
                .lock()
                .replace(format!("{DISK_FAILED}: {why}"))
                .is_none()
            {
                tracing::error!("a write failed: {why}");
            }
        }
    }

    pub(super) fn lay_ballast(&self) {
        if self.free().0 > 2 * BALLAST_SIZE
            && self.anchor.check().is_ok()
            && let Ok(ballast) = File::create(self.root.join(BALLAST))
        {
            let _ = rustix::fs::fallocate(&ballast, FallocateFlags::empty(), 0, BALLAST_SIZE);
        }
    }
}
