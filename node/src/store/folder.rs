//! The data folder. It carries a mark, so that a node never mistakes the empty mount point of an
//! absent disk for an empty store, and a lock, so that two nodes never share it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::Path,
};

use parking_lot::Mutex;
use shardkeep_protocol::{
    codec,
    file::{self, At, FileError},
};

use super::{
    anchor::{Absence, Anchor, identity},
    sealed_key::{self, KeyFault},
};
use crate::tpm::SealedKey;

pub const SHARDS: &str = "shards";
pub const INDEX: &str = "index.redb";
/// The copies of one file that are kept aside beside the latest.
const EARLIER_COPIES: u32 = 3;
/// Present from a clean stop until the next start.
pub(super) const CLOSED: &str = "index.closed";
pub(super) const INCOMING: &str = "incoming";
pub(super) const STORE_ID: &str = "store-id";
pub(super) const BALLAST: &str = "ballast";
pub(super) const MARK: &str = "shardkeep-node";
pub(super) const MARK_TEXT: &str = "Shardkeep data folder, format 1\n";
pub const SEALED_KEY: &str = "sealed-key";

pub struct Folder {
    anchor: Anchor,
    _lock: File,
    /// The sealed key that the store's key came from, as it should be on disk.
    sealed: Mutex<Option<SealedKey>>,
}

impl Folder {
    /// Makes `path` a data folder. One that already is stays as it is.
    pub fn mark(path: &Path) -> Result<(), FileError> {
        file::create_private_folder(path)?;
        if path.join(MARK).exists() {
            return Ok(());
        }
        if let Some(taken) = [INCOMING, BALLAST]
            .iter()
            .map(|name| path.join(name))
            .find(|p| p.exists())
            && !path.join(SEALED_KEY).exists()
        {
            return Err(FileError::invalid(
                &taken,
                "the node would overwrite it; choose an empty folder",
            ));
        }
        file::replace(&path.join(MARK), MARK_TEXT.as_bytes(), 0o644)
    }

    pub fn open(path: &Path) -> Result<Self, FileError> {
        let mark = path.join(MARK);
        let lock = File::open(&mark).at(&mark).map_err(|error| match error.is_missing() {
            true => FileError::invalid(
                path,
                "it does not carry a node's mark; mount its disk, or run `shardkeep-node init` if it is new",
            ),
            false => error,
        })?;
        if file::read_text(&lock).at(&mark)? != MARK_TEXT {
            return Err(FileError::invalid(
                &mark,
                "it is damaged, or from a newer program",
            ));
        }
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                anchor: Anchor::at(path).at(path)?,
                _lock: lock,
                sealed: Mutex::default(),
            }),
            Err(TryLockError::WouldBlock) => Err(io::Error::new(
                io::ErrorKind::ResourceBusy,
                "another node is using it",
            ))
            .at(path),
            Err(TryLockError::Error(error)) => Err(error).at(&mark),
        }
    }

    pub fn path(&self) -> &Path {
        self.anchor.path()
    }

    pub(crate) fn anchor(&self) -> &Anchor {
        &self.anchor
    }

    /// Locks a mark that was made anew, and returns the new lock. `held` is the last that it returned.
    pub(crate) fn lock_again(&self, held: Option<&File>) -> Result<Option<File>, Absence> {
        let mark = File::open(self.path().join(MARK))?;
        let locked = held.unwrap_or(&self._lock).metadata()?;
        if identity(&mark.metadata()?) == identity(&locked) {
            return Ok(None);
        }
        match mark.try_lock() {
            Ok(()) => Ok(Some(mark)),
            Err(TryLockError::WouldBlock) => {
                Err(Absence::Unreadable("another program has locked it".into()))
            }
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// The sealed storage key, or `None` if the store is new.
    pub fn sealed_key(&self) -> Result<Option<SealedKey>, FileError> {
        let path = self.path().join(SEALED_KEY);
        sealed_key::read(self.path()).map_err(|fault| match fault {
            KeyFault::Unreadable(cause) => FileError { path, cause },
            _ => FileError::invalid(&path, format!("{fault}; {}", fault.remedy())),
        })
    }

    pub fn keep_sealed_key(&self, sealed: &SealedKey) -> Result<(), FileError> {
        let present = self.anchor.check();
        present.map_err(|why| FileError::invalid(self.path(), why))?;
        file::replace(&self.path().join(SEALED_KEY), &codec::encode(sealed), 0o600)
    }

    /// Has [`Self::restore_sealed_key`] keep this key on disk from now on.
    pub(crate) fn remember_sealed_key(&self, sealed: &SealedKey) {
        *self.sealed.lock() = Some(sealed.clone());
    }

    pub(crate) fn remembered_key(&self) -> Option<SealedKey> {
        self.sealed.lock().clone()
    }

    /// Keeps another sealing of the same storage key.
    pub(crate) fn replace_sealed_key(&self, sealed: &SealedKey) -> Result<(), FileError> {
        let mut remembered = self.sealed.lock();
        self.keep_sealed_key(sealed)?;
        *remembered = Some(sealed.clone());
        Ok(())
    }

    /// Puts the sealed key back if it was deleted or changed, since no shard opens without it.
    pub(crate) fn restore_sealed_key(&self) -> io::Result<()> {
        let remembered = self.sealed.lock();
        let (Some(sealed), path) = (&*remembered, self.path().join(SEALED_KEY)) else {
            return Ok(());
        };
        // Compared as this program decodes it, so that a later version's fields stay.
        match file::read_past(&path, sealed_key::MAX_SIZE) {
            Ok(found) if codec::decode(&found).as_ref() == Ok(sealed) => return Ok(()),
            Ok(_) => set_aside(&path)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        self.keep_sealed_key(sealed).map_err(|error| error.cause)?;
        tracing::warn!("`{SEALED_KEY}` was deleted or changed; it has been put back");
        Ok(())
    }
}

/// Renames `path`, if it exists, to `PATH.damaged`. The copy of that name gets a number. When the
/// numbers run out the smallest copy gives way, and of equals the later, as it tends to know less.
pub(super) fn set_aside(path: &Path) -> io::Result<()> {
    let latest = path.with_added_extension("damaged");
    if !path.try_exists()? {
        return Ok(());
    }
    if let Ok(outgoing) = fs::metadata(&latest) {
        let copies = (1..=EARLIER_COPIES).map(|n| latest.with_added_extension(n.to_string()));
        let sized = copies.map(|copy| (fs::metadata(&copy).ok().map(|found| found.len()), copy));
        let smallest = sized.min_by_key(|(size, _)| *size);
        if let Some((_, place)) = smallest.filter(|(size, _)| *size < Some(outgoing.len())) {
            fs::rename(&latest, place)?;
        }
    }
    fs::rename(path, latest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_refuses_an_unmounted_disk_and_a_folder_in_use() {
        let disk = tempfile::tempdir().unwrap();
        let refusal = || Folder::open(disk.path()).err().unwrap().to_string();
        assert!(refusal().contains("mount its disk"));
        Folder::mark(disk.path()).unwrap();
        let _open = Folder::open(disk.path()).unwrap();
        assert!(refusal().contains("another node is using it"));
    }
}
