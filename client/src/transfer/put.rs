//! Storing files and folders. Only what the vault lacks is sent: a file whose source has not changed
//! is not read, and a piece whose bytes are the same is used again. What the nodes have lost, the
//! vault lacks, so putting the same files again repairs it.

use std::{
    fs::{self, OpenOptions},
    io::Read,
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::{FileTypeExt, OpenOptionsExt},
    },
    path::Path,
};

use futures::future::BoxFuture;
use rustix::fs::OFlags;
use shardkeep_protocol::file::{At, FileError, show};

use super::{
    PutOptions, Step, Transfers, count,
    forecast::Forecast,
    resume::{Resume, label_of},
    reuse::{Check, CheckedStripes, Unchanged},
    set_id,
    source::{self, Found, Walker},
};
use crate::{
    Error, Result,
    base::{Notice, Progress, VaultPath},
    catalogue::{Attributes, CatalogueReader, CatalogueRepair, CatalogueWriter, Entry, Item},
    content::is_missing_shard,
};

pub(super) struct Put<'a> {
    pub catalogue: &'a CatalogueReader,
    pub change: CatalogueWriter,
    pub resume: Resume,
    pub target: &'a VaultPath,
    pub options: &'a PutOptions,
    /// What a dry run would have done.
    pub plan: Vec<Step>,
    pub progress: &'a Progress,
    pub checked: CheckedStripes,
    pub unchanged: Unchanged,
    /// Absent if the size of the source is not known.
    pub forecast: Option<Forecast<'a>>,
    /// Set for a dry run that is only to find out how much would be sent.
    pub only_counts: bool,
    pub sent: u64,
    /// The files of which something was sent again because it was lost.
    pub repaired: u64,
    is_folder: bool,
}

/// Whether a read failed because nodes have lost what it wanted. In a `put`, that is the catalogue.
fn found_loss<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(Error::Shortfall(short)) if short.faults.0.values().any(is_missing_shard))
}

