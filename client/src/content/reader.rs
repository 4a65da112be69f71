//! Reading content in order. Neighbouring extents share one fetch, and fetches run ahead of the
//! consumer in bounded memory.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use shardkeep_protocol::{codec, limits::BLOCK};
use tokio::{task::JoinHandle, time::timeout};

use super::{Content, Extent, span::sealed_range};
use crate::{Error, Result, Vault};

/// The bytes being fetched or waiting for the consumer.
const WINDOW: usize = 16 << 20;
/// While the first fetch keeps the consumer waiting, those that have overtaken it may hold this much
/// more. Connections share a full link unevenly, and it would otherwise run at the pace of the slowest.
const OVERTAKEN: usize = 3 * WINDOW;
/// How often a consumer that waits looks for those.
const LOOK: Duration = Duration::from_millis(50);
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
    /// The bytes of all fetches so far.
    position: u64,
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
            position: 0,
        }
    }

    /// Queues `content` behind what is queued already.
    pub fn push(&mut self, content: Content) {
        self.queue
            .extend(content.0.into_iter().filter(|extent| extent.len > 0));
    }

    /// The next bytes, at least one and at most `limit`.
    pub async fn take(&mut self, limit: u64) -> Result<Bytes> {
        let mut leeway = 0;
        while self.ready.is_empty() {
            self.fetch_ahead(leeway).await?;
            let first = self.fetches.front_mut();
            let (_, first) = first.ok_or(Error::corrupt("a file shorter than its size"))?;
            match timeout(LOOK, first).await {
                Ok(fetched) => {
                    self.fetches.pop_front();
                    self.ready = fetched??;
                    // The consumer may now be busy for a while.
                    self.fetch_ahead(0).await?;
                }
                Err(_) => leeway = OVERTAKEN,
            }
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

    /// Whether another fetch may start, if `leeway` bytes of those that have ended do not count.
    fn has_room(&self, leeway: usize) -> bool {
        let sizes = |have_ended| {
            let fetches = self.fetches.iter();
            let fetches = fetches.filter(|(_, fetch)| fetch.is_finished() == have_ended);
            fetches.map(|(size, _)| size).sum::<usize>()
        };
        // One stripe of a wide code can fill the window.
        self.fetches.len() < 2
            || self.fetches.len() < MAX_FETCHES
                && sizes(false) + sizes(true).saturating_sub(leeway) < WINDOW
    }

    async fn fetch_ahead(&mut self, leeway: usize) -> Result<()> {
        while self.has_room(leeway) {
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
            let (vault, position) = (self.vault.clone(), self.position);
            let memory = size.max(span.len());
            let fetch = async move { vault.read_span(stripe, span, &extents, position).await };
            self.fetches.push_back((memory, tokio::spawn(fetch)));
            self.position += size as u64;
        }
        Ok(())
    }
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

impl Vault {
    /// The extents that a paged extent stands for.
    pub(crate) async fn page(&self, extent: &Extent) -> Result<Content> {
        let whole = Extent::from(extent.piece.clone());
        self.listing(&whole).await?.part_for(extent)
    }

    /// All that one page of a manifest lists.
    async fn listing(&self, whole: &Extent) -> Result<Content> {
        let (span, extents) = (sealed_range(whole)?, std::slice::from_ref(whole));
        let bytes = self.read_span(whole.piece.stripe, span, extents, 0).await?;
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
