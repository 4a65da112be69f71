//! Fetching and decrypting extents that lie near each other in one stripe.

use std::ops::Range;

use bytes::Bytes;
use shardkeep_protocol::{
    buffer::{Buffer, PAGE},
    cipher::{self, SEALED_CHUNK, TAG},
    limits::{BLOCK, CHUNK, MAX_SHARD},
    stripe::{Code, StripeRef, blocks_covering},
};

use super::{ContentStore, extent::Extent, losses::Losses};
use crate::{Error, Result};

/// The bytes of its stripe that hold the chunks of a level-0 extent.
pub(super) fn sealed_range(extent: &Extent) -> Result<Range<usize>> {
    let (piece, end) = (&extent.piece, extent.skip.saturating_add(extent.len));
    let (at, sealed) = (piece.at as usize, cipher::sealed_len(piece.len as usize));
    if extent.len == 0 || end > u64::from(piece.len) || at + sealed > piece.stripe.len as usize {
        return Err(Error::corrupt("an extent that lies outside its stripe"));
    }
    let chunks = extent.skip as usize / CHUNK..(end as usize).div_ceil(CHUNK);
    Ok(at + chunks.start * SEALED_CHUNK..at + sealed.min(chunks.end * SEALED_CHUNK))
}

/// The shards under `span` of `stripe`, each with the blocks of it that are.
pub(super) fn blocks_under(
    code: Code,
    stripe: &StripeRef,
    span: &Range<usize>,
) -> Vec<(usize, Range<u32>)> {
    let size = code.shard_len(stripe.len);
    let part = |index: usize| {
        let within = |offset: usize| offset.saturating_sub(index * size).min(size);
        let bytes = within(span.start)..within(span.end);
        (index, blocks_covering(&bytes))
    };
    (span.start / size..span.end.div_ceil(size))
        .map(part)
        .collect()
}

/// Parts of a stripe, each with its offset.
struct Parts(Vec<(usize, Bytes)>);

impl Parts {
    /// As much of `range` as they have. It is copied only if it lies in several.
    fn slice(&self, range: Range<usize>) -> Bytes {
        let overlap = |(at, part): &(usize, Bytes)| {
            let within = |offset: usize| offset.saturating_sub(*at).min(part.len());
            Some(part.slice(within(range.start)..within(range.end))).filter(|part| !part.is_empty())
        };
        match &self.0.iter().filter_map(overlap).collect::<Vec<_>>()[..] {
            [whole] => whole.clone(),
            several => several.concat().into(),
        }
    }

    /// Fills all of `plain`, which is as long as `extent`.
    fn decrypt(&self, extent: &Extent, mut plain: &mut [u8]) -> Result<()> {
        let (sealed, skip) = (sealed_range(extent)?, extent.skip as usize);
        let mut unwanted = skip % CHUNK;
        for (index, start) in (skip / CHUNK..).zip(sealed.clone().step_by(SEALED_CHUNK)) {
            let end = sealed.end.min(start + SEALED_CHUNK);
            let (chunk, size) = (self.slice(start..end), end - start - TAG);
            let open = |to: &mut [u8]| {
                cipher::open_chunk(&extent.piece.key, index as u32, &chunk, to)
                    .map_err(|_| Error::corrupt("a chunk that does not decrypt"))
            };
            let (wanted, rest) = plain.split_at_mut(plain.len().min(size - unwanted));
            if wanted.len() == size {
                open(wanted)?;
            } else {
                let mut whole = vec![0; size];
                open(&mut whole)?;
                wanted.copy_from_slice(&whole[unwanted..unwanted + wanted.len()]);
            }
            (plain, unwanted) = (rest, 0);
        }
        Ok(())
    }
}

impl ContentStore {
    /// The plaintext of `extents`, all of which lie in `span` of `stripe`. It starts at the same
    /// offset in a page as `position` does in a file, so that it can be written from where it is.
    pub(super) async fn read_span(
        &self,
        stripe: StripeRef,
        span: Range<usize>,
        extents: &[Extent],
        position: u64,
        losses: &Losses,
    ) -> Result<Bytes> {
        let size = self.code().shard_len(stripe.len);
        if size > MAX_SHARD {
            return Err(Error::corrupt("a stripe that is too large for its code"));
        }
        let wanted = blocks_under(self.code(), &stripe, &span);
        let offsets = wanted
            .iter()
            .map(|(index, blocks)| index * size + blocks.start as usize * BLOCK);
        let parts = Parts(
            offsets
                .zip(losses.gather(&self.holders, &stripe, &wanted).await?)
                .collect(),
        );
        let start = position as usize % PAGE;
        let size: usize = extents.iter().map(|extent| extent.len as usize).sum();
        let (mut plain, mut at) = (Buffer::new(start + size), start);
        for extent in extents {
            let end = at + extent.len as usize;
            parts.decrypt(extent, &mut plain[at..end])?;
            at = end;
        }
        Ok(Bytes::from_owner(plain).slice(start..))
    }
}
