//! Taking a store whose key is lost out of its data folder. All else in the folder stays.
//!
//! The sealed key and the store's id go last. Until then no node opens what is left, and the store
//! keeps its fingerprint, so the work can be interrupted and done again.

use std::{
    fs,
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use shardkeep_protocol::file::{self, At, FileError};

use super::{
    Folder,
    folder::{CLOSED, INDEX, SEALED_KEY, SHARDS, STORE_ID},
    sealed_key::LOST_AND_FOUND,
};

/// How the name of a folder with a store that was set aside begins.
pub const SET_ASIDE: &str = "set-aside-";

impl Folder {
    /// Moves the store to a folder within this one, and returns that.
    pub(crate) fn set_store_aside(&self, fingerprint: &str) -> Result<PathBuf, FileError> {
        let (root, shards) = (self.path(), self.path().join(SHARDS));
        if fs::symlink_metadata(&shards)
            .is_ok_and(|found| found.is_symlink() || found.dev() != self.anchor().device())
        {
            let why = "it is on a disk of its own, so it cannot be set aside; copy what you want to keep, and give --erase";
            return Err(FileError::invalid(&shards, why));
        }
        let mut parts = vec![CLOSED, INDEX, SHARDS, SEALED_KEY];
        parts.retain(|part| root.join(part).exists());
        let mut aside = root.join(format!("{SET_ASIDE}{fingerprint}"));
        while parts.iter().any(|part| aside.join(part).exists()) {
            aside.as_mut_os_string().push("+");
        }
        file::create_private_folder(&aside)?;
        file::sync_folder(root).at(root)?;
        for part in parts {
            fs::rename(root.join(part), aside.join(part)).at(&root.join(part))?;
            file::sync_folder(&aside).at(&aside)?;
            file::sync_folder(root).at(root)?;
        }
        Ok(aside)
    }

    /// The folder `shards` itself stays, since it may be a disk of its own.
    pub(crate) fn erase_store(&self) -> Result<(), FileError> {
        let (root, shards) = (self.path(), self.path().join(SHARDS));
        remove(&root.join(CLOSED))?;
        remove(&root.join(INDEX))?;
        file::sync_folder(root).at(root)?;
        if shards.try_exists().at(&shards)? {
            for entry in fs::read_dir(&shards).at(&shards)? {
                let name = entry.at(&shards)?.file_name();
                if name != STORE_ID && name != LOST_AND_FOUND {
                    remove(&shards.join(name))?;
                }
            }
            file::sync_folder(&shards).at(&shards)?;
            remove(&shards.join(STORE_ID))?;
            file::sync_folder(&shards).at(&shards)?;
        }
        remove(&root.join(SEALED_KEY))?;
        file::sync_folder(root).at(root)
    }
}

fn remove(path: &Path) -> Result<(), FileError> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        _ => fs::remove_file(path),
    }
    .at(path)
}
