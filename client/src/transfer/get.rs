//! Reading files and folders back.

use std::{
    collections::VecDeque,
    fs,
    io::Write,
    ops::Range,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use shardkeep_protocol::{
    direct,
    file::{At, FileError},
    id::VersionId,
};
use tokio::{sync::mpsc, task::block_in_place};

use super::{Notice, Progress, count, target::Target};
use crate::{
    Error, Result, Vault,
    catalogue::{Attributes, Catalogue, Entry, Item, VaultPath, Walk},
    content::Reader,
};

/// From this size on, a fetched file is written around the page cache.
const BULK_FILE: u64 = 64 << 20;
/// How far the listing of a folder runs ahead. That many small files fill the reader's window.
const ITEMS_AHEAD: usize = 8192;

impl Catalogue {
    /// What `path` holds now, or held in `version`.
    pub async fn entry(&self, path: &VaultPath, version: Option<VersionId>) -> Result<Entry> {
        let Some(wanted) = version else {
            return Ok(self.require(path).await?.version.entry);
        };
        let (current, replaced) = self.versions(path).await?;
        match current
            .into_iter()
            .chain(replaced)
            .find(|version| version.id == wanted)
            .map(|version| version.entry)
        {
            Some(entry @ (Entry::File { .. } | Entry::Symlink(..))) => Ok(entry),
            Some(other) => Err(Error::invalid(format!(
                "{path}: version {wanted} is not a file ({})",
                other.kind()
            ))),
            None => Err(Error::invalid(format!(
                "{path} has no version {wanted}; `shardkeep versions` lists them"
            ))),
        }
    }
}

impl Vault {
    /// Writes `range` of a file to `output`. A range that passes the end is cut short there.
    pub async fn cat(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
        range: Range<u64>,
        output: &mut impl Write,
        progress: &Progress,
    ) -> Result<()> {
        let catalogue = self.catalogue().await?;
        let entry = catalogue.entry(path, version).await?;
        let content = entry
            .content()
            .ok_or_else(|| Error::invalid(format!("{path} is a {}, not a file", entry.kind())))?;
        let (part, mut reader) = (content.slice(range), Reader::new(catalogue.vault().clone()));
        let size = part.size();
        count(&progress.total, size);
        reader.push(part);
        copy(&mut reader, size, output, progress)
            .await?
            .and_then(|()| output.flush())
            .map_err(Error::Output)
    }

    /// Makes `local` a copy of the file or folder `path`. What a local folder holds besides stays.
    /// Entries of a folder that cannot be written are reported to `progress` and left out.
    pub async fn get(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
        local: &Path,
        progress: &Progress,
    ) -> Result<()> {
        if fs::metadata(local).is_ok_and(|there| !there.is_file() && !there.is_dir()) {
            // A device or a pipe is written to, not replaced.
            let mut output = fs::OpenOptions::new().write(true).open(local).at(local)?;
            return self
                .cat(path, version, 0..u64::MAX, &mut output, progress)
                .await;
        }
        let catalogue = self.catalogue().await?;
        let entry = catalogue.entry(path, version).await?;
        let trusted = self.is_own() && !catalogue.view.access.had_other_writers();
        let (folder, name) = match path.is_root() {
            true => fs::create_dir_all(local)
                .at(local)
                .map(|()| (local.to_owned(), VaultPath::default()))?,
            false => split(local)?,
        };
        let target = Target::open(&folder, trusted)?;
        let mut get = Get {
            target,
            reader: Reader::new(catalogue.vault().clone()),
            folders: Vec::new(),
            progress,
        };
        let is_folder = entry.is_folder();
        if !path.is_root() {
            get.queue(&entry);
            get.write(&name, &entry).await?;
        }
        if is_folder {
            get.write_below(catalogue.walk(path, true), path, &name)
                .await?;
        }
        // Innermost first: filling a folder changes its time, and its mode may shut the way in.
        for (place, attributes) in std::mem::take(&mut get.folders).into_iter().rev() {
            if let Err(error) = get.target.finish_folder(&place, attributes) {
                progress.tell(Notice::Failure(error.to_string()));
            }
        }
        Ok(())
    }
}

fn is_fatal(error: &FileError) -> bool {
    use std::io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(
        error.cause.kind(),
        StorageFull | QuotaExceeded | ReadOnlyFilesystem
    )
}

/// The folder that `local` is in, made if need be, and its name there.
fn split(local: &Path) -> Result<(PathBuf, VaultPath)> {
    let whole = std::path::absolute(local).at(local)?;
    let (Some(folder), Some(name)) = (whole.parent(), whole.file_name()) else {
        return Err(FileError::invalid(local, "it does not end in a name").into());
    };
    fs::create_dir_all(folder).at(folder)?;
    Ok((
        folder.to_owned(),
        VaultPath::default().join(name.as_bytes())?,
    ))
}

/// Moves the next `size` bytes to `output`. The outer error is the vault's, the inner the output's.
async fn copy(
    reader: &mut Reader,
    size: u64,
    output: &mut impl Write,
    progress: &Progress,
) -> Result<std::io::Result<()>> {
    let mut left = size;
    while left > 0 {
        let bytes = reader.take(left).await?;
        left -= bytes.len() as u64;
        if let Err(error) = block_in_place(|| output.write_all(&bytes)) {
            return Ok(Err(error));
        }
        count(&progress.done, bytes.len() as u64);
    }
    count(&progress.files, 1);
    Ok(Ok(()))
}

struct Get<'a> {
    target: Target,
    reader: Reader,
    folders: Vec<(VaultPath, Attributes)>,
    progress: &'a Progress,
}

