//! Reading content in order. Neighbouring extents share one fetch, and fetches run ahead of the
//! consumer in bounded memory.

use std::{collections::VecDeque, ops::Range};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use shardkeep_protocol::{
    cipher::{self, SEALED_CHUNK, TAG},
    codec,
    limits::{BLOCK, CHUNK, MAX_SHARD},
    stripe::{StripeRef, blocks_covering},
};
use tokio::task::JoinHandle;

use super::{Content, Extent};
use crate::{Error, Result, Vault};

/// The bytes being fetched or waiting for the consumer.
const WINDOW: usize = 16 << 20;
const MAX_FETCHES: usize = 48;
/// Fetching a gap of this size costs less than a second request.
const GAP: usize = 2 * BLOCK;
/// No page of a catalogue or manifest, and no spilled change, is larger.
const MAX_OBJECT: u64 = 256 << 20;

pub struct Reader {
    vault: Vault,
    queue: VecDeque<Extent>,
    fetches: VecDeque<(usize, JoinHandle<Result<Bytes>>)>,
    /// What has been fetched and not yet taken.
    ready: Bytes,
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.fetches.iter().for_each(|(_, fetch)| fetch.abort());
    }
}

impl Reader {
    pub fn new(vault: Vault) -> Self {
        Self {
            vault,
            queue: VecDeque::new(),
            fetches: VecDeque::new(),
            ready: Bytes::new(),
        }
    }

    /// Queues `content` behind what is queued already.
    pub fn push(&mut self, content: Content) {
        self.queue
            .extend(content.0.into_iter().filter(|extent| extent.len > 0));
    }

    /// The next bytes, at least one and at most `limit`.
    pub async fn take(&mut self, limit: u64) -> Result<Bytes> {
        if self.ready.is_empty() {
            self.fetch_ahead().await?;
            let (_, fetch) = self
                .fetches
                .pop_front()
                .ok_or(Error::corrupt("a file shorter than its size"))?;
            self.ready = fetch.await??;
        }
        Ok(self
            .ready
            .split_to(limit.min(self.ready.len() as u64) as usize))
    }

    /// The next `size` bytes.
    pub(crate) async fn take_all(&mut self, size: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < size {
            bytes.extend_from_slice(&self.take(size - bytes.len() as u64).await?);
        }
        Ok(bytes)
    }

    async fn fetch_ahead(&mut self) -> Result<()> {
        // One stripe of a wide code can fill the window.
        while self.fetches.len() < 2
            || self.fetches.len() < MAX_FETCHES
                && self.fetches.iter().map(|(size, _)| size).sum::<usize>() < WINDOW
        {
            let Some(first) = self.queue.pop_front() else {
                break;
            };
            if first.level > 0 {
                let whole = Extent::from(first.piece.clone());
                let listed = self
                    .vault
                    .recent(&whole, self.vault.listing(&whole))
                    .await?;
                listed
                    .part_for(&first)?
                    .0
                    .into_iter()
                    .rev()
                    .for_each(|extent| self.queue.push_front(extent));
                continue;
            }
            let (mut span, mut size) = (sealed_range(&first)?, first.len as usize);
            let (stripe, mut extents) = (first.piece.stripe, vec![first]);
            while size < WINDOW / 4
                && let Some(next) = self
                    .queue
                    .front()
                    .filter(|next| next.level == 0 && next.piece.stripe == stripe)
                && let Some(range) = sealed_range(next)
                    .ok()
                    .filter(|r| (span.start..=span.end + GAP).contains(&r.start))
            {
                (span.end, size) = (span.end.max(range.end), size + next.len as usize);
                extents.extend(self.queue.pop_front());
            }
            let vault = self.vault.clone();
            self.fetches.push_back((
                size.max(span.len()),
                tokio::spawn(async move { vault.read_span(stripe, span, &extents).await }),
            ));
        }
        Ok(())
    }
}

/// The bytes of its stripe that hold the chunks of a level-0 extent.
fn sealed_range(extent: &Extent) -> Result<Range<usize>> {
    let (piece, end) = (&extent.piece, extent.skip.saturating_add(extent.len));
    let (at, sealed) = (piece.at as usize, cipher::sealed_len(piece.len as usize));
    if extent.len == 0 || end > u64::from(piece.len) || at + sealed > piece.stripe.len as usize {
        return Err(Error::corrupt("an extent that lies outside its stripe"));
    }
    let chunks = extent.skip as usize / CHUNK..(end as usize).div_ceil(CHUNK);
    Ok(at + chunks.start * SEALED_CHUNK..at + sealed.min(chunks.end * SEALED_CHUNK))
}

