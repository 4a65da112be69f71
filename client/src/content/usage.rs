//! Which bytes of which stripes some contents use, and moving those out of stripes that are mostly
//! waste. Contents that shared bytes or pages before a move share them after it.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
};

use futures::{StreamExt, stream};
use shardkeep_protocol::{cipher, stripe::StripeRef};

use super::{
    ContentStore,
    extent::{Content, Extent, Piece},
    packer::Packer,
    reader::ContentReader,
};
use crate::{Error, Result};

const PAGES_AT_ONCE: usize = 16;
/// Less waste than this is not worth a rewrite, however small the stripe.
const LEAST_WASTE: u64 = 4 << 10;

/// A piece's stripe and its offset there.
type Place = (StripeRef, u32);
/// A paged extent. The level leads, so that a page sorts after those that it lists.
type PageKey = (u8, Place, u64, u64);

fn place(extent: &Extent) -> Place {
    (extent.piece.stripe, extent.piece.at)
}

fn page_key(extent: &Extent) -> PageKey {
    (extent.level, place(extent), extent.skip, extent.len)
}

struct Used {
    piece: Piece,
    is_page: bool,
    /// How many pieces were met before it.
    order: usize,
    /// The end of each range by its start.
    ranges: BTreeMap<u64, u64>,
}

impl Used {
    fn merged(&self) -> Vec<Range<u64>> {
        let mut merged = Vec::<Range<u64>>::new();
        for (&start, &end) in &self.ranges {
            match merged.last_mut().filter(|last| start <= last.end) {
                Some(last) => last.end = last.end.max(end),
                None => merged.push(start..end),
            }
        }
        merged
    }
}

#[derive(Default)]
pub(crate) struct Usage {
    pieces: BTreeMap<Place, Used>,
    pages: BTreeMap<PageKey, Content>,
}

impl ContentStore {
    /// Reads every page of `extents`, once.
    pub(crate) async fn usage<'a>(
        &self,
        extents: impl IntoIterator<Item = &'a Extent>,
    ) -> Result<Usage> {
        Ok(self.read_usage(extents, false).await?.0)
    }

    /// The same, but it passes over the pages in stripes that are lost, and returns those stripes.
    pub(crate) async fn usage_despite_losses(
        &self,
        extents: Vec<&Extent>,
    ) -> Result<(Usage, BTreeSet<StripeRef>)> {
        self.read_usage(extents, true).await
    }

    async fn read_usage<'a>(
        &self,
        extents: impl IntoIterator<Item = &'a Extent>,
        skips_lost: bool,
    ) -> Result<(Usage, BTreeSet<StripeRef>)> {
        let (mut usage, mut unread) = (Usage::default(), BTreeMap::new());
        let mut lost = BTreeSet::new();
        for extent in extents {
            usage.note(extent, &mut unread);
        }
        while let Some(&(top, ..)) = unread.keys().next_back() {
            // One level at a time, from the top, so that no page is met again after it was read.
            let level: Vec<_> = unread.extract_if(.., |key, _| key.0 == top).collect();
            let load =
                |(key, page): (PageKey, Extent)| async move { (key, self.page(&page).await) };
            let mut loads = stream::iter(level).map(load).buffered(PAGES_AT_ONCE);
            while let Some((key @ (_, (stripe, _), ..), listed)) = loads.next().await {
                match listed {
                    Ok(listed) => {
                        listed.0.iter().for_each(|e| usage.note(e, &mut unread));
                        usage.pages.insert(key, listed);
                    }
                    Err(why) if skips_lost && self.holders.is_lost(&stripe, &why) => {
                        _ = lost.insert(stripe)
                    }
                    Err(why) => return Err(why),
                }
            }
        }
        Ok((usage, lost))
    }
}

impl Usage {
    fn note(&mut self, extent: &Extent, unread: &mut BTreeMap<PageKey, Extent>) {
        let (order, is_page) = (self.pieces.len(), extent.level > 0);
        let used = self.pieces.entry(place(extent)).or_insert_with(|| Used {
            piece: extent.piece.clone(),
            is_page,
            order,
            ranges: BTreeMap::new(),
        });
        let (start, end) = match is_page {
            true => (0, extent.piece.len.into()),
            false => (extent.skip, extent.skip.saturating_add(extent.len)),
        };
        let known = used.ranges.entry(start).or_default();
        *known = end.max(*known);
        if is_page {
            unread.insert(page_key(extent), extent.clone());
        }
    }

