//! Stored data is used again only once its holders have shown that they still have it. A `put` sends
//! again what they have lost; the commands that have no source say that it is lost.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;
use shardkeep_protocol::{audit::SAMPLES, stripe::StripeRef};
use tokio::task::JoinHandle;

use super::{count, put::Put, source::Found};
use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{CatalogueReader, Entry, Item, VaultCopy},
    content::{Content, Needs, PROBED_STRIPES},
};

/// The blocks that each holder reads for one batch of a `put`: about 14 MiB.
const SAMPLE: usize = 2 * SAMPLES;
/// The files that wait to be checked together.
const MAX_FILES: usize = 16_384;

fn is_batch_full(vault: &VaultCopy, files: usize, bytes: u64) -> bool {
    files >= MAX_FILES || bytes >= PROBED_STRIPES as u64 * vault.code().capacity() as u64
}

/// A check that runs beside a write, so that it adds no round trip. It has a task of its own, since
/// the write may block on its input for any time.
pub(super) struct Check<T>(JoinHandle<Result<T>>);

impl<T> Drop for Check<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl<T: Send + 'static> Check<T> {
    pub(super) fn start(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }

    pub(super) async fn outcome(mut self) -> Result<T> {
        (&mut self.0).await?
    }
}

impl Check<bool> {
    /// Whether a page of `catalogue` that leads to `path`, or with `deep` below it, may be lost.
    pub(super) fn of_pages(catalogue: &CatalogueReader, path: &VaultPath, deep: bool) -> Self {
        let (vault, view, path) = (
            catalogue.vault().clone(),
            catalogue.view.clone(),
            path.clone(),
        );
        Self::start(async move {
            match vault.has_doubtful_pages(&view, &path, deep).await {
                Err(error) if error.is_loss() => Ok(true),
                outcome => outcome,
            }
        })
    }
}

/// Whether each stripe that a `put` has asked about is lost.
#[derive(Clone, Default)]
pub(super) struct CheckedStripes(Arc<Mutex<HashMap<StripeRef, bool>>>);

impl CheckedStripes {
    /// Asks about those of `stripes` that it has not asked about before.
    pub(super) async fn ask(
        &self,
        vault: &VaultCopy,
        mut stripes: HashSet<StripeRef>,
    ) -> Result<()> {
        stripes.retain(|stripe| !self.0.lock().contains_key(stripe));
        let mut needs = Needs::default();
        for stripe in &stripes {
            needs.add(vault.code(), *stripe, 0..stripe.len as usize);
        }
        let lost = vault.content.probe(needs, SAMPLE).await?;
        let checked = stripes.into_iter().map(|s| (s, lost.contains(&s)));
        self.0.lock().extend(checked);
        Ok(())
    }

    pub(super) fn is_sound(&self, stripe: &StripeRef) -> bool {
        self.0.lock().get(stripe) == Some(&false)
    }
}

/// Files whose sources have not changed, and whose stored data has yet to be checked.
#[derive(Default)]
pub(super) struct Unchanged {
    files: Vec<(Found, Item)>,
    bytes: u64,
}

impl Unchanged {
    pub(super) fn push(&mut self, found: Found, item: Item) {
        self.bytes = self.bytes.saturating_add(item.entry().size());
        self.files.push((found, item));
    }

    pub(super) fn is_full(&self, vault: &VaultCopy) -> bool {
        is_batch_full(vault, self.files.len(), self.bytes)
    }
}

impl Put<'_> {
    /// Counts the unchanged files that the vault can still read, and stores the others again.
    pub(super) async fn check_unchanged(&mut self) -> Result<()> {
        let (vault, files) = (
            self.catalogue.vault(),
            std::mem::take(&mut self.unchanged).files,
        );
        let contents = files.iter().filter_map(|(_, item)| item.entry().content());
        let contents: Vec<_> = contents.collect();
        let unfolded = vault.content.unfold_all(&contents, usize::MAX).await?;
        let extents = unfolded.iter().flat_map(|file| &file.extents);
        let stripes = extents.map(|extent| extent.piece.stripe).collect();
        self.checked.ask(vault, stripes).await?;
        for ((found, item), file) in files.into_iter().zip(unfolded) {
            let mut stripes = file.extents.iter().map(|extent| &extent.piece.stripe);
            if file.loss.is_none() && stripes.all(|stripe| self.checked.is_sound(stripe)) {
                count(&self.progress.done, found.metadata.len());
                count(&self.progress.files, 1);
                count(&self.progress.unchanged, 1);
                continue;
            }
            let outcome = self.store(&found, item.path.clone(), Some(item)).await;
            self.go_on_after(outcome).await?;
        }
        Ok(())
    }
}

/// The stored files that a change takes over as they are. They are checked in batches.
pub(super) struct Borrowed {
    vault: VaultCopy,
    files: Vec<(VaultPath, Content)>,
    bytes: u64,
    unreadable: Option<(VaultPath, Error)>,
}

impl Borrowed {
    pub(super) fn new(vault: &VaultCopy) -> Self {
        Self {
            vault: vault.clone(),
            files: Vec::new(),
            bytes: 0,
            unreadable: None,
        }
    }

    pub(super) async fn add(&mut self, path: &VaultPath, entry: &Entry) -> Result<()> {
        match entry.content() {
            Some(content) => self.add_content(path, content.clone()).await,
            None => Ok(()),
        }
    }

    pub(super) async fn add_content(&mut self, path: &VaultPath, content: Content) -> Result<()> {
        self.bytes = self.bytes.saturating_add(content.size());
        self.files.push((path.clone(), content));
        if is_batch_full(&self.vault, self.files.len(), self.bytes) {
            self.check_batch().await?;
        }
        Ok(())
    }

    async fn check_batch(&mut self) -> Result<()> {
        let mut files = std::mem::take(&mut self.files);
        self.bytes = 0;
        if self.unreadable.is_none() {
            let contents: Vec<_> = files.iter().map(|(_, content)| content).collect();
            let found = self.vault.content.find_unreadable(&contents).await?;
            self.unreadable = found.map(|(number, why)| (files.swap_remove(number).0, why));
        }
        Ok(())
    }

    /// Fails if one of the files cannot be read. `outcome` says what has become of the change then.
    pub(super) async fn check(mut self, outcome: &str) -> Result<()> {
        self.check_batch().await?;
        self.unreadable.map_or(Ok(()), |(path, why)| {
            let error = Error::corrupt(format!(
                "a version of {path} that cannot be read: {why}; {outcome}. If no node is down, `shardkeep put` the file again, or remove it"
            ));
            // Too few shards may be an outage, which a caller must not take for damage.
            Err(match why {
                Error::Shortfall(_) => Error::invalid(error),
                _ => error,
            })
        })
    }
}
