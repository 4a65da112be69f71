//! Encrypting bytes into stripes and sending them off, several at a time in bounded memory.
//!
//! A stripe's id is known only once it is full and coded. Until then its pieces carry a stand-in
//! with length 0, which [`Packer::resolve`] replaces.

use std::{
    collections::VecDeque,
    io::{self, Read},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use shardkeep_protocol::{
    cipher::{self, PieceSealer},
    id::{Digest, StripeId},
    limits::{CHUNK, MAX_CODED_STRIPE},
    stripe::{Stripe, StripeRef},
};
use tokio::{
    sync::{Semaphore, oneshot},
    task::{JoinSet, block_in_place},
};

use super::{
    ContentStore,
    extent::{Content, Extent, Piece},
};
use crate::{Error, Result};

/// The shards in flight. With the stripe being filled, this is most of a writer's memory.
const WINDOW: usize = 2 * MAX_CODED_STRIPE;
/// A stripe with less space left than this is closed, so that no piece is a sliver.
const LEAST_SPACE: usize = 1024;
/// Uploads share the link, so on a slow one a full window would miss its deadlines together. Their
/// number starts here, grows with each that is prompt, and halves with each that is not.
const FIRST_PACE: usize = 2;
const PROMPT: Duration = Duration::from_secs(5);

/// A stripe that is on a write quorum, and the labelled pieces in it.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Stored {
    pub stripe: Stripe,
    pub pieces: Vec<(Label, Piece)>,
}

/// What a piece is part of, and its offset there.
pub(crate) type Label = (Digest, u64);

type Observer = Arc<dyn Fn(&Stored) + Send + Sync>;

pub(crate) struct Packer {
    store: ContentStore,
    open: Vec<u8>,
    labelled: Vec<(Label, Piece)>,
    /// The closed stripes whose ids are known, then those still being coded.
    resolved: Vec<StripeRef>,
    coding: VecDeque<oneshot::Receiver<StripeRef>>,
    window: Arc<Semaphore>,
    pace: Arc<AtomicUsize>,
    uploads: JoinSet<Result<Stripe>>,
    /// Stored, and in no commit yet.
    stored: Vec<Stripe>,
    observer: Option<Observer>,
}

impl Packer {
    pub(crate) fn new(store: ContentStore) -> Self {
        Self {
            store,
            open: Vec::new(),
            labelled: Vec::new(),
            resolved: Vec::new(),
            coding: VecDeque::new(),
            window: Arc::new(Semaphore::new(WINDOW)),
            pace: Arc::new(FIRST_PACE.into()),
            uploads: JoinSet::new(),
            stored: Vec::new(),
            observer: None,
        }
    }

    /// Calls `observer` for each stripe as soon as it is stored.
    pub(crate) fn observe(&mut self, observer: impl Fn(&Stored) + Send + Sync + 'static) {
        self.observer = Some(Arc::new(observer));
    }

    fn stripe_space(&self) -> usize {
        self.store.code().capacity() - self.open.len()
    }

    /// Encrypts up to `limit` bytes of `source` as one piece, which ends where the stripe does.
    /// `None` at the end of `source`.
    pub(crate) async fn piece(
        &mut self,
        source: &mut impl Read,
        limit: u64,
        label: Option<Label>,
    ) -> Result<Option<Piece>> {
        if self.stripe_space() < LEAST_SPACE {
            self.close().await?;
        }
        let most = (cipher::plain_capacity(self.stripe_space()) as u64).min(limit) as usize;
        let at = self.open.len();
        // With room to pad the last shard, so that the stripe is never copied.
        self.open
            .reserve_exact(self.stripe_space() + 64 * self.store.code().data());
        let (mut sealer, mut hasher, mut len) = (PieceSealer::fresh(), blake3::Hasher::new(), 0);
        let filled = block_in_place(|| {
            while len < most {
                let (start, wanted) = (self.open.len(), CHUNK.min(most - len));
                self.open.resize(start + wanted, 0);
                let got = fill(source, &mut self.open[start..])?;
                self.open.truncate(start + got);
                if got > 0 {
                    hasher.update(&self.open[start..]);
                    let tag = sealer.seal(&mut self.open[start..]);
                    self.open.extend_from_slice(&tag);
                    len += got;
                }
                if got < wanted {
                    break;
                }
            }
            Ok(())
        });
        // A failed read may have left plaintext in the stripe.
        filled
            .inspect_err(|_| self.open.truncate(at))
            .map_err(Error::Input)?;
        if len == 0 {
            return Ok(None);
        }
        let mut number = [0; 32];
        number[..8]
            .copy_from_slice(&((self.resolved.len() + self.coding.len()) as u64).to_le_bytes());
        let stripe = StripeRef {
            id: StripeId::from_bytes(number),
            group: 0,
            len: 0,
        };
        let hash = Digest::from_bytes(hasher.finalize().into());
        let piece = Piece {
            stripe,
            at: at as u32,
            len: len as u32,
            key: sealer.into_key(),
            hash,
        };
        self.labelled
            .extend(label.map(|label| (label, piece.clone())));
        Ok(Some(piece))
    }

