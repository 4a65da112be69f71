//! A write that raced a switch. Its stripes are in the old copy and its commit was refused there, so
//! the writer carries both over. Versions keep their ids, and are never written twice.

use super::{
    VaultCopy, copier::Copier, reader::CatalogueReader, version::Update, writer::CatalogueWriter,
};
use crate::Result;

impl VaultCopy {
    /// Commits `updates`, whose content is in this sealed copy, to the one that follows it.
    pub(super) async fn carry_over(&self, updates: Vec<Update>) -> Result<()> {
        let old = CatalogueReader::at(self, self.log.view()).await?;
        let (new, mut change) = self.begin().await?;
        let (mut copier, mut due) = (Copier::new(self.content.clone()), Vec::new());
        for update in updates {
            let (current, replaced) = new.versions(&update.path).await?;
            let copy_of = |id| current.iter().chain(&replaced).find(|v| v.id == id);
            // Some nodes may have taken the commit, and the owner copied it.
            if copy_of(update.version.id).is_some() {
                continue;
            }
            if let Some(seen) = old.current(&update.path).await?
                && let Some(original) = seen.entry().content()
                && let Some(copy) = copy_of(seen.version.id).and_then(|v| v.entry.content())
            {
                copier.pair(original, &new.vault().content, copy).await?;
            }
            due.push(update);
        }
        let contents = due.iter_mut().filter_map(|u| u.version.entry.content_mut());
        copier.copy(&mut change, contents.collect()).await?;
        change.commit_updates(due).await
    }
}

impl CatalogueWriter {
    async fn commit_updates(mut self, updates: Vec<Update>) -> Result<()> {
        self.updates = updates;
        self.commit().await
    }
}
