//! The truth about shards: the files on the nodes' disks, less those that the run has damaged.
//! Nothing here asks a node.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    fs, io,
    path::{Path, PathBuf},
    sync::Mutex,
    time::Duration,
};

use anyhow::Result;
use shardkeep_protocol::id::{StripeId, VaultId};

use super::{history::History, lock};
use crate::{Machine, machine::Stamp};

/// How long a node may run without noticing what was done behind its back.
const NOTICE: Duration = Duration::from_secs(60);

/// A stripe and a slot.
pub type Shard = (StripeId, u8);
/// The shards of one vault, by the name of the machine that has them.
pub type Holdings = BTreeMap<String, BTreeSet<Shard>>;

#[derive(Clone, Copy)]
enum Damage {
    /// It is damaged for as long as the file is this one.
    Rotten(Stamp),
    Vanished,
    /// The index went too, so the node knows from its start.
    Wiped,
}

/// Each file that the run has harmed, with the machine and the time.
#[derive(Default)]
pub struct Disks(Mutex<HashMap<PathBuf, (String, u64, Damage)>>);

fn shard_at(path: &Path) -> Option<Shard> {
    let (stripe, slot) = path.file_name()?.to_str()?.split_once('.')?;
    Some((stripe.parse().ok()?, slot.parse().ok()?))
}

impl Disks {
    fn enter(&self, machine: &Machine, path: PathBuf, at: u64, harm: Damage) {
        lock(&self.0).insert(path, (machine.name.clone(), at, harm));
    }

    /// Damages `fraction` of the blocks in `files`.
    pub fn corrupt(
        &self,
        history: &History,
        machine: &Machine,
        files: &[PathBuf],
        fraction: f64,
    ) -> Result<()> {
        for (path, stamp) in Machine::corrupt_files(files, fraction)? {
            self.enter(machine, path, history.now(), Damage::Rotten(stamp));
        }
        Ok(())
    }

    pub fn remove(&self, history: &History, machine: &Machine, files: &[PathBuf]) -> Result<()> {
        for path in files {
            self.enter(machine, path.clone(), history.now(), Damage::Vanished);
            match fs::remove_file(path) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    /// `machine` must be stopped.
    pub fn wipe(&self, history: &History, machine: &Machine) -> Result<()> {
        for path in machine.shard_files() {
            self.enter(machine, path, history.now(), Damage::Wiped);
        }
        machine.wipe()
    }

    /// The undamaged shards of `vault` that each of `nodes` has now.
    pub fn look(&self, nodes: &[Machine], vault: VaultId) -> Holdings {
        let sound = |path: PathBuf| match lock(&self.0).get(&path) {
            Some((.., Damage::Rotten(stamp))) if Stamp::at(&path).is_none_or(|s| s == *stamp) => {
                None
            }
            _ => shard_at(&path),
        };
        let of = |node: &Machine| {
            let shards = node.shard_files_of(vault).into_iter().filter_map(sound);
            (node.name.clone(), shards.collect())
        };
        nodes.iter().map(of).collect()
    }

    /// The harmed shards of `vault` that their nodes may still have believed in at the time `at`.
    pub fn unnoticed(&self, history: &History, vault: VaultId, at: u64) -> Holdings {
        let (folder, mut excused) = (vault.to_string(), Holdings::new());
        let (harmed, timeline) = (lock(&self.0), history.timeline());
        for (path, (node, when, harm)) in harmed.iter() {
            let is_excused = || match harm {
                Damage::Wiped => at <= *when,
                _ => u128::from(timeline.uptime(node, &(*when..at))) < NOTICE.as_micros(),
            };
            if path.iter().any(|part| *part == *folder) && is_excused() {
                let shards = excused.entry(node.clone()).or_default();
                shards.extend(shard_at(path));
            }
        }
        excused
    }
}
