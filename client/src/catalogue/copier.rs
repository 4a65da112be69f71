//! Copying content out of one vault into a transaction, under fresh keys. What versions share in
//! the one they share in the other, so a long history of small edits stays small.

use std::collections::BTreeMap;

use shardkeep_protocol::id::{self, Digest};

use super::writer::CatalogueWriter;
use crate::{
    Error, Result,
    content::{Content, ContentReader, ContentStore, Extent},
};

/// The copies that are remembered. Beyond that, shared bytes may be stored twice.
const MAX_COPIES: usize = 200_000;

/// It belongs to one transaction, and is of no use after an error.
pub(crate) struct Copier {
    from: ContentStore,
    /// By piece and offset in it: the length, and where those bytes are now.
    copies: BTreeMap<(Digest, u64), (u64, Content)>,
    /// The file bytes that it has moved.
    pub bytes: u64,
}

fn piece_of(Extent { piece, level, .. }: &Extent) -> Digest {
    let place = [piece.at, piece.len, u32::from(*level)].map(u32::to_le_bytes);
    let parts = [
        piece.key.expose(),
        piece.stripe.id.as_bytes(),
        place.as_flattened(),
    ];
    Digest::from_bytes(id::hash("shardkeep 1 copied piece", &parts))
}

impl Copier {
    pub(crate) fn new(from: ContentStore) -> Self {
        Self {
            from,
            copies: BTreeMap::new(),
            bytes: 0,
        }
    }

    fn find(&self, extent: &Extent) -> Option<Content> {
        let (piece, end) = (piece_of(extent), extent.skip.saturating_add(extent.len));
        let mut earlier = self.copies.range((piece, 0)..=(piece, extent.skip)).rev();
        let ((_, skip), (_, copy)) =
            earlier.find(|((_, skip), (len, _))| skip.saturating_add(*len) >= end)?;
        Some(copy.slice(extent.skip - skip..end - skip))
    }

    fn remember(&mut self, extent: &Extent, copy: Content) {
        let entry = self.copies.entry((piece_of(extent), extent.skip));
        let held = entry.or_default();
        if held.0 <= extent.len {
            *held = (extent.len, copy);
        }
    }

    /// Notes that `copy`, in the vault `to`, holds the same bytes as `original` already.
    pub(crate) async fn pair(
        &mut self,
        original: &Content,
        to: &ContentStore,
        copy: &Content,
    ) -> Result<()> {
        if original.size() != copy.size() {
            return Ok(());
        }
        let mut rest = to.extents(copy).await?;
        rest.reverse();
        for extent in self.from.extents(original).await? {
            let (mut same, mut needed) = (Content::default(), extent.len);
            while needed > 0
                && let Some(next) = rest.pop()
            {
                let next = Content(vec![next]);
                same.0.extend(next.slice(0..needed).0);
                rest.extend(next.slice(needed..u64::MAX).0);
                needed = needed.saturating_sub(next.size());
            }
            self.remember(&extent, same);
        }
        Ok(())
    }

    /// Replaces each of `contents` with its copy, which may still have stand-ins for stripes.
    pub(crate) async fn copy(
        &mut self,
        change: &mut CatalogueWriter,
        contents: Vec<&mut Content>,
    ) -> Result<()> {
        let extents = contents.iter().flat_map(|content| content.0.clone());
        self.fetch(change, extents.collect()).await?;
        for content in contents {
            *content = self.translate(change, content).await?;
        }
        if self.copies.len() > MAX_COPIES {
            self.copies.clear();
        }
        Ok(())
    }

    async fn fetch(&mut self, change: &mut CatalogueWriter, extents: Vec<Extent>) -> Result<()> {
        let extents = extents.into_iter().filter(|extent| extent.len > 0);
        let (mut plain, paged): (Vec<_>, Vec<_>) = extents.partition(|extent| extent.level == 0);
        plain.retain(|extent| {
            let is_new = self.find(extent).is_none();
            if is_new {
                self.remember(extent, Content::default());
            }
            is_new
        });
        let mut reader = ContentReader::new(self.from.clone());
        reader.push(Content(plain.clone()));
        for extent in plain {
            let bytes = reader.take_all(extent.len).await?;
            let copy = change.packer.bytes(&bytes).await?;
            self.remember(&extent, copy);
            self.bytes += extent.len;
            change.secure_stripes().await?;
        }
        for extent in paged {
            if self.find(&extent).is_none() {
                let listed = self.from.page(&extent).await?;
                Box::pin(self.fetch(change, listed.0.clone())).await?;
                let copy = self.translate(change, &listed).await?;
                self.remember(&extent, copy);
            }
        }
        Ok(())
    }

    async fn translate(&self, change: &mut CatalogueWriter, content: &Content) -> Result<Content> {
        let mut copy = Content::default();
        for extent in &content.0 {
            for part in self.find(extent).unwrap_or_default().0 {
                change.packer.extend(&mut copy, part).await?;
            }
        }
        if copy.size() != content.size() {
            return Err(Error::corrupt("a file whose extents do not add up"));
        }
        change.packer.shorten(&mut copy).await?;
        Ok(copy)
    }
}
