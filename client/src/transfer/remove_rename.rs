//! Removing and moving. Both only add versions, and neither touches file data.

use futures::future::BoxFuture;

use super::{Transfers, reuse::Borrowed};
use crate::{Error, Result, base::VaultPath, catalogue::Item};

impl Transfers<'_> {
    /// Deletes files and whole folders, and returns the number of entries. Their versions stay.
    pub(crate) fn remove<'a>(&'a self, paths: &'a [VaultPath]) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            let (catalogue, mut change) = self.vault.begin().await?;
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
        })
    }

    /// Gives a file or folder the path `to`. A file that is there becomes an earlier version.
    /// Nothing is moved if one of the files cannot be read.
    pub(crate) fn rename<'a>(
        &'a self,
        from: &'a VaultPath,
        to: &'a VaultPath,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (catalogue, mut change) = self.vault.begin().await?;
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
        })
    }
}
