//! Noticing what happens to the shard files behind the node's back, at a cost that does not grow
//! with their number.
//!
//! inotify names the files that change. A round of `stat`s finds folders that came, went or were
//! mounted over, and stands in where inotify is not to be had. A folder is walked when it is first
//! seen and when events were lost, and all are walked now and then for what leaves no trace.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs,
    io::ErrorKind,
    mem::{MaybeUninit, take},
    os::fd::OwnedFd,
    time::{Duration, Instant, SystemTime},
};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use shardkeep_protocol::id::VaultId;

use super::{
    Result, ShardName, Store, StoreError,
    anchor::{Identity, identity},
    inventory::{Glance, Subfolder},
};

/// How long a changed file is left alone before it is read, so that its writer can finish.
const SETTLE: Duration = Duration::from_secs(20);
/// The files that wait for that, and the events taken in one step. Beyond it, folders are walked.
const MAX_WAITING: usize = 16 << 10;
/// The work in one step, but for the last folder or file.
const STEP: Duration = Duration::from_millis(500);
/// The rest between two walks of everything, as a multiple of the time that the last one took.
const PACE: u32 = 4000;
const SHORTEST_REST: Duration = Duration::from_secs(30);

type Shard = (VaultId, ShardName);

struct Seen {
    identity: Identity,
    modified: Option<SystemTime>,
    watch: Option<i32>,
}

#[derive(Default)]
pub(super) struct Watcher {
    inotify: Option<OwnedFd>,
    seen: HashMap<Subfolder, Seen>,
    watches: HashMap<i32, Subfolder>,
    last_round: Option<Instant>,
    /// When the last walk of everything began, and the work since.
    last_walk: Option<(Instant, Duration)>,
    to_walk: BTreeSet<Subfolder>,
    to_read: Vec<Shard>,
    /// Each with when it first changed, and whether it is known to have been written to.
    settling: BTreeMap<Shard, (Instant, bool)>,
    /// The folders that gave an error, until they have been walked without one.
    failed: BTreeMap<Subfolder, String>,
}

/// What one step found.
#[derive(Default)]
pub struct Noticed {
    /// Whether shards have become lacking.
    pub has_lost: bool,
    /// The vaults that are worth a scrub ahead of schedule.
    pub suspects: BTreeSet<VaultId>,
    /// Whether there is work left.
    pub is_busy: bool,
}

impl Store {
    /// Takes one step, and makes a round of the folders if the last was a `period` ago.
    pub(crate) fn watch(&self, period: Duration) -> Result<Noticed> {
        self.anchor.check()?;
        let (watcher, mut noticed) = (&mut *self.watcher.lock(), Noticed::default());
        if take(&mut *self.sightings.is_stale.lock()) {
            *watcher = Watcher::default();
        }
        if watcher.last_round.is_none_or(|at| at.elapsed() >= period) {
            watcher.round(self)?;
        }
        watcher.take_events(self, &mut noticed)?;
        watcher.work(self, &mut noticed)?;
        watcher.report(self);
        Ok(noticed)
    }
}

