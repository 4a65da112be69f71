//! Changing part of a file. Each edit is a version, and sends data in proportion to the change.

use std::io::Read;

use super::{
    Transfers, count,
    reuse::{Borrowed, Check},
};
use crate::{
    Error, Result,
    base::{Progress, VaultPath},
    catalogue::{Attributes, Entry, Item},
    content::Content,
};

impl Transfers<'_> {
    /// Adds what `source` yields to the end of the file `path`, which is made if need be.
    pub(crate) async fn append_stream(
        &self,
        source: &mut impl Read,
        path: &VaultPath,
        progress: &Progress,
    ) -> Result<()> {
        self.edit(source, path, None, progress).await
    }

    /// Replaces `delete` bytes at `offset` of the file `path` with what `source` yields. A range
    /// that passes the end is cut short there.
    pub(crate) async fn splice(
        &self,
        source: &mut impl Read,
        path: &VaultPath,
        offset: u64,
        delete: u64,
        progress: &Progress,
    ) -> Result<()> {
        self.edit(source, path, Some((offset, delete)), progress)
            .await
    }

    async fn edit(
        &self,
        source: &mut impl Read,
        path: &VaultPath,
        range: Option<(u64, u64)>,
        progress: &Progress,
    ) -> Result<()> {
        let (catalogue, mut change) = self.vault.begin().await?;
        let found = catalogue.find(path).await?;
        let (mode, old) = match found.as_ref().map(Item::entry) {
            Some(Entry::File {
                attributes,
                content,
                ..
            }) => (attributes.0, content.clone()),
            Some(other) => {
                let kind = other.kind();
                return Err(Error::invalid(format!("{path} is a {kind}, not a file")));
            }
            None if range.is_some() => return Err(Error::NotFound(path.clone())),
            None => (0o644, Content::default()),
        };
        let size = old.size();
        let (offset, delete) = range.unwrap_or((size, 0));
        if offset > size {
            return Err(Error::invalid(format!(
                "{path}: offset {offset} is past its end; it has {size} bytes"
            )));
        }
        let end = offset.saturating_add(delete).min(size);
        change.make_parents(&catalogue, path).await?;

        let vault = catalogue.vault();
        let kept = Content([old.slice(0..offset).0, old.slice(end..u64::MAX).0].concat());
        let (mut borrowed, name) = (Borrowed::new(vault), path.clone());
        let readable = Check::start(async move {
            borrowed.add_content(&name, kept).await?;
            borrowed.check("nothing was changed").await
        });
        let pages = Check::of_pages(&catalogue, path, false);
        let read = async {
            let mut gap = vault.content.cut(&old, offset..end).await?;
            let (first, new) = vault.content.absorb_neighbours(&mut gap, source).await?;
            Ok((gap, first, new))
        };
        let (gap, first, new) = match read.await {
            Ok(read) => read,
            // The check words a loss better.
            Err(error) => return readable.outcome().await.and(Err(error)),
        };
        count(&progress.files, 1);
        if new == 0 && offset == end && found.is_some() {
            count(&progress.unchanged, 1);
        } else {
            let (mut bytes, mut middle) = ((&first[..]).chain(source), Content::default());
            let mut neighbours = first.len() as u64 - new;
            while let Some(piece) = change.packer.piece(&mut bytes, u64::MAX, None).await? {
                let old = neighbours.min(piece.len.into());
                neighbours -= old;
                count(&progress.done, u64::from(piece.len) - old);
                count(&progress.sent, piece.len.into());
                change.packer.extend(&mut middle, piece.into()).await?;
                change.secure_stripes().await?;
            }
            let entry = Entry::File {
                attributes: Attributes::now(mode),
                content: vault.content.join(gap, middle, &mut change.packer).await?,
                source: None,
            };
            change.set(path.clone(), catalogue.current(path).await?.as_ref(), entry);
            change.packer.finish().await?;
        }
        readable.outcome().await?;
        change.commit().await?;
        if pages.outcome().await? {
            self.repair_and_report(true, progress).await?;
        }
        Ok(())
    }
}
