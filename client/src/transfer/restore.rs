//! Bringing back an earlier version, or what a removal took. Both only add versions.

use std::collections::HashSet;

use shardkeep_protocol::id::VersionId;

use crate::{
    Error, Result, Vault,
    catalogue::{Catalogue, Entry, Item, Transaction, VaultPath},
};

impl Catalogue {
    /// What `path` last held before its current version.
    async fn last_entry(&self, path: &VaultPath) -> Result<Option<Entry>> {
        let (_, replaced) = self.versions(path).await?;
        let mut entries = replaced.into_iter().map(|version| version.entry);
        Ok(entries.find(|entry| !entry.is_deleted()))
    }
}

impl Transaction {
    /// Like `make_parents`, but a folder that was removed gets its own mode back.
    async fn restore_parents(&mut self, catalogue: &Catalogue, path: &VaultPath) -> Result<()> {
        let mut child = path.clone();
        while let Some(parent) = catalogue.current(&child.parent()).await?
            && parent.entry().is_deleted()
            && let Some(entry @ Entry::Folder(_)) = catalogue.last_entry(&parent.path).await?
        {
            child = parent.path.clone();
            self.set(child.clone(), Some(&parent), entry);
        }
        self.make_parents(catalogue, &child).await
    }

    /// Restores what `removal` took from below `top`. What has been written there since stays.
    async fn restore_below(
        &mut self,
        catalogue: &Catalogue,
        top: &VaultPath,
        removal: u64,
    ) -> Result<u64> {
        let (mut folders, mut restored) = (HashSet::from([top.clone()]), 0);
        let mut below = catalogue.walk(top, true);
        while let Some(items) = below.next_raw().await? {
            for item in items {
                if !folders.contains(&item.path.parent()) {
                    continue;
                }
                let entry = match item.entry().removal() == Some(removal) {
                    true => catalogue.last_entry(&item.path).await?,
                    false => None,
                };
                if entry.as_ref().unwrap_or(item.entry()).is_folder() {
                    folders.insert(item.path.clone());
                }
                if let Some(entry) = entry {
                    self.set(item.path.clone(), Some(&item), entry);
                    restored += 1;
                }
            }
            self.commit_if_large().await?;
        }
        Ok(restored)
    }
}

impl Vault {
    /// Makes `version` of a file the current one, which also ends a conflict.
    pub async fn restore_version(&self, path: &VaultPath, version: VersionId) -> Result<()> {
        let (catalogue, mut change) = self.begin().await?;
        let entry = catalogue.entry(path, Some(version)).await?;
        let found = catalogue.find(path).await?;
        if found.is_some_and(|item| item.entry().is_folder()) {
            return Err(Error::invalid(format!(
                "{path} is a folder now; move or remove it first"
            )));
        }
        change.restore_parents(&catalogue, path).await?;
        change.set(path.clone(), catalogue.current(path).await?.as_ref(), entry);
        change.commit().await
    }

    /// Undoes the last removal of a file, or of a folder and all that went with it. Returns the
    /// number of entries that came back.
    pub async fn undo_removal(&self, path: &VaultPath) -> Result<u64> {
        let (catalogue, mut change) = self.begin().await?;
        let (current, replaced) = catalogue.versions(path).await?;
        let seen = catalogue.current(path).await?;
        let mut restored = 0;
        let entry = match seen.as_ref().map(Item::entry) {
            Some(Entry::Deleted { .. }) => {
                let entry = catalogue.last_entry(path).await?.ok_or_else(|| {
                    Error::invalid(format!("{path}: its versions have been pruned"))
                })?;
                change.restore_parents(&catalogue, path).await?;
                change.set(path.clone(), seen.as_ref(), entry.clone());
                restored += 1;
                Some(entry)
            }
            None if !path.is_root() => return Err(Error::NotFound(path.clone())),
            // A folder may have been made again since, to hold something else.
            other => other.cloned(),
        };
        let removal = (current.iter().chain(&replaced)).find_map(|v| v.entry.removal());
        if let Some(removal) = removal.filter(|_| entry.is_some_and(|entry| entry.is_folder())) {
            restored += change.restore_below(&catalogue, path, removal).await?;
        }
        if restored == 0 {
            return Err(Error::invalid(format!(
                "{path} has not been removed; to go back to an earlier version of a file, give --version"
            )));
        }
        change.commit().await.map(|()| restored)
    }
}