impl Watcher {
    fn round(&mut self, store: &Store) -> Result<()> {
        let is_all_due = (self.last_walk).is_none_or(|(began, work)| {
            self.to_walk.is_empty() && began.elapsed() >= (PACE * work).max(SHORTEST_REST)
        });
        if is_all_due {
            self.last_walk = Some((Instant::now(), Duration::ZERO));
        }
        let (written, mut before) = (
            take(&mut *store.sightings.written.lock()),
            take(&mut self.seen),
        );
        if self.last_round.is_none() {
            // No inode shows that the files are under another key than the one that was unsealed.
            for vault in store.vaults() {
                let first = store.shards(vault, None)?.first().copied();
                self.to_read.extend(first.map(|name| (vault, name)));
            }
        }
        let vaults = store.vaults().into_iter();
        for folder in vaults.flat_map(|vault| (0..16).map(move |digit| (vault, digit))) {
            let now = match fs::metadata(store.subfolder(folder)) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    self.fail(store, folder, StoreError::Disk(error.to_string()))?;
                    continue;
                }
                found => found.ok(),
            };
            let then = before.remove(&folder);
            let is_same = then.as_ref().map(|s| s.identity) == now.as_ref().map(identity);
            let mut watch = then.as_ref().and_then(|seen| seen.watch);
            let modified = now.as_ref().and_then(|now| now.modified().ok());
            if !is_same {
                self.unwatch(watch.take());
                // A folder that was there is not vouched for while its successor is unseen.
                if then.is_some() {
                    store.sightings.unseen.lock().insert(folder.0);
                }
            }
            let may_have_changed = watch.is_none()
                && (written.contains(&folder) || then.and_then(|s| s.modified) != modified);
            if let Some(now) = now {
                let added = watch.is_none().then(|| self.add_watch(store, folder));
                self.to_walk.extend(added.flatten().map(|_| folder));
                let seen = Seen {
                    identity: identity(&now),
                    modified,
                    watch: watch.or(added.flatten()),
                };
                self.seen.insert(folder, seen);
            }
            if is_all_due || !is_same || may_have_changed {
                self.to_walk.insert(folder);
            }
        }
        before
            .into_values()
            .for_each(|gone| self.unwatch(gone.watch));
        self.to_walk.extend(self.failed.keys());
        let later = store.sightings.later.lock().clone();
        for (vault, name) in later {
            if !store.is_of_later_version(vault, name) {
                store.sightings.later.lock().remove(&(vault, name));
            }
        }
        self.last_round = Some(Instant::now());
        Ok(())
    }

    fn add_watch(&mut self, store: &Store, folder: Subfolder) -> Option<i32> {
        if self.inotify.is_none() {
            self.inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        }
        let events = WatchFlags::MODIFY
            | WatchFlags::ATTRIB
            | WatchFlags::CREATE
            | WatchFlags::DELETE
            | WatchFlags::MOVE;
        let path = store.subfolder(folder);
        let watch = inotify::add_watch(self.inotify.as_ref()?, path, events).ok()?;
        self.watches.insert(watch, folder);
        Some(watch)
    }

    fn unwatch(&mut self, watch: Option<i32>) {
        if let Some((inotify, watch)) = self.inotify.as_ref().zip(watch) {
            let _ = inotify::remove_watch(inotify, watch);
            self.watches.remove(&watch);
        }
    }

    /// The files that have changed, and whether each was written to.
    fn changed_files(&mut self) -> BTreeMap<Shard, bool> {
        let (mut buffer, mut changed) = ([MaybeUninit::uninit(); 8 << 10], BTreeMap::new());
        let Some(inotify) = &self.inotify else {
            return changed;
        };
        let mut reader = inotify::Reader::new(inotify, &mut buffer);
        while changed.len() < MAX_WAITING || !reader.is_buffer_empty() {
            let Ok(event) = reader.next() else { break };
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.to_walk.extend(self.seen.keys());
            }
            let Some(folder) = self.watches.get(&event.wd()).copied() else {
                continue;
            };
            if event.events().contains(ReadFlags::IGNORED) {
                // The folder is gone, and a new one may get its inode.
                self.watches.remove(&event.wd());
                self.seen.remove(&folder);
                self.to_walk.insert(folder);
            }
            let name = event.file_name().and_then(|name| name.to_str().ok());
            if let Some(name) = name.and_then(ShardName::parse) {
                *changed.entry((folder.0, name)).or_default() |=
                    event.events().contains(ReadFlags::MODIFY);
            }
        }
        changed
    }

    fn take_events(&mut self, store: &Store, noticed: &mut Noticed) -> Result<()> {
        let mut lost = BTreeMap::<Subfolder, Vec<_>>::new();
        for ((vault, name), is_written) in self.changed_files() {
            let folder = (vault, name.digit());
            match store.glance(vault, name) {
                Err(error) => self.fail(store, folder, error)?,
                Ok(Glance::Lost) => lost.entry(folder).or_default().push(name),
                Ok(Glance::AsListed) if !is_written => {}
                Ok(_) if self.settling.len() >= MAX_WAITING => drop(self.to_walk.insert(folder)),
                Ok(_) => {
                    let waiting = self.settling.entry((vault, name));
                    waiting.or_insert((Instant::now(), false)).1 |= is_written;
                }
            }
        }
        for (folder, names) in lost {
            noticed.has_lost = true;
            (store.write_off(folder.0, &names)).or_else(|e| self.fail(store, folder, e))?;
        }
        let is_settled = |_: &Shard, (since, _): &mut (Instant, bool)| since.elapsed() >= SETTLE;
        for ((vault, name), (_, is_written)) in self.settling.extract_if(.., is_settled) {
            // The node's own shards have their entries by now.
            if is_written || !matches!(store.glance(vault, name), Ok(Glance::AsListed)) {
                self.to_read.push((vault, name));
            }
        }
        Ok(())
    }

    fn work(&mut self, store: &Store, noticed: &mut Noticed) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < STEP {
            if let Some((vault, name)) = self.to_read.pop() {
                match store.verify(vault, name) {
                    Ok(is_damaged) => noticed.suspects.extend(is_damaged.then_some(vault)),
                    Err(error) => self.fail(store, (vault, name.digit()), error)?,
                }
            } else if let Some(folder) = self.to_walk.pop_first() {
                self.failed.remove(&folder);
                (self.walk(store, folder, noticed)).or_else(|e| self.fail(store, folder, e))?;
            } else {
                break;
            }
        }
        if let Some((_, work)) = &mut self.last_walk {
            *work += start.elapsed();
        }
        noticed.is_busy = !self.to_read.is_empty() || !self.to_walk.is_empty();
        Ok(())
    }

    fn walk(&mut self, store: &Store, folder: Subfolder, noticed: &mut Noticed) -> Result<()> {
        let (vault, mut lost, mut is_touched) = (folder.0, Vec::new(), false);
        for (name, glance) in store.walk(folder)? {
            match glance {
                Glance::Lost => lost.push(name),
                _ if self.settling.contains_key(&(vault, name)) => {}
                Glance::Touched => is_touched = true,
                _ => {
                    is_touched |= glance == Glance::Written;
                    self.to_read.push((vault, name));
                }
            }
        }
        // Once a scrub has read them, their times are no news any more.
        if is_touched && store.state(vault).scrubbing.is_none() {
            noticed.suspects.insert(vault);
        }
        noticed.has_lost |= !lost.is_empty();
        store.write_off(vault, &lost)
    }

    /// Stops vouching for the vault, and leaves the folder to the next round.
    fn fail(&mut self, store: &Store, folder: Subfolder, error: StoreError) -> Result<()> {
        if let StoreError::Index(_) = error {
            return Err(error);
        }
        store.sightings.unseen.lock().insert(folder.0);
        self.failed.insert(folder, error.to_string());
        Ok(())
    }

    fn report(&self, store: &Store) {
        let (sightings, error) = (&store.sightings, self.failed.values().next().cloned());
        let before = std::mem::replace(&mut *sightings.error.lock(), error.clone());
        if let Some(why) = error.filter(|why| before.as_ref() != Some(why)) {
            tracing::error!("cannot check the shard files: {why}");
        }
        let is_stale = sightings.is_stale.lock();
        sightings.unseen.lock().retain(|vault| {
            let folders = (*vault, 0)..=(*vault, u8::MAX);
            *is_stale
                || self.to_walk.range(folders.clone()).next().is_some()
                || self.failed.range(folders).next().is_some()
                || self.to_read.iter().any(|(of, _)| of == vault)
        });
    }
}
