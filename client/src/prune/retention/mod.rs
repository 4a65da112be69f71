//! Which versions a prune keeps. Current versions, and both sides of a conflict, always stay.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, BinaryHeap, HashMap, HashSet},
    time::Duration,
};

use shardkeep_protocol::{id::VersionId, time::Timestamp};

use super::ends::Ends;
use crate::{
    base::VaultPath,
    catalogue::{Attributes, Entry, Version},
};

/// The versions of an existing file that the default rule keeps.
const DEFAULT_LAST: usize = 10;
/// How long a command is taken to be still running, unless the trash period is longer.
const LONGEST_COMMAND: Duration = Duration::from_secs(24 * 3600);

/// A version stays if `last` or `within` says so. With neither, the last ten versions of each
/// existing file stay, and so does whatever was replaced or removed within the trash period.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// This many of each path's newest versions. A removal counts as one, and so do all sides of a
    /// conflict. A file that was moved also keeps this many with those under its earlier names.
    pub last: Option<usize>,
    /// The versions that were still current this long ago, or since.
    pub within: Option<Duration>,
    /// An unfinished upload is left alone for this long, and then erased at once.
    pub abandoned_after: Option<Duration>,
}

/// Every version of one path, newest first.
pub(super) struct History {
    pub path: VaultPath,
    pub current: Vec<Version>,
    pub replaced: Vec<Version>,
}

impl History {
    pub(super) fn is_removed(&self) -> bool {
        (self.current.iter()).all(|version| version.entry.is_deleted())
    }

    pub(crate) fn versions(&self) -> impl Iterator<Item = &Version> {
        self.current.iter().chain(&self.replaced)
    }
}

/// What a move leaves unchanged, and two files all but never share.
type Identity = (u32, i64, u32, u64, Option<u64>);

fn identity(version: &Version) -> Option<Identity> {
    let (&Attributes(mode, seconds, nanos), source) = match &version.entry {
        Entry::File {
            attributes, source, ..
        } => (attributes, *source),
        Entry::Symlink(attributes, _) => (attributes, None),
        _ => return None,
    };
    Some((mode, seconds, nanos, version.entry.size(), source))
}

/// A version whose path was removed afterwards, perhaps by a move.
struct Departure<'a> {
    history: usize,
    version: VersionId,
    removal: VersionId,
    earlier: &'a [Version],
}

fn departures(histories: &[History]) -> HashMap<Identity, Vec<Departure<'_>>> {
    let mut departures = HashMap::<_, Vec<_>>::new();
    for (number, history) in histories.iter().enumerate() {
        let mut removal = history.current.iter().find(|v| v.entry.is_deleted());
        let mut rest = &history.replaced[..];
        while let Some((version, earlier)) = rest.split_first() {
            if version.entry.is_deleted() {
                removal = Some(version);
            } else if let Some((removal, identity)) = removal.zip(identity(version)) {
                departures.entry(identity).or_default().push(Departure {
                    history: number,
                    version: version.id,
                    removal: removal.id,
                    earlier,
                });
            }
            rest = earlier;
        }
    }
    departures
}

/// The first `count` of `versions`, and the last `count` to be replaced, of which rivals that were
/// replaced together are one. With each comes how many may follow it.
fn newest<'a>(versions: &'a [Version], count: usize, ends: &Ends) -> Vec<(&'a Version, usize)> {
    let end = |version| Reverse(ends.get(version));
    let distinct = Vec::from_iter(versions.iter().map(end).collect::<BTreeSet<_>>());
    let ranked = versions.iter().enumerate().filter_map(|(index, version)| {
        let rank = distinct.partition_point(|later| *later < end(version));
        Some((version, count.checked_sub(1 + rank.min(index))?))
    });
    ranked.collect()
}

impl Retention {
    /// For how long a version stays after it was replaced, on a network with this trash period.
    pub fn span(&self, trash: Duration) -> Option<Duration> {
        self.within.or(self.last.is_none().then_some(trash))
    }

    pub(super) fn upload_timeout(&self, trash: Duration) -> Duration {
        self.abandoned_after.unwrap_or(LONGEST_COMMAND.max(trash))
    }

    /// Drops what the rule does not keep, and returns how many versions that was. A folder comes
    /// before what it holds in `histories`.
    pub(super) fn apply(
        &self,
        histories: &mut Vec<History>,
        ends: &Ends,
        trash: Duration,
        now: Timestamp,
    ) -> u64 {
        let count = |all: &[History]| all.iter().flat_map(History::versions).count() as u64;
        let (before, counted) = (count(histories), self.counted(histories, ends));
        let span = self.span(trash).unwrap_or_default();
        let is_recent = |version: &Version| now.since(ends.get(version).unwrap_or(now)) < span;
        let (mut parents, mut restorable) = (HashSet::new(), HashSet::new());
        for history in histories.iter_mut().rev() {
            // What stays below a folder can be restored with it.
            let folder = history.versions().find(|version| version.entry.is_folder());
            let folder = folder.filter(|_| restorable.contains(&history.path));
            let folder = folder.map(|version| version.id);
            let stays =
                |v: &Version| is_recent(v) || counted.contains(&v.id) || folder == Some(v.id);
            history.replaced.retain(stays);
            if folder.is_some() || history.replaced.iter().any(|v| !v.entry.is_deleted()) {
                restorable.insert(history.path.parent());
            }
            // A file that is still being written into a removed folder shows only through the
            // record of that removal.
            let is_needed = |version: &Version| match version.entry {
                Entry::Deleted { folder: true, .. } => {
                    now.since(version.time) < self.upload_timeout(trash)
                }
                ref entry => !entry.is_deleted(),
            };
            if parents.contains(&history.path) || history.versions().any(is_needed) {
                parents.insert(history.path.parent());
            } else {
                history.current.clear();
            }
        }
        histories.retain(|history| !history.current.is_empty());
        before - count(histories)
    }

    /// The replaced versions that stay for being among the last of a path, or of a file that moved.
    pub(super) fn counted(&self, histories: &[History], ends: &Ends) -> HashSet<VersionId> {
        let (mut departures, mut kept) = (departures(histories), HashSet::new());
        // Versions that may have come by a move, with how many from before it they would keep.
        let mut arrivals = BinaryHeap::new();
        for (number, history) in histories.iter().enumerate() {
            let last = match (self.last, self.within) {
                (None, None) if !history.is_removed() => DEFAULT_LAST,
                (last, _) => last.unwrap_or(0),
            };
            let more = last.saturating_sub(1);
            let current = history.current.iter().map(|version| (version, more));
            let replaced = newest(&history.replaced, more, ends);
            kept.extend(replaced.iter().map(|(version, _)| version.id));
            for (version, more) in current.chain(replaced).filter(|(_, more)| *more > 0) {
                let moved = identity(version).filter(|found| departures.contains_key(found));
                arrivals.extend(moved.map(|identity| (more, number, identity)));
            }
        }
        // The most generous first, so that each departure is followed only once.
        while let Some((more @ 1.., number, moved)) = arrivals.pop() {
            let matching = departures.entry(moved).or_default();
            for from in matching.extract_if(.., |from| from.history != number) {
                // These two cost nothing, and show the move to the next prune.
                kept.extend([from.version, from.removal]);
                arrivals.push((more, from.history, moved));
                for (version, more) in newest(from.earlier, more, ends) {
                    kept.insert(version.id);
                    arrivals.extend(identity(version).map(|found| (more, from.history, found)));
                }
            }
        }
        kept
    }
}

#[cfg(test)]
mod tests;
