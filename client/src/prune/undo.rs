//! Bringing back what a prune forgot.
//!
//! A prune's notice has the state that it surveyed for its parents, and the pages and data of that
//! state wait in the trash. An undo claims the data again, and adds the versions to the catalogue as
//! it is now, by the same steps as a prune. It releases nothing.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use futures::future::BoxFuture;
use serde::Serialize;
use shardkeep_protocol::{id::RecordId, time::Timestamp};

use super::{
    Pruned,
    clock::check_clock,
    damage::{extents, find_damage},
    ends::{Ends, times_received},
    retention::History,
    rewrite::Rewrite,
    survey::{Survey, all_histories},
};
use crate::{
    Error, Result,
    catalogue::{CatalogueReader, Change, PruneNote, VaultCopy},
};

/// What an undo did, or would do.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Undone {
    /// The versions that came back.
    pub versions: u64,
    /// Those that did not, because their data is lost.
    pub lost: u64,
    /// When the prune ran, if that is known.
    pub pruned_at: Option<Timestamp>,
}

/// A prune that may have forgotten something.
struct Candidate {
    checkpoint: RecordId,
    notice: RecordId,
    time: Option<Timestamp>,
    is_undone: bool,
}

fn nothing_to_undo() -> Error {
    Error::invalid(
        "there is nothing to undo: no prune of the trash period has forgotten a version that is still missing. A prune from before a revoke or replan cannot be undone",
    )
}

fn data_is_gone() -> Error {
    Error::invalid(
        "it is too late to undo the last prune: the nodes no longer have the data that it released; nothing was changed",
    )
}

fn count(histories: &[History]) -> u64 {
    histories.iter().flat_map(History::versions).count() as u64
}

/// Brings back the versions that the last prune forgot, and keeps all that was written since.
/// Called again, it undoes the prune before that.
pub(crate) fn undo_prune(vault: &VaultCopy, dry_run: bool) -> BoxFuture<'_, Result<Undone>> {
    Box::pin(async move {
        vault.log.require_own("prune")?;
        let vault = vault.unsealed().await?;
        let clock = check_clock(&vault.holders).await?.unwrap_or_default();
        let survey = Survey::read(&CatalogueReader::at(&vault, vault.log.view()).await?).await?;
        let (trash, mut is_last) = (vault.holders.session().timers().trash, true);
        for prune in past_prunes(&vault, &survey)? {
            let time = match prune.time {
                None => (times_received(&vault.holders, &[prune.checkpoint].into())
                    .await
                    .into_values())
                .next(),
                known => known,
            };
            // After that, a claim would race the nodes' erasing.
            match time.filter(|time| clock.now().since(*time) >= trash) {
                Some(time) if is_last && !prune.is_undone => {
                    return Err(Error::invalid(format!(
                        "it is too late to undo the last prune: it ran at {time}, and the trash period ended at {}",
                        time.plus(trash)
                    )));
                }
                Some(_) => break,
                None => is_last = false,
            }
            if prune.is_undone {
                continue;
            }
            let (mut forgotten, ends) = forgotten_since(&vault, prune.notice, &survey).await?;
            let all = count(&forgotten);
            if all == 0 {
                continue;
            }
            let versions = forgotten.iter().flat_map(History::versions);
            let damage = find_damage(&vault, extents(versions)).await?;
            for history in &mut forgotten {
                history.replaced.retain(|version| !damage.affects(version));
            }
            let versions = count(&forgotten);
            if versions == 0 {
                return Err(data_is_gone());
            }
            if !dry_run {
                let note = PruneNote {
                    time: clock.now(),
                    forgot: 0,
                    undoes: Some(prune.checkpoint),
                };
                bring_back(&vault, survey, forgotten, &ends, note).await?;
            }
            return Ok(Undone {
                versions,
                lost: all - versions,
                pruned_at: time,
            });
        }
        Err(nothing_to_undo())
    })
}

