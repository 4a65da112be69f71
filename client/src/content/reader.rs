//! Reading content in order. Neighbouring extents share one fetch, and fetches run ahead of the
//! consumer in bounded memory. What cannot be read fails only when its turn comes, and can be skipped.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use shardkeep_protocol::{codec, limits::BLOCK, stripe::StripeRef};
use tokio::{task::JoinHandle, time::timeout};

use super::{
    ContentStore,
    extent::{Content, Extent},
    losses::{Loss, Losses},
    span::{blocks_under, sealed_range},
};
use crate::{Error, Result};

/// The bytes being fetched or waiting for the consumer.
const WINDOW: usize = 16 << 20;
/// While the first fetch keeps the consumer waiting, those that have overtaken it may hold this
/// much more. Connections share a full link unevenly, and it would otherwise run at the pace of the
/// slowest.
const OVERTAKEN: usize = 3 * WINDOW;
/// How often a consumer that waits looks for those.
const LOOK: Duration = Duration::from_millis(50);
const MAX_FETCHES: usize = 48;
/// Fetching a gap of this size costs less than a second request.
const GAP: usize = 2 * BLOCK;
/// No page of a catalogue or manifest, and no spilled change, is larger.
const MAX_OBJECT: u64 = 256 << 20;
/// The parts of a failed fetch that are tried again together.
const RETRIES_AT_ONCE: usize = 8;

/// The next bytes, or how many of them cannot be had.
enum Part {
    Read(Bytes),
    Lost(u64, Loss),
}

impl Part {
    fn of(size: u64, outcome: Result<Bytes>) -> Result<Self> {
        match outcome {
            Ok(bytes) => Ok(Self::Read(bytes)),
            Err(error) => Ok(Self::Lost(size, error.try_into()?)),
        }
    }
}

struct Fetch {
    memory: usize,
    /// The bytes of content that it stands for.
    size: u64,
    task: JoinHandle<Result<Vec<Part>>>,
}

pub(crate) struct ContentReader {
    store: ContentStore,
    queue: VecDeque<Extent>,
    fetches: VecDeque<Fetch>,
    /// What has been fetched and not yet taken.
    ready: VecDeque<Part>,
    /// The bytes of all fetches so far.
    position: u64,
    losses: Arc<Losses>,
}

impl Drop for ContentReader {
    fn drop(&mut self) {
        self.fetches.iter().for_each(|fetch| fetch.task.abort());
    }
}

impl ContentReader {
    pub(crate) fn new(store: ContentStore) -> Self {
        Self {
            store,
            queue: VecDeque::new(),
            fetches: VecDeque::new(),
            ready: VecDeque::new(),
            position: 0,
            losses: Arc::default(),
        }
    }

    /// Queues `content` behind what is queued already.
    pub(crate) fn push(&mut self, content: Content) {
        self.queue
            .extend(content.0.into_iter().filter(|extent| extent.len > 0));
    }

    /// The next bytes, at least one and at most `limit`.
    pub(crate) async fn take(&mut self, limit: u64) -> Result<Bytes> {
        let mut leeway = 0;
        loop {
            match self.ready.front_mut() {
                Some(Part::Read(bytes)) => {
                    let taken = bytes.split_to(limit.min(bytes.len() as u64) as usize);
                    if bytes.is_empty() {
                        self.ready.pop_front();
                    }
                    return Ok(taken);
                }
                Some(Part::Lost(_, loss)) => return Err(loss.to_error()),
                None => self.fetch_ahead(leeway).await?,
            }
            let first = self.fetches.front_mut();
            let first = first.ok_or(Error::corrupt("a file shorter than its size"))?;
            match timeout(LOOK, &mut first.task).await {
                Ok(fetched) => {
                    self.fetches.pop_front();
                    self.ready.extend(fetched??);
                    // The consumer may now be busy for a while.
                    self.fetch_ahead(0).await?;
                }
                Err(_) => leeway = OVERTAKEN,
            }
        }
    }

