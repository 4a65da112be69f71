//! What a node keeps on disk: shards in files of their own, and an index that holds the vaults' logs.
//!
//! Every method blocks, and returns only once its changes are synced. The index can be lost: its
//! list of shards comes back from the files, and the logs from the other holders.

mod anchor;
pub(crate) mod database;
mod discard;
mod folder;
mod index;
mod inventory;
mod log;
mod record_cache;
pub(crate) mod sealed_key;
mod shard_file;
mod shards;
mod slots;
mod space;
mod trash;
mod upkeep;
mod watch;

use std::{
    collections::{BTreeSet, HashMap},
    fmt, fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    cipher::Secret,
    codec::DecodeError,
    file::{self, At, FileError},
    id::{RecordId, StoreId, VaultId},
    log::AccessList,
    placement::FOUNDING,
    quorum::Standing,
    time::Timestamp,
    wire::Denial,
};

use self::index::{Index, Key, Read, Table, Writer};
pub(crate) use self::{
    anchor::{Absence, Anchor},
    discard::SET_ASIDE,
    space::make_room,
    upkeep::{check_period, check_writable},
};
pub use self::{
    folder::{Folder, INDEX, SEALED_KEY, SHARDS},
    index::Bookmark,
    log::{Cursor, Source},
    shard_file::stored_blocks,
    shards::ShardName,
    slots::Lack,
    space::{RESERVED_INODES, Room},
};
use crate::config::StorageConfig;

/// What stands for the store's id until a new index is complete.
const REBUILDING: &[u8] = b"rebuilding";
const LATER_VERSION: &str = "a later version wrote what this program cannot read";

#[derive(Clone, Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Disk(String),
    #[error("the index is damaged ({0}); it is rebuilt at the next start")]
    Index(String),
    #[error(transparent)]
    Denied(#[from] Denial),
}

impl From<FileError> for StoreError {
    fn from(error: FileError) -> Self {
        Self::Disk(error.to_string())
    }
}

impl StoreError {
    /// What passes its checksum is as it was written. If it cannot be read, that is not damage, and
    /// rebuilding the index would throw the logs away.
    fn later_version(what: impl fmt::Display) -> Self {
        Self::Disk(format!("{LATER_VERSION}; run that version again ({what})"))
    }

    fn is_later_version(&self) -> bool {
        matches!(self, Self::Disk(why) if why.starts_with(LATER_VERSION))
    }
}

impl From<DecodeError> for StoreError {
    fn from(error: DecodeError) -> Self {
        Self::later_version(format_args!("an entry of the index: {error}"))
    }
}

impl From<Absence> for StoreError {
    fn from(why: Absence) -> Self {
        Self::Disk(why.to_string())
    }
}

impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Denied(denial) => denial,
            other => Self::Disk(other.to_string()),
        }
    }
}

type Result<T> = std::result::Result<T, StoreError>;

/// Where this node stands with one vault.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct VaultState {
    /// The last epoch at which the log caught up.
    pub synced: u64,
    /// The (group, slot) pairs that `lacking` was worked out for.
    pub slots: BTreeSet<(u16, u8)>,
    /// Slots that went to other nodes, whose shards are still here.
    pub leaving: BTreeSet<(u16, u8)>,
    pub records: u64,
    /// The number given to the last record that arrived.
    pub arrivals: u64,
    pub stripes: u64,
    pub lacking: u64,
    pub bytes: u64,
    /// The shards that have been found damaged.
    pub damaged: u64,
    /// When the last complete scrub began.
    pub scrubbed: Timestamp,
    /// The order to erase the whole vault, and when this node first saw it.
    pub condemned: Option<(RecordId, Timestamp)>,
    pub trash: trash::TrashState,
    /// When the scrub that is under way began, and the last shard that it is known to have read.
    pub scrubbing: Option<(Timestamp, ShardName)>,
}

