//! The writing half of a prune: the notice, the checkpoint and the releases, in that order.
//!
//! It reads the log around each of the first two, and stops if another prune has announced itself,
//! so no checkpoint that can still win needs a released stripe. Whatever step it dies at, nothing is
//! lost and the next prune finishes the work.

use std::collections::{BTreeMap, BTreeSet};

use shardkeep_protocol::{
    id::{RecordId, StripeId},
    limits::MAX_PARENTS,
    log::{Claims, generation_of, next_generation},
    stripe::StripeRef,
};

use super::{Pruned, ids, stored_size, survey::Survey};
use crate::{
    Error, Result,
    catalogue::{
        CatalogueWriter, Change, CommitDraft, Entry, Page, PruneNote, Tree, VaultCopy, current_key,
    },
    log::{Commits, View, ledger_of, opens_generation},
};

/// The claims or loans that one commit names. Each takes at most 70 bytes of a record.
const MAX_NAMED: usize = 8192;

/// The stripes that must stay as they are, whatever the catalogue says.
pub(super) fn pinned(view: &View) -> BTreeSet<StripeId> {
    view.access.shared_stripes().collect()
}

/// The open loans that keep nodes from erasing what `generation` releases.
pub(super) fn old_loans(commits: &Commits, generation: u64) -> Vec<RecordId> {
    let is_old = |id: &RecordId| {
        let commit = commits.get(id).and_then(|record| record.commit());
        commit.is_some_and(|commit| commit.generation() < generation)
    };
    ledger_of(commits).loans().filter(is_old).collect()
}

pub(super) struct Rewrite<'a> {
    vault: &'a VaultCopy,
    survey: Survey,
    /// Its announcement and its checkpoint.
    own: BTreeSet<RecordId>,
}

impl<'a> Rewrite<'a> {
    pub(super) fn new(vault: &'a VaultCopy, survey: Survey) -> Self {
        let own = BTreeSet::new();
        Self { vault, survey, own }
    }

    /// Makes the survey's versions the catalogue, and returns the generation that this opens.
    pub(super) async fn checkpoint(
        &mut self,
        sparse: &BTreeSet<StripeRef>,
        note: PruneNote,
        pruned: &mut Pruned,
    ) -> Result<u64> {
        let (vault, base) = (self.vault, self.survey.view.clone());
        if base.heads().len() > MAX_PARENTS {
            return Err(Error::invalid(
                "too many writes are racing; nothing was pruned, so try again",
            ));
        }
        // With its base in plain sight, a notice that another prune misses is at most one
        // generation above that prune's own.
        vault.log.confirm_log(&base).await?;
        self.catch_up().await?;
        let height = next_generation(base.height());
        let notice = (vault.commit_at(&base, base.heads(), height, CommitDraft::default())).await?;
        self.own.insert(notice);
        self.catch_up().await?;

        let mut change = CatalogueWriter::new(vault, &base);
        let root = self.store_tree(sparse, &mut change, pruned).await?;
        let mut draft = change.conclude().await?;
        (draft.change.root, draft.change.pruned) = (Some(root), Some(note));
        if vault.descriptor().twin_of.is_some() && !base.access.is_open() {
            draft.change.copied = vault.sync_mark(&base)?;
        }
        let sizes = change.packer.written().await.iter();
        pruned.written = sizes.map(|s| stored_size(vault.code(), s.len)).sum();
        self.catch_up().await?;
        // What was committed since the survey is not its ancestor, so readers lay that over it.
        // It skips the generation that such a notice opens.
        let height = next_generation(next_generation(height));
        let view = vault.log.view();
        if view.access.is_open() != base.access.is_open() {
            return Err(Error::Sealed);
        }
        let checkpoint = (vault.commit_at(&view, vec![notice], height, draft)).await?;
        self.own.insert(checkpoint);
        Ok(generation_of(height))
    }