    /// Each stripe in use, with the bytes that its used parts would take if stored anew.
    pub(crate) fn stripes(&self) -> BTreeMap<StripeRef, u64> {
        let mut stripes = BTreeMap::<_, u64>::new();
        for ((stripe, _), used) in &self.pieces {
            let sealed = |range: Range<u64>| {
                cipher::sealed_len((range.end - range.start).min(u32::MAX.into()) as usize) as u64
            };
            *stripes.entry(*stripe).or_default() +=
                used.merged().into_iter().map(sealed).sum::<u64>();
        }
        stripes
    }

    /// The stripes of which a quarter or more is waste, as in [`Usage::stripes`].
    pub(crate) fn sparse(&self) -> BTreeMap<StripeRef, u64> {
        let mut stripes = self.stripes();
        stripes.retain(|stripe, used| {
            let len = u64::from(stripe.len);
            len.saturating_sub(*used) >= LEAST_WASTE.max(len / 4)
        });
        stripes
    }

    /// Whether `content`, which this covers, has bytes or pages in one of `stripes`.
    pub(crate) fn touches(&self, content: &Content, stripes: &BTreeSet<StripeRef>) -> bool {
        content.0.iter().any(|extent| {
            let listed = self.pages.get(&page_key(extent));
            stripes.contains(&extent.piece.stripe)
                || listed.is_some_and(|listed| self.touches(listed, stripes))
        })
    }

    /// Copies what is used of `stripes` to new ones, and rewrites the pages that list any of it.
    /// The bytes of a stripe that cannot be read stay where they are.
    pub(crate) async fn evacuate(
        &self,
        store: &ContentStore,
        stripes: &BTreeSet<StripeRef>,
        packer: &mut Packer,
    ) -> Result<Moves> {
        let is_leaving = |used: &&Used| !used.is_page && stripes.contains(&used.piece.stripe);
        let mut leaving: Vec<_> = self.pieces.values().filter(is_leaving).collect();
        // Files that are listed together stay together.
        leaving.sort_by_key(|used| used.order);
        let mut parts = Vec::new();
        for used in leaving {
            parts.extend(used.merged().into_iter().map(|range| Extent {
                skip: range.start,
                len: range.end - range.start,
                ..used.piece.clone().into()
            }));
        }
        let (mut reader, mut moves) = (ContentReader::new(store.clone()), Moves::default());
        reader.push(Content(parts.clone()));
        for (index, part) in parts.iter().enumerate() {
            if moves.unread.contains(&part.piece.stripe) {
                continue;
            }
            match reader.take_all(part.len).await {
                Ok(bytes) => {
                    let copy = packer.bytes(&bytes).await?;
                    moves.bytes.insert((place(part), part.skip), copy);
                }
                Err(Error::Shortfall(_) | Error::Corrupt(_)) => {
                    moves.unread.insert(part.piece.stripe);
                    let rest = parts.iter().skip(index);
                    let rest = rest.filter(|part| !moves.unread.contains(&part.piece.stripe));
                    reader = ContentReader::new(store.clone());
                    reader.push(Content(rest.cloned().collect()));
                }
                Err(other) => return Err(other),
            }
        }
        (moves.bytes).retain(|((stripe, _), _), _| !moves.unread.contains(stripe));
        for (key, listed) in &self.pages {
            let mut listed = listed.clone();
            if moves.apply(&mut listed) || stripes.contains(&key.1.0) {
                moves.pages.insert(*key, packer.page(listed.0).await?);
            }
        }
        for copy in moves.bytes.values_mut() {
            packer.resolve(&mut copy.0).await?;
        }
        for page in moves.pages.values_mut() {
            packer.resolve(std::slice::from_mut(page)).await?;
        }
        Ok(moves)
    }
}

/// Where things went.
#[derive(Default)]
pub(crate) struct Moves {
    /// By the piece that they were in, and their start there.
    bytes: BTreeMap<(Place, u64), Content>,
    pages: HashMap<PageKey, Extent>,
    /// The stripes that could not be read.
    pub unread: BTreeSet<StripeRef>,
}

impl Moves {
    /// Points `content` at the new places, and returns whether any of it had moved.
    pub(crate) fn apply(&self, content: &mut Content) -> bool {
        let mut has_moved = false;
        for extent in std::mem::take(&mut content.0) {
            let moved = self.find(&extent);
            has_moved |= moved.is_some();
            content.0.extend(moved.unwrap_or_else(|| vec![extent]));
        }
        has_moved
    }

    fn find(&self, extent: &Extent) -> Option<Vec<Extent>> {
        if extent.level > 0 {
            return Some(vec![self.pages.get(&page_key(extent))?.clone()]);
        }
        let within = (place(extent), 0)..=(place(extent), extent.skip);
        let ((_, start), copy) = self.bytes.range(within).next_back()?;
        let skip = extent.skip - start;
        Some(copy.slice(skip..skip.saturating_add(extent.len)).0)
    }
}
