//! Keeping the store's own files as they should be while it runs, and saying why when they are not.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use rustix::fs::{Access, StatVfsMountFlags};
use shardkeep_protocol::{file, net::diagnosis::DISK_FAILED, network::Timers};

use super::{
    SHARDS, Store, StoreError,
    folder::{INCOMING, STORE_ID},
};

/// What is known to be wrong. It is read without touching the disk, which may hang.
#[derive(Default)]
pub(super) struct Faults {
    /// Why the data folder is out of reach. The store then refuses all work.
    pub absence: Mutex<Option<String>>,
    /// Why nothing can be written, other than for lack of room.
    pub writing: Mutex<Option<String>>,
    /// Whether there was room when a failed write was last looked into.
    has_room: AtomicBool,
    /// What a later version wrote to the index.
    pub version: Mutex<Option<String>>,
}

impl Store {
    pub(crate) fn absence(&self) -> Option<String> {
        self.faults.absence.lock().clone()
    }

    /// Whatever happened to the folder while it was away, nothing is vouched for until it is seen.
    pub(crate) fn set_absence(&self, why: Option<String>) {
        let mut absence = self.faults.absence.lock();
        if absence.is_some() || why.is_some() {
            self.look_again();
        }
        *absence = why;
    }

    /// Why the store is not healthy, if it is not. One that is merely full is.
    pub(crate) fn fault(&self) -> Option<String> {
        let writing = self.faults.writing.lock().clone();
        let version = self.faults.version.lock().clone();
        let disk = self.absence().or(writing);
        (disk.map(|why| format!("{DISK_FAILED}: {why}")))
            .or(version)
            .or(self.sightings.fault())
    }

    /// Why the folder of shards is absent, if that is a disk of its own and has been unmounted.
    pub(crate) fn absence_of_shards(&self) -> Option<String> {
        let own = self.anchor.device();
        let now = fs::metadata(self.root.join(SHARDS)).map_or(own, |found| found.dev());
        (self.shards_device != own && now == own)
            .then(|| "the disk under its folder `shards` is gone; mount it again".into())
    }

    /// Why its last write failed, unless that was for lack of room.
    pub(crate) fn write_failure(&self) -> Option<String> {
        let failure = self.failure.lock().clone();
        failure.filter(|_| self.faults.has_room.load(Relaxed))
    }

    /// Puts back what the store can make again or still has open, and notes whether it can write.
    pub(crate) fn upkeep(&self) {
        let index = self.index.look_after();
        if let Err(error @ StoreError::Index(_)) = &index {
            return self.give_up_index(error);
        } else if self.anchor.check().is_err() {
            return;
        }
        let has_failed = self.failure.lock().is_some();
        (self.faults.has_room).store(has_failed && !self.is_disk_full(), Relaxed);
        let files = self.restore_files().and_then(|()| self.check_writable());
        let why = (files.err().map(|error| explain(&error)))
            .or(index.err().map(|error| error.to_string()));
        let before = std::mem::replace(&mut *self.faults.writing.lock(), why.clone());
        if let Some(why) = why.filter(|why| before.as_ref() != Some(why)) {
            tracing::error!("{why}");
        }
    }

    fn restore_files(&self) -> io::Result<()> {
        for name in [INCOMING, SHARDS] {
            if !self.root.join(name).try_exists()? {
                fs::create_dir(self.root.join(name))?;
                file::sync_folder(&self.root)?;
                tracing::warn!("the folder `{name}` was removed; it has been made again");
            }
        }
        let (path, id) = (self.root.join(SHARDS).join(STORE_ID), self.id.to_string());
        match file::read_past(&path, id.len()) {
            Ok(found) if found == id.as_bytes() => return Ok(()),
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let _changing = self.changing.lock();
        if self.broken.borrow().is_none() {
            file::replace(&path, id.as_bytes(), 0o600).map_err(|error| error.cause)?;
            tracing::warn!("`{STORE_ID}` was deleted or changed; it has been put back");
        }
        Ok(())
    }

    fn check_writable(&self) -> io::Result<()> {
        let folders = ["", INCOMING, SHARDS].map(|name| self.root.join(name));
        folders.iter().try_for_each(|folder| check_writable(folder))
    }

    /// Has the next start rebuild the index, and stops the node.
    pub(super) fn give_up_index(&self, error: &StoreError) {
        let _changing = self.changing.lock();
        if self.anchor.check().is_ok() {
            let _ = File::create(self.root.join(SHARDS).join(STORE_ID));
        }
        self.broken.send_replace(Some(error.clone()));
    }

    /// Whether the index was overwritten from outside, rather than having rotted.
    pub(crate) fn is_index_overwritten(&self) -> bool {
        self.index.is_overwritten()
    }
}

/// How often the data folder and its files are looked at.
pub fn check_period(timers: &Timers) -> Duration {
    (timers.offline / 3).min(Duration::from_secs(5))
}

/// It writes nothing, so that an idle disk can sleep.
pub fn check_writable(folder: &Path) -> io::Result<()> {
    let flags = rustix::fs::statvfs(folder)?.f_flag;
    if flags.contains(StatVfsMountFlags::RDONLY) {
        return Err(ErrorKind::ReadOnlyFilesystem.into());
    }
    Ok(rustix::fs::access(folder, Access::WRITE_OK)?)
}

fn explain(error: &io::Error) -> String {
    match error.kind() {
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied => {
            "its data folder is read-only; check the disk, how it is mounted, and the permissions"
                .into()
        }
        _ => format!("it cannot look after its data folder ({error}); check the disk"),
    }
}
