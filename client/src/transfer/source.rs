//! Walking a local folder, in the order in which the catalogue lists it, so that files which are
//! read back together are stored together.

use std::{
    fs::{self, Metadata},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
};

use shardkeep_protocol::{
    file::{At, FileError},
    id,
    time::Timestamp,
};

use super::exclude::Excludes;
use crate::catalogue::Attributes;

pub(super) struct Found {
    pub local: PathBuf,
    /// Its path below the top, which itself has an empty one.
    pub relative: PathBuf,
    pub metadata: Metadata,
}

/// Yields a folder's entries, then those of each subfolder. Symlinks below the top are not followed.
pub(super) struct Walker {
    entries: Vec<(PathBuf, PathBuf)>,
    /// The subfolders found among those entries, and those still to be opened, last first.
    found: Vec<(PathBuf, PathBuf)>,
    folders: Vec<(PathBuf, PathBuf)>,
    top: Option<Found>,
    excludes: Excludes,
}

impl Walker {
    /// A symlink that is named outright is followed, as `cp` does, unless it dangles.
    pub(super) fn new(top: &Path, excludes: &Excludes) -> Result<Self, FileError> {
        let metadata = fs::metadata(top)
            .or_else(|_| fs::symlink_metadata(top))
            .at(top)?;
        let top = Some(Found {
            local: top.to_owned(),
            relative: PathBuf::new(),
            metadata,
        });
        Ok(Self {
            entries: Vec::new(),
            found: Vec::new(),
            folders: Vec::new(),
            top,
            excludes: excludes.clone(),
        })
    }

    /// What the top is, until it has been yielded.
    pub(super) fn kind(&self) -> Option<fs::FileType> {
        self.top.as_ref().map(|top| top.metadata.file_type())
    }

    /// Leaves out what is in the folder that was yielded last.
    pub(super) fn skip_folder(&mut self) {
        self.found.pop();
    }

    fn step(&mut self) -> Result<Option<Found>, FileError> {
        if let Some(top) = self.top.take() {
            return Ok(Some(top));
        }
        loop {
            while let Some((local, relative)) = self.entries.pop() {
                let metadata = fs::symlink_metadata(&local);
                let is_folder = metadata.as_ref().is_ok_and(Metadata::is_dir);
                if !self
                    .excludes
                    .matches(relative.as_os_str().as_bytes(), is_folder)
                {
                    return Ok(Some(Found {
                        metadata: metadata.at(&local)?,
                        local,
                        relative,
                    }));
                }
            }
            self.found.sort_by_cached_key(|(_, relative)| {
                [relative.as_os_str().as_bytes(), b"/"].concat()
            });
            self.folders.extend(self.found.drain(..).rev());
            let Some((local, relative)) = self.folders.pop() else {
                return Ok(None);
            };
            let names = fs::read_dir(&local).and_then(|list| {
                list.map(|e| Ok(e?.file_name()))
                    .collect::<io::Result<Vec<_>>>()
            });
            let mut names = names.at(&local)?;
            names.sort_by(|a, b| b.cmp(a));
            self.entries = names
                .into_iter()
                .map(|name| (local.join(&name), relative.join(&name)))
                .collect();
        }
    }
}

impl Iterator for Walker {
    type Item = Result<Found, FileError>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.step().transpose()?;
        if let Some(folder) = next.as_ref().ok().filter(|found| found.metadata.is_dir()) {
            self.found
                .push((folder.local.clone(), folder.relative.clone()));
        }
        Some(next)
    }
}

/// The bytes in the files at or below `top`, leaving out what cannot be read.
pub fn size_of(top: &Path, excludes: &Excludes) -> u64 {
    let found = Walker::new(top, excludes).into_iter().flatten().flatten();
    found
        .filter(|found| found.metadata.is_file())
        .map(|found| found.metadata.len())
        .sum()
}

pub(super) fn attributes(metadata: &Metadata) -> Attributes {
    Attributes(
        metadata.mode() & 0o7777,
        metadata.mtime(),
        metadata.mtime_nsec() as u32,
    )
}

/// A value that any change to the file alters, even one that puts its modification time back.
pub(super) fn fingerprint(metadata: &Metadata) -> u64 {
    let parts = [
        metadata.ino(),
        metadata.len(),
        metadata.ctime() as u64,
        metadata.ctime_nsec() as u64,
    ];
    let [a, b, c, d, e, f, g, h, ..] = id::hash(
        "shardkeep 1 source",
        &[parts.map(u64::to_le_bytes).as_flattened()],
    );
    u64::from_le_bytes([a, b, c, d, e, f, g, h])
}

/// Whether the file changed so lately that another change could share its change time.
pub(super) fn is_fresh(metadata: &Metadata) -> bool {
    metadata.ctime().saturating_add(2) >= (Timestamp::now().as_millis() / 1000) as i64
}
