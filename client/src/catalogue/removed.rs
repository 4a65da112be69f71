//! What was removed and is still kept.

use shardkeep_protocol::time::Timestamp;

use super::{
    reader::{CatalogueReader, Walk},
    version::{Item, Version},
};
use crate::{Result, base::VaultPath};

/// A path that was removed.
#[non_exhaustive]
pub struct Removed {
    /// What it held until then.
    pub item: Item,
    pub time: Timestamp,
}

/// A listing of removed paths that is fetched a few pages at a time.
pub struct Removals<'a>(Walk<'a>);

impl CatalogueReader {
    /// What `path` last held before its current version, unless a prune has forgotten that.
    pub(crate) async fn last_kept(&self, path: &VaultPath) -> Result<Option<Version>> {
        let (_, replaced) = self.versions(path).await?;
        Ok(replaced.into_iter().find(|v| !v.entry.is_deleted()))
    }

    /// `path`, if it was removed and is still kept.
    pub(crate) async fn removed(&self, path: &VaultPath) -> Result<Option<Removed>> {
        match self.current(path).await? {
            Some(item) => self.if_removed(item).await,
            None => Ok(None),
        }
    }

    /// What was removed from `folder`, and with `deep` from anywhere below it.
    pub(crate) fn removals(&self, folder: &VaultPath, deep: bool) -> Removals<'_> {
        Removals(self.walk(folder, deep))
    }

    async fn if_removed(&self, item: Item) -> Result<Option<Removed>> {
        if self.if_alive(item.clone()).await?.is_some() {
            return Ok(None);
        }
        let (time, kept) = (item.version.time, self.last_kept(&item.path).await?);
        let item = Item::of(item.path, Vec::from_iter(kept));
        Ok(item.map(|item| Removed { item, time }))
    }
}

impl Removals<'_> {
    /// The next removed paths. A batch can be empty; `None` is the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Removed>>> {
        let Some(page) = self.0.next_raw().await? else {
            return Ok(None);
        };
        let mut removed = Vec::new();
        for item in page.into_iter().filter(|item| item.entry().is_deleted()) {
            removed.extend(self.0.catalogue.if_removed(item).await?);
        }
        Ok(Some(removed))
    }
}