impl Default for VaultState {
    fn default() -> Self {
        let (slots, leaving, scrubbed) = (BTreeSet::new(), BTreeSet::new(), Timestamp::now());
        Self {
            synced: FOUNDING,
            slots,
            leaving,
            records: 0,
            arrivals: first_arrival(),
            stripes: 0,
            lacking: 0,
            bytes: 0,
            damaged: 0,
            scrubbed,
            condemned: None,
            trash: trash::TrashState::default(),
            scrubbing: None,
        }
    }
}

/// Other nodes remember how far they have read the arrivals. Numbering on from the clock keeps an
/// older copy of the index from giving out numbers that they have passed.
fn first_arrival() -> u64 {
    Timestamp::now().as_millis().saturating_mul(1000)
}

pub struct Store {
    id: StoreId,
    root: PathBuf,
    anchor: Anchor,
    /// That of the folder of shards, which may be a disk of its own.
    shards_device: u64,
    key: Secret,
    limits: StorageConfig,
    index: Index,
    /// Held across each change, so that the copies below follow the index in order.
    changing: Mutex<()>,
    states: RwLock<HashMap<VaultId, VaultState>>,
    access: RwLock<HashMap<VaultId, Arc<AccessList>>>,
    record_cache: record_cache::RecordCache,
    arrivals: shards::Arrivals,
    /// The room held for shards that are being written.
    promised: Mutex<u64>,
    /// The last write error, until a trial write succeeds.
    failure: Mutex<Option<String>>,
    faults: upkeep::Faults,
    sightings: inventory::Sightings,
    watcher: Mutex<watch::Watcher>,
    broken: tokio::sync::watch::Sender<Option<StoreError>>,
}

impl Store {
    pub fn open(root: &Path, key: Secret, limits: &StorageConfig) -> Result<Self> {
        Self::open_in(&Anchor::at(root).at(root)?, key, limits)
    }

    pub(crate) fn open_in(anchor: &Anchor, key: Secret, limits: &StorageConfig) -> Result<Self> {
        anchor.check()?;
        space::make_room(anchor);
        let root = anchor.path();
        let (incoming, shards) = (root.join(folder::INCOMING), root.join(SHARDS));
        file::create_private_folder(&incoming)?;
        file::create_private_folder(&shards)?;
        for draft in fs::read_dir(&incoming).at(&incoming)? {
            let draft = draft.at(&incoming)?.path();
            (fs::remove_file(&draft).or_else(|_| fs::remove_dir_all(&draft))).at(&draft)?;
        }
        file::sync_folder(root).at(root)?;
        // The id stands in the index and among the shards. It is lost with the index, and the TTP
        // then has this node catch up before it counts again. An empty file asks for that.
        let id_file = shards.join(folder::STORE_ID);
        let text = match fs::read(&id_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            read => Some(read.at(&id_file)?),
        };
        let kept = (text.as_deref()).and_then(|text| String::from_utf8_lossy(text).parse().ok());
        let intact = match text.as_deref() {
            Some(b"" | REBUILDING) => None,
            _ => Index::open(anchor, kept)?,
        };
        let rebuilt = intact.is_none();
        let (id, index) = match intact {
            Some(found) => found,
            None => {
                // What an interrupted rebuild left must not displace the index that it set aside.
                if text.as_deref() != Some(REBUILDING) {
                    folder::set_aside(&root.join(INDEX)).at(&root.join(INDEX))?;
                    file::sync_folder(root).at(root)?;
                    file::replace(&id_file, REBUILDING, 0o600)?;
                }
                let id = StoreId::random();
                (id, Index::create(anchor, id)?)
            }
        };
        let states = index.read(|reader| {
            reader.entries::<VaultState>(Table::Vaults, &Key::default(), None, usize::MAX)
        })?;
        let states = states.into_iter().filter_map(|(key, mut state)| {
            state.arrivals = state.arrivals.max(first_arrival());
            Some((VaultId::from_bytes(key.try_into().ok()?), state))
        });
        let store = Self {
            id,
            root: root.to_owned(),
            anchor: anchor.clone(),
            shards_device: fs::metadata(&shards).at(&shards)?.dev(),
            key,
            limits: limits.clone(),
            index,
            changing: Mutex::default(),
            states: RwLock::new(states.collect()),
            access: RwLock::default(),
            record_cache: record_cache::RecordCache::default(),
            arrivals: shards::Arrivals::default(),
            promised: Mutex::default(),
            failure: Mutex::default(),
            faults: Default::default(),
            sightings: Default::default(),
            watcher: Mutex::default(),
            broken: Default::default(),
        };
        if rebuilt {
            store.index_all_files()?;
        }
        if kept != Some(id) {
            file::replace(&id_file, id.to_string().as_bytes(), 0o600)?;
        }
        store.look_again();
        store.lay_ballast();
        Ok(store)
    }

