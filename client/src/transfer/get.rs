//! Reading files and folders back.

use std::{
    collections::VecDeque,
    fs,
    io::Write,
    ops::Range,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::atomic::Ordering::Relaxed,
};

use futures::future::BoxFuture;
use shardkeep_protocol::{
    direct,
    file::{At, FileError, show},
    id::VersionId,
};
use tokio::{sync::mpsc, task::block_in_place};

use super::{Transfers, count, set_id, target::Target};
use crate::{
    Error, Result,
    base::{Notice, Progress, VaultPath},
    catalogue::{Attributes, CatalogueReader, Entry, Item, VaultCopy},
    content::ContentReader,
};

/// From this size on, a fetched file is written around the page cache.
const BULK_FILE: u64 = 64 << 20;
/// How far the listing of a folder runs ahead. That many small files fill the reader's window.
const ITEMS_AHEAD: usize = 8192;

impl Transfers<'_> {
    /// Writes `range` of a file to `output`. A range that passes the end is cut short there.
    pub(crate) async fn cat(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
        range: Range<u64>,
        output: &mut impl Write,
        progress: &Progress,
    ) -> Result<()> {
        let catalogue = self.vault.catalogue().await?;
        let entry = catalogue.entry(path, version).await?;
        let content = entry
            .content()
            .ok_or_else(|| Error::invalid(format!("{path} is a {}, not a file", entry.kind())))?;
        let (part, mut reader) = (
            content.slice(range),
            ContentReader::new(catalogue.vault().content.clone()),
        );
        let size = part.size();
        count(&progress.total, size);
        reader.push(part);
        copy(&mut reader, &mut { size }, output, progress)
            .await?
            .and_then(|()| output.flush())
            .map_err(Error::Output)
    }

    /// Makes `local` a copy of the file or folder `path`. What a local folder holds besides stays.
    /// Entries of a folder that cannot be read or written are reported to `progress` and left out.
    pub(crate) fn get<'a>(
        &'a self,
        path: &'a VaultPath,
        version: Option<VersionId>,
        local: &'a Path,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if fs::metadata(local).is_ok_and(|there| !there.is_file() && !there.is_dir()) {
                // A device or a pipe is written to, not replaced.
                let mut output = fs::OpenOptions::new().write(true).open(local).at(local)?;
                return self
                    .cat(path, version, 0..u64::MAX, &mut output, progress)
                    .await;
            }
            let catalogue = self.vault.catalogue().await?;
            let entry = catalogue.entry(path, version).await?;
            let trusted = self.vault.log.is_own() && !catalogue.view.access.had_other_writers();
            let (folder, name) = match path.is_root() {
                true => fs::create_dir_all(local)
                    .at(local)
                    .map(|()| (local.to_owned(), VaultPath::default()))?,
                false => split(local)?,
            };
            let target = Target::open(&folder, trusted)?;
            let mut get = Get {
                vault: catalogue.vault(),
                trusted,
                stripped: None,
                target,
                reader: ContentReader::new(catalogue.vault().content.clone()),
                folders: Vec::new(),
                progress,
            };
            let is_folder = entry.is_folder();
            if !path.is_root() {
                get.queue(&entry);
                get.write(&name, &entry).await?;
            }
            if is_folder {
                get.write_below(&catalogue, path, &name).await?;
                get.replace_waiting()?;
            } else if let Some(error) = block_in_place(|| get.target.replace_waiting()).pop() {
                return Err(error.into());
            }
            if let Some((first, others)) = &get.stripped {
                let others = match others {
                    0 => String::new(),
                    _ => format!(" and {others} more"),
                };
                progress.report(Notice::Warning(format!(
                "{}{others}: set-id bits were left off, as the owner or group here may not be the one that they were set for",
                show(first)
            )));
            }
            // Innermost first: filling a folder changes its time, and its mode may shut the way in.
            for (place, attributes) in std::mem::take(&mut get.folders).into_iter().rev() {
                if let Err(error) = get.target.finish_folder(&place, attributes) {
                    progress.report(Notice::Failure(error.to_string()));
                }
            }
            Ok(())
        })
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

/// Moves the next `left` bytes to `output`, counting them off. The outer error is the vault's, the
/// inner the output's.
async fn copy(
    reader: &mut ContentReader,
    left: &mut u64,
    output: &mut impl Write,
    progress: &Progress,
) -> Result<std::io::Result<()>> {
    while *left > 0 {
        let bytes = reader.take(*left).await?;
        *left -= bytes.len() as u64;
        if let Err(error) = block_in_place(|| output.write_all(&bytes)) {
            return Ok(Err(error));
        }
        count(&progress.done, bytes.len() as u64);
    }
    count(&progress.files, 1);
    Ok(Ok(()))
}

