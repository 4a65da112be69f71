//! Removing and moving. Both only add versions, and neither touches file data.

use super::reuse::Borrowed;
use crate::{
    Error, Result, Vault,
    catalogue::{Catalogue, Item, Transaction, VaultPath},
};

impl Transaction {
    /// Deletes all that `folder` holds, and returns how many entries that was.
    async fn delete_below(&mut self, catalogue: &Catalogue, folder: &VaultPath) -> Result<u64> {
        let (mut below, mut deleted) = (catalogue.walk(folder, true), 0);
        while let Some(items) = below.next().await? {
            items.iter().for_each(|item| self.delete(item));
            deleted += items.len() as u64;
            self.commit_if_large().await?;
        }
        Ok(deleted)
    }

    /// The copy and the deletion always share a commit, so no entry is ever in neither place.
    async fn rename(&mut self, catalogue: &Catalogue, item: &Item, to: VaultPath) -> Result<()> {
        let seen = catalogue.current(&to).await?;
        self.set(to, seen.as_ref(), item.entry().clone());
        self.delete(item);
        Ok(())
    }
}

impl Vault {
    /// Deletes files and whole folders, and returns the number of entries. Their versions stay.
    pub async fn remove(&self, paths: &[VaultPath]) -> Result<u64> {
        let (catalogue, mut change) = self.begin().await?;
        let mut items = Vec::<Item>::new();
        for path in paths {
            if path.is_root() {
                return Err(Error::invalid(
                    "name a file or folder; the root of a vault cannot be removed",
                ));
            }
            let item = catalogue.require(path).await?;
            if !items.iter().any(|other| path.within(&other.path).is_some()) {
                items.retain(|other| other.path.within(path).is_none());
                items.push(item);
            }
        }
        let mut deleted = 0;
        for item in &items {
            deleted += 1 + change.delete_below(&catalogue, &item.path).await?;
            change.delete(item);
        }
        change.commit().await.map(|()| deleted)
    }

    /// Gives a file or folder the path `to`. A file that is there becomes an earlier version.
    /// Nothing is moved if one of the files cannot be read.
    pub async fn rename(&self, from: &VaultPath, to: &VaultPath) -> Result<()> {
        let (catalogue, mut change) = self.begin().await?;
        let item = catalogue.require(from).await?;
        if to.within(from).is_some() {
            return Err(Error::invalid(format!("cannot move {from} into itself")));
        }
        if let Some(taken) = catalogue
            .find(to)
            .await?
            .filter(|t| t.entry().is_folder() || item.entry().is_folder())
        {
            let advice = if taken.entry().is_folder() {
                "end the target with `/` to move inside it"
            } else {
                "remove it first"
            };
            return Err(Error::invalid(format!(
                "{to} is a {}; {advice}",
                taken.entry().kind()
            )));
        }
        change.make_parents(&catalogue, to).await?;
        let (mut borrowed, mut below) =
            (Borrowed::new(catalogue.vault()), catalogue.walk(from, true));
        borrowed.add(from, item.entry()).await?;
        while let Some(items) = below.next().await? {
            for item in items {
                borrowed.add(&item.path, item.entry()).await?;
            }
        }
        borrowed.check("nothing was moved").await?;
        change.rename(&catalogue, &item, to.clone()).await?;
        let mut below = catalogue.walk(from, true);
        while let Some(items) = below.next().await? {
            for item in items {
                let rest = item.path.within(from).unwrap_or_default();
                change
                    .rename(&catalogue, &item, to.join(rest.as_bytes())?)
                    .await?;
            }
            change.commit_if_large().await?;
        }
        change.commit().await
    }
}
