//! Comparing the shard files with the index. A file that is missing or has the wrong size becomes
//! lacking, one that was written to is read, and a lacking one that is back is taken up again.
//! Nothing here erases a file, and an error is never taken for absence.

use std::{
    collections::{BTreeSet, HashSet},
    fs::{self, File, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::{DirEntryExt, MetadataExt},
};

use parking_lot::Mutex;
use shardkeep_protocol::{file, id::VaultId, time::Timestamp, wire::Denial};

use super::{
    Result, SHARDS, ShardName, Store, StoreError,
    index::{Key, Read, Table},
    shards::{Held, enter},
    slots::stripe_key,
};

/// The index entries that are read, or removed, in one transaction.
const BATCH: usize = 512;
/// The files of a later version that are remembered.
const MAX_LATER: usize = 256;

/// One of the sixteen folders of a vault.
pub(super) type Subfolder = (VaultId, u8);

/// What the rest of the store and its watcher tell each other.
#[derive(Default)]
pub(super) struct Sightings {
    /// The vaults whose files have not all been seen.
    pub unseen: Mutex<HashSet<VaultId>>,
    /// Whether the watcher must forget all that it has seen.
    pub is_stale: Mutex<bool>,
    /// The folders that have had shards since the watcher's last round.
    pub written: Mutex<BTreeSet<Subfolder>>,
    /// Why some files cannot be checked.
    pub error: Mutex<Option<String>>,
    pub later: Mutex<BTreeSet<(VaultId, ShardName)>>,
}

impl Sightings {
    /// Returns whether it is news.
    pub fn note_later(&self, vault: VaultId, name: ShardName) -> bool {
        let mut later = self.later.lock();
        later.len() < MAX_LATER && later.insert((vault, name))
    }

    pub fn fault(&self) -> Option<String> {
        const LATER: &str = "it has shard files of a later version; upgrade this program, or \
                             delete the files that its log names to have them rebuilt";
        let later = (!self.later.lock().is_empty()).then(|| LATER.into());
        let error = self.error.lock().clone();
        later.or(error.map(|why| format!("it cannot check its shard files: {why}")))
    }
}

/// What a file's inode says.
#[derive(Clone, Copy)]
struct Inode {
    size: u64,
    modified: Timestamp,
    changed: Timestamp,
}

impl Inode {
    fn of(file: &Metadata) -> Self {
        let time = |seconds: i64, nanos: i64| {
            let millis = seconds
                .saturating_mul(1000)
                .saturating_add(nanos / 1_000_000);
            Timestamp::from_millis(millis.try_into().unwrap_or(0))
        };
        Self {
            size: file.len(),
            modified: time(file.mtime(), file.mtime_nsec()),
            changed: time(file.ctime(), file.ctime_nsec()),
        }
    }
}

/// What can be told of a shard without reading it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Glance {
    /// Its file and its entry agree, or it has neither.
    AsListed,
    Lost,
    /// It was written to since it was stored or scrubbed, or its inode cannot be read.
    Written,
    /// It was copied or moved since then.
    Touched,
    /// It has a file and no entry.
    Unlisted,
}

fn judge(held: &Held, file: Option<Inode>, scrubbed: Timestamp) -> Glance {
    // A time in the future says more about a clock than about the file.
    let is_news = |time| time > held.stored.max(scrubbed) && time <= Timestamp::now();
    match file {
        None => Glance::Lost,
        Some(file) if file.size != held.size => Glance::Lost,
        Some(file) if is_news(file.modified) => Glance::Written,
        Some(file) if is_news(file.changed) => Glance::Touched,
        Some(_) => Glance::AsListed,
    }
}

fn failed(error: io::Error) -> StoreError {
    StoreError::Disk(error.to_string())
}

impl Store {
    /// Whether it has seen that its files of `vault` are as the index says, and can read them.
    pub(crate) fn has_looked(&self, vault: VaultId) -> bool {
        let has_later = self.sightings.later.lock().iter().any(|(v, _)| *v == vault);
        !has_later
            && self.faults.version.lock().is_none()
            && !self.sightings.unseen.lock().contains(&vault)
    }

    pub(crate) fn has_looked_everywhere(&self) -> bool {
        self.sightings.unseen.lock().is_empty()
    }

    pub(super) fn look_again(&self) {
        let mut is_stale = self.sightings.is_stale.lock();
        *is_stale = true;
        self.sightings.unseen.lock().extend(self.vaults());
    }

    fn inode(&self, vault: VaultId, name: ShardName) -> io::Result<Option<Inode>> {
        match fs::metadata(self.shard_path(vault, name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(Inode::of(&found?))),
        }
    }

    pub(super) fn glance(&self, vault: VaultId, name: ShardName) -> Result<Glance> {
        let held = (self.index).read(|r| r.get::<Held>(Table::Shards, &name.key(vault)))?;
        Ok(match (held, self.inode(vault, name)) {
            (Some(held), Ok(file)) => judge(&held, file, self.scrubbed(vault)),
            (Some(_), Err(_)) => Glance::Written,
            (None, Ok(Some(_))) => Glance::Unlisted,
            (None, _) => Glance::AsListed,
        })
    }

