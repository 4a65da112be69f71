//! Storing files and folders. Only what the vault lacks is sent: a file whose source has not changed
//! is not read, and a piece whose bytes are the same is used again.

use std::{
    fs::{self, OpenOptions},
    io::Read,
    os::unix::{
        ffi::{OsStrExt, OsStringExt},
        fs::{FileTypeExt, OpenOptionsExt},
    },
    path::Path,
};

use rustix::fs::OFlags;
use shardkeep_protocol::file::{At, FileError, show};

use super::{
    Notice, Progress, PutOptions, Step, count,
    resume::Resume,
    source::{self, Found, Walker},
};
use crate::{
    Error, Result, Vault,
    catalogue::{Attributes, Catalogue, Entry, Item, Transaction, VaultPath},
};

pub(super) struct Put<'a> {
    pub catalogue: &'a Catalogue,
    pub change: Transaction,
    pub resume: Resume,
    pub target: &'a VaultPath,
    pub options: &'a PutOptions,
    /// What a dry run would have done.
    pub plan: Vec<Step>,
    pub progress: &'a Progress,
}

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
        let mut walker = Walker::new(source, &options.excludes)?.peekable();
        let kind = walker
            .peek()
            .and_then(|top| top.as_ref().ok())
            .map(|top| top.metadata.file_type());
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
        let (catalogue, change) = self.begin().await?;
        let mut put = Put::new(&catalogue, change, target, options, progress);
        put.prepare(is_folder).await?;
        for found in walker {
            let outcome = match found {
                Ok(found) => put.entry(&found).await,
                Err(error) => Err(error.into()),
            };
            match outcome {
                Err(Error::File(error)) if is_folder => {
                    progress.tell(Notice::Failure(error.to_string()))
                }
                outcome => outcome?,
            }
            put.change.commit_if_large().await?;
        }
        put.finish().await
    }

    /// Stores all that `source` yields as the file `target`.
    pub async fn put_stream(
        &self,
        source: &mut impl Read,
        target: &VaultPath,
        progress: &Progress,
    ) -> Result<()> {
        let ((catalogue, change), options) = (self.begin().await?, PutOptions::default());
        let mut put = Put::new(&catalogue, change, target, &options, progress);
        put.prepare(false).await?;
        let seen = put.catalogue.current(target).await?;
        let (content, _) = put.content(source, target, seen.as_ref()).await?;
        let mode = match seen.as_ref().map(Item::entry) {
            Some(Entry::File {
                attributes: Attributes(mode, ..),
                ..
            }) => *mode,
            _ => 0o644,
        };
        put.change.set(
            target.clone(),
            seen.as_ref(),
            Entry::File {
                attributes: Attributes::now(mode),
                content,
                source: None,
            },
        );
        count(&progress.files, 1);
        put.finish().await.map(drop)
    }
}

impl<'a> Put<'a> {
    fn new(
        catalogue: &'a Catalogue,
        change: Transaction,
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
            self.resume = Resume::open(catalogue.vault(), target, &mut self.change.packer).await;
        }
        Ok(())
    }

    async fn finish(mut self) -> Result<Vec<Step>> {
        if !self.options.dry_run {
            self.change.commit().await?;
            self.resume.finish();
        }
        Ok(self.plan)
    }

    async fn entry(&mut self, found: &Found) -> Result<()> {
        let Found {
            local,
            relative,
            metadata,
        } = found;
        let path = self
            .target
            .join(relative.as_os_str().as_bytes())
            .map_err(|why| FileError::invalid(local, why))?;
        if self.options.delete && metadata.is_dir() {
            self.remove_extras(&path, local).await?;
        }
        if path.is_root() {
            return Ok(());
        }
        let (seen, attributes) = (
            self.catalogue.current(&path).await?,
            source::attributes(metadata),
        );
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
        } else if metadata.is_file() {
            self.file(found, &path, seen.as_ref()).await?
        } else {
            self.progress.tell(Notice::Warning(format!(
                "{}: skipped, as it is a socket, pipe or device",
                show(local)
            )));
            return Ok(());
        };
        if !metadata.is_dir() {
            count(&self.progress.files, 1);
            count(&self.progress.unchanged, u64::from(new.is_none()));
        }
        let Some(new) = new else { return Ok(()) };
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
            local,
            relative,
            metadata,
        } = found;
        let old = match seen.filter(|item| !item.is_conflict()).map(Item::entry) {
            Some(Entry::File {
                attributes, source, ..
            }) => Some((*attributes, *source)),
            _ => None,
        };
        if old
            == Some((
                source::attributes(metadata),
                Some(source::fingerprint(metadata)),
            ))
        {
            count(&self.progress.done, metadata.len());
            return Ok(None);
        }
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
            self.progress.tell(Notice::Warning(format!(
                "{}: it changed while it was read",
                show(local)
            )));
        }
        let source = (is_steady && !is_fresh).then(|| source::fingerprint(&before));
        let is_same = is_same && old.is_some_and(|(same, _)| same == attributes);
        Ok((!is_same).then_some(Entry::File {
            attributes,
            content,
            source,
        }))
    }
}
