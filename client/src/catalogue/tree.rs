//! A checkpoint: a copy-on-write B-tree whose pages are stored as ordinary content.
//!
//! A look-up fetches one page for each level below the root, which travels in the commit. A new
//! checkpoint rewrites only the pages that changed.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{codec, id::Digest};

use super::version::Version;
use crate::{
    Error, Result,
    content::{Content, ContentStore, Packer},
};

/// Pages are split to about this size.
const PAGE_SIZE: usize = 24 << 10;
const CACHED_PAGES: usize = 256;
/// The pages of one level that are fetched together.
const AT_ONCE: usize = 16;
/// Enough for far more entries than can be stored. It stops a hostile tree from being endless.
const MAX_DEPTH: usize = 32;

pub(crate) type Value = Vec<Version>;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Page {
    Leaf(Vec<(Bytes, Value)>),
    /// Each child with its least key.
    Inner(Vec<(Bytes, Content)>),
}

impl Default for Page {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

/// The child that `key` belongs in. Keys below all go in the first.
fn child_for(children: &[(Bytes, Content)], key: &[u8]) -> usize {
    children
        .partition_point(|(least, _)| least[..] <= *key)
        .saturating_sub(1)
}

fn too_deep() -> Error {
    Error::corrupt("a catalogue tree that is too deep or uneven")
}

pub(crate) struct Tree {
    store: ContentStore,
    root: Arc<Page>,
    cache: Mutex<HashMap<Digest, Arc<Page>>>,
}

/// A key and its new value. An empty value removes the key.
pub(crate) type Edit = (Bytes, Value);

/// A page that a batch of edits touches.
struct Touched {
    content: Option<Content>,
    edits: Range<usize>,
    /// Its parent among the touched pages of the level above, and its place in that parent.
    parent: (usize, usize),
}

impl Tree {
    pub(crate) fn new(store: ContentStore, root: Page) -> Self {
        Self {
            store,
            root: Arc::new(root),
            cache: Mutex::default(),
        }
    }

    pub(crate) fn clone_root(&self) -> Self {
        Self::new(self.store.clone(), Page::clone(&self.root))
    }

    async fn load(&self, content: Option<Content>) -> Result<Arc<Page>> {
        match content {
            Some(content) => self.fetch(content, false).await,
            None => Ok(self.root.clone()),
        }
    }

    /// Only the pages of a look-up are kept on disk. A walk would push them all out.
    async fn fetch(&self, content: Content, is_lookup: bool) -> Result<Arc<Page>> {
        let name = Digest::from_bytes(blake3::hash(&codec::encode(&content)).into());
        if let Some(page) = self.cache.lock().get(&name) {
            return Ok(page.clone());
        }
        let read = self.store.read_object::<Page>(&content);
        let page = Arc::new(match is_lookup {
            true => self.store.cached_page(&content, read).await?,
            false => read.await?,
        });
        let mut cache = self.cache.lock();
        if cache.len() >= CACHED_PAGES {
            cache.clear();
        }
        cache.insert(name, page.clone());
        Ok(page)
    }

    pub(super) async fn get(&self, key: &[u8]) -> Result<Value> {
        let mut page = self.root.clone();
        for _ in 0..MAX_DEPTH {
            let child = match &*page {
                Page::Leaf(entries) => {
                    let found = entries.binary_search_by(|(held, _)| held[..].cmp(key));
                    return Ok(found
                        .map(|index| entries[index].1.clone())
                        .unwrap_or_default());
                }
                Page::Inner(children) => children
                    .get(child_for(children, key))
                    .ok_or_else(too_deep)?
                    .1
                    .clone(),
            };
            page = self.fetch(child, true).await?;
        }
        Err(too_deep())
    }