    fn scrubbed(&self, vault: VaultId) -> Timestamp {
        let states = self.states.read();
        states.get(&vault).map(|s| s.scrubbed).unwrap_or_default()
    }

    /// The shards of one folder that are not as listed. Unlisted ones count only if they are lacking.
    pub(super) fn walk(&self, (vault, digit): Subfolder) -> Result<Vec<(ShardName, Glance)>> {
        let mut files = Vec::new();
        match fs::read_dir(self.subfolder((vault, digit))) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            entries => {
                for entry in entries.map_err(failed)? {
                    let entry = entry.map_err(failed)?;
                    let name = entry.file_name().to_str().and_then(ShardName::parse);
                    files.extend(name.map(|name| (name, entry.ino(), None)));
                }
            }
        }
        // In the order of the inodes, a spinning disk need not seek for each.
        files.sort_unstable_by_key(|(_, number, _)| *number);
        for (name, _, inode) in &mut files {
            *inode = self.inode(vault, *name).ok().flatten();
        }
        files.sort_unstable_by_key(|(name, ..)| *name);

        let (mut is_listed, scrubbed) = (vec![false; files.len()], self.scrubbed(vault));
        let (mut found, mut after) = (Vec::new(), Some(vec![digit << 4]));
        while let Some(start) = after.take() {
            let page: Vec<(_, Held)> = (self.index)
                .read(|r| r.entries(Table::Shards, &Key::of(vault), Some(&start), BATCH))?;
            for (key, held) in page {
                let name = ShardName::of_key(&key).filter(|name| name.digit() == digit);
                after = name.map(|_| key);
                let Some(name) = name else { break };
                let place = files.binary_search_by_key(&name, |(name, ..)| *name).ok();
                place.into_iter().for_each(|at| is_listed[at] = true);
                let glance = match place.map(|at| files[at].2) {
                    // Only a second look tells an error from absence.
                    Some(None) => self.glance(vault, name)?,
                    file => judge(&held, file.flatten(), scrubbed),
                };
                found.extend((glance != Glance::AsListed).then_some((name, glance)));
            }
        }
        for ((name, ..), _) in files.iter().zip(is_listed).filter(|(_, listed)| !listed) {
            found.extend((self.is_lacking(vault, *name)?).then_some((*name, Glance::Unlisted)));
        }
        Ok(found)
    }

    fn is_lacking(&self, vault: VaultId, name: ShardName) -> Result<bool> {
        (self.index).read(|r| r.contains(Table::Lacking, &stripe_key(vault, name.stripe)))
    }

    /// Takes those of `names` out of the index that are still lost once nothing else can change.
    pub(super) fn write_off(&self, vault: VaultId, names: &[ShardName]) -> Result<()> {
        let mut total = 0;
        for batch in names.chunks(8 * BATCH) {
            total += self.change(vault, |writer, state| {
                let before = state.damaged;
                for name in batch {
                    let held = writer.get::<Held>(Table::Shards, &name.key(vault))?;
                    if let (Some(held), Ok(file)) = (held, self.inode(vault, *name))
                        && judge(&held, file, state.scrubbed) == Glance::Lost
                        && !self.is_of_later_version(vault, *name)
                    {
                        state.damaged += 1;
                        enter(writer, state, vault, *name, None)?;
                    }
                }
                // Every file of an absent disk seems lost.
                self.anchor.check()?;
                match self.absence_of_shards() {
                    Some(why) => Err(StoreError::Disk(why)),
                    None => Ok(state.damaged - before),
                }
            })?;
        }
        if total > 0 {
            tracing::warn!(
                ?vault,
                total,
                "shard files are missing or have the wrong size"
            );
        }
        Ok(())
    }

    /// Reads a shard, and makes the index say what it finds. Returns whether it is newly damaged.
    pub(super) fn verify(&self, vault: VaultId, name: ShardName) -> Result<bool> {
        let is_listed = (self.index).read(|r| r.contains(Table::Shards, &name.key(vault)))?;
        if !is_listed && !self.is_lacking(vault, name)? {
            return Ok(false);
        }
        let group = match self.get(vault, name, None) {
            Ok(_) if is_listed => return Ok(false),
            Ok((proof, _)) => proof.stripe.group,
            Err(StoreError::Denied(Denial::Damaged | Denial::Lacking)) => return Ok(is_listed),
            // It is of a later version, and has been noted as that.
            Err(StoreError::Denied(Denial::Disk(_))) => return Ok(false),
            Err(error) => return Err(error),
        };
        // Whoever put it back may not have synced it.
        let path = self.shard_path(vault, name);
        File::open(&path)
            .and_then(|f| f.sync_data())
            .map_err(failed)?;
        let folders = [
            self.subfolder((vault, name.digit())),
            self.vault_folder(vault),
            self.root.join(SHARDS),
        ];
        (folders.iter().try_for_each(|f| file::sync_folder(f))).map_err(failed)?;
        self.change(vault, |writer, state| match self.inode(vault, name) {
            Ok(Some(file)) if state.slots.contains(&(group, name.slot)) => {
                enter(writer, state, vault, name, Some(file.size))
            }
            _ => Ok(()),
        })?;
        Ok(false)
    }
}