impl Transfers<'_> {
    /// Makes `target` a copy of the file or folder `source`. A dry run returns its steps, and a
    /// real one none.
    pub(crate) fn put<'a>(
        &'a self,
        source: &'a Path,
        target: &'a VaultPath,
        options: &'a PutOptions,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Vec<Step>>> {
        Box::pin(async move {
            let kind = Walker::new(source, &options.excludes)?.kind();
            if kind.is_some_and(|kind| kind.is_fifo()) {
                if options.dry_run {
                    return Err(FileError::invalid(source, "a dry run cannot read a pipe").into());
                }
                // As from a shell's `<(command)`.
                let mut pipe = fs::File::open(source).at(source)?;
                return self
                    .put_stream(&mut pipe, target, progress)
                    .await
                    .map(|()| vec![]);
            }
            if kind.is_some_and(|kind| !kind.is_file() && !kind.is_dir() && !kind.is_symlink()) {
                return Err(FileError::invalid(
                    source,
                    "it is a socket or a device; to store what it yields, pipe it to `put -`",
                )
                .into());
            }
            let is_folder = kind.is_some_and(|kind| kind.is_dir());
            let name = source.file_name().unwrap_or_default().as_bytes();
            if !is_folder && options.excludes.matches(name, false) {
                return Ok(vec![]);
            }
            let attempt = || async {
                let (catalogue, change) = self.vault.begin().await?;
                let mut put = Put::new(&catalogue, change, target, options, progress);
                put.forecast = Some(Forecast::new(source, self.vault));
                put.prepare(is_folder).await?;
                let pages = Check::of_pages(&catalogue, target, is_folder);
                put.walk(Walker::new(source, &options.excludes)?).await?;
                let plan = put.finish().await?;
                Ok::<_, Error>((pages.outcome().await?, plan))
            };
            let start = progress.totals();
            let outcome = Box::pin(attempt()).await;
            let is_doubtful = matches!(outcome, Ok((true, _)));
            if !options.dry_run && (is_doubtful || found_loss(&outcome)) {
                let repaired = self.repair_and_report(is_doubtful, progress).await?;
                let is_complete = is_doubtful && repaired == CatalogueRepair::Without(0);
                if repaired != CatalogueRepair::Nothing && !is_complete {
                    progress.rewind(start);
                    return Ok(Box::pin(attempt()).await?.1);
                }
            }
            Ok(outcome?.1)
        })
    }

    /// Stores all that `source` yields as the file `target`.
    pub(crate) async fn put_stream(
        &self,
        source: &mut impl Read,
        target: &VaultPath,
        progress: &Progress,
    ) -> Result<()> {
        let (mut has_read, mut is_retry) = (false, false);
        loop {
            let attempt = self.try_put_stream(source, target, progress, &mut has_read);
            let outcome = Box::pin(attempt).await;
            let is_doubtful = matches!(outcome, Ok(true));
            let is_repaired = !is_retry
                && (is_doubtful || found_loss(&outcome))
                && self.repair_and_report(is_doubtful, progress).await? != CatalogueRepair::Nothing;
            match outcome {
                Err(_) if is_repaired && !has_read => is_retry = true,
                Err(_) if is_repaired => {
                    return Err(Error::invalid(
                        "the input was not stored, but the vault is mended; run the command again",
                    ));
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Returns whether a page of the catalogue that leads to `target` may be lost.
    async fn try_put_stream(
        &self,
        source: &mut impl Read,
        target: &VaultPath,
        progress: &Progress,
        has_read: &mut bool,
    ) -> Result<bool> {
        let ((catalogue, change), options) = (self.vault.begin().await?, PutOptions::default());
        let mut put = Put::new(&catalogue, change, target, &options, progress);
        put.prepare(false).await?;
        let seen = catalogue.current(target).await?;
        let mode = match seen.as_ref().map(Item::entry) {
            Some(Entry::File {
                attributes: Attributes(mode, ..),
                ..
            }) => *mode,
            _ => 0o644,
        };
        *has_read = true;
        let pages = Check::of_pages(&catalogue, target, false);
        let (content, _) = put.content(source, target, seen.as_ref()).await?;
        let entry = Entry::File {
            attributes: Attributes::now(mode),
            content,
            source: None,
        };
        put.change.set(target.clone(), seen.as_ref(), entry);
        count(&progress.files, 1);
        put.finish().await?;
        pages.outcome().await
    }
}

impl<'a> Put<'a> {
    pub(super) fn new(
        catalogue: &'a CatalogueReader,
        change: CatalogueWriter,
        target: &'a VaultPath,
        options: &'a PutOptions,
        progress: &'a Progress,
    ) -> Self {
        Self {
            catalogue,
            change,
            resume: Resume::default(),
            target,
            options,
            plan: Vec::new(),
            progress,
            checked: CheckedStripes::default(),
            unchanged: Unchanged::default(),
            forecast: None,
            only_counts: false,
            sent: 0,
            repaired: 0,
            is_folder: false,
        }
    }

    async fn prepare(&mut self, is_folder: bool) -> Result<()> {
        let (catalogue, target) = (self.catalogue, self.target);
        if let Some(item) = catalogue
            .find(target)
            .await?
            .filter(|item| item.entry().is_folder() != is_folder)
        {
            let advice = if is_folder {
                "remove it first"
            } else {
                "end the target with `/` to put the file inside it"
            };
            return Err(Error::invalid(format!(
                "{target} is a {}; {advice}",
                item.entry().kind()
            )));
        }
        self.change.make_parents(catalogue, target).await?;
        if !self.options.dry_run {
            self.resume = Resume::open(
                catalogue.vault(),
                target,
                &mut self.change.packer,
                &self.checked,
            )
            .await;
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Vec<Step>> {
        if !self.options.dry_run {
            self.change.commit().await?;
            self.resume.finish();
        }
        if self.repaired > 0 {
            let verb = if self.options.dry_run {
                "would be"
            } else {
                "was"
            };
            self.progress.report(Notice::Warning(format!(
                "the stored data of {} of the files is lost or out of reach, and {verb} sent again; `shardkeep prune VAULT --forget-lost` forgets the lost versions",
                self.repaired
            )));
        }
        Ok(self.plan)
    }

    pub(super) async fn walk(&mut self, mut walker: Walker) -> Result<()> {
        self.is_folder = walker.kind().is_some_and(|kind| kind.is_dir());
        while let Some(found) = walker.next() {
            let is_folder = found.as_ref().is_ok_and(|found| found.metadata.is_dir());
            let outcome = match found {
                Ok(found) => self.entry(found).await,
                Err(error) => Err(error.into()),
            };
            if is_folder && outcome.is_err() {
                walker.skip_folder();
            }
            self.go_on_after(outcome).await?;
            if self.unchanged.is_full(self.catalogue.vault()) {
                self.check_unchanged().await?;
            }
        }
        self.check_unchanged().await
    }

    /// An entry of a folder that cannot be stored is reported, and does not stop the rest.
    pub(super) async fn go_on_after(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(Error::File(error)) if self.is_folder => {
                self.progress.report(Notice::Failure(error.to_string()))
            }
            outcome => outcome?,
        }
        self.change.commit_if_large().await
    }

    async fn entry(&mut self, found: Found) -> Result<()> {
        let (local, metadata) = (&found.local, &found.metadata);
        let path = self
            .target
            .join(found.relative.as_os_str().as_bytes())
            .map_err(|why| FileError::invalid(local, why))?;
        if self.options.delete && metadata.is_dir() && !self.only_counts {
            self.remove_extras(&path, local).await?;
        }
        if path.is_root() {
            return Ok(());
        }
        match self.catalogue.current(&path).await? {
            Some(item) if is_unchanged(metadata, &item) => self.unchanged.push(found, item),
            seen => self.store(&found, path, seen).await?,
        }
        Ok(())
    }

    /// Without `--delete`, a folder and a file never take each other's place.
    async fn check_kind(&self, found: &Found, seen: &Item) -> Result<()> {
        let there = match seen.entry() {
            Entry::Deleted { folder: true, .. } => self.catalogue.find(&seen.path).await?,
            Entry::Deleted { .. } => None,
            _ => Some(seen.clone()),
        };
        match there.filter(|item| item.entry().is_folder() != found.metadata.is_dir()) {
            Some(item) if !self.options.delete => {
                let (path, kind) = (&item.path, item.entry().kind());
                let why = format!(
                    "not stored, as {path} is a {kind} in the vault; to replace that, give --delete or remove it first"
                );
                Err(FileError::invalid(&found.local, why).into())
            }
            _ => Ok(()),
        }
    }

    /// Makes `found` the next version of `path`, unless `seen` is the same.
    pub(super) async fn store(
        &mut self,
        found: &Found,
        path: VaultPath,
        seen: Option<Item>,
    ) -> Result<()> {
        let (local, metadata) = (&found.local, &found.metadata);
        if !metadata.is_dir() && !metadata.is_symlink() && !metadata.is_file() {
            self.progress.report(Notice::Warning(format!(
                "{}: skipped, as it is a socket, pipe or device",
                show(local)
            )));
            return Ok(());
        }
        if let Some(seen) = &seen {
            self.check_kind(found, seen).await?;
        }
        let attributes = source::attributes(metadata);
        let old = seen
            .as_ref()
            .filter(|item| !item.is_conflict())
            .map(Item::entry);
        let new = if metadata.is_dir() {
            (!matches!(old, Some(Entry::Folder(same)) if *same == attributes))
                .then_some(Entry::Folder(attributes))
        } else if metadata.is_symlink() {
            let link = fs::read_link(local).at(local)?.into_os_string().into_vec();
            let is_same =
                matches!(old, Some(Entry::Symlink(same, to)) if *same == attributes && *to == link);
            (!is_same).then(|| Entry::Symlink(attributes, link.into()))
        } else {
            self.file(found, &path, seen.as_ref()).await?
        };
        if !metadata.is_dir() {
            count(&self.progress.files, 1);
            count(&self.progress.unchanged, u64::from(new.is_none()));
        }
        let Some(new) = new.filter(|_| !self.only_counts) else {
            return Ok(());
        };
        // A removed folder lives on while it holds something, so that must go too.
        if !new.is_folder()
            && seen.is_some()
            && let Some(folder) = self.catalogue.find(&path).await?
            && !self.empty(&folder).await?
        {
            let why = "in the vault it is a folder, which holds excluded entries";
            return Err(FileError::invalid(local, why).into());
        }
        match self.options.dry_run {
            true => self.plan.push(Step::new(false, &path, &new)),
            false => self.change.set(path, seen.as_ref(), new),
        }
        Ok(())
    }

    /// The file's new entry, or `None` if the vault has it as it is.
    async fn file(
        &mut self,
        found: &Found,
        path: &VaultPath,
        seen: Option<&Item>,
    ) -> Result<Option<Entry>> {
        let Found {
            local, relative, ..
        } = found;
        let old = match seen.filter(|item| !item.is_conflict()).map(Item::entry) {
            Some(Entry::File {
                attributes, source, ..
            }) => Some((*attributes, *source)),
            _ => None,
        };
        // It may have been swapped for a symlink or a pipe since it was listed.
        let flags = if relative.as_os_str().is_empty() {
            OFlags::NONBLOCK
        } else {
            OFlags::NONBLOCK | OFlags::NOFOLLOW
        };
        let mut file = OpenOptions::new()
            .read(true)
            .custom_flags(flags.bits() as i32)
            .open(local)
            .at(local)?;
        let before = file.metadata().at(local)?;
        let is_new = seen.is_none_or(|item| item.entry().size() == 0);
        if self.only_counts && is_new && self.resume.pieces(label_of(path)).is_empty() {
            count(&self.progress.sent, before.len());
            return Ok(None);
        }
        let (attributes, is_fresh) = (source::attributes(&before), source::is_fresh(&before));
        let (content, is_same) = match self.content(&mut file, path, seen).await {
            Err(Error::Input(cause)) => {
                return Err(FileError {
                    path: local.clone(),
                    cause,
                }
                .into());
            }
            outcome => outcome?,
        };
        let is_steady =
            source::fingerprint(&file.metadata().at(local)?) == source::fingerprint(&before);
        if !is_steady {
            self.progress.report(Notice::Warning(format!(
                "{}: it changed while it was read",
                show(local)
            )));
        }
        let is_set_id = attributes.0 & set_id::BITS != 0;
        let source = match is_set_id {
            true => is_steady.then(|| set_id::mark(self.catalogue.vault(), &before)),
            false => (is_steady && !is_fresh).then(|| source::fingerprint(&before)),
        };
        let is_same = is_same
            && old.is_some_and(|old| old.0 == attributes && (!is_set_id || old.1 == source));
        Ok((!is_same).then_some(Entry::File {
            attributes,
            content,
            source,
        }))
    }
}

/// Whether `item` was stored from a file that has not been touched since.
fn is_unchanged(metadata: &fs::Metadata, item: &Item) -> bool {
    let Entry::File {
        attributes, source, ..
    } = item.entry()
    else {
        return false;
    };
    metadata.is_file()
        && !item.is_conflict()
        && attributes.0 & set_id::BITS == 0
        && *attributes == source::attributes(metadata)
        && *source == Some(source::fingerprint(metadata))
}
