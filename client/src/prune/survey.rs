//! The reading half of a prune: all of the log, all of the catalogue and every manifest page of the
//! versions that stay. If any of that cannot be read, it ends before anything is released.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use shardkeep_protocol::{
    id::{RecordId, StripeId},
    log::Ledger,
    stripe::StripeRef,
    time::Timestamp,
};

use super::{
    damage::{extents, find_damage},
    ends::Ends,
    retention::History,
};
use crate::{
    Error, Result, audit,
    base::VaultPath,
    catalogue::{CURRENT, CatalogueReader, VaultCopy, replaced_path},
    content::{Content, Usage},
    log::{Commits, View, ledger_of},
};

pub(super) struct Survey {
    pub view: Arc<View>,
    pub commits: Commits,
    pub ledger: Ledger,
    /// The versions that stay, and what they use.
    pub histories: Vec<History>,
    pub usage: Usage,
    pub ends: Ends,
    pub forgotten: u64,
    /// The stripes of the catalogue itself.
    pub bookkeeping: BTreeSet<StripeId>,
    /// The commits of uploads that may still be under way.
    unfinished: BTreeSet<RecordId>,
    /// The stripes that only uploads which never finished have claimed.
    pub abandoned: BTreeSet<StripeId>,
}

impl Survey {
    /// Reads the log and every version.
    pub(super) async fn read(catalogue: &CatalogueReader) -> Result<Self> {
        let (vault, view) = (catalogue.vault(), catalogue.view.clone());
        let commits = vault.log.history(&view, &Commits::new()).await?;
        let (histories, ends, mut stored) = all_histories(catalogue).await?;
        for record in view.frontier.tail.iter().chain(&view.frontier.checkpoint) {
            stored.extend(vault.change_of(record)?.spilled);
        }
        let stored = stored.iter().flat_map(|content| &content.0);
        Ok(Self {
            ledger: ledger_of(&commits),
            bookkeeping: stored.map(|extent| extent.piece.stripe.id).collect(),
            usage: Usage::default(),
            unfinished: BTreeSet::new(),
            abandoned: BTreeSet::new(),
            forgotten: 0,
            view,
            commits,
            histories,
            ends,
        })
    }

    /// Tells the uploads that may be under way from those that have been silent for `max_wait`.
    pub(super) fn sort_uploads(
        &mut self,
        vault: &VaultCopy,
        max_wait: Duration,
        now: Timestamp,
    ) -> Result<()> {
        let (mut parts, mut heard, mut finished) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
        for record in self.commits.values() {
            let Some(upload) = vault.change_of(record)?.upload else {
                continue;
            };
            match upload.unfinished {
                Some(at) => {
                    parts.push((record.id, upload.id));
                    heard.extend((now.since(at) < max_wait).then_some(upload.id));
                }
                None => drop(finished.insert(upload.id)),
            }
        }
        let mut dead = BTreeSet::new();
        for (commit, upload) in parts.into_iter().filter(|(_, id)| !finished.contains(id)) {
            match heard.contains(&upload) {
                true => self.unfinished.insert(commit),
                false => dead.insert(commit),
            };
        }
        let claimed = |by_dead: bool| {
            let records = self.commits.values();
            let records = records.filter(|record| dead.contains(&record.id) == by_dead);
            let commits = records.filter_map(|record| record.commit());
            let stripes = commits.flat_map(|commit| commit.claimed());
            stripes.map(|stripe| stripe.id).collect::<BTreeSet<_>>()
        };
        if !dead.is_empty() {
            self.abandoned = &claimed(true) - &claimed(false);
        }
        Ok(())
    }

