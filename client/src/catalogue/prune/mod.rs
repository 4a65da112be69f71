//! Giving space back: forgetting old versions, repacking sparse stripes and releasing the rest.
//!
//! A prune announces itself, writes a checkpoint that outranks every one that did not know of it,
//! and only then releases. It reads the log around each of the first two, and stops if another prune
//! has announced itself, so no checkpoint that can still win needs a released stripe. Whatever step
//! it dies at, nothing is lost and the next prune finishes the work.

mod retention;
mod survey;

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use shardkeep_protocol::{
    id::{RecordId, StripeId},
    limits::MAX_PARENTS,
    log::{Claims, generation_of, next_generation},
    stripe::{Code, Stripe, StripeRef},
    time::Timestamp,
};

pub use self::retention::Retention;
use self::survey::{Survey, extents, ledger_of};
use super::{
    Change, Entry, Transaction,
    commit::Draft,
    current_key, replaced_key,
    tree::{Page, Tree},
};
use crate::{
    Error, Result, Vault,
    vault::{Commits, View},
};

/// The claims or loans that one commit names. Each takes at most 70 bytes of a record.
const MAX_NAMED: usize = 8192;

/// What a prune did, or would do. Sizes are those on the nodes, parity included.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Pruned {
    /// The versions that were forgotten.
    pub versions: u64,
    /// The stripes that went to the trash, and those of them whose used parts were copied first.
    pub stripes: u64,
    pub repacked: u64,
    /// What was written: the copies, and the catalogue.
    pub written: u64,
    /// What went to the trash, less what was written.
    pub freed: u64,
}

fn stored_size(code: Code, len: u32) -> u64 {
    (code.shard_len(len) * code.width()) as u64
}

fn ids<'a>(stripes: impl IntoIterator<Item = &'a StripeRef>) -> BTreeSet<StripeId> {
    stripes.into_iter().map(|stripe| stripe.id).collect()
}

impl Pruned {
    /// Counts the stripes of which `releases` takes every one of `claims`.
    fn count<'a>(
        &mut self,
        code: Code,
        claims: impl Iterator<Item = (&'a Stripe, RecordId)>,
        releases: &BTreeMap<RecordId, Vec<StripeId>>,
    ) {
        let (mut released, mut kept) = (BTreeMap::new(), BTreeSet::new());
        for (stripe, claimant) in claims {
            let (id, listed) = (stripe.id(), releases.get(&claimant));
            match listed.is_some_and(|ids| ids.binary_search(&id).is_ok()) {
                true => drop(released.insert(id, stored_size(code, stripe.len))),
                false => drop(kept.insert(id)),
            }
        }
        released.retain(|id, _| !kept.contains(id));
        self.stripes = released.len() as u64;
        self.freed = released.values().sum::<u64>().saturating_sub(self.written);
    }
}

impl Vault {
    /// Applies `rule` and sends what no version needs to the nodes' trash. With `dry_run`, it only
    /// says what that would free.
    pub async fn prune(&self, rule: &Retention, dry_run: bool) -> Result<Pruned> {
        if !self.is_own() {
            return Err(Error::NoAccess("prune"));
        }
        self.unsealed().await?.prune_copy(rule, dry_run).await
    }

    async fn prune_copy(&self, rule: &Retention, dry_run: bool) -> Result<Pruned> {
        let began = Timestamp::now().as_millis();
        let survey = Survey::take(self, rule).await?;
        let (code, pinned) = (self.code(), pinned(&survey.view));
        let mut sparse = survey.usage.sparse();
        // Copies need room, and releases do not.
        let has_room = !sparse.is_empty() && self.can_store().await;
        sparse.retain(|stripe, _| has_room && !pinned.contains(&stripe.id));
        let mut needed = &ids(survey.usage.stripes().keys()) - &ids(sparse.keys());
        needed.extend(survey.bookkeeping.iter().chain(&pinned));
        let (releases, generation) = (survey.releases(&needed), survey.view.generation());
        let mut pruned = Pruned {
            versions: survey.forgotten,
            repacked: sparse.len() as u64,
            written: sparse
                .values()
                .map(|used| stored_size(code, *used as u32))
                .sum(),
            ..Pruned::default()
        };
        pruned.count(code, survey.ledger.claims(), &releases);
        if dry_run {
            return Ok(pruned);
        }
        self.rescue(&survey, &pinned).await?;
        let is_held_up = !old_loans(&survey.commits, generation).is_empty();
        if survey.forgotten > 0 || !releases.is_empty() || is_held_up {
            let prune = Prune {
                vault: self,
                own: BTreeSet::new(),
                survey,
            };
            prune
                .run(&sparse.into_keys().collect(), &mut pruned)
                .await?;
        }
        let age = rule.abandoned_after.unwrap_or_default().as_millis();
        let before = began.saturating_sub(age.try_into().unwrap_or(u64::MAX));
        let sweep = Claims {
            sweep: Some(Timestamp::from_millis(before)),
            ..Claims::default()
        };
        self.commit_claims(sweep).await.map(|()| pruned)
    }

