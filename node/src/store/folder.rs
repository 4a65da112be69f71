//! The data folder. It carries a mark, so that a node never mistakes the empty mount point of an
//! absent disk for an empty store, and a lock, so that two nodes never share it.

use std::{
    fs::{self, File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use shardkeep_protocol::{
    codec,
    file::{self, At, FileError},
};

use crate::tpm::SealedKey;

pub const SHARDS: &str = "shards";
pub const INDEX: &str = "index.redb";
pub(super) const DAMAGED_INDEX: &str = "index.redb.damaged";
/// Present from a clean stop until the next start.
pub(super) const CLOSED: &str = "index.closed";
pub(super) const INCOMING: &str = "incoming";
pub(super) const STORE_ID: &str = "store-id";
pub(super) const BALLAST: &str = "ballast";
const MARK: &str = "shardkeep-node";
const MARK_TEXT: &str = "Shardkeep data folder, format 1\n";
pub const SEALED_KEY: &str = "sealed-key";

pub struct Folder {
    path: PathBuf,
    _lock: File,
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
                path: path.to_owned(),
                _lock: lock,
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
        &self.path
    }

    /// The sealed storage key, or `None` if the store is new.
    pub fn sealed_key(&self) -> Result<Option<SealedKey>, FileError> {
        let path = self.path.join(SEALED_KEY);
        match fs::read(&path).at(&path) {
            Ok(bytes) => codec::decode(&bytes)
                .map(Some)
                .map_err(|why| FileError::invalid(&path, why)),
            Err(error) if error.is_missing() && self.path.join(SHARDS).exists() => {
                Err(FileError::invalid(
                    &path,
                    "it is missing, and the shards cannot be read without it; restore it, or delete \
                 the folder `shards` to have the swarm refill this node",
                ))
            }
            Err(error) if error.is_missing() => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn keep_sealed_key(&self, sealed: &SealedKey) -> Result<(), FileError> {
        file::replace(&self.path.join(SEALED_KEY), &codec::encode(sealed), 0o600)
    }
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
