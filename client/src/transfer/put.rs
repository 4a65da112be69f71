//! Storing files and folders. Only what the vault lacks is sent: a file whose source has not changed
//! is not read, and a piece whose bytes are the same is used again.

use std::{
    collections::BTreeMap,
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
    Notice, Progress, count,
    resume::{Resume, label_of},
    source::{self, Found, Walker},
};
use crate::{
    Error, Result, Vault,
    catalogue::{Attributes, Catalogue, Entry, Item, Transaction, VaultPath},
    content::{Content, Label, Piece},
};

struct Put<'a> {
    vault: &'a Vault,
    catalogue: Catalogue,
    change: Transaction,
    resume: Resume,
    progress: &'a Progress,
}

impl Vault {
    /// Makes `target` a copy of the file or folder `source`. What a target folder holds besides
    /// stays. Entries that cannot be read are reported to `progress` and left out.
    pub async fn put(&self, source: &Path, target: &VaultPath, progress: &Progress) -> Result<()> {
        let mut walker = Walker::new(source)?.peekable();
        let kind = walker
            .peek()
            .and_then(|top| top.as_ref().ok())
            .map(|top| top.metadata.file_type());
        if kind.is_some_and(|kind| kind.is_fifo()) {
            // As from a shell's `<(command)`.
            return self
                .put_stream(&mut fs::File::open(source).at(source)?, target, progress)
                .await;
        }
        if kind.is_some_and(|kind| !kind.is_file() && !kind.is_dir() && !kind.is_symlink()) {
            return Err(FileError::invalid(
                source,
                "it is a socket or a device; to store what it yields, pipe it to `put -`",
            )
            .into());
        }
        let is_folder = kind.is_some_and(|kind| kind.is_dir());
        let mut put = Put::begin(self, target, is_folder, progress).await?;
        for found in walker {
            let outcome = match found {
                Ok(found) => put.entry(target, &found).await,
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
        let mut put = Put::begin(self, target, false, progress).await?;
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
        put.finish().await
    }
}

impl<'a> Put<'a> {
    async fn begin(
        vault: &'a Vault,
        target: &VaultPath,
        is_folder: bool,
        progress: &'a Progress,
    ) -> Result<Self> {
        let (catalogue, mut change) = vault.begin().await?;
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
        change.make_parents(&catalogue, target).await?;
        let resume = Resume::open(vault, target, &mut change.packer).await;
        Ok(Self {
            vault,
            catalogue,
            change,
            resume,
            progress,
        })
    }

    async fn finish(mut self) -> Result<()> {
        self.change.commit().await?;
        self.resume.finish();
        Ok(())
    }

    async fn entry(&mut self, target: &VaultPath, found: &Found) -> Result<()> {
        let Found {
            local,
            relative,
            metadata,
        } = found;
        let path = target
            .join(relative.as_os_str().as_bytes())
            .map_err(|why| FileError::invalid(local, why))?;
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
        if !new.is_folder() && seen.as_ref().is_some_and(|item| item.entry().is_folder()) {
            self.change.delete_below(&self.catalogue, &path).await?;
        }
        self.change.set(path, seen.as_ref(), new);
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

    /// Stores what `source` yields. Also says whether that is just what `seen` holds.
    async fn content(
        &mut self,
        source: &mut impl Read,
        path: &VaultPath,
        seen: Option<&Item>,
    ) -> Result<(Content, bool)> {
        let (label, old) = (label_of(path), seen.and_then(|item| item.entry().content()));
        let mut known = self.pieces_of(old).await?;
        let resumed = self.resume.take_pieces(label);
        let mut is_same = resumed.is_empty();
        known.extend(resumed);
        let (mut content, mut offset) = (Content::default(), 0);
        loop {
            let start = offset;
            if let Some(piece) = known.remove(&offset) {
                let mut bytes = Vec::new();
                source
                    .take(piece.len.into())
                    .read_to_end(&mut bytes)
                    .map_err(Error::Input)?;
                offset += bytes.len() as u64;
                if blake3::hash(&bytes) == *piece.hash.as_bytes() {
                    self.change
                        .packer
                        .stored()
                        .extend(self.resume.take_stripe(&piece));
                    self.change
                        .packer
                        .extend(&mut content, piece.into())
                        .await?;
                    count(&self.progress.done, offset - start);
                } else {
                    is_same = false;
                    self.send(&mut &bytes[..], u64::MAX, (label, start), &mut content)
                        .await?;
                }
            } else {
                // Up to the next known piece, so that it still starts at a boundary.
                let limit = known
                    .range(offset..)
                    .next()
                    .map_or(u64::MAX, |(next, _)| next - offset);
                offset += self
                    .send(source, limit, (label, offset), &mut content)
                    .await?;
                is_same &= offset == start;
                if offset - start < limit {
                    break;
                }
            }
            if offset == start {
                break;
            }
        }
        if let Some(old) = old.filter(|old| is_same && old.size() == offset) {
            return Ok((old.clone(), true));
        }
        self.change.packer.shorten(&mut content).await?;
        Ok((content, false))
    }

    /// Encrypts and sends up to `limit` bytes, and returns how many there were.
    async fn send(
        &mut self,
        source: &mut impl Read,
        limit: u64,
        (file, start): Label,
        content: &mut Content,
    ) -> Result<u64> {
        let mut sent = 0;
        while let Some(piece) = self
            .change
            .packer
            .piece(source, limit - sent, Some((file, start + sent)))
            .await?
        {
            sent += u64::from(piece.len);
            count(&self.progress.done, piece.len.into());
            count(&self.progress.sent, piece.len.into());
            self.change.packer.extend(content, piece.into()).await?;
            self.change.secure_stripes().await?;
        }
        Ok(sent)
    }

    /// The pieces that `content` uses whole, by their offset in it.
    async fn pieces_of(&self, content: Option<&Content>) -> Result<BTreeMap<u64, Piece>> {
        let (mut pieces, mut offset) = (BTreeMap::new(), 0u64);
        for extent in self
            .vault
            .extents(content.unwrap_or(&Content::default()))
            .await?
        {
            if extent.is_whole_piece()
                && extent.len > 0
                && extent.len <= self.vault.code().capacity() as u64
            {
                pieces.insert(offset, extent.piece);
            }
            offset = offset.saturating_add(extent.len);
        }
        Ok(pieces)
    }
}
