//! Giving space back: forgetting old versions, repacking sparse stripes and releasing the rest.
//!
//! A prune announces itself, writes a checkpoint that outranks every one that did not know of it,
//! and only then releases.

mod abandon;
mod clock;
mod damage;
mod ends;
mod retention;
mod rewrite;
mod survey;
mod undo;

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::BoxFuture;
use serde::Serialize;
use shardkeep_protocol::{
    id::{RecordId, StripeId},
    log::Claims,
    stripe::{Code, Stripe, StripeRef},
    time::Timestamp,
};

pub(crate) use self::{abandon::erase_strays, damage::broken_by_late_writes, undo::undo_prune};
use self::{
    abandon::{abandon, still_held},
    clock::check_clock,
    damage::find_unreadable_stripes,
    rewrite::{Rewrite, old_loans, pinned},
    survey::Survey,
};
pub use self::{retention::Retention, undo::Undone};
use crate::{
    Error, Result,
    catalogue::{CatalogueReader, Change, PruneNote, VaultCopy},
};

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PruneOptions {
    /// Only say what would be freed.
    pub dry_run: bool,
    /// Also forget the replaced versions that have data in a lost stripe, whatever the rule says.
    pub forget_lost: bool,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PruneReport {
    pub pruned: Pruned,
    /// The moment from which spans were counted back.
    pub now: Timestamp,
    /// The stripes of abandoned uploads that were erased at once.
    pub abandoned: u64,
    /// What it had to leave undone.
    pub warnings: BTreeSet<String>,
}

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
    pub(crate) fn count<'a>(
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

impl PruneReport {
    /// The sweep clears what could not be erased at once, so that is no reason to fail.
    fn add_abandoned(&mut self, outcome: Result<u64>) {
        match outcome {
            Ok(stripes) => self.abandoned += stripes,
            Err(why) => drop(self.warnings.insert(why.to_string())),
        }
    }
}

/// Applies `rule`, and sends what no version needs to the nodes' trash.
pub(crate) fn prune<'a>(
    vault: &'a VaultCopy,
    rule: &'a Retention,
    options: PruneOptions,
) -> BoxFuture<'a, Result<PruneReport>> {
    Box::pin(async move {
        vault.log.require_own("prune")?;
        let vault = vault.unsealed().await?;
        prune_copy(&vault, rule, options).await
    })
}

async fn prune_copy(
    vault: &VaultCopy,
    rule: &Retention,
    options: PruneOptions,
) -> Result<PruneReport> {
    let (trash, dry_run) = (vault.holders.session().timers().trash, options.dry_run);
    let clock = match check_clock(&vault.holders).await? {
        None if rule.span(trash).is_some() => {
            return Err(Error::invalid(
                "no TTP or node tells the time, so this machine's clock cannot be checked; try again when a TTP is up, or prune with --keep alone",
            ));
        }
        clock => clock.unwrap_or_default(),
    };
    let now = clock.earlier_now();
    let mut report = PruneReport {
        now,
        ..PruneReport::default()
    };
    // First, since it needs no catalogue and makes room for one.
    if let Some(age) = rule.abandoned_after {
        report.add_abandoned(erase_strays(&vault.holders, age, dry_run).await);
        if let Some(standby) = vault.standby_copy() {
            report.add_abandoned(erase_strays(&standby.holders, age, dry_run).await);
        }
    }
    let mut survey = Survey::read(&vault.catalogue().await?).await?;
    survey.find_ends(vault, now).await?;
    survey.forgotten = rule.apply(&mut survey.histories, &survey.ends, trash, now);
    if options.forget_lost {
        survey.forget_lost(vault).await?;
    } else {
        survey.check_names(vault)?;
    }
    survey.sort_uploads(vault, rule.upload_timeout(trash), clock.earlier_now())?;
    survey.measure(vault).await?;
    let used = &ids(survey.usage.stripes().keys()) | &pinned(&survey.view);
    let abandoned = Vec::from_iter(&survey.abandoned - &used);
    let claims = survey.ledger.claims().map(|(stripe, _)| stripe.id());
    let released: BTreeSet<_> = claims
        .filter(|id| abandoned.binary_search(id).is_ok())
        .collect();
    compact(vault, survey, clock.now(), dry_run, &mut report).await?;
    if rule.abandoned_after.is_some() {
        let held = still_held(&vault.holders, &abandoned).await;
        let erased = match dry_run {
            true => Ok(held.len() as u64),
            false => abandon(&vault.holders, &held, true).await,
        };
        // They do not wait in the trash.
        if erased.is_ok() {
            let stripes = &mut report.pruned.stripes;
            *stripes = stripes.saturating_sub(released.len() as u64);
        }
        report.add_abandoned(erased);
    }
    if !dry_run {
        order_sweep(vault, now, rule.abandoned_after.unwrap_or_default()).await?;
    }
    Ok(report)
}

