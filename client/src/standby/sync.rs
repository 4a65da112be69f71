//! Bringing a standby's catalogue up to date with its primary's: every version, under its own id.
//!
//! Each commit of a standby is a checkpoint that says how far it has got. Whichever of two racing
//! copies wins, and wherever one is cut short, the next goes on from a state that is true.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use shardkeep_protocol::{id::RecordId, log::next_generation, time::Timestamp};

use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{
        CatalogueReader, CatalogueWriter, CommitDraft, Copier, SyncMark, Tree, VaultCopy, Version,
        current_key, replaced_key,
    },
    log::View,
    prune,
};

/// With more commits to look at, comparing the two catalogues is quicker.
const MAX_WALK: usize = 1024;
/// The entries whose content is read in one sweep.
const BATCH: usize = 4096;
/// What an interruption can cost, in entries and in bytes.
const MAX_EDITS: usize = 32_768;
const MAX_BYTES: u64 = 256 << 20;

struct Syncer<'a> {
    source: &'a CatalogueReader,
    /// The standby as it was. Each path is compared once, so that stays good for all of them.
    before: &'a CatalogueReader,
    tree: Tree,
    change: CatalogueWriter,
    copier: Copier,
    mark: Option<SyncMark>,
    /// Entries to write, and for each version whether its content is still the primary's.
    batch: Vec<(Bytes, Vec<(Version, bool)>)>,
    edits: BTreeMap<Bytes, Vec<Version>>,
    unsaved: u64,
}

/// Makes `standby`, as of `base`, hold what `vault` does in `view`. Returns the bytes it moved.
/// A standby that is open gets exactly one checkpoint, and that on top of `base` alone.
pub(crate) async fn sync(
    vault: &VaultCopy,
    view: Arc<View>,
    standby: &VaultCopy,
    base: Arc<View>,
) -> Result<u64> {
    let (mark, heads) = (standby.sync_mark(&base)?, view.heads());
    let copied = mark.as_ref().map(|mark| &mark.heads[..]);
    if copied.unwrap_or_default() == heads && !base.access.is_open() {
        return standby.log.confirm_log(&base).await.map(|()| 0);
    }
    let time = Timestamp::now();
    let (source, before) = (
        CatalogueReader::at(vault, view).await?,
        CatalogueReader::at(standby, base).await?,
    );
    let touched = match copied {
        // The standby may be ahead of a state that is not the latest.
        Some(copied) if heads == vault.log.view().heads() => {
            paths_changed(vault, copied, &heads).await
        }
        _ => None,
    };
    let mut syncer = Syncer {
        source: &source,
        before: &before,
        tree: before.tree.clone_root(),
        change: CatalogueWriter::new(standby, &before.view),
        copier: Copier::new(vault.content.clone()),
        mark,
        batch: Vec::new(),
        edits: BTreeMap::new(),
        unsaved: 0,
    };
    match touched {
        Some(paths) => {
            for path in paths {
                syncer.compare(&path).await?;
            }
        }
        None => syncer.compare_all().await?,
    }
    syncer.copy_batch().await?;
    let compacted = syncer.mark.as_ref().map_or(0, |mark| mark.compacted);
    syncer.mark = Some(SyncMark {
        heads,
        time,
        compacted,
    });
    syncer.save().await?;
    Ok(syncer.copier.bytes)
}

async fn is_due_for_compaction(standby: &VaultCopy, generation: u64) -> Result<bool> {
    let mark = standby.read_sync_mark().await?;
    Ok(mark.is_some_and(|mark| mark.compacted < generation))
}

/// Announces a compaction that is due, unless that has been done, and returns whether it did.
/// Nodes then lend `standby` room for its catalogue, as they do for a prune.
pub(super) async fn announce_compaction(standby: &VaultCopy, generation: u64) -> Result<bool> {
    let (is_due, view) = (
        is_due_for_compaction(standby, generation).await?,
        standby.log.view(),
    );
    let mut since = view.frontier.tail.iter().filter_map(|r| r.commit());
    if !is_due || view.access.is_open() || since.any(|commit| commit.opens_generation()) {
        return Ok(false);
    }
    let height = next_generation(view.height());
    let notice = standby.commit_at(&view, view.parents(), height, CommitDraft::default());
    notice.await.map(|_| true)
}

/// Releases the stripes that `standby` no longer needs, if it has not since its primary reached
/// `generation`. Only a prune or a rollback makes a primary forget, and each opens a generation.
pub(crate) async fn compact_to(standby: &VaultCopy, generation: u64) -> Result<()> {
    if !is_due_for_compaction(standby, generation).await? {
        return Ok(());
    }
    prune::compact_standby(standby).await?;
    let view = standby.log.read_log().await?;
    let (false, Some(checkpoint)) = (view.access.is_open(), &view.frontier.checkpoint) else {
        return Err(Error::Sealed);
    };
    let (last, mut draft) = (standby.open_change(checkpoint)?, CommitDraft::default());
    draft.change.root = last.root;
    draft.change.copied = last.copied.map(|mark| SyncMark {
        compacted: generation,
        ..mark
    });
    standby.commit_on(&view, draft).await.map(drop)
}

/// Commits nothing to `standby`, which has just been opened, but lifts its log so that the last
/// checkpoint outranks any that can still surface: that of a copy, a step above what was read,
/// or that of a compaction, two generations above its notice.
pub(super) async fn outrank_late_checkpoints(standby: &VaultCopy) -> Result<()> {
    let view = standby.log.view();
    let height = match view.generation() {
        0 => view.height() + 1,
        _ => next_generation(view.height()),
    };
    let commit = standby.commit_at(&view, view.parents(), height, CommitDraft::default());
    commit.await.map(drop)
}

