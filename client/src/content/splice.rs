//! Replacing a range of content. Only the new bytes, the pages on the way to the range and a bounded
//! amount of its small neighbours are written; everything else is used again where it lies.

use std::{io::Read, ops::Range};

use super::{
    ContentStore,
    extent::{Content, Extent},
    manifest::INLINE,
    packer::Packer,
};
use crate::{Error, Result};

/// A neighbour of up to this size is always written again with the new bytes.
const SMALL_NEIGHBOUR: u64 = 4 << 10;
/// The most that new bytes and their neighbours are merged to.
const MERGED: u64 = 256 << 10;

/// Content with a range cut out of it.
pub(crate) struct Gap {
    before: Vec<Extent>,
    /// Last first, so that both lists end at the gap.
    after: Vec<Extent>,
}

impl ContentStore {
    /// Cuts `range`, which lies within `content`, out of it.
    pub(crate) async fn cut(&self, content: &Content, range: Range<u64>) -> Result<Gap> {
        let mut before = content.slice(0..range.start).0;
        let mut after = content.slice(range.end..u64::MAX).0;
        after.reverse();
        self.unfold(&mut before, false).await?;
        self.unfold(&mut after, true).await?;
        Ok(Gap { before, after })
    }

    /// Replaces pages at the end of `extents` by what they list, until it ends in bytes.
    async fn unfold(&self, extents: &mut Vec<Extent>, is_reversed: bool) -> Result<()> {
        while let Some(page) = extents.pop_if(|last| last.level > 0) {
            let mut listed = self.page(&page).await?.0;
            if is_reversed {
                listed.reverse();
            }
            extents.extend(listed);
        }
        Ok(())
    }

    /// Reads the first bytes of `source`, and merges small neighbours of `gap` with them. A
    /// neighbour must be no larger than twice what is merged already, so each byte of a file that
    /// grows by crumbs is written again only a few times, and the file ends in few pieces.
    pub(crate) async fn absorb_neighbours(
        &self,
        gap: &mut Gap,
        source: &mut impl Read,
    ) -> Result<(Vec<u8>, u64)> {
        let mut new = Vec::new();
        tokio::task::block_in_place(|| source.take(MERGED).read_to_end(&mut new))
            .map_err(Error::Input)?;
        let mut size = new.len() as u64;
        let mut take = |side: &mut Vec<Extent>| {
            let fits = |e: &mut Extent| {
                e.level == 0 && e.len <= SMALL_NEIGHBOUR.max(2 * size) && size + e.len <= MERGED
            };
            let extent = side.pop_if(fits)?;
            size += extent.len;
            Some(extent)
        };
        let mut before: Vec<_> = std::iter::from_fn(|| take(&mut gap.before)).collect();
        let after: Vec<_> = std::iter::from_fn(|| take(&mut gap.after)).collect();
        before.reverse();
        let (before, after) = (Content(before), Content(after));
        let (before, after) = tokio::try_join!(self.read_all(&before), self.read_all(&after))?;
        Ok(([&before[..], &new, &after].concat(), new.len() as u64))
    }

    /// Fills `gap` with `middle`.
    pub(crate) async fn join(
        &self,
        Gap { mut before, after }: Gap,
        middle: Content,
        packer: &mut Packer,
    ) -> Result<Content> {
        before.extend(middle.0);
        let mut loose = Vec::new();
        if after.is_empty() && before.len() > INLINE {
            // The small pieces at the end stay in the entry, for the next append to merge.
            let is_small = |e: &&Extent| e.level == 0 && e.len < MERGED / 2;
            let small = before.iter().rev().take_while(is_small).count();
            loose = before.split_off(before.len() - small.min(INLINE / 2));
            // The rest tops up the last page, or appends would leave a trail of short ones. A page
            // that is not stored yet cannot be read, and is full anyway.
            let paged = before.iter().rposition(|extent| extent.level > 0);
            if let Some(last) = paged.filter(|last| before[*last].piece.stripe.len > 0) {
                let unpaged = before.split_off(last + 1);
                self.unfold(&mut before, false).await?;
                before.extend(unpaged);
            }
        }
        let mut content = Content(before);
        content.0.extend(after.into_iter().rev());
        match loose.is_empty() {
            true => packer.shorten(&mut content).await?,
            false => packer.fold(&mut content, INLINE / 2).await?,
        }
        content.0.extend(loose);
        Ok(content)
    }
}