/// Newest first.
fn past_prunes(vault: &VaultCopy, survey: &Survey) -> Result<Vec<Candidate>> {
    let mut records = Vec::from_iter(survey.commits.values());
    records.sort_by_key(|record| Reverse(record.order()));
    let (mut prunes, mut undone) = (Vec::new(), BTreeSet::new());
    for record in records {
        let commit = record.commit();
        let commit = commit.filter(|commit| commit.checkpoint && commit.opens_generation());
        let Some(&[notice]) = commit.map(|commit| &commit.parents[..]) else {
            continue;
        };
        let change = vault.change_of(record)?;
        // The first release left no note.
        let note = change.pruned;
        undone.extend(note.and_then(|note| note.undoes));
        let is_prune = !change.rolls_back && change.copied.is_none();
        if is_prune && note.is_none_or(|note| note.forgot > 0) {
            prunes.push(Candidate {
                checkpoint: record.id,
                notice,
                time: note.map(|note| note.time),
                is_undone: undone.contains(&record.id),
            });
        }
    }
    Ok(prunes)
}

/// The versions that the vault had at `notice`, and that `survey` does not have.
async fn forgotten_since(
    vault: &VaultCopy,
    notice: RecordId,
    survey: &Survey,
) -> Result<(Vec<History>, Ends)> {
    let read = async {
        let view = Arc::new(vault.log.view_at(notice).await?);
        all_histories(&CatalogueReader::at(vault, view).await?).await
    };
    let (mut histories, ends, _) = read.await.map_err(|error| match error {
        Error::Shortfall(why) => Error::invalid(format!(
            "the catalogue from before the last prune cannot be read, and if no node is down, it is too late to undo it: {why}"
        )),
        other => other,
    })?;
    let present = survey.histories.iter().flat_map(History::versions);
    let present: HashSet<_> = present.map(|version| version.id).collect();
    for history in &mut histories {
        history.current.retain(|v| !present.contains(&v.id));
        history.replaced.retain(|v| !present.contains(&v.id));
    }
    histories.retain(|history| history.versions().next().is_some());
    Ok((histories, ends))
}

async fn bring_back(
    vault: &VaultCopy,
    mut survey: Survey,
    forgotten: Vec<History>,
    ends: &Ends,
    note: PruneNote,
) -> Result<()> {
    let versions = forgotten.iter().flat_map(History::versions);
    let (usage, live) = (
        vault.content.usage(extents(versions)).await?,
        survey.ledger.live(),
    );
    let mut trashed = Vec::from_iter(usage.stripes().into_keys());
    trashed.retain(|stripe| !live.contains_key(&stripe.id));
    // A holder that is new since the prune has none of the trash, and a claim needs a quorum.
    let short = trashed
        .iter()
        .zip(vault.holders.are_written(&trashed).await);
    let mut short: HashSet<_> = short.filter(|(_, is)| !is).map(|(s, _)| s.id).collect();
    let commits = survey.commits.values().filter_map(|record| record.commit());
    for stripe in commits.flat_map(|commit| &commit.stripes) {
        if !short.is_empty() && short.remove(&stripe.id()) {
            vault.content.store_again(stripe).await?;
        }
    }
    match vault
        .claim(vault.log.view(), &trashed, Change::default)
        .await
    {
        Err(Error::Erased) => return Err(data_is_gone()),
        outcome => drop(outcome?),
    }
    let histories = std::mem::take(&mut survey.histories).into_iter();
    let mut merged: BTreeMap<_, _> = histories.map(|h| (h.path.key(), h)).collect();
    for old in forgotten {
        for version in &old.replaced {
            if let Some(end) = ends.get(version) {
                survey.ends.set(version, end);
            }
        }
        // A removal was forgotten with its whole path, which may have been written again since.
        match merged.get_mut(&old.path.key()) {
            Some(history) => (history.replaced).extend([old.current, old.replaced].concat()),
            None => drop(merged.insert(old.path.key(), old)),
        }
    }
    survey.histories = merged.into_values().collect();
    let mut rewrite = Rewrite::new(vault, survey);
    (rewrite.checkpoint(&BTreeSet::new(), note, &mut Pruned::default())).await?;
    rewrite.catch_up().await.map(drop)
}
