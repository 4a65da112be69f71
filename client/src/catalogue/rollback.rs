//! The owner's way out when a writer has spoilt the catalogue: a list of who committed what, and a
//! checkpoint that repeats an earlier state. Neither needs the present state to be readable.

use std::sync::Arc;

use serde::Serialize;
use shardkeep_protocol::{
    id::{RecordId, UserId},
    log::generation_of,
    time::Timestamp,
};

use super::{Catalogue, Transaction};
use crate::{Error, Result, Vault};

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

impl Vault {
    /// The last `limit` commits, newest first.
    pub async fn commits(&self, limit: usize) -> Result<Vec<LogEntry>> {
        let vault = self.current().await?;
        let span = vault
            .commits_between(&[], &vault.view().heads(), limit)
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

    /// Makes the vault what it was after the commit whose id starts with `commit`. The commits since
    /// stay in the log, so this can itself be rolled back, unless it had to finish a switch.
    pub async fn roll_back(&self, commit: &str) -> Result<()> {
        self.require_own("roll back")?;
        let vault = self.current().await?;
        let (view, mut limit) = (vault.view(), 16);
        let target = loop {
            let span = vault.commits_between(&[], &view.heads(), limit).await?;
            let is_meant = |id: RecordId| commit.len() >= 8 && id.to_string().starts_with(commit);
            match span.commits.into_iter().find(|record| is_meant(record.id)) {
                Some(record) => break record,
                None if span.is_whole || limit > MAX_SEARCH => {
                    return Err(Error::invalid(
                        "there is no such commit; `shardkeep vault log` lists them",
                    ));
                }
                None => limit *= 4,
            }
        };
        if generation_of(target.order().0) < view.generation() {
            return Err(Error::invalid(
                "the vault has been pruned since that commit, so its data may be gone",
            ));
        }
        let then = Catalogue::at(&vault, Arc::new(vault.view_at(target.id).await?)).await?;
        if view.access.seal().is_some() {
            return vault.switch_as_of(then.view.clone()).await;
        }
        let mut transaction = Transaction::new(&vault, &view);
        let edits = then.edits().await?;
        let root = then.tree.rewrite(&edits, &mut transaction.packer).await?;
        let mut draft = transaction.conclude().await?;
        (draft.change.root, draft.change.rolls_back) = (Some(root), true);
        vault.commit_on(&view, draft).await.map(drop)
    }
}
