//! Sending a file's bytes. A piece that the vault or an unfinished upload holds already, at the same
//! offset and with the same hash, is used again if its holders still have it.

use std::{
    collections::BTreeMap,
    io::{self, Read},
};

use super::{count, put::Put, resume::label_of};
use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::Item,
    content::{Content, Label, Piece},
};

impl Put<'_> {
    /// Stores what `source` yields. Also says whether that is just what `seen` holds.
    pub(super) async fn content(
        &mut self,
        source: &mut impl Read,
        path: &VaultPath,
        seen: Option<&Item>,
    ) -> Result<(Content, bool)> {
        let (label, old) = (label_of(path), seen.and_then(|item| item.entry().content()));
        let (mut known, mut is_lost) = self.pieces_of(old).await?;
        let resumed = self.resume.pieces(label);
        let mut is_same = resumed.is_empty();
        known.extend(resumed);
        // They are asked about together, and only once one of them is of use.
        let mut stripes = Some(known.values().map(|piece| piece.stripe).collect());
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
                let matches = blake3::hash(&bytes) == *piece.hash.as_bytes();
                if let Some(stripes) = stripes.take_if(|_| matches) {
                    self.checked.ask(self.catalogue.vault(), stripes).await?;
                }
                if matches && self.checked.is_sound(&piece.stripe) {
                    self.reuse(piece, &mut content).await?;
                    count(&self.progress.done, offset - start);
                } else {
                    (is_same, is_lost) = (false, is_lost || matches);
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
        self.repaired += u64::from(is_lost);
        if let Some(old) = old.filter(|old| is_same && old.size() == offset) {
            return Ok((old.clone(), true));
        }
        if !self.options.dry_run {
            self.change.packer.shorten(&mut content).await?;
        }
        Ok((content, false))
    }

    async fn reuse(&mut self, piece: Piece, content: &mut Content) -> Result<()> {
        if self.options.dry_run {
            return Ok(());
        }
        let packer = &mut self.change.packer;
        packer.stored().extend(self.resume.take_stripe(&piece));
        packer.extend(content, piece.into()).await
    }

    /// Encrypts and sends up to `limit` bytes, and returns how many there were.
    async fn send(
        &mut self,
        source: &mut impl Read,
        limit: u64,
        (file, start): Label,
        content: &mut Content,
    ) -> Result<u64> {
        if self.options.dry_run {
            let read = io::copy(&mut source.take(limit), &mut io::sink()).map_err(Error::Input)?;
            count(&self.progress.done, read);
            count(&self.progress.sent, read);
            return Ok(read);
        }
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
            self.sent += u64::from(piece.len);
            self.check_space().await?;
            self.change.packer.extend(content, piece.into()).await?;
            self.change.secure_stripes().await?;
        }
        Ok(sent)
    }

    /// The pieces that `content` uses whole, by their offset in it, and whether a page that lists
    /// more of them is lost.
    async fn pieces_of(&self, content: Option<&Content>) -> Result<(BTreeMap<u64, Piece>, bool)> {
        let (mut pieces, mut offset) = (BTreeMap::new(), 0u64);
        let unfolded = self
            .catalogue
            .vault()
            .content
            .unfold_all(content.as_slice(), usize::MAX);
        let unfolded = unfolded.await?.pop().unwrap_or_default();
        for extent in unfolded.extents {
            if extent.is_whole_piece()
                && extent.len > 0
                && extent.len <= self.catalogue.vault().code().capacity() as u64
            {
                pieces.insert(offset, extent.piece);
            }
            offset = offset.saturating_add(extent.len);
        }
        Ok((pieces, unfolded.loss.is_some()))
    }
}
