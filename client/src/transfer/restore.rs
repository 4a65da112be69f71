//! Bringing back an earlier version, or what a removal took. Both only add versions.

use std::{collections::HashMap, time::Duration};

use futures::future::BoxFuture;
use shardkeep_protocol::{id::VersionId, time::Timestamp};

use super::{Transfers, reuse::Borrowed};
use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{Attributes, CatalogueReader, CatalogueWriter, Entry, Item},
};

/// A folder is written just before its entries are removed, and nothing else links the two.
const SAME_COMMAND: Duration = Duration::from_secs(60);

/// What it takes for a path to be a folder.
enum Way {
    Open,
    /// This entry must follow what is there.
    Make(Option<Box<Item>>, Entry),
    /// A file has been written there since, and stays.
    Blocked,
}

async fn way_into(catalogue: &CatalogueReader, path: &VaultPath) -> Result<Way> {
    let seen = catalogue.current(path).await?;
    if path.is_root() || seen.as_ref().is_some_and(|item| item.entry().is_folder()) {
        return Ok(Way::Open);
    }
    let (_, replaced) = catalogue.versions(path).await?;
    let mut earlier = replaced.into_iter().map(|version| version.entry);
    let folder = match &seen {
        // Only a mirror puts a file right over a folder, as part of removing the folder.
        Some(item) if !item.entry().is_deleted() => earlier.next().filter(Entry::is_folder),
        _ => Some((earlier.find(Entry::is_folder)).unwrap_or_else(new_folder)),
    };
    Ok(folder.map_or(Way::Blocked, |entry| Way::Make(seen.map(Box::new), entry)))
}

fn new_folder() -> Entry {
    Entry::Folder(Attributes::now(0o755))
}

/// The undoing of one removal at or below `top`.
struct Undo<'a> {
    catalogue: &'a CatalogueReader,
    top: &'a VaultPath,
    /// Whether each path that was looked at is a folder, or can be made one.
    folders: HashMap<VaultPath, bool>,
    restored: u64,
    /// When the first of them was removed.
    removed: Option<Timestamp>,
}

impl<'a> Undo<'a> {
    fn new(catalogue: &'a CatalogueReader, top: &'a VaultPath) -> Self {
        Self {
            catalogue,
            top,
            folders: HashMap::new(),
            restored: 0,
            removed: None,
        }
    }

    /// Whether the folders from the top down to `path` can be had. With `change`, it makes them.
    async fn reach(
        &mut self,
        path: &VaultPath,
        change: Option<&mut CatalogueWriter>,
    ) -> Result<bool> {
        let (mut folder, mut missing, mut is_open) = (path.parent(), Vec::new(), true);
        while is_open && !folder.is_root() && folder.within(self.top).is_some() {
            if let Some(known) = self.folders.get(&folder) {
                is_open = *known;
                break;
            }
            let way = way_into(self.catalogue, &folder).await?;
            is_open = !matches!(way, Way::Blocked);
            missing.push((folder.clone(), way));
            folder = folder.parent();
        }
        let mut change = change.filter(|_| is_open);
        for (folder, way) in missing.into_iter().rev() {
            self.folders.insert(folder.clone(), is_open);
            if let (Some(change), Way::Make(seen, entry)) = (&mut change, way) {
                change.set(folder, seen.as_deref(), entry);
                self.restored += 1;
            }
        }
        Ok(is_open)
    }

    /// The latest removal below the top of which something can come back.
    async fn latest(mut self) -> Result<Option<u64>> {
        let mut latest = None::<(Timestamp, u64)>;
        let mut below = self.catalogue.walk(self.top, true);
        while let Some(items) = below.next_raw().await? {
            for item in items {
                let found = (item.entry().removal()).map(|removal| (item.version.time, removal));
                let is_same = found.map(|(_, id)| id) == latest.map(|(_, id)| id);
                if found > latest
                    && (is_same
                        || self.catalogue.last_kept(&item.path).await?.is_some()
                            && self.reach(&item.path, None).await?)
                {
                    latest = found;
                }
            }
        }
        Ok(latest.map(|(_, removal)| removal))
    }