    /// Brings back what a version or a file share needs and an earlier prune released: its writer
    /// raced that prune and died before it could claim it.
    async fn rescue(&self, survey: &Survey, pinned: &BTreeSet<StripeId>) -> Result<()> {
        let live = survey.ledger.live();
        let claim = async |stripes: &BTreeSet<StripeRef>| {
            let stripes = Vec::from_iter(stripes.iter().copied());
            self.claim(self.view(), &stripes, Change::default).await
        };
        let mut missing: BTreeSet<_> = survey.usage.stripes().into_keys().collect();
        missing.retain(|stripe| !live.contains_key(&stripe.id));
        match claim(&missing).await {
            Err(Error::Erased) => {
                return Err(Error::corrupt(format!(
                    "a version of {} whose data is erased; replace or remove it, then prune with --keep 1",
                    survey.user_of(&missing).cloned().unwrap_or_default()
                )));
            }
            outcome => drop(outcome?),
        }
        let commits = survey.commits.values().filter_map(|record| record.commit());
        let shared = (commits.flat_map(|commit| commit.claimed()))
            .filter(|stripe| pinned.contains(&stripe.id) && !live.contains_key(&stripe.id))
            .collect();
        match claim(&shared).await {
            Err(Error::Erased) => Err(Error::corrupt(
                "a file share whose data is erased; share the file again or revoke it, then prune",
            )),
            outcome => outcome.map(drop),
        }
    }
}

/// The stripes that must stay as they are, whatever the catalogue says.
fn pinned(view: &View) -> BTreeSet<StripeId> {
    view.access.shared_stripes().collect()
}

/// The open loans that keep nodes from erasing what `generation` releases.
fn old_loans(commits: &Commits, generation: u64) -> Vec<RecordId> {
    let is_old = |id: &RecordId| {
        let commit = commits.get(id).and_then(|record| record.commit());
        commit.is_some_and(|commit| commit.generation() < generation)
    };
    ledger_of(commits).loans().filter(is_old).collect()
}

struct Prune<'a> {
    vault: &'a Vault,
    survey: Survey,
    /// Its announcement and its checkpoint.
    own: BTreeSet<RecordId>,
}

impl Prune<'_> {
    async fn run(mut self, sparse: &BTreeSet<StripeRef>, pruned: &mut Pruned) -> Result<()> {
        let (vault, base) = (self.vault, self.survey.view.clone());
        if base.heads().len() > MAX_PARENTS {
            return Err(Error::invalid(
                "too many writes are racing; nothing was pruned, so try again",
            ));
        }
        // With its base in plain sight, a notice that another prune misses is at most one
        // generation above that prune's own.
        vault.confirm_log(&base).await?;
        self.catch_up().await?;
        let height = next_generation(base.height());
        let notice = (vault.commit_at(&base, base.heads(), height, Draft::default())).await?;
        self.own.insert(notice);
        self.catch_up().await?;

        let mut change = Transaction::new(vault, &base);
        let root = self.rewrite(sparse, &mut change).await?;
        let mut draft = change.conclude().await?;
        draft.change.root = Some(root);
        let sizes = change.packer.written().await.iter();
        pruned.written = sizes.map(|s| stored_size(vault.code(), s.len)).sum();
        self.catch_up().await?;
        // What was committed since the survey is not its ancestor, so readers lay that over it.
        // It skips the generation that such a notice opens.
        let height = next_generation(next_generation(height));
        let checkpoint = (vault.commit_at(&vault.view(), vec![notice], height, draft)).await?;
        self.own.insert(checkpoint);
        self.release(generation_of(height), pruned).await
    }

    /// All commits as of now. Fails if another prune or a rollback has begun since the survey.
    async fn catch_up(&self) -> Result<Commits> {
        let (view, known) = (self.vault.read_log().await?, &self.survey.commits);
        let commits = self.vault.history(&view, known).await?;
        let mut others = (commits.values())
            .filter(|record| !known.contains_key(&record.id) && !self.own.contains(&record.id));
        if others.any(|record| record.commit().is_some_and(|c| c.opens_generation())) {
            return Err(Error::invalid(
                "another prune or a rollback ran meanwhile; this one has released nothing",
            ));
        }
        Ok(commits)
    }

    /// Stores the versions that stay as a tree of new pages, with nothing left in `sparse`.
    async fn rewrite(
        &mut self,
        sparse: &BTreeSet<StripeRef>,
        change: &mut Transaction,
    ) -> Result<Page> {
        let (packer, survey) = (&mut change.packer, &mut self.survey);
        let moves = survey.usage.evacuate(self.vault, sparse, packer).await?;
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
                entries.insert(replaced_key(&history.path, version), vec![version.clone()]);
            }
        }
        if !sparse.is_empty() {
            survey.usage = self.vault.usage(extents(&survey.histories)).await?;
        }
        let empty = Tree::new(self.vault.clone(), Page::default());
        empty.rewrite(&Vec::from_iter(entries), packer).await
    }

    /// Releases what neither the new checkpoint nor a commit that raced it needs.
    async fn release(&self, generation: u64, pruned: &mut Pruned) -> Result<()> {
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
                updates.extend(vault.read_object::<Vec<_>>(&spilled).await?);
                borrowed.extend(spilled.0);
            }
            let contents = updates.iter().filter_map(|u| u.version.entry.content());
            borrowed.extend(contents.flat_map(|content| content.0.clone()));
        }
        let mut used = self.survey.usage.stripes();
        used.extend(vault.usage(&borrowed).await?.stripes());
        let releases = self
            .survey
            .releases(&(&ids(used.keys()) | &pinned(&vault.view())));
        let live = ledger.live();
        used.retain(|stripe, _| !live.contains_key(&stripe.id));
        let trashed = Vec::from_iter(used.into_keys());
        vault.claim(vault.view(), &trashed, Change::default).await?;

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
