//! Checking that stored content can still be read, before a new version takes it over.

use futures::{StreamExt, TryStreamExt, stream};

use super::{
    ContentStore,
    extent::{Content, Extent},
    losses::Losses,
    probe::Needs,
    reader::ContentReader,
    span::sealed_range,
};
use crate::{Error, Result};

/// The blocks that each holder reads for a change that sends little, and should stay quick.
pub(crate) const QUICK_SAMPLE: usize = 64;
/// The manifest pages of a file that such a change reads while no holder lacks a shard.
const QUICK_PAGES: usize = 4;
const FILES_AT_ONCE: usize = 16;

/// The extents of some content, as far as its manifest was read. An unread page stands for its own.
#[derive(Default)]
pub(crate) struct Unfolded {
    pub extents: Vec<Extent>,
    /// Why the first page that could not be read could not.
    pub loss: Option<Error>,
}

impl ContentStore {
    /// Unfolds each of `contents`, reading at most `pages` pages of it.
    pub(crate) async fn unfold_all(
        &self,
        contents: &[&Content],
        pages: usize,
    ) -> Result<Vec<Unfolded>> {
        let losses = Losses::default();
        let each = contents.iter().map(|c| self.unfold_one(c, pages, &losses));
        let each: Vec<_> = each.collect();
        let unfolded = stream::iter(each).buffered(FILES_AT_ONCE);
        unfolded.try_collect().await
    }

    async fn unfold_one(
        &self,
        content: &Content,
        mut pages: usize,
        losses: &Losses,
    ) -> Result<Unfolded> {
        let mut waiting: Vec<_> = content.0.iter().rev().cloned().collect();
        let mut unfolded = Unfolded::default();
        while let Some(extent) = waiting.pop() {
            if extent.level > 0 && pages > 0 {
                pages -= 1;
                // Boxed, since most files have no pages and thousands of these wait together.
                match Box::pin(self.page_despite(&extent, losses)).await {
                    Ok(listed) => {
                        waiting.extend(listed.0.into_iter().rev());
                        continue;
                    }
                    Err(error) if error.is_loss() => drop(unfolded.loss.get_or_insert(error)),
                    Err(error) => return Err(error),
                }
            }
            unfolded.extents.push(extent);
        }
        Ok(unfolded)
    }

    /// What the bytes of `extents` need of their stripes.
    pub(crate) fn needs<'a>(&self, extents: impl IntoIterator<Item = &'a Extent>) -> Needs {
        let mut needs = Needs::default();
        for extent in extents.into_iter().filter(|extent| extent.level == 0) {
            if let Ok(bytes) = sealed_range(extent) {
                needs.add(self.code(), extent.piece.stripe, bytes);
            }
        }
        needs
    }

    /// The number of one of `contents` that cannot be read, and the reason. Where the holders leave
    /// a doubt, a real read decides: former holders and the good blocks of damaged shards count too.
    pub(crate) async fn find_unreadable(
        &self,
        contents: &[&Content],
    ) -> Result<Option<(usize, Error)>> {
        let mut all = self.unfold_all(contents, QUICK_PAGES).await?;
        let is_partial = |one: &Unfolded| one.extents.iter().any(|extent| extent.level > 0);
        if all.iter().any(is_partial) && self.lacks_shards().await {
            all = self.unfold_all(contents, usize::MAX).await?;
        }
        let needs = self.needs(all.iter().flat_map(|one| &one.extents));
        let doubtful = self.probe(needs, QUICK_SAMPLE).await?;
        for (number, Unfolded { mut extents, loss }) in all.into_iter().enumerate() {
            extents.retain(|extent| extent.level == 0 && doubtful.contains(&extent.piece.stripe));
            let read = match loss {
                Some(error) => Err(error),
                None => self.read_through(Content(extents)).await,
            };
            match read {
                Err(error) if error.is_loss() => return Ok(Some((number, error))),
                outcome => outcome?,
            }
        }
        Ok(None)
    }

    async fn read_through(&self, content: Content) -> Result<()> {
        let (mut left, mut reader) = (content.size(), ContentReader::new(self.clone()));
        reader.push(content);
        while left > 0 {
            left -= reader.take(left).await?.len() as u64;
        }
        Ok(())
    }
}