/// Gives back the room that a standby takes beyond its versions. It forgets none.
pub(crate) async fn compact_standby(standby: &VaultCopy) -> Result<Pruned> {
    let (view, now) = (standby.log.read_log().await?, Timestamp::now());
    if view.access.is_open() {
        return Err(Error::Sealed);
    }
    let mut survey = Survey::read(&CatalogueReader::at(standby, view).await?).await?;
    let max_wait = Retention::default().upload_timeout(standby.holders.session().timers().trash);
    survey.sort_uploads(standby, max_wait, now)?;
    survey.measure(standby).await?;
    let mut report = PruneReport::default();
    compact(standby, survey, now, false, &mut report).await?;
    order_sweep(standby, now, Duration::ZERO).await?;
    Ok(report.pruned)
}

/// Repacks the sparse stripes of what `survey` keeps, and releases all that it does not need.
async fn compact(
    vault: &VaultCopy,
    survey: Survey,
    time: Timestamp,
    dry_run: bool,
    report: &mut PruneReport,
) -> Result<()> {
    let (code, pinned) = (vault.code(), pinned(&survey.view));
    let mut sparse = survey.usage.sparse();
    sparse.retain(|stripe, _| !pinned.contains(&stripe.id));
    let sparse = choose_repacks(vault, sparse, report).await;
    let mut needed = &ids(survey.usage.stripes().keys()) - &ids(sparse.keys());
    needed.extend(survey.bookkeeping.iter().chain(&pinned));
    let (releases, generation) = (survey.releases(&needed), survey.view.generation());
    let pruned = &mut report.pruned;
    (pruned.versions, pruned.repacked) = (survey.forgotten, sparse.len() as u64);
    let copies = sparse.values().map(|used| stored_size(code, *used as u32));
    pruned.written = copies.sum();
    pruned.count(code, survey.ledger.claims(), &releases);
    if dry_run {
        return Ok(());
    }
    rescue(vault, &survey, &pinned).await?;
    let is_held_up = !old_loans(&survey.commits, generation).is_empty();
    if survey.forgotten == 0 && releases.is_empty() && !is_held_up {
        return Ok(());
    }
    let note = PruneNote {
        time,
        forgot: survey.forgotten,
        undoes: None,
    };
    let (mut rewrite, sparse) = (Rewrite::new(vault, survey), sparse.into_keys().collect());
    let generation = rewrite.checkpoint(&sparse, note, pruned).await?;
    rewrite.release(generation, pruned).await
}

/// Those of `sparse` that can be read and that there is room for, the emptiest first. Copies
/// need room and releases do not, so copies get half of what there is, and none of an overdraft.
async fn choose_repacks(
    vault: &VaultCopy,
    sparse: BTreeMap<StripeRef, u64>,
    report: &mut PruneReport,
) -> BTreeMap<StripeRef, u64> {
    if sparse.is_empty() || !vault.content.can_store().await {
        return BTreeMap::new();
    }
    let (mut room, mut sparse) = (vault.content.space_left().await / 2, Vec::from_iter(sparse));
    sparse.sort_by_key(|(_, used)| *used);
    let fitting = sparse.into_iter().map_while(|(stripe, used)| {
        room = room.checked_sub(stored_size(vault.code(), used as u32))?;
        Some((stripe, used))
    });
    let mut chosen: BTreeMap<_, _> = fitting.collect();
    let unreadable =
        find_unreadable_stripes(&vault.holders, &Vec::from_iter(chosen.keys().copied())).await;
    chosen.retain(|stripe, _| !unreadable.contains_key(stripe));
    if let Some(why) = unreadable.values().next() {
        report.warnings.insert(format!(
            "versions that stay have data that cannot be read, which was left as it is: {why}; put those files again or remove them, then prune with --forget-lost"
        ));
    }
    chosen
}

/// Has the nodes clear, in their own time, the strays that were `age` old at `now`.
async fn order_sweep(vault: &VaultCopy, now: Timestamp, age: Duration) -> Result<()> {
    let age = age.as_millis().try_into().unwrap_or(u64::MAX);
    let sweep = Claims {
        sweep: Some(Timestamp::from_millis(now.as_millis().saturating_sub(age))),
        ..Claims::default()
    };
    vault.commit_claims(sweep).await
}

/// Brings back what a version or a file share needs and an earlier prune released: its writer
/// raced that prune and died before it could claim it.
async fn rescue(vault: &VaultCopy, survey: &Survey, pinned: &BTreeSet<StripeId>) -> Result<()> {
    let live = survey.ledger.live();
    let claim = async |stripes: &BTreeSet<StripeRef>| {
        let stripes = Vec::from_iter(stripes.iter().copied());
        vault
            .claim(vault.log.view(), &stripes, Change::default)
            .await
    };
    let mut missing: BTreeSet<_> = survey.usage.stripes().into_keys().collect();
    missing.retain(|stripe| !live.contains_key(&stripe.id));
    // A node that was down may still have its shard of a stripe that the others have erased.
    let mut erased =
        find_unreadable_stripes(&vault.holders, &Vec::from_iter(missing.iter().copied())).await;
    erased.retain(|stripe, why| vault.holders.is_lost(stripe, why));
    if !erased.is_empty() {
        return Err(survey.stopped_by(&erased.into_keys().collect(), "whose data is erased"));
    }
    match claim(&missing).await {
        Err(Error::Erased) => {
            return Err(survey.stopped_by(&missing, "whose data is erased"));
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
