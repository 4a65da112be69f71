//! Paging long lists of extents, so that a file of any size has a small catalogue entry and a range
//! read fetches a few pages at most.

use shardkeep_protocol::codec;

use super::{Content, Extent, Packer};
use crate::{Error, Result};

/// The extents in a page: about 20 KiB.
const PAGE: usize = 128;
/// The extents that a catalogue entry holds itself.
const INLINE: usize = 16;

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
        while content.0.len() > INLINE {
            let tail = content.0.split_off(content.0.len().saturating_sub(PAGE));
            content.0.push(self.page(tail).await?);
        }
        Ok(())
    }

    async fn page(&mut self, mut extents: Vec<Extent>) -> Result<Extent> {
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
