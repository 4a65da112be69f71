//! The owner's way out when a writer has spoilt the catalogue: a list of who committed what, and a
//! checkpoint that repeats an earlier state. Neither needs the present state to be readable.

use std::sync::Arc;

use serde::Serialize;
use shardkeep_protocol::{
    id::{RecordId, UserId},
    log::{Checked, next_generation},
    time::Timestamp,
};

use super::{VaultCopy, reader::CatalogueReader, writer::CatalogueWriter};
use crate::{
    Error, Result,
    log::{View, opens_generation},
};

/// How far back a commit is looked for by the start of its id.
const MAX_SEARCH: usize = 100_000;

#[derive(Clone, Debug, Serialize)]
pub struct LogEntry {
    pub id: RecordId,
    pub author: UserId,
    /// By the author's clock, if the commit itself holds an update.
    pub time: Option<Timestamp>,
    /// The file data and catalogue pages that it added.
    pub bytes: u64,
    pub checkpoint: bool,
    pub readable: bool,
}

impl VaultCopy {
    /// The last `limit` commits, newest first.
    pub(crate) async fn commits(&self, limit: usize) -> Result<Vec<LogEntry>> {
        let vault = self.current().await?;
        let span = vault
            .log
            .commits_between(&[], &vault.log.view().heads(), limit)
            .await?;
        let entries = span.commits.iter().filter_map(|record| {
            let (commit, change) = (record.commit()?, vault.open_change(record).ok());
            let updates = change.iter().flat_map(|change| &change.updates);
            Some(LogEntry {
                id: record.id,
                author: record.author(),
                time: updates.map(|update| update.version.time).max(),
                bytes: commit.stripes.iter().map(|s| u64::from(s.len)).sum(),
                checkpoint: commit.checkpoint,
                readable: change.is_some(),
            })
        });
        Ok(entries.collect())
    }

    /// The catalogue after the commit under `view` whose id starts with `commit`, unless a prune has
    /// come between.
    pub(crate) async fn catalogue_after(
        &self,
        view: &View,
        commit: &str,
    ) -> Result<CatalogueReader> {
        let mut limit = 16;
        let (target, since) = loop {
            let span = self.log.commits_between(&[], &view.heads(), limit).await?;
            let is_meant = |id: RecordId| commit.len() >= 8 && id.to_string().starts_with(commit);
            match span.commits.iter().position(|record| is_meant(record.id)) {
                Some(at) => break (span.commits[at].clone(), span.commits[..at].to_vec()),
                None if span.is_whole || limit > MAX_SEARCH => {
                    return Err(Error::invalid(
                        "there is no such commit; `shardkeep vault log` lists them",
                    ));
                }
                None => limit *= 4,
            }
        };
        let is_rollback = |record: &Checked| self.open_change(record).is_ok_and(|c| c.rolls_back);
        if (since.iter()).any(|record| opens_generation(record) && !is_rollback(record)) {
            return Err(Error::invalid(
                "the vault has been pruned since that commit, so its data may be gone",
            ));
        }
        CatalogueReader::at(self, Arc::new(self.log.view_at(target.id).await?)).await
    }

    /// Commits a checkpoint on top of `view` that repeats the earlier state `then`.
    pub(crate) async fn commit_rollback(&self, view: &View, then: &CatalogueReader) -> Result<()> {
        let mut transaction = CatalogueWriter::new(self, view);
        let edits = then.edits().await?;
        let root = then.tree.rewrite(&edits, &mut transaction.packer).await?;
        let mut draft = transaction.conclude().await?;
        (draft.change.root, draft.change.rolls_back) = (Some(root), true);
        // Like a prune, it opens a generation: that outranks the checkpoints of racing writers, and
        // stops a prune that sees it.
        self.log.confirm_log(view).await?;
        self.check_unrivalled(view, None).await?;
        let parents = view.parents();
        let height = next_generation(view.height());
        let id = self.commit_at(view, parents, height, draft).await?;
        self.check_unrivalled(view, Some(id)).await
    }

    /// Fails if a commit other than `own` has opened a generation since `base`.
    async fn check_unrivalled(&self, base: &View, own: Option<RecordId>) -> Result<()> {
        let heads = self.log.read_log().await?.heads();
        let span = (self.log.commits_between(&base.heads(), &heads, MAX_SEARCH)).await?;
        match (span.commits.iter()).any(|r| Some(r.id) != own && opens_generation(r)) {
            true => Err(Error::invalid(
                "a prune or another rollback ran meanwhile, so this one may have had no effect; see `shardkeep vault log`",
            )),
            false => Ok(()),
        }
    }
}
