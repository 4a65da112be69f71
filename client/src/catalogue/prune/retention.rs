//! Which versions a prune keeps. Current versions, and both sides of a conflict, always stay.

use std::{collections::HashSet, time::Duration};

use shardkeep_protocol::time::Timestamp;

use crate::catalogue::{Entry, VaultPath, Version};

/// The versions of an existing file that the default rule keeps.
const DEFAULT_LAST: usize = 10;
/// How long a command is taken to be still running, unless the trash period is longer.
const LONGEST_COMMAND: Duration = Duration::from_secs(24 * 3600);

/// A version stays if `last` or `within` says so. With neither, the last ten versions of each
/// existing file stay, and so does whatever was replaced or removed within the trash period.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// This many of each path's newest versions. A removal counts as one.
    pub last: Option<usize>,
    /// The versions that were still current this long ago, or since.
    pub within: Option<Duration>,
    /// An unfinished upload is left alone for this long.
    pub abandoned_after: Option<Duration>,
}

/// Every version of one path, newest first.
pub(in crate::catalogue) struct History {
    pub path: VaultPath,
    pub current: Vec<Version>,
    pub replaced: Vec<Version>,
}

impl History {
    fn is_removed(&self) -> bool {
        (self.current.iter()).all(|version| version.entry.is_deleted())
    }

    pub(super) fn versions(&self) -> impl Iterator<Item = &Version> {
        self.current.iter().chain(&self.replaced)
    }
}

impl Retention {
    pub(super) fn patience(&self, trash: Duration) -> Duration {
        self.abandoned_after.unwrap_or(LONGEST_COMMAND.max(trash))
    }

    /// Drops what the rule does not keep, and returns how many versions that was. A folder comes
    /// before what it holds in `histories`.
    pub(super) fn apply(
        &self,
        histories: &mut Vec<History>,
        trash: Duration,
        now: Timestamp,
    ) -> u64 {
        let count = |all: &[History]| all.iter().flat_map(History::versions).count() as u64;
        let (before, mut parents) = (count(histories), HashSet::new());
        for history in histories.iter_mut().rev() {
            history.replaced.truncate(self.kept(history, trash, now));
            // A file that is still being written into a removed folder shows only through the
            // record of that removal.
            let is_needed = |version: &Version| match version.entry {
                Entry::Deleted { folder: true, .. } => {
                    now.since(version.time) < self.patience(trash)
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

    /// How many of the replaced versions stay.
    fn kept(&self, history: &History, trash: Duration, now: Timestamp) -> usize {
        let (last, within) = match (self.last, self.within) {
            (None, None) if history.is_removed() => (0, trash),
            (None, None) => (DEFAULT_LAST, trash),
            (last, within) => (last.unwrap_or(0), within.unwrap_or_default()),
        };
        // A version's age runs from the time of the next.
        let newest = history.current.iter().map(|version| version.time).max();
        let ends = (newest.into_iter()).chain(history.replaced.iter().map(|version| version.time));
        let recent = ends.take_while(|end| now.since(*end) < within).count();
        recent.max(last.saturating_sub(history.current.len()))
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::id::VersionId;

    use super::*;
    use crate::catalogue::Attributes;

    const DAY: Duration = Duration::from_secs(24 * 3600);

    fn day(number: u32) -> Timestamp {
        Timestamp::default().plus(DAY * number)
    }

    /// Versions written on `days`, newest first, of which the first `current` are current.
    fn history(path: &str, days: &[u32], current: usize, removed: Option<bool>) -> History {
        let version = |number: &u32| Version {
            id: VersionId::random(),
            time: day(*number),
            entry: Entry::Symlink(Attributes(0, 0, 0), "to".into()),
        };
        let mut history = History {
            path: VaultPath::parse(path.as_bytes()).unwrap(),
            current: days[..current].iter().map(version).collect(),
            replaced: days[current..].iter().map(version).collect(),
        };
        if let Some(folder) = removed {
            history.current[0].entry = Entry::Deleted { folder, removal: 1 };
        }
        history
    }

    /// What is left on day 100, with a week of trash.
    fn left(last: Option<usize>, within: Option<u32>) -> String {
        let mut all = vec![
            history("many", &Vec::from_iter((1..=20).rev()), 1, None),
            history("lately", &[99, 2, 1], 1, None),
            history("conflict", &[3, 2, 1], 2, None),
            history("gone", &[50, 1], 1, Some(false)),
            history("just", &[98, 1], 1, Some(false)),
            history("dir", &[50, 1], 1, Some(true)),
            history("empty", &[50, 1], 1, Some(true)),
            history("dir/raced", &[50], 1, None),
        ];
        let rule = Retention {
            last,
            within: within.map(|days| DAY * days),
            abandoned_after: None,
        };
        rule.apply(&mut all, DAY * 7, day(100));
        let row = |h: &History| format!("{}:{}", h.path, h.versions().count());
        all.iter().map(row).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn default_rule_keeps_ten_versions_and_recent_removals() {
        let kept = "many:10 lately:3 conflict:3 just:2 dir:1 dir/raced:1";
        assert_eq!(left(None, None), kept);
    }

    #[test]
    fn no_rule_drops_a_current_version_or_a_rival() {
        let kept = "many:1 lately:1 conflict:2 dir:1 dir/raced:1";
        assert_eq!(left(Some(1), None), kept);
        assert_eq!(left(Some(0), Some(0)), kept);
    }

    #[test]
    fn age_runs_from_when_a_version_was_replaced() {
        let kept = "many:1 lately:2 conflict:2 just:2 dir:1 dir/raced:1";
        assert_eq!(left(None, Some(5)), kept);
    }
}
