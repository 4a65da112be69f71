//! A vault's methods on files and folders.

use std::{
    io::{Read, Write},
    ops::Range,
    path::Path,
};

use shardkeep_protocol::id::VersionId;

use super::vault::Vault;
use crate::{
    Result,
    base::{Progress, VaultPath},
    transfer::{PutOptions, Step, Transfers},
};

/// Files and folders.
impl Vault {
    /// Makes `target` a copy of the file or folder `source`. What a target folder holds besides
    /// stays. Entries that cannot be read are reported to `progress` and left out.
    pub async fn put(&self, source: &Path, target: &VaultPath, progress: &Progress) -> Result<()> {
        let options = PutOptions::default();
        self.put_with(source, target, &options, progress)
            .await
            .map(drop)
    }

    /// Like [`Vault::put`]. A dry run returns its steps, and a real one none.
    pub async fn put_with(
        &self,
        source: &Path,
        target: &VaultPath,
        options: &PutOptions,
        progress: &Progress,
    ) -> Result<Vec<Step>> {
        Transfers::of(&self.copy)
            .put(source, target, options, progress)
            .await
    }

    /// Stores all that `source` yields as the file `target`.
    pub async fn put_stream(
        &self,
        source: &mut impl Read,
        target: &VaultPath,
        progress: &Progress,
    ) -> Result<()> {
        Transfers::of(&self.copy)
            .put_stream(source, target, progress)
            .await
    }

    /// Makes `local` a copy of the file or folder `path`. What a local folder holds besides stays.
    /// Entries of a folder that cannot be read or written are reported to `progress` and left out.
    pub async fn get(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
        local: &Path,
        progress: &Progress,
    ) -> Result<()> {
        Transfers::of(&self.copy)
            .get(path, version, local, progress)
            .await
    }

    /// Writes `range` of a file to `output`. A range that passes the end is cut short there.
    pub async fn cat(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
        range: Range<u64>,
        output: &mut impl Write,
        progress: &Progress,
    ) -> Result<()> {
        Transfers::of(&self.copy)
            .cat(path, version, range, output, progress)
            .await
    }

    /// Adds what `source` yields to the end of the file `path`, which is made if need be.
    pub async fn append_stream(
        &self,
        source: &mut impl Read,
        path: &VaultPath,
        progress: &Progress,
    ) -> Result<()> {
        Transfers::of(&self.copy)
            .append_stream(source, path, progress)
            .await
    }

    /// Replaces `delete` bytes at `offset` of the file `path` with what `source` yields. A range
    /// that passes the end is cut short there.
    pub async fn splice(
        &self,
        source: &mut impl Read,
        path: &VaultPath,
        offset: u64,
        delete: u64,
        progress: &Progress,
    ) -> Result<()> {
        Transfers::of(&self.copy)
            .splice(source, path, offset, delete, progress)
            .await
    }

    /// Deletes files and whole folders, and returns the number of entries. Their versions stay.
    pub async fn remove(&self, paths: &[VaultPath]) -> Result<u64> {
        Transfers::of(&self.copy).remove(paths).await
    }

    /// Gives a file or folder the path `to`. A file that is there becomes an earlier version.
    /// Nothing is moved if one of the files cannot be read.
    pub async fn rename(&self, from: &VaultPath, to: &VaultPath) -> Result<()> {
        Transfers::of(&self.copy).rename(from, to).await
    }

    /// Makes `version` of a file the current one, which also ends a conflict. It fails if that
    /// version cannot be read.
    pub async fn restore_version(&self, path: &VaultPath, version: VersionId) -> Result<()> {
        Transfers::of(&self.copy)
            .restore_version(path, version)
            .await
    }

    /// Undoes the last removal of a file, or the latest one at or below a folder, and returns the
    /// number of entries that came back. If one of them cannot be read, that is an error, after all
    /// have come back.
    pub async fn undo_removal(&self, path: &VaultPath) -> Result<u64> {
        Transfers::of(&self.copy).undo_removal(path).await
    }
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
