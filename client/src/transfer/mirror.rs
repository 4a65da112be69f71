//! The removals of `put --delete`. An entry goes only when the local folder plainly lacks it: one
//! that cannot be looked at stays, and so does one that is excluded.

use std::{collections::HashSet, ffi::OsStr, fs, io, os::unix::ffi::OsStrExt, path::Path};

use super::{Step, count, put::Put};
use crate::{Result, base::VaultPath, catalogue::Item};

impl Put<'_> {
    fn is_excluded(&self, item: &Item) -> bool {
        let relative = item.path.within(self.target).unwrap_or_default();
        (self.options.excludes).matches(relative.as_bytes(), item.entry().is_folder())
    }

    /// Removes the entries of `folder` that the folder `local` does not have.
    pub(super) async fn remove_extras(&mut self, folder: &VaultPath, local: &Path) -> Result<()> {
        let mut listing = self.catalogue.walk(folder, false);
        while let Some(items) = listing.next().await? {
            for item in items {
                let there = fs::symlink_metadata(local.join(OsStr::from_bytes(item.path.name())));
                let is_gone = there.is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
                if is_gone && !self.is_excluded(&item) && self.empty(&item).await? {
                    self.remove(&item).await?;
                }
            }
        }
        Ok(())
    }

    /// Removes all below `top` that is not excluded, and returns whether that was everything.
    pub(super) async fn empty(&mut self, top: &Item) -> Result<bool> {
        // The excluded folders and those below them, and the folders that lead to anything excluded.
        let (mut shielded, mut needed) = (HashSet::new(), HashSet::new());
        let (mut below, mut folders) = (self.catalogue.walk(&top.path, true), Vec::new());
        while top.entry().is_folder()
            && let Some(items) = below.next().await?
        {
            for item in items {
                let mut parent = item.path.parent();
                if shielded.contains(&parent) || self.is_excluded(&item) {
                    while !parent.is_root() && needed.insert(parent.clone()) {
                        parent = parent.parent();
                    }
                    shielded.extend(item.entry().is_folder().then(|| item.path.clone()));
                } else if item.entry().is_folder() {
                    folders.push(item);
                } else {
                    self.remove(&item).await?;
                }
            }
        }
        for folder in folders.iter().rev() {
            if !needed.contains(&folder.path) {
                self.remove(folder).await?;
            }
        }
        Ok(needed.is_empty())
    }

    async fn remove(&mut self, item: &Item) -> Result<()> {
        count(&self.progress.deleted, 1);
        if self.options.dry_run {
            self.plan.push(Step::new(true, &item.path, item.entry()));
            return Ok(());
        }
        self.change.delete(item);
        self.change.commit_if_large().await
    }
}