/// Sends all that is below `folder` to `listed`. If a page of the catalogue is lost, that is a
/// failure, and it goes on with what is left.
async fn list_below(
    catalogue: &CatalogueReader,
    folder: &VaultPath,
    listed: mpsc::Sender<Vec<Item>>,
    progress: &Progress,
) -> Result<()> {
    let (mut below, mut last) = (catalogue.walk(folder, true), None);
    let loss = loop {
        match below.next().await {
            Ok(Some(items)) => {
                last = items.last().map(|item| item.path.clone()).or(last);
                if listed.send(items).await.is_err() {
                    return Ok(());
                }
            }
            Err(error @ Error::Shortfall(_)) => break error,
            outcome => return outcome.map(drop),
        }
    };
    progress.report(Notice::Failure(format!(
        "{folder}: part of its listing cannot be read, so files may be missing: {loss}"
    )));
    let remains = Box::pin(catalogue.without_lost_pages()).await?;
    let mut below = remains.walk(folder, true);
    last.inspect(|path| below.skip_past(path));
    while let Some(items) = below.next().await?
        && listed.send(items).await.is_ok()
    {}
    Ok(())
}

struct Get<'a> {
    vault: &'a VaultCopy,
    /// Whether nobody but this user can have written to the vault.
    trusted: bool,
    /// The first file that lost set-id bits, and how many others did.
    stripped: Option<(PathBuf, u64)>,
    target: Target,
    reader: ContentReader,
    folders: Vec<(VaultPath, Attributes)>,
    progress: &'a Progress,
}

impl Get<'_> {
    fn queue(&mut self, entry: &Entry) {
        count(&self.progress.total, entry.size());
        self.reader
            .push(entry.content().cloned().unwrap_or_default());
    }

    /// Writes what is below `folder` to `name`. It lists ahead of the item being
    /// written, so that the reader always has something to fetch.
    async fn write_below(
        &mut self,
        catalogue: &CatalogueReader,
        folder: &VaultPath,
        name: &VaultPath,
    ) -> Result<()> {
        let (listed, mut listing) = mpsc::channel::<Vec<Item>>(1);
        let list = list_below(catalogue, folder, listed, self.progress);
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
                        self.progress.report(Notice::Failure(error.to_string()))
                    }
                    Err(error) if error.is_loss() => self.progress.report(Notice::Failure(
                        format!("{}: cannot be read: {error}", item.path),
                    )),
                    outcome => outcome?,
                }
                if self.target.is_batch_full() {
                    self.replace_waiting()?;
                }
            }
        };
        tokio::try_join!(list, write)?;
        Ok(())
    }

    fn replace_waiting(&mut self) -> Result<()> {
        for error in block_in_place(|| self.target.replace_waiting()) {
            if is_fatal(&error) {
                return Err(error.into());
            }
            self.progress.report(Notice::Failure(error.to_string()));
        }
        Ok(())
    }

    /// Writes the next `left` bytes as the file `place`, counting them off.
    async fn write_file(
        &mut self,
        place: &VaultPath,
        mut attributes: Attributes,
        mark: Option<u64>,
        left: &mut u64,
    ) -> Result<()> {
        let (draft, size) = (self.target.draft(place)?, *left);
        let (reader, progress) = (&mut self.reader, self.progress);
        let written = if size < BULK_FILE {
            copy(reader, left, &mut &draft.file, progress).await?
        } else {
            let mut output = direct::Writer::new(&draft.file);
            let written = copy(reader, left, &mut output, progress).await?;
            written.and_then(|()| block_in_place(|| output.flush()))
        };
        let local = self.target.local(place);
        (written.at(&local)).map_err(|error| Error::Output(std::io::Error::other(error)))?;
        if attributes.0 & set_id::BITS != 0 {
            let (mark, file) = (mark.filter(|_| self.trusted), draft.file.metadata());
            let barred = set_id::BITS & !set_id::allowed(self.vault, mark, &file.at(&local)?);
            if attributes.0 & barred != 0 {
                attributes.0 &= !barred;
                match &mut self.stripped {
                    Some((_, others)) => *others += 1,
                    none => *none = Some((local, 0)),
                }
            }
        }
        Ok(self.target.keep(draft, place, attributes, size)?)
    }

    /// Entries must come in the order in which they were queued. After [`Error::File`] or a loss,
    /// the reader is at the start of the next.
    async fn write(&mut self, place: &VaultPath, entry: &Entry) -> Result<()> {
        match entry {
            Entry::File {
                attributes,
                content,
                source,
            } => {
                let mut left = content.size();
                let outcome = self
                    .write_file(place, *attributes, *source, &mut left)
                    .await;
                if outcome.as_ref().is_err_and(Error::is_loss) {
                    self.progress.done.fetch_sub(content.size() - left, Relaxed);
                }
                self.reader.skip(left).await?;
                outcome?;
            }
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