/// The paths that changed between two states, if the log can tell. They stay in the order of
/// writing, which keeps the two ends of a move together.
async fn paths_changed(
    vault: &VaultCopy,
    from: &[RecordId],
    to: &[RecordId],
) -> Option<Vec<VaultPath>> {
    let span = vault.log.commits_between(from, to, MAX_WALK).await.ok();
    let (mut paths, mut seen) = (Vec::new(), HashSet::new());
    for record in span.filter(|span| span.is_whole)?.commits.iter().rev() {
        let change = vault.change_of(record).ok()?;
        if change.rolls_back || record.commit()?.opens_generation() {
            return None;
        }
        let mut updates = change.updates;
        if let Some(spilled) = change.spilled {
            updates.append(&mut vault.content.read_object(&spilled).await.ok()?);
        }
        let changed = updates.into_iter().map(|update| update.path);
        paths.extend(changed.filter(|path| !path.is_root() && seen.insert(path.clone())));
        if paths.len() > 8 * MAX_EDITS {
            return None;
        }
    }
    Some(paths)
}

impl Syncer<'_> {
    async fn compare_all(&mut self) -> Result<()> {
        let (source, root) = (self.source, VaultPath::default());
        let mut walk = source.walk(&root, true);
        while let Some(items) = walk.next_raw().await? {
            for item in items {
                self.compare(&item.path).await?;
            }
        }
        let mut walk = self.before.walk(&root, true);
        while let Some(items) = walk.next_raw().await? {
            for item in items {
                if source.current(&item.path).await?.is_none() {
                    self.compare(&item.path).await?;
                }
            }
        }
        Ok(())
    }

    async fn compare(&mut self, path: &VaultPath) -> Result<()> {
        let (current, replaced) = self.source.versions(path).await?;
        let (had_current, had_replaced) = self.before.versions(path).await?;
        let ids = |versions: &[Version]| versions.iter().map(|v| v.id).collect::<HashSet<_>>();
        let (kept, there) = (ids(&replaced), ids(&had_replaced));
        if ids(&current) == ids(&had_current) && kept == there {
            return Ok(());
        }
        for had in &had_current {
            let same = current.iter().chain(&replaced).find(|v| v.id == had.id);
            if let Some(original) = same.and_then(|version| version.entry.content())
                && let Some(copy) = had.entry.content()
            {
                self.copier
                    .pair(original, &self.before.vault().content, copy)
                    .await?;
            }
        }
        for gone in had_replaced.iter().filter(|had| !kept.contains(&had.id)) {
            self.edits.insert(replaced_key(path, gone), Vec::new());
        }
        let had = had_current.iter().chain(&had_replaced);
        let had: HashMap<_, _> = had.map(|version| (version.id, version)).collect();
        let mut pick = |version: Version| match had.get(&version.id) {
            Some(copy) => ((*copy).clone(), false),
            None => {
                self.unsaved = self.unsaved.saturating_add(version.entry.size());
                (version, true)
            }
        };
        // Oldest first: it has whole the pieces of which later edits use parts.
        for version in replaced
            .into_iter()
            .rev()
            .filter(|v| !there.contains(&v.id))
        {
            let key = replaced_key(path, &version);
            self.batch.push((key, vec![pick(version)]));
        }
        let current = current.into_iter().map(pick).collect();
        self.batch.push((current_key(path), current));

        let is_due = self.unsaved >= MAX_BYTES || self.edits.len() >= MAX_EDITS;
        if is_due || self.batch.len() >= BATCH {
            self.copy_batch().await?;
        }
        if is_due && !self.before.view.access.is_open() {
            self.save().await?;
        }
        Ok(())
    }

    async fn copy_batch(&mut self) -> Result<()> {
        let versions = self.batch.iter_mut().flat_map(|(_, versions)| versions);
        let contents = versions
            .filter(|(_, is_foreign)| *is_foreign)
            .filter_map(|(version, _)| version.entry.content_mut());
        self.copier
            .copy(&mut self.change, contents.collect())
            .await?;
        for (key, versions) in self.batch.drain(..) {
            let versions: Vec<_> = versions.into_iter().map(|(version, _)| version).collect();
            self.edits.insert(key, versions);
        }
        Ok(())
    }

    async fn save(&mut self) -> Result<()> {
        let (standby, base) = (self.before.vault(), &self.before.view);
        for version in self.edits.values_mut().flatten() {
            if let Some(content) = version.entry.content_mut() {
                self.change.packer.resolve(&mut content.0).await?;
            }
        }
        let edits: Vec<_> = std::mem::take(&mut self.edits).into_iter().collect();
        let root = self.tree.rewrite(&edits, &mut self.change.packer).await?;
        (self.tree, self.unsaved) = (Tree::new(standby.content.clone(), root.clone()), 0);
        let mut draft = self.change.conclude().await?;
        (draft.change.root, draft.change.copied) = (Some(root), self.mark.clone());
        let latest = standby.log.view();
        let (on, height) = match (base.access.is_open(), latest.access.is_open()) {
            (true, _) if base.generation() > 0 => {
                (base, next_generation(next_generation(base.height())))
            }
            (true, _) => (base, base.height() + 1),
            (false, true) => return Err(Error::Sealed),
            // A compaction has begun, and may release stripes that this tree still uses.
            _ if latest.generation() != base.generation() => return Err(Error::Erased),
            _ => (&latest, latest.height() + 1),
        };
        standby
            .commit_at(on, on.parents(), height, draft)
            .await
            .map(drop)
    }
}
