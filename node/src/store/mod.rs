//! What a node keeps on disk: shards in files of their own, and an index that holds the vaults' logs.
//!
//! Every method blocks, and returns only once its changes are synced. The index can be lost: its
//! list of shards comes back from the files, and the logs from the other holders.

mod folder;
mod index;
mod log;
mod recent;
mod shard_file;
mod shards;
mod slots;
mod space;
mod trash;

use std::{
    collections::{BTreeSet, HashMap},
    fs, io,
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
use tokio::sync::watch;

use self::index::{Index, Key, Read, Table, Writer};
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

impl From<DecodeError> for StoreError {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::Version(_) => Self::Disk(format!("the index: {error}")),
            _ => Self::Index(error.to_string()),
        }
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
            arrivals: 0,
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

pub struct Store {
    id: StoreId,
    root: PathBuf,
    key: Secret,
    limits: StorageConfig,
    index: Index,
    /// Held across each change, so that the copies below follow the index in order.
    changing: Mutex<()>,
    states: RwLock<HashMap<VaultId, VaultState>>,
    access: RwLock<HashMap<VaultId, Arc<AccessList>>>,
    recent: recent::Recent,
    arrivals: shards::Arrivals,
    /// The room held for shards that are being written.
    promised: Mutex<u64>,
    /// The last write error, until a trial write succeeds.
    failure: Mutex<Option<String>>,
    broken: watch::Sender<Option<StoreError>>,
}

impl Store {
    pub fn open(root: &Path, key: Secret, limits: &StorageConfig) -> Result<Self> {
        space::make_room(root);
        let incoming = root.join(folder::INCOMING);
        unless_missing(fs::remove_dir_all(&incoming)).at(&incoming)?;
        file::create_private_folder(&incoming)?;
        file::create_private_folder(&root.join(SHARDS))?;
        file::sync_folder(root).at(root)?;
        // The id stands in the index and among the shards. If either is lost, so is the id, and the
        // TTP then has this node catch up before it counts again.
        let id_file = root.join(SHARDS).join(folder::STORE_ID);
        let text = match fs::read(&id_file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.at(&id_file)?,
        };
        let kept = String::from_utf8_lossy(&text).parse::<StoreId>().ok();
        let intact = kept
            .map(|id| Index::open(&root.join(INDEX), id))
            .transpose()?
            .flatten();
        let rebuilt = intact.is_none();
        let (id, index) = match kept.zip(intact) {
            Some(found) => found,
            None => {
                // What an interrupted rebuild left must not displace the index that it set aside.
                if text != REBUILDING {
                    let (index, aside) = (root.join(INDEX), root.join(folder::DAMAGED_INDEX));
                    unless_missing(fs::rename(&index, aside)).at(&index)?;
                    file::sync_folder(root).at(root)?;
                    file::replace(&id_file, REBUILDING, 0o600)?;
                }
                let id = StoreId::random();
                (id, Index::create(&root.join(INDEX), id)?)
            }
        };
        let states = index.read(|reader| {
            reader.entries::<VaultState>(Table::Vaults, &Key::default(), None, usize::MAX)
        })?;
        let states = states
            .into_iter()
            .filter_map(|(key, state)| Some((VaultId::from_bytes(key.try_into().ok()?), state)));
        let store = Self {
            id,
            root: root.to_owned(),
            key,
            limits: limits.clone(),
            index,
            changing: Mutex::default(),
            states: RwLock::new(states.collect()),
            access: RwLock::default(),
            recent: recent::Recent::default(),
            arrivals: shards::Arrivals::default(),
            promised: Mutex::default(),
            failure: Mutex::default(),
            broken: watch::Sender::default(),
        };
        if rebuilt {
            store.index_all_files()?;
            file::replace(&id_file, id.to_string().as_bytes(), 0o600)?;
        }
        store.lay_ballast();
        Ok(store)
    }

    /// Runs `work` off the async threads.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        let outcome = match tokio::task::spawn_blocking(move || work(&store)).await {
            Ok(outcome) => outcome,
            Err(stopped) => Err(StoreError::Disk(stopped.to_string())),
        };
        if let Err(error @ StoreError::Index(_)) = &outcome {
            let _ = fs::remove_file(self.root.join(SHARDS).join(folder::STORE_ID));
            self.broken.send_replace(Some(error.clone()));
        }
        outcome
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
        space::make_room(&self.root);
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