    /// The entries under `prefix` from the key `from` on, as far as a few pages hold them, and the
    /// key from which to go on if there may be more.
    pub(super) async fn scan(
        &self,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<(Vec<(Bytes, Value)>, Option<Bytes>)> {
        let (mut pages, mut next, mut found) = (vec![self.root.clone()], None, Vec::new());
        for _ in 0..MAX_DEPTH {
            let mut children = Vec::new();
            for page in &pages {
                match &**page {
                    Page::Leaf(entries) => {
                        found.extend(
                            entries
                                .iter()
                                .filter(|(key, _)| key[..] >= *from && key.starts_with(prefix))
                                .cloned(),
                        );
                    }
                    Page::Inner(all) => {
                        let rest = all.iter().skip(child_for(all, from));
                        children.extend(
                            rest.take_while(|(least, _)| {
                                least[..] <= *from || least.starts_with(prefix)
                            })
                            .cloned(),
                        );
                    }
                }
            }
            if children.is_empty() {
                return Ok((found, next.filter(|next: &Bytes| next[..] > *from)));
            }
            next = children
                .get(AT_ONCE)
                .map(|(least, _)| least.clone())
                .or(next);
            let loads = children
                .into_iter()
                .take(AT_ONCE)
                .map(|(_, child)| self.load(Some(child)));
            pages = futures::future::try_join_all(loads).await?;
        }
        Err(too_deep())
    }

    /// Every entry, and where each page but the root is stored.
    pub(crate) async fn everything(&self) -> Result<(Vec<(Bytes, Value)>, Vec<Content>)> {
        let (mut level, mut entries, mut stored) = (vec![None], Vec::new(), Vec::new());
        for _ in 0..MAX_DEPTH {
            let loads = std::mem::take(&mut level)
                .into_iter()
                .map(|page| self.load(page));
            let mut pages = stream::iter(loads).buffered(AT_ONCE);
            while let Some(page) = pages.try_next().await? {
                match &*page {
                    Page::Leaf(held) => entries.extend(held.iter().cloned()),
                    Page::Inner(children) => {
                        level.extend(children.iter().map(|(_, child)| Some(child.clone())));
                    }
                }
            }
            if level.is_empty() {
                return Ok((entries, stored));
            }
            stored.extend(level.iter().flatten().cloned());
        }
        Err(too_deep())
    }

    /// Stores the pages that `edits`, in order of key, change, and returns the new root.
    pub(crate) async fn rewrite(&self, edits: &[Edit], packer: &mut Packer) -> Result<Page> {
        let mut level = vec![Touched {
            content: None,
            edits: 0..edits.len(),
            parent: (0, 0),
        }];
        let mut above = Vec::new();
        // Down to the leaves, keeping only inner pages in memory.
        while let Some(first) = level.first()
            && matches!(*self.load(first.content.clone()).await?, Page::Inner(_))
        {
            let pages: Vec<_> = self.load_all(&level).try_collect().await?;
            let below = touched_below(&level, &pages, edits)
                .filter(|_| above.len() < MAX_DEPTH)
                .ok_or_else(too_deep)?;
            above.push((std::mem::replace(&mut level, below), pages));
        }
        let (mut stored, mut root) = (Vec::new(), Vec::new());
        let mut leaves = self.load_all(&level).zip(stream::iter(0..level.len()));
        while let Some((page, index)) = leaves.next().await {
            let Page::Leaf(entries) = &*page? else {
                return Err(too_deep());
            };
            root = split(
                merge(entries, &edits[level[index].edits.clone()]),
                Page::Leaf,
            );
            if !above.is_empty() {
                stored.push((
                    level[index].parent,
                    store(std::mem::take(&mut root), packer).await?,
                ));
            }
        }
        // And up again. A parent needs its children's stripe ids, so each level closes a stripe.
        while let Some((touched, pages)) = above.pop() {
            let mut replacements: HashMap<_, _> = std::mem::take(&mut stored).into_iter().collect();
            let mut rebuilt = Vec::new();
            for (index, page) in pages.iter().enumerate() {
                let Page::Inner(children) = &**page else {
                    return Err(too_deep());
                };
                let replace = |(place, child): (usize, &(Bytes, Content))| {
                    replacements
                        .remove(&(index, place))
                        .unwrap_or_else(|| vec![child.clone()])
                };
                rebuilt.push(
                    resolved(
                        children.iter().enumerate().flat_map(replace).collect(),
                        packer,
                    )
                    .await?,
                );
            }
            for (page, children) in touched.iter().zip(rebuilt) {
                root = split(children, Page::Inner);
                if !above.is_empty() {
                    stored.push((page.parent, store(std::mem::take(&mut root), packer).await?));
                }
            }
        }
        while root.len() > 1 {
            let children = store(root, packer).await?;
            root = split(resolved(children, packer).await?, Page::Inner);
        }
        Ok(root.pop().map(|(_, page)| page).unwrap_or_default())
    }

    fn load_all(
        &self,
        level: &[Touched],
    ) -> impl futures::Stream<Item = Result<Arc<Page>>> + use<'_> {
        let loads: Vec<_> = level
            .iter()
            .map(|touched| self.load(touched.content.clone()))
            .collect();
        stream::iter(loads).buffered(AT_ONCE)
    }
}

/// Shares the edits of each page in `level` out among its children.
fn touched_below(level: &[Touched], pages: &[Arc<Page>], edits: &[Edit]) -> Option<Vec<Touched>> {
    let mut below: Vec<Touched> = Vec::new();
    for (index, (touched, page)) in level.iter().zip(pages).enumerate() {
        let Page::Inner(children) = &**page else {
            return None;
        };
        for edit in touched.edits.clone() {
            let parent = (index, child_for(children, &edits[edit].0));
            match below.last_mut().filter(|last| last.parent == parent) {
                Some(last) => last.edits.end = edit + 1,
                None => below.push(Touched {
                    content: Some(children.get(parent.1)?.1.clone()),
                    edits: edit..edit + 1,
                    parent,
                }),
            }
        }
    }
    Some(below)
}

fn merge(entries: &[(Bytes, Value)], edits: &[Edit]) -> Vec<(Bytes, Value)> {
    let mut merged: std::collections::BTreeMap<_, _> = entries.iter().cloned().collect();
    merged.extend(edits.iter().cloned());
    merged.retain(|_, value| !value.is_empty());
    merged.into_iter().collect()
}

/// Cuts `entries` into even pages, each with its least key. No entries give no page.
fn split<T: Serialize>(
    entries: Vec<(Bytes, T)>,
    page: fn(Vec<(Bytes, T)>) -> Page,
) -> Vec<(Bytes, Page)> {
    let sizes: Vec<_> = entries
        .iter()
        .map(|entry| codec::encode(entry).len())
        .collect();
    let total: usize = sizes.iter().sum();
    let target = total.div_ceil(total.div_ceil(PAGE_SIZE).max(1));
    let mut pages: Vec<(usize, Vec<_>)> = Vec::new();
    for (entry, size) in entries.into_iter().zip(sizes) {
        // At least two to a page, so that each level is smaller than the one below.
        match pages
            .last_mut()
            .filter(|(filled, held)| *filled < target || held.len() < 2)
        {
            Some((filled, held)) => {
                *filled += size;
                held.push(entry);
            }
            None => pages.push((size, vec![entry])),
        }
    }
    pages
        .into_iter()
        .map(|(_, held)| (held[0].0.clone(), page(held)))
        .collect()
}

async fn store(pages: Vec<(Bytes, Page)>, packer: &mut Packer) -> Result<Vec<(Bytes, Content)>> {
    let mut children = Vec::new();
    for (least, page) in pages {
        children.push((least, packer.bytes(&codec::encode(&page)).await?));
    }
    Ok(children)
}

async fn resolved(
    mut children: Vec<(Bytes, Content)>,
    packer: &mut Packer,
) -> Result<Vec<(Bytes, Content)>> {
    for (_, content) in &mut children {
        packer.resolve(&mut content.0).await?;
    }
    Ok(children)
}