    /// Passes over the next `size` bytes, readable or not, and fetches no more of them.
    pub(crate) async fn skip(&mut self, mut size: u64) -> Result<()> {
        while size > 0 {
            if let Some(part) = self.ready.pop_front() {
                let (len, rest) = match part {
                    Part::Read(bytes) => {
                        let len = bytes.len() as u64;
                        (len, Part::Read(bytes.slice(size.min(len) as usize..)))
                    }
                    Part::Lost(len, loss) => (len, Part::Lost(len.saturating_sub(size), loss)),
                };
                if len > size {
                    self.ready.push_front(rest);
                }
                size = size.saturating_sub(len);
            } else if let Some(fetch) = self.fetches.pop_front() {
                if fetch.size > size {
                    self.ready.extend(fetch.task.await??);
                } else {
                    fetch.task.abort();
                    size -= fetch.size;
                }
            } else if let Some(extent) = self.queue.pop_front() {
                let len = extent.len;
                if let Some(rest) = Content(vec![extent]).slice(size..u64::MAX).0.pop() {
                    self.queue.push_front(rest);
                }
                size = size.saturating_sub(len);
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Decodes the next `size` bytes, which the catalogue stored. After a loss, it is past them too.
    pub(crate) async fn take_object<T: DeserializeOwned>(&mut self, size: u64) -> Result<T> {
        if size > MAX_OBJECT {
            self.skip(size).await?;
            return Err(Error::corrupt("a catalogue page over the limit of 256 MiB"));
        }
        let mut bytes = Vec::new();
        while let left @ 1.. = size - bytes.len() as u64 {
            match self.take(left).await {
                Ok(more) => bytes.extend_from_slice(&more),
                Err(error) => return self.skip(left).await.and(Err(error)),
            }
        }
        codec::decode(&bytes)
            .map_err(|why| Error::corrupt(format!("an unreadable catalogue page: {why}")))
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
    fn can_fetch_more(&self, leeway: usize) -> bool {
        let sizes = |have_ended| {
            let fetches = self.fetches.iter();
            let fetches = fetches.filter(|fetch| fetch.task.is_finished() == have_ended);
            fetches.map(|fetch| fetch.memory).sum::<usize>()
        };
        // One stripe of a wide code can fill the window.
        self.fetches.len() < 2
            || self.fetches.len() < MAX_FETCHES
                && sizes(false) + sizes(true).saturating_sub(leeway) < WINDOW
    }

    async fn fetch_ahead(&mut self, leeway: usize) -> Result<()> {
        while self.can_fetch_more(leeway) {
            let Some(first) = self.queue.pop_front() else {
                break;
            };
            let size = first.len;
            if let Err(error) = self.start(first).await {
                let lost = Part::of(size, Err(error))?;
                self.fetches.push_back(Fetch {
                    memory: 0,
                    size,
                    task: tokio::spawn(async { Ok(vec![lost]) }),
                });
            }
        }
        Ok(())
    }

    /// Begins to fetch `first` and its neighbours, or queues what it lists if it is a page.
    async fn start(&mut self, first: Extent) -> Result<()> {
        if first.level > 0 {
            let whole = Extent::from(first.piece.clone());
            let listing = self.store.listing(&whole, &self.losses);
            let listed = self.store.cached_page(&whole, listing).await?;
            for extent in listed.part_for(&first)?.0.into_iter().rev() {
                self.queue.push_front(extent);
            }
            return Ok(());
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
        let (store, position, losses) = (self.store.clone(), self.position, self.losses.clone());
        let memory = size.max(span.len());
        let read =
            async move { (store.read_parts(stripe, span, extents, position, &losses)).await };
        self.fetches.push_back(Fetch {
            memory,
            size: size as u64,
            task: tokio::spawn(read),
        });
        self.position += size as u64;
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

impl ContentStore {
    /// The extents that a paged extent stands for.
    pub(crate) async fn page(&self, extent: &Extent) -> Result<Content> {
        self.page_despite(extent, &Losses::default()).await
    }

    pub(super) async fn page_despite(&self, extent: &Extent, losses: &Losses) -> Result<Content> {
        let whole = Extent::from(extent.piece.clone());
        self.listing(&whole, losses).await?.part_for(extent)
    }

    /// Reads `extents`, which lie in `span` of `stripe`. If that fails, those in each run of blocks
    /// are tried by themselves, since a stripe of small files is often lost only in part.
    async fn read_parts(
        &self,
        stripe: StripeRef,
        span: Range<usize>,
        extents: Vec<Extent>,
        position: u64,
        losses: &Losses,
    ) -> Result<Vec<Part>> {
        let size = |extents: &[Extent]| extents.iter().map(|extent| extent.len).sum();
        let whole = self.read_span(stripe, span, &extents, position, losses);
        let whole = Part::of(size(&extents), whole.await)?;
        if matches!(whole, Part::Read(_)) || extents.len() == 1 {
            return Ok(vec![whole]);
        }
        let mut runs = Vec::<(_, Range<usize>, Vec<Extent>)>::new();
        for extent in extents {
            let range = sealed_range(&extent)?;
            let blocks = blocks_under(self.code(), &stripe, &range);
            match runs.last_mut().filter(|(same, ..)| *same == blocks) {
                Some((_, span, run)) => {
                    *span = span.start.min(range.start)..span.end.max(range.end);
                    run.push(extent);
                }
                None => runs.push((blocks, range, vec![extent])),
            }
        }
        let read = |(_, span, run): (_, _, Vec<Extent>)| async move {
            let read = self.read_span(stripe, span, &run, 0, losses).await;
            Part::of(size(&run), read)
        };
        let reads: Vec<_> = runs.into_iter().map(read).map(Box::pin).collect();
        let parts = stream::iter(reads).buffered(RETRIES_AT_ONCE);
        parts.try_collect().await
    }

    /// All that one page of a manifest lists.
    async fn listing(&self, whole: &Extent, losses: &Losses) -> Result<Content> {
        let (span, extents) = (sealed_range(whole)?, std::slice::from_ref(whole));
        let bytes = self
            .read_span(whole.piece.stripe, span, extents, 0, losses)
            .await?;
        codec::decode(&bytes)
            .map_err(|why| Error::corrupt(format!("an unreadable manifest: {why}")))
    }

    /// The level-0 extents of `content`.
    pub(crate) async fn extents(&self, content: &Content) -> Result<Vec<Extent>> {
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
        let mut reader = ContentReader::new(self.clone());
        reader.push(content.clone());
        reader.take_all(content.size()).await
    }

    /// Reads and decodes something that the catalogue stored as content.
    pub(crate) async fn read_object<T: DeserializeOwned>(&self, content: &Content) -> Result<T> {
        let mut reader = ContentReader::new(self.clone());
        reader.push(content.clone());
        reader.take_object(content.size()).await
    }
}
