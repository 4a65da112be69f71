//! The reading half of a prune: all of the log, all of the catalogue and every manifest page of the
//! versions that stay. Anything that cannot be read ends it, before anything is written.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use shardkeep_protocol::{
    id::{RecordId, StripeId},
    log::Ledger,
    stripe::StripeRef,
    time::Timestamp,
};

use super::retention::{History, Retention};
use crate::{
    Result, Vault,
    catalogue::{CURRENT, Catalogue, VaultPath, replaced_path},
    content::{Content, Extent, Usage},
    vault::{Commits, View},
};

pub(super) struct Survey {
    pub view: Arc<View>,
    pub commits: Commits,
    pub ledger: Ledger,
    /// The versions that stay, and what they use.
    pub histories: Vec<History>,
    pub usage: Usage,
    pub forgotten: u64,
    /// The stripes of the catalogue itself.
    pub bookkeeping: BTreeSet<StripeId>,
    /// The commits of uploads that may still be under way.
    pub unfinished: BTreeSet<RecordId>,
}

pub(super) fn ledger_of(commits: &Commits) -> Ledger {
    let mut ledger = Ledger::default();
    commits.values().for_each(|commit| ledger.add(commit));
    ledger
}

pub(super) fn extents(histories: &[History]) -> impl Iterator<Item = &Extent> {
    let versions = histories.iter().flat_map(History::versions);
    versions
        .filter_map(|version| version.entry.content())
        .flat_map(|content| &content.0)
}

impl Survey {
    pub(super) async fn take(vault: &Vault, rule: &Retention) -> Result<Self> {
        let (catalogue, now) = (vault.catalogue().await?, Timestamp::now());
        let (view, trash) = (catalogue.view.clone(), vault.session().timers().trash);
        let commits = vault.history(&view, &Commits::new()).await?;
        let (mut histories, mut stored) = catalogue.histories().await?;
        for record in view.frontier.tail.iter().chain(&view.frontier.checkpoint) {
            stored.extend(vault.change_of(record)?.spilled);
        }
        let forgotten = rule.apply(&mut histories, trash, now);
        let (mut parts, mut heard, mut finished) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        for record in commits.values() {
            let Some(upload) = vault.change_of(record)?.upload else {
                continue;
            };
            match upload.unfinished {
                Some(at) => {
                    parts.push((record.id, upload.id));
                    heard.extend((now.since(at) < rule.patience(trash)).then_some(upload.id));
                }
                None => drop(finished.insert(upload.id)),
            }
        }
        parts.retain(|(_, upload)| heard.contains(upload) && !finished.contains(upload));
        let stored = stored.iter().flat_map(|content| &content.0);
        Ok(Self {
            ledger: ledger_of(&commits),
            usage: vault.usage(extents(&histories)).await?,
            bookkeeping: stored.map(|extent| extent.piece.stripe.id).collect(),
            unfinished: parts.into_iter().map(|(commit, _)| commit).collect(),
            view,
            commits,
            histories,
            forgotten,
        })
    }

    /// The claims to release if only `needed` is to stay, by commit.
    pub(super) fn releases(
        &self,
        needed: &BTreeSet<StripeId>,
    ) -> BTreeMap<RecordId, Vec<StripeId>> {
        let mut releases = BTreeMap::<_, Vec<_>>::new();
        for (stripe, claimant) in self.ledger.claims() {
            let id = stripe.id();
            if !needed.contains(&id) && !self.unfinished.contains(&claimant) {
                releases.entry(claimant).or_default().push(id);
            }
        }
        releases
    }

    /// A file that has a version in one of `stripes`.
    pub(super) fn user_of(&self, stripes: &BTreeSet<StripeRef>) -> Option<&VaultPath> {
        let uses = |history: &&History| {
            let mut contents = history.versions().filter_map(|v| v.entry.content());
            contents.any(|content| self.usage.touches(content, stripes))
        };
        self.histories.iter().find(uses).map(|found| &found.path)
    }
}

impl Catalogue {
    /// Every version of every path in the order of a walk, and where the tree's pages are stored.
    async fn histories(&self) -> Result<(Vec<History>, Vec<Content>)> {
        let (entries, pages) = self.tree.everything().await?;
        let mut entries: BTreeMap<_, _> = entries.into_iter().collect();
        entries.extend(self.edits().await?);
        let mut histories = BTreeMap::new();
        for (key, versions) in entries {
            let (is_current, path) = match key.split_first() {
                Some((&CURRENT, rest)) => (true, VaultPath::from_key(rest)?),
                _ => (false, replaced_path(&key)?),
            };
            let history = histories.entry(path.key()).or_insert(History {
                path,
                current: Vec::new(),
                replaced: Vec::new(),
            });
            match is_current {
                true => history.current = versions,
                false => history.replaced.extend(versions),
            }
        }
        Ok((histories.into_values().collect(), pages))
    }
}