    /// All commits as of now. Fails if another prune or a rollback has begun since the survey.
    pub(super) async fn catch_up(&self) -> Result<Commits> {
        let (view, known) = (self.vault.log.read_log().await?, &self.survey.commits);
        let commits = self.vault.log.history(&view, known).await?;
        let mut others = (commits.values())
            .filter(|record| !known.contains_key(&record.id) && !self.own.contains(&record.id));
        if others.any(|record| opens_generation(record)) {
            return Err(Error::invalid(
                "another prune or a rollback ran meanwhile; this one has released nothing, and can be run again",
            ));
        }
        Ok(commits)
    }

    /// Stores the versions that stay as a tree of new pages, with nothing left in those of `sparse`
    /// that can be read.
    async fn store_tree(
        &mut self,
        sparse: &BTreeSet<StripeRef>,
        change: &mut CatalogueWriter,
        pruned: &mut Pruned,
    ) -> Result<Page> {
        let (packer, survey) = (&mut change.packer, &mut self.survey);
        let moves = survey
            .usage
            .evacuate(&self.vault.content, sparse, packer)
            .await?;
        pruned.repacked = sparse.difference(&moves.unread).count() as u64;
        // The pages die sooner than the data, so they get stripes of their own.
        packer.finish().await?;
        let mut entries = BTreeMap::new();
        for history in &mut survey.histories {
            for version in history.current.iter_mut().chain(&mut history.replaced) {
                if let Entry::File { content, .. } = &mut version.entry {
                    moves.apply(content);
                }
            }
            entries.insert(current_key(&history.path), history.current.clone());
            for version in &history.replaced {
                entries.insert(
                    survey.ends.key(&history.path, version),
                    vec![version.clone()],
                );
            }
        }
        if !sparse.is_empty() {
            survey.measure(self.vault).await?;
        }
        let empty = Tree::new(self.vault.content.clone(), Page::default());
        empty.rewrite(&Vec::from_iter(entries), packer).await
    }

    /// Releases what neither the new checkpoint nor a commit that raced it needs.
    pub(super) async fn release(&self, generation: u64, pruned: &mut Pruned) -> Result<()> {
        let (vault, commits) = (self.vault, self.catch_up().await?);
        let (ledger, loans) = (ledger_of(&commits), old_loans(&commits, generation));
        let mut borrowed = Vec::new();
        for id in loans
            .iter()
            .filter(|id| !self.survey.commits.contains_key(id))
        {
            let Change {
                mut updates,
                spilled,
                ..
            } = vault.change_of(&commits[id])?;
            if let Some(spilled) = spilled {
                updates.extend(vault.content.read_object::<Vec<_>>(&spilled).await?);
                borrowed.extend(spilled.0);
            }
            let contents = updates.iter().filter_map(|u| u.version.entry.content());
            borrowed.extend(contents.flat_map(|content| content.0.clone()));
        }
        let mut used = self.survey.usage.stripes();
        used.extend(vault.content.usage(&borrowed).await?.stripes());
        let releases = self
            .survey
            .releases(&(&ids(used.keys()) | &pinned(&vault.log.view())));
        let live = ledger.live();
        used.retain(|stripe, _| !live.contains_key(&stripe.id));
        let trashed = Vec::from_iter(used.into_keys());
        vault
            .claim(vault.log.view(), &trashed, Change::default)
            .await?;

        pruned.count(vault.code(), ledger.claims(), &releases);
        for settles in loans.chunks(MAX_NAMED) {
            let claims = Claims {
                settles: settles.to_vec(),
                ..Claims::default()
            };
            vault.commit_claims(claims).await?;
        }
        let each =
            |(claimant, ids): (RecordId, Vec<_>)| ids.into_iter().map(move |id| (claimant, id));
        for page in Vec::from_iter(releases.into_iter().flat_map(each)).chunks(MAX_NAMED) {
            let group =
                |run: &[(RecordId, StripeId)]| (run[0].0, run.iter().map(|c| c.1).collect());
            let claims = Claims {
                releases: page.chunk_by(|a, b| a.0 == b.0).map(group).collect(),
                ..Claims::default()
            };
            vault.commit_claims(claims).await?;
        }
        Ok(())
    }
}
