//! The rule against examples, and against a plain statement of its promises.

use std::collections::BTreeMap;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::*;
use crate::catalogue::Update;

const DAY: Duration = Duration::from_secs(24 * 3600);

fn day(number: u32) -> Timestamp {
    Timestamp::default().plus(DAY * number)
}

/// Versions written on `days`, newest first, of which the first `current` are current.
fn history(path: &str, days: &[u32], current: usize, removed: Option<bool>) -> History {
    let version = |number: &u32| Version {
        id: VersionId::random(),
        time: day(*number),
        entry: Entry::Symlink(Attributes(0, rand::random(), 0), "to".into()),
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
    let mut ends = Ends::default();
    for history in &all {
        let next = history.current[..1].iter().chain(&history.replaced);
        (history.replaced.iter().zip(next)).for_each(|(old, new)| ends.set(old, new.time));
    }
    rule.apply(&mut all, &ends, DAY * 7, day(100));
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

/// A vault that is written once a day, and remembers what really happened.
#[derive(Default)]
struct Model {
    today: u32,
    paths: BTreeMap<u8, (Vec<Version>, Vec<Version>)>,
    ends: Ends,
    /// The version that each one followed as its file's, across moves too.
    previous: HashMap<VersionId, VersionId>,
}

impl Model {
    fn current(&self, path: u8) -> Vec<Version> {
        self.paths.get(&path).map_or(vec![], |all| all.0.clone())
    }

    /// As a writer does who has `seen` these versions, and whose clock is `slow` by some days.
    fn write(&mut self, path: u8, seen: &[Version], entry: Entry, slow: u32) -> VersionId {
        self.today += 1;
        let after = seen.iter().map(|v| v.time.plus(Duration::from_millis(1)));
        let time = after.fold(day(self.today.saturating_sub(slow)), Timestamp::max);
        let id = VersionId::random();
        let update = Update {
            path: VaultPath::default(),
            version: Version { id, time, entry },
            replaces: seen.iter().map(|version| version.id).collect(),
        };
        let (current, replaced) = self.paths.entry(path).or_default();
        for version in update.apply(current) {
            self.ends.set(&version, day(self.today));
            replaced.push(version);
        }
        replaced.sort_by_key(|version| Reverse((version.time, version.id)));
        self.previous.extend(seen.first().map(|seen| (id, seen.id)));
        id
    }

    fn step(&mut self, rng: &mut StdRng) {
        let (path, slow) = (rng.random_range(0..3), rng.random_range(0..2) * 20);
        let file = |rng: &mut StdRng| Entry::Symlink(Attributes(0, rng.random(), 0), "to".into());
        let (folder, removal, seen) = (false, 0, self.current(path));
        let (gone, exists) = (
            Entry::Deleted { folder, removal },
            seen.first().is_some_and(|v| !v.entry.is_deleted()),
        );
        match rng.random_range(0..8) {
            0 if exists => drop(self.write(path, &seen, gone, slow)),
            1 if exists && seen.len() == 1 => {
                let to = (path + rng.random_range(1..3)) % 3;
                let copy = self.write(to, &self.current(to), seen[0].entry.clone(), slow);
                self.write(path, &seen, gone, slow);
                self.previous.remove(&copy);
                let earlier = self.previous.get(&seen[0].id).copied();
                self.previous.extend(earlier.map(|earlier| (copy, earlier)));
            }
            2 | 3 => {
                self.write(path, &seen, file(rng), 0);
                let rival = if rng.random() { gone } else { file(rng) };
                self.write(path, &seen, rival, 0);
            }
            _ => drop(self.write(path, &seen, file(rng), slow)),
        }
    }

    fn histories(&self) -> Vec<History> {
        let history = |(path, (current, replaced)): (&u8, &(Vec<_>, Vec<_>))| History {
            path: VaultPath::parse(&[b'a' + path]).unwrap(),
            current: current.clone(),
            replaced: replaced.clone(),
        };
        self.paths.iter().map(history).collect()
    }

    /// What the manual says that `rule` keeps.
    fn promised(&self, rule: &Retention, trash: Duration) -> HashSet<VersionId> {
        let (mut promised, now) = (HashSet::new(), day(self.today));
        let is_default = rule.last.is_none() && rule.within.is_none();
        let span = if is_default { Some(trash) } else { rule.within };
        for history in self.histories() {
            let was_current = |version: &&Version| match self.ends.get(version) {
                Some(end) => span.is_some_and(|span| now.since(end) < span),
                None => true,
            };
            promised.extend(history.versions().filter(was_current).map(|v| v.id));
            let ten = (is_default && !history.is_removed()).then_some(10);
            let last = rule.last.or(ten).unwrap_or(0);
            promised.extend(history.versions().take(last).map(|version| version.id));
            let earlier = |id: &VersionId| self.previous.get(id).copied();
            promised.extend(std::iter::successors(Some(history.current[0].id), earlier).take(last));
        }
        promised
    }
}

#[test]
fn every_rule_keeps_what_it_promises_through_conflicts_moves_and_slow_clocks() {
    let (trash, mut forgotten) = (DAY * 7, 0);
    for seed in 0..3000 {
        let (mut rng, mut model) = (StdRng::seed_from_u64(seed), Model::default());
        (0..rng.random_range(1..50)).for_each(|_| model.step(&mut rng));
        let rule = Retention {
            last: rng.random::<bool>().then(|| rng.random_range(1..6)),
            within: rng.random::<bool>().then(|| DAY * rng.random_range(0..15)),
            abandoned_after: None,
        };
        let (mut kept, now) = (model.histories(), day(model.today));
        forgotten += rule.apply(&mut kept, &model.ends, trash, now);
        // A second prune must still see the moves.
        rule.apply(&mut kept, &model.ends, trash, now);
        let kept: HashSet<_> = kept
            .iter()
            .flat_map(History::versions)
            .map(|v| v.id)
            .collect();
        let promised = model.promised(&rule, trash);
        for version in model.histories().iter().flat_map(History::versions) {
            let is_due = promised.contains(&version.id) && !version.entry.is_deleted();
            assert!(
                !is_due || kept.contains(&version.id),
                "seed {seed}, {rule:?}"
            );
        }
    }
    assert!(forgotten > 30_000, "{forgotten}");
}

#[test]
fn folder_can_be_restored_with_the_versions_that_stay_below_it() {
    let mut all = vec![
        history("dir", &[50, 1], 1, Some(true)),
        history("dir/late", &[99, 49], 1, Some(false)),
    ];
    all[0].replaced[0].entry = Entry::Folder(Attributes(0o700, 0, 0));
    let mut ends = Ends::default();
    (all.iter()).for_each(|history| ends.set(&history.replaced[0], history.current[0].time));
    assert_eq!(
        Retention::default().apply(&mut all, &ends, DAY * 7, day(100)),
        0
    );
}