    /// Stores `bytes`, in one piece if they fit in a stripe.
    pub(crate) async fn bytes(&mut self, mut bytes: &[u8]) -> Result<Content> {
        if cipher::sealed_len(bytes.len()) > self.stripe_space() {
            self.close().await?;
        }
        let mut content = Content::default();
        while let Some(piece) = self.piece(&mut bytes, u64::MAX, None).await? {
            content.0.push(piece.into());
        }
        Ok(content)
    }

    /// Replaces the stand-ins in `extents`, closing the open stripe if one of them is in it.
    pub(crate) async fn resolve(&mut self, extents: &mut [Extent]) -> Result<()> {
        for stripe in extents
            .iter_mut()
            .map(|extent| &mut extent.piece.stripe)
            .filter(|s| s.len == 0)
        {
            let number = stripe
                .id
                .as_bytes()
                .first_chunk()
                .map_or(0, |n| u64::from_le_bytes(*n)) as usize;
            if number == self.resolved.len() + self.coding.len() {
                self.close().await?;
            }
            while self.resolved.len() <= number
                && let Some(coded) = self.coding.pop_front()
            {
                match coded.await {
                    Ok(reference) => self.resolved.push(reference),
                    Err(_) => self.finish().await?,
                }
            }
            *stripe = *self
                .resolved
                .get(number)
                .ok_or(Error::corrupt("an extent in no stripe"))?;
        }
        Ok(())
    }

    /// Sends the open stripe off, once the window has room for it.
    async fn close(&mut self) -> Result<()> {
        if self.open.is_empty() {
            return Ok(());
        }
        let (store, code) = (self.store.clone(), self.store.code());
        let size = code.shard_len(self.open.len() as u32) * code.width();
        // Tiny stripes count for more, which bounds the requests in flight too.
        let memory = self
            .window
            .clone()
            .acquire_many_owned(size.max(WINDOW / 32) as u32)
            .await;
        while let Some(ended) = self.uploads.try_join_next() {
            self.stored.push(ended??);
        }
        while self.uploads.len() >= self.pace.load(Relaxed)
            && let Some(ended) = self.uploads.join_next().await
        {
            self.stored.push(ended??);
        }
        let (pace, began) = (self.pace.clone(), Instant::now());
        let (ciphertext, mut pieces) = (
            std::mem::take(&mut self.open),
            std::mem::take(&mut self.labelled),
        );
        let ((coded, reference), observer) = (oneshot::channel(), self.observer.clone());
        self.coding.push_back(reference);
        self.uploads.spawn(async move {
            let _memory = memory;
            let (stripe, shards) = Stripe::encode(code, 0, ciphertext)?;
            let settled = |reference| _ = coded.send(reference);
            let stripe = store.store_stripe(stripe, shards, settled).await?;
            let adjust = |now: usize| {
                Some(if began.elapsed() < PROMPT {
                    (now + 1).min(32)
                } else {
                    now.div_ceil(2)
                })
            };
            let _ = pace.fetch_update(Relaxed, Relaxed, adjust);
            let reference = stripe.reference();
            pieces
                .iter_mut()
                .for_each(|(_, piece)| piece.stripe = reference);
            let stored = Stored { stripe, pieces };
            observer.inspect(|observer| observer(&stored));
            Ok(stored.stripe)
        });
        Ok(())
    }

    /// Returns once everything written so far is stored.
    pub(crate) async fn finish(&mut self) -> Result<()> {
        self.close().await?;
        self.land().await.map(drop)
    }

    /// Waits for the stripes that are on their way, and returns the bytes in the open one.
    pub(crate) async fn land(&mut self) -> Result<u64> {
        while let Some(ended) = self.uploads.join_next().await {
            self.stored.push(ended??);
        }
        Ok(self.open.len() as u64)
    }

    /// Every stripe that it has written. Call it after [`Packer::finish`].
    pub(crate) async fn written(&mut self) -> &[StripeRef] {
        while let Some(coded) = self.coding.pop_front() {
            self.resolved.extend(coded.await);
        }
        &self.resolved
    }

    /// The stripes that are stored and wait for a commit.
    pub(crate) fn stored(&mut self) -> &mut Vec<Stripe> {
        &mut self.stored
    }
}

/// Reads until `buffer` is full or `source` ends.
fn fill(source: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match source.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}