    /// Forgets the replaced versions that have data in a lost stripe.
    pub(super) async fn forget_lost(&mut self, vault: &VaultCopy) -> Result<()> {
        let replaced = self.histories.iter().flat_map(|history| &history.replaced);
        let damage = find_damage(vault, extents(replaced)).await?;
        let mut copied = None;
        if let Some(standby) = vault.standby_copy()
            && audit::check_standby(&vault.log)
                .await
                .is_some_and(|check| check.is_readable())
        {
            copied = Some(CatalogueReader::at(&standby, standby.log.read_log().await?).await?);
        }
        for history in &mut self.histories {
            let lost = history.replaced.extract_if(.., |v| damage.affects(v));
            let lost = Vec::from_iter(lost.map(|version| version.id));
            self.forgotten += lost.len() as u64;
            if let Some(copied) = copied.as_ref().filter(|_| !lost.is_empty()) {
                let (current, replaced) = copied.versions(&history.path).await?;
                if current
                    .iter()
                    .chain(&replaced)
                    .any(|v| lost.contains(&v.id))
                {
                    return Err(Error::invalid(format!(
                        "the standby has the only good copy of a version of {}, so nothing was pruned; keep it with `shardkeep keeper --once` and then `shardkeep vault restore VAULT --from-standby`, or give it up with `shardkeep vault standby VAULT off`",
                        history.path
                    )));
                }
            }
        }
        Ok(())
    }

    /// Fails if pages of the catalogue were given up since the last prune. What they named looks
    /// like waste, and may be whole.
    pub(super) fn check_names(&self, vault: &VaultCopy) -> Result<()> {
        let checkpoints = self.commits.values();
        let mut checkpoints =
            Vec::from_iter(checkpoints.filter(|r| r.commit().is_some_and(|c| c.checkpoint)));
        checkpoints.sort_by_key(|record| record.order());
        for record in checkpoints.into_iter().rev() {
            let change = vault.change_of(record)?;
            if change.pruned.is_some_and(|note| note.undoes.is_none()) {
                break;
            } else if change.lost_pages {
                return Err(Error::invalid(
                    "part of the catalogue was lost since the last prune, and this one would erase the files that it named, so nothing was pruned; put the missing files again, then prune with --forget-lost",
                ));
            }
        }
        Ok(())
    }

    /// Finds out what the versions use.
    pub(super) async fn measure(&mut self, vault: &VaultCopy) -> Result<()> {
        let versions = self.histories.iter().flat_map(History::versions);
        let (usage, lost) = vault
            .content
            .usage_despite_losses(extents(versions))
            .await?;
        self.usage = usage;
        match lost.is_empty() {
            true => Ok(()),
            false => Err(self.stopped_by(&lost, "whose list of pieces is lost")),
        }
    }

    /// The error for a version that has data in `stripes`, and without which the prune could go on.
    pub(super) fn stopped_by(&self, stripes: &BTreeSet<StripeRef>, what: &str) -> Error {
        Error::corrupt(format!(
            "a version of {} {what}, so nothing was pruned; put the file again or remove it, then prune with --forget-lost",
            self.user_of(stripes).cloned().unwrap_or_default()
        ))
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
    fn user_of(&self, stripes: &BTreeSet<StripeRef>) -> Option<&VaultPath> {
        let uses = |history: &&History| {
            let mut contents = history.versions().filter_map(|v| v.entry.content());
            contents.any(|content| self.usage.touches(content, stripes))
        };
        self.histories.iter().find(uses).map(|found| &found.path)
    }
}

/// Every version of every path in the order of a walk, the ends that earlier prunes found, and
/// where the tree's pages are stored.
pub(super) async fn all_histories(
    catalogue: &CatalogueReader,
) -> Result<(Vec<History>, Ends, Vec<Content>)> {
    let (entries, pages) = catalogue.tree.everything().await?;
    let mut entries: BTreeMap<_, _> = entries.into_iter().collect();
    entries.extend(catalogue.edits().await?);
    let (mut histories, mut ends) = (BTreeMap::new(), Ends::default());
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
            false => {
                versions.iter().for_each(|v| ends.read_key(&key, v));
                history.replaced.extend(versions);
            }
        }
    }
    for History { replaced, .. } in histories.values_mut() {
        replaced.sort_by_key(|version| Reverse((version.time, version.id)));
        replaced.dedup_by_key(|version| version.id);
    }
    Ok((histories.into_values().collect(), ends, pages))
}