    /// Restores `item` if `removal` took it. What has been written there since stays.
    async fn restore(
        &mut self,
        item: Item,
        removal: u64,
        change: &mut CatalogueWriter,
        borrowed: &mut Borrowed,
    ) -> Result<()> {
        if item.entry().removal() == Some(removal)
            && let Some(kept) = self.catalogue.last_kept(&item.path).await?
            && self.reach(&item.path, Some(change)).await?
        {
            if kept.entry.is_folder() {
                self.folders.insert(item.path.clone(), true);
            }
            borrowed.add(&item.path, &kept.entry).await?;
            change.set(item.path.clone(), Some(&item), kept.entry);
            self.restored += 1;
            self.removed.get_or_insert(item.version.time);
        }
        Ok(())
    }

    /// A mirror of a bare mount point also gives the folder that point's mode. What was private
    /// must not come back into a folder that the same command opened to others.
    async fn restore_modes(&self, change: &mut CatalogueWriter) -> Result<()> {
        let Some(removed) = self.removed else {
            return Ok(());
        };
        for path in self.folders.keys() {
            let Some(item) = self.catalogue.current(path).await? else {
                continue;
            };
            let time = item.version.time;
            if let Entry::Folder(Attributes(mode, ..)) = item.entry()
                && time.since(removed).max(removed.since(time)) < SAME_COMMAND
                && let Some(before) = self.catalogue.versions(path).await?.1.into_iter().next()
                && matches!(before.entry, Entry::Folder(Attributes(was, ..)) if was != *mode && was & !mode == 0)
            {
                change.set(path.clone(), Some(&item), before.entry);
            }
        }
        Ok(())
    }
}

impl Transfers<'_> {
    /// Makes `version` of a file the current one, which also ends a conflict. It fails if that
    /// version cannot be read.
    pub(crate) fn restore_version<'a>(
        &'a self,
        path: &'a VaultPath,
        version: VersionId,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (catalogue, mut change) = self.vault.begin().await?;
            let entry = catalogue.entry(path, Some(version)).await?;
            let found = catalogue.find(path).await?;
            if found.is_some_and(|item| item.entry().is_folder()) {
                return Err(Error::invalid(format!(
                    "{path} is a folder now; move or remove it first"
                )));
            }
            let mut borrowed = Borrowed::new(catalogue.vault());
            borrowed.add(path, &entry).await?;
            borrowed.check("nothing was changed").await?;
            change.restore_parents(&catalogue, path).await?;
            change.set(path.clone(), catalogue.current(path).await?.as_ref(), entry);
            change.commit().await
        })
    }

    /// Undoes the last removal of a file, or the latest one at or below a folder, and returns the
    /// number of entries that came back. If one of them cannot be read, that is an error, after all
    /// have come back.
    pub(crate) fn undo_removal<'a>(&'a self, path: &'a VaultPath) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            let (catalogue, mut change) = self.vault.begin().await?;
            let seen = catalogue.current(path).await?;
            if seen.is_none() && !path.is_root() {
                return Err(Error::NotFound(path.clone()));
            }
            let own = catalogue.removed(path).await?.and(seen.as_ref());
            let removal = match own.and_then(|item| item.entry().removal()) {
                Some(removal) => Some(removal),
                None => Undo::new(&catalogue, path).latest().await?,
            };
            let Some(removal) = removal else {
                return Err(nothing_to_undo(path, seen.as_ref()));
            };
            let mut undo = Undo::new(&catalogue, path);
            let mut borrowed = Borrowed::new(catalogue.vault());
            change.restore_parents(&catalogue, path).await?;
            if let Some(top) = seen {
                (undo.restore(top, removal, &mut change, &mut borrowed)).await?;
            }
            let mut below = catalogue.walk(path, true);
            while let Some(items) = below.next_raw().await? {
                for item in items {
                    (undo.restore(item, removal, &mut change, &mut borrowed)).await?;
                }
                change.commit_if_large().await?;
            }
            undo.restore_modes(&mut change).await?;
            change.commit().await?;
            let outcome = "all that was removed is back, and `shardkeep get` names each such file";
            borrowed.check(outcome).await.map(|()| undo.restored)
        })
    }
}

fn nothing_to_undo(path: &VaultPath, seen: Option<&Item>) -> Error {
    Error::invalid(match seen.map(Item::entry) {
        Some(Entry::Deleted { .. }) => format!("{path}: its versions have been pruned"),
        Some(Entry::Folder(_)) | None => format!(
            "{path} has not been removed, and nothing that was removed from it can come back; `shardkeep ls -R --removed` lists what is kept"
        ),
        Some(_) => format!(
            "{path} has not been removed; to go back to an earlier version of a file, give --version"
        ),
    })
}