impl Content {
    /// The part of this page of a manifest that `extent` stands for.
    fn part_for(&self, extent: &Extent) -> Result<Content> {
        let part = self.slice(extent.skip..extent.skip.saturating_add(extent.len));
        // Falling levels rule out a page that lists itself.
        if part.size() != extent.len || part.0.iter().any(|inner| inner.level >= extent.level) {
            return Err(Error::corrupt("a manifest that does not add up"));
        }
        Ok(part)
    }
}

/// Parts of a stripe, each with its offset.
struct Parts(Vec<(usize, Bytes)>);

impl Parts {
    fn copy(&self, range: Range<usize>, to: &mut Vec<u8>) {
        for (at, part) in &self.0 {
            let within = |offset: usize| offset.saturating_sub(*at).min(part.len());
            to.extend_from_slice(&part[within(range.start)..within(range.end)]);
        }
    }

    /// Adds the plaintext of `extent` to `plain`.
    fn decrypt(&self, extent: &Extent, plain: &mut Vec<u8>) -> Result<()> {
        let (sealed, base) = (sealed_range(extent)?, plain.len());
        for (index, start) in
            (extent.skip as usize / CHUNK..).zip(sealed.clone().step_by(SEALED_CHUNK))
        {
            let from = plain.len();
            self.copy(start..sealed.end.min(start + SEALED_CHUNK), plain);
            let opened = plain[from..]
                .split_last_chunk_mut::<TAG>()
                .and_then(|(chunk, tag)| {
                    cipher::open_chunk(&extent.piece.key, index as u32, chunk, tag).ok()
                });
            opened.ok_or(Error::corrupt("a chunk that does not decrypt"))?;
            plain.truncate(plain.len() - TAG);
        }
        plain.drain(base..base + extent.skip as usize % CHUNK);
        plain.truncate(base + extent.len as usize);
        Ok(())
    }
}

impl Vault {
    /// The plaintext of `extents`, all of which lie in `span` of `stripe`.
    async fn read_span(
        &self,
        stripe: StripeRef,
        span: Range<usize>,
        extents: &[Extent],
    ) -> Result<Bytes> {
        let size = self.code().shard_len(stripe.len);
        if size > MAX_SHARD {
            return Err(Error::corrupt("a stripe that is too large for its code"));
        }
        let part = |index: usize| {
            let within = |offset: usize| offset.saturating_sub(index * size).min(size);
            (
                index,
                blocks_covering(&(within(span.start)..within(span.end))),
            )
        };
        let wanted: Vec<_> = (span.start / size..span.end.div_ceil(size))
            .map(part)
            .collect();
        let offsets = wanted
            .iter()
            .map(|(index, blocks)| index * size + blocks.start as usize * BLOCK);
        let parts = Parts(offsets.zip(self.gather(&stripe, &wanted).await?).collect());
        let mut plain = Vec::with_capacity(span.len());
        extents
            .iter()
            .try_for_each(|extent| parts.decrypt(extent, &mut plain))?;
        Ok(plain.into())
    }

    /// The extents that a paged extent stands for.
    pub(crate) async fn page(&self, extent: &Extent) -> Result<Content> {
        let whole = Extent::from(extent.piece.clone());
        self.listing(&whole).await?.part_for(extent)
    }

    /// All that one page of a manifest lists.
    async fn listing(&self, whole: &Extent) -> Result<Content> {
        let (span, extents) = (sealed_range(whole)?, std::slice::from_ref(whole));
        let bytes = self.read_span(whole.piece.stripe, span, extents).await?;
        codec::decode(&bytes)
            .map_err(|why| Error::corrupt(format!("an unreadable manifest: {why}")))
    }

    /// The level-0 extents of `content`.
    pub async fn extents(&self, content: &Content) -> Result<Vec<Extent>> {
        let (mut waiting, mut extents) = (
            content.0.iter().rev().cloned().collect::<Vec<_>>(),
            Vec::new(),
        );
        while let Some(extent) = waiting.pop() {
            match extent.level {
                0 => extents.push(extent),
                _ => waiting.extend(self.page(&extent).await?.0.into_iter().rev()),
            }
        }
        Ok(extents)
    }

    /// The bytes of `content`, whose size the caller has bounded.
    pub(super) async fn read_all(&self, content: &Content) -> Result<Vec<u8>> {
        let mut reader = Reader::new(self.clone());
        reader.push(content.clone());
        reader.take_all(content.size()).await
    }

    /// Reads and decodes something that the catalogue stored as content.
    pub(crate) async fn read_object<T: DeserializeOwned>(&self, content: &Content) -> Result<T> {
        let size = content.size();
        if size > MAX_OBJECT {
            return Err(Error::corrupt("a catalogue page over the limit of 256 MiB"));
        }
        let bytes = self.read_all(content).await?;
        codec::decode(&bytes)
            .map_err(|why| Error::corrupt(format!("an unreadable catalogue page: {why}")))
    }
}