    /// Runs `work` off the async threads.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Some(why) = self.absence() {
            return Err(StoreError::Disk(why));
        }
        let store = self.clone();
        let noted = move || {
            work(&store).inspect_err(|error| match error {
                StoreError::Index(_) => store.give_up_index(error),
                _ if error.is_later_version() => {
                    let before = store.faults.version.lock().replace(error.to_string());
                    if before.is_none() {
                        tracing::error!("{error}");
                    }
                }
                _ => {}
            })
        };
        let outcome = tokio::task::spawn_blocking(noted).await;
        outcome.unwrap_or_else(|stopped| Err(StoreError::Disk(stopped.to_string())))
    }

    /// Waits until the index turns out to be damaged.
    pub async fn broken(&self) -> StoreError {
        let mut broken = self.broken.subscribe();
        let error = broken
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|error| error.clone());
        error.unwrap_or(StoreError::Disk("the store closed".into()))
    }

    pub fn id(&self) -> StoreId {
        self.id
    }

    pub(crate) fn key(&self) -> &Secret {
        &self.key
    }

    /// The vaults of which this node has something, or should.
    pub fn vaults(&self) -> Vec<VaultId> {
        let states = self.states.read();
        let held = states
            .iter()
            .filter(|(_, s)| s.bytes + s.records > 0 || !s.slots.is_empty());
        held.map(|(vault, _)| *vault).collect()
    }

    pub fn state(&self, vault: VaultId) -> VaultState {
        self.states.read().get(&vault).cloned().unwrap_or_default()
    }

    /// How many of the vault's shards have been found damaged.
    pub fn damaged(&self, vault: VaultId) -> u64 {
        self.states.read().get(&vault).map_or(0, |s| s.damaged)
    }

    pub fn standing(&self, vault: VaultId) -> Standing {
        let synced = self
            .states
            .read()
            .get(&vault)
            .map_or(FOUNDING, |state| state.synced);
        Standing {
            store: self.id,
            synced,
        }
    }

    /// Changes one vault's entries and its state together, durably.
    fn change<T>(
        &self,
        vault: VaultId,
        work: impl FnOnce(&Writer, &mut VaultState) -> Result<T>,
    ) -> Result<T> {
        let _changing = self.changing.lock();
        self.change_locked(vault, work)
    }

    fn change_locked<T>(
        &self,
        vault: VaultId,
        work: impl FnOnce(&Writer, &mut VaultState) -> Result<T>,
    ) -> Result<T> {
        space::make_room(&self.anchor);
        let mut state = self.state(vault);
        let outcome = self.index.write(|writer| {
            let value = work(writer, &mut state)?;
            writer.put(Table::Vaults, &Key::of(vault), &state)?;
            Ok(value)
        });
        let value = outcome.inspect_err(|error| self.note_failure(error))?;
        self.states.write().insert(vault, state);
        Ok(value)
    }
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| {
        if error.kind() == io::ErrorKind::NotFound {
            Ok(())
        } else {
            Err(error)
        }
    })
}
