//! Paging long lists of extents, so that a file of any size has a small catalogue entry and a range
//! read fetches a few pages at most. The pages form a tree that edits keep shallow.

use shardkeep_protocol::codec;

use super::{
    extent::{Content, Extent},
    packer::Packer,
};
use crate::{Error, Result};

/// The extents in a page: about 20 KiB.
const PAGE: usize = 128;
/// The extents that a catalogue entry holds itself.
pub(super) const INLINE: usize = 16;

impl Packer {
    /// Adds `extent` to the end of `content`, paging what lies before it as pages fill.
    pub(crate) async fn extend(&mut self, content: &mut Content, extent: Extent) -> Result<()> {
        while let Some(last) = content.0.last() {
            let run = content
                .0
                .iter()
                .rev()
                .take_while(|extent| extent.level == last.level)
                .count();
            if run < PAGE {
                break;
            }
            let full = content.0.split_off(content.0.len() - PAGE);
            content.0.push(self.page(full).await?);
        }
        content.0.push(extent);
        Ok(())
    }

    /// Makes `content` short enough for a catalogue entry.
    pub(crate) async fn shorten(&mut self, content: &mut Content) -> Result<()> {
        self.fold(content, INLINE).await
    }

    /// Pages `content` from the lowest level up, until it has at most `limit` extents. A page is
    /// thus put under another only when there are too many of its level.
    pub(super) async fn fold(&mut self, content: &mut Content, limit: usize) -> Result<()> {
        for level in 0..=u8::MAX {
            if content.0.len() <= limit {
                break;
            }
            let extents = std::mem::take(&mut content.0);
            for run in extents.chunk_by(|a, b| a.level.max(b.level) <= level) {
                for part in run.chunks(run.len().div_ceil(run.len().div_ceil(PAGE))) {
                    content.0.push(match part {
                        [alone] => alone.clone(),
                        _ => self.page(part.to_vec()).await?,
                    });
                }
            }
        }
        Ok(())
    }

    /// Stores `extents` as a page, and returns the extent that stands for them.
    pub(crate) async fn page(&mut self, mut extents: Vec<Extent>) -> Result<Extent> {
        self.resolve(&mut extents).await?;
        let level = extents
            .iter()
            .map(|extent| extent.level)
            .max()
            .unwrap_or(0)
            .checked_add(1);
        let listed = Content(extents);
        let stored = self.bytes(&codec::encode(&listed)).await?;
        match (<[Extent; 1]>::try_from(stored.0), level) {
            (Ok([page]), Some(level)) => Ok(Extent {
                level,
                len: listed.size(),
                ..page
            }),
            _ => Err(Error::corrupt("a list of extents that cannot be paged")),
        }
    }
}