impl Get<'_> {
    fn queue(&mut self, entry: &Entry) {
        count(&self.progress.total, entry.size());
        self.reader
            .push(entry.content().cloned().unwrap_or_default());
    }

    /// Writes what `below` lists under `folder` to `name`. It lists ahead of the item being
    /// written, so that the reader always has something to fetch.
    async fn write_below(
        &mut self,
        mut below: Walk<'_>,
        folder: &VaultPath,
        name: &VaultPath,
    ) -> Result<()> {
        let (listed, mut listing) = mpsc::channel::<Vec<Item>>(1);
        let list = async move {
            while let Some(items) = below.next().await?
                && listed.send(items).await.is_ok()
            {}
            Ok(())
        };
        let write = async {
            let mut items = VecDeque::<Item>::new();
            loop {
                while items.len() < ITEMS_AHEAD
                    && (items.is_empty() || !listing.is_empty())
                    && let Some(batch) = listing.recv().await
                {
                    batch.iter().for_each(|item| self.queue(item.entry()));
                    items.extend(batch);
                }
                let Some(item) = items.pop_front() else {
                    return Ok::<_, Error>(());
                };
                let place = name.join(item.path.within(folder).unwrap_or_default().as_bytes())?;
                match self.write(&place, item.entry()).await {
                    Err(Error::File(error)) if !is_fatal(&error) => {
                        self.progress.tell(Notice::Failure(error.to_string()))
                    }
                    outcome => outcome?,
                }
            }
        };
        tokio::try_join!(list, write)?;
        Ok(())
    }

    /// Entries must come in the order in which they were queued. After [`Error::File`], the reader
    /// is at the start of the next.
    async fn write(&mut self, place: &VaultPath, entry: &Entry) -> Result<()> {
        match entry {
            Entry::File {
                attributes,
                content,
                ..
            } => match self.target.draft(place) {
                Ok(draft) => {
                    let (reader, size) = (&mut self.reader, content.size());
                    let written = if size < BULK_FILE {
                        copy(reader, size, &mut &draft.file, self.progress).await?
                    } else {
                        let mut output = direct::Writer::new(&draft.file);
                        let written = copy(reader, size, &mut output, self.progress).await?;
                        written.and_then(|()| block_in_place(|| output.flush()))
                    };
                    written
                        .at(&self.target.local(place))
                        .map_err(|error| Error::Output(std::io::Error::other(error)))?;
                    self.target.keep(draft, place, *attributes)?;
                }
                Err(error) => {
                    let _ = copy(
                        &mut self.reader,
                        content.size(),
                        &mut std::io::sink(),
                        &Progress::default(),
                    )
                    .await?;
                    return Err(error.into());
                }
            },
            Entry::Folder(attributes) => {
                self.target.make_folder(place)?;
                self.folders.push((place.clone(), *attributes));
            }
            Entry::Symlink(attributes, to) => {
                self.target.symlink(place, to, *attributes)?;
                count(&self.progress.files, 1);
            }
            Entry::Deleted { .. } => {}
        }
        Ok(())
    }
}
