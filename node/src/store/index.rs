//! Ordered tables of plain bytes. This and the TTP's journal are all that name redb.

use std::{
    fs,
    io::ErrorKind,
    ops::Bound,
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    codec,
    file::{self, At},
    id::{StoreId, VaultId},
};

use super::{Result, StoreError, unless_missing};

const CACHE: usize = 16 << 20;

/// Every key but `Meta`'s starts with a vault id. The comments give the rest, then the value.
#[derive(Clone, Copy)]
pub enum Table {
    /// The store's id.
    Meta,
    /// → `VaultState`
    Vaults,
    /// record id → the signed record
    Records,
    /// arrival number → record id
    Arrivals,
    /// id of a commit without children
    Heads,
    /// id of an access record
    Access,
    /// node id → how far its log has been pulled
    Cursors,
    /// stripe id → `Stripe`, for committed stripes
    Stripes,
    /// stripe id, slot → `Held`
    Shards,
    /// stripe id → when a shard of it was found to be lacking
    Lacking,
    /// stripe id, id of a commit that claims it
    Claims,
    /// generation, id of a commit that borrows and is not settled → the generation
    Loans,
    /// stripe id → `Trashed`
    Trash,
    /// stripe id → `Stripe`, in case a late commit claims it
    Erased,
}

impl Table {
    pub const OF_VAULTS: [Self; 12] = [
        Self::Records,
        Self::Arrivals,
        Self::Heads,
        Self::Access,
        Self::Cursors,
        Self::Stripes,
        Self::Shards,
        Self::Lacking,
        Self::Claims,
        Self::Loans,
        Self::Trash,
        Self::Erased,
    ];

    fn definition(self) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
        TableDefinition::new(match self {
            Self::Meta => "meta",
            Self::Vaults => "vaults",
            Self::Records => "records",
            Self::Arrivals => "arrivals",
            Self::Heads => "heads",
            Self::Access => "access",
            Self::Cursors => "cursors",
            Self::Stripes => "stripes",
            Self::Shards => "shards",
            Self::Lacking => "lacking",
            Self::Claims => "claims",
            Self::Loans => "loans",
            Self::Trash => "trash",
            Self::Erased => "erased",
        })
    }
}

#[derive(Clone, Default)]
pub struct Key(Vec<u8>);

impl Key {
    pub fn of(vault: VaultId) -> Self {
        Self(vault.as_bytes().to_vec())
    }

    pub fn and(mut self, part: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(part.as_ref());
        self
    }
}

fn failed(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        error @ (redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_)) => {
            StoreError::Index(error.to_string())
        }
        other => StoreError::Disk(format!("the index: {other}")),
    }
}

/// Whether `error`, from opening the file, shows that it is missing or damaged.
fn is_loss(error: &redb::Error) -> bool {
    match error {
        // redb reports a format later than its own as corruption.
        redb::Error::Corrupted(why) => !why.contains("file format version"),
        redb::Error::Io(error) => matches!(
            error.kind(),
            ErrorKind::NotFound | ErrorKind::InvalidData | ErrorKind::UnexpectedEof
        ),
        _ => false,
    }
}

pub struct Index {
    path: PathBuf,
    /// `None` between an I/O error, after which redb refuses all work, and a successful reopening.
    database: RwLock<Option<Database>>,
}

impl Index {
    /// Opens the index of the store `id`. `None` if it is missing, damaged or another store's.
    /// One that may be sound and cannot be read now is an error: it holds the logs.
    pub fn open(path: &Path, id: StoreId) -> Result<Option<Self>> {
        let checked = || {
            Database::builder()
                .set_cache_size(CACHE)
                .set_check_integrity_on_open(true)
                .open(path)
        };
        // redb may panic on a file that is not what it wrote.
        let database = match catch_unwind(checked).map(|opened| opened.map_err(redb::Error::from)) {
            Ok(Ok(database)) => database,
            Ok(Err(error)) if !is_loss(&error) => {
                let path = file::show(path);
                return Err(StoreError::Disk(format!("cannot open {path}: {error}")));
            }
            _ => {
                tracing::warn!("the index is missing or damaged; rebuilding it");
                return Ok(None);
            }
        };
        let index = Self {
            path: path.to_owned(),
            database: RwLock::new(Some(database)),
        };
        let found = index.read(|reader| reader.get::<StoreId>(Table::Meta, &Key::default()));
        match found {
            Ok(found) => Ok((found == Some(id)).then_some(index)),
            Err(StoreError::Index(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Replaces whatever is at `path` with an empty index.
    pub fn create(path: &Path, id: StoreId) -> Result<Self> {
        unless_missing(fs::remove_file(path)).at(path)?;
        let database = Database::builder()
            .set_cache_size(CACHE)
            .create(path)
            .map_err(failed)?;
        let index = Self {
            path: path.to_owned(),
            database: RwLock::new(Some(database)),
        };
        index.write(|writer| {
            for table in Table::OF_VAULTS.into_iter().chain([Table::Vaults]) {
                writer.table(table)?;
            }
            writer.put(Table::Meta, &Key::default(), &id)
        })?;
        file::sync_folder(&path.with_file_name(".")).at(path)?;
        Ok(index)
    }

    pub fn read<T>(&self, work: impl FnOnce(&Reader) -> Result<T>) -> Result<T> {
        self.with(|database| work(&Reader(database.begin_read().map_err(failed)?)))
    }

    /// Commits durably if `work` succeeds, and changes nothing if it fails.
    pub fn write<T>(&self, work: impl FnOnce(&Writer) -> Result<T>) -> Result<T> {
        self.with(|database| {
            let writer = Writer(database.begin_write().map_err(failed)?);
            let value = work(&writer)?;
            writer.0.commit().map_err(failed)?;
            Ok(value)
        })
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T>) -> Result<T> {
        if self.database.read_recursive().is_none() {
            let mut database = self.database.write();
            if database.is_none() {
                *database = Some(
                    Database::builder()
                        .set_cache_size(CACHE)
                        .open(&self.path)
                        .map_err(failed)?,
                );
            }
        }
        let outcome = match &*self.database.read_recursive() {
            Some(database) => catch_unwind(AssertUnwindSafe(|| work(database)))
                .unwrap_or(Err(StoreError::Index("it made the database panic".into()))),
            None => return Err(StoreError::Disk("the index is being reopened".into())),
        };
        if let Err(StoreError::Disk(_)) = outcome {
            *self.database.write() = None;
        }
        outcome
    }
}

/// Reading, in either kind of transaction.
pub trait Read {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>>;

    fn get<T: DeserializeOwned>(&self, table: Table, key: &Key) -> Result<Option<T>> {
        let table = self.table(table)?;
        let found = table.get(&key.0[..]).map_err(failed)?;
        Ok(found
            .map(|value| codec::decode(value.value()))
            .transpose()?)
    }

    fn contains(&self, table: Table, key: &Key) -> Result<bool> {
        Ok(self
            .table(table)?
            .get(&key.0[..])
            .map_err(failed)?
            .is_some())
    }

    /// Up to `limit` entries under `prefix`, each with the rest of its key. With `after`, those
    /// whose rest is greater.
    fn entries<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &Key,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, T)>> {
        let start = prefix.clone().and(after.unwrap_or_default()).0;
        let start = if after.is_some() {
            Bound::Excluded(&start[..])
        } else {
            Bound::Included(&start[..])
        };
        let (table, mut found) = (self.table(table)?, Vec::new());
        for entry in table
            .range((start, Bound::<&[u8]>::Unbounded))
            .map_err(failed)?
            .take(limit)
        {
            let (key, value) = entry.map_err(failed)?;
            let Some(rest) = key.value().strip_prefix(&prefix.0[..]) else {
                break;
            };
            found.push((rest.to_vec(), codec::decode(value.value())?));
        }
        Ok(found)
    }
}

pub struct Reader(redb::ReadTransaction);

impl Read for Reader {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>> {
        self.0.open_table(table.definition()).map_err(failed)
    }
}

pub struct Writer(redb::WriteTransaction);

impl Read for Writer {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>> {
        self.0.open_table(table.definition()).map_err(failed)
    }
}

impl Writer {
    pub fn put<T: Serialize>(&self, table: Table, key: &Key, value: &T) -> Result<()> {
        let mut table = self.0.open_table(table.definition()).map_err(failed)?;
        table
            .insert(&key.0[..], &codec::encode(value)[..])
            .map(drop)
            .map_err(failed)
    }

    /// Returns whether there was such an entry.
    pub fn remove(&self, table: Table, key: &Key) -> Result<bool> {
        let mut table = self.0.open_table(table.definition()).map_err(failed)?;
        Ok(table.remove(&key.0[..]).map_err(failed)?.is_some())
    }

    pub fn remove_all(&self, table: Table, vault: VaultId) -> Result<()> {
        let (first, last) = (Key::of(vault).0, Key::of(vault).and([0xff; 64]).0);
        let mut table = self.0.open_table(table.definition()).map_err(failed)?;
        table
            .retain_in(&first[..]..=&last[..], |_, _| false)
            .map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::cipher::Secret;

    use super::*;
    use crate::store::{INDEX, Store, folder::DAMAGED_INDEX};

    fn open(root: &Path) -> Result<StoreId> {
        Store::open(root, Secret::random(), &Default::default()).map(|store| store.id)
    }

    #[test]
    fn index_of_another_version_stops_the_start_and_stays() {
        /// Where the two commit slots of a redb file give its format.
        const VERSIONS: [usize; 2] = [64, 192];
        let root = tempfile::tempdir().unwrap();
        let (root, path) = (root.path(), root.path().join(INDEX));
        let (id, sound) = (open(root).unwrap(), fs::read(&path).unwrap());
        for version in [2, 200] {
            let mut bytes = sound.clone();
            VERSIONS.iter().for_each(|at| bytes[*at] = version);
            fs::write(&path, &bytes).unwrap();
            assert!(open(root).unwrap_err().to_string().contains("version"));
            assert!(fs::read(&path).unwrap() == bytes);
        }
        fs::write(&path, &sound).unwrap();
        let index = Index::open(&path, id).unwrap().unwrap();
        let later_format = |writer: &Writer| {
            let mut meta = writer.0.open_table(Table::Meta.definition()).unwrap();
            meta.insert(&[][..], &[200][..]).map(drop).map_err(failed)
        };
        index.write(later_format).unwrap();
        drop(index);
        assert!(open(root).unwrap_err().to_string().contains("version 200"));
    }

    #[test]
    fn damaged_index_is_set_aside() {
        let root = tempfile::tempdir().unwrap();
        let (root, path) = (root.path(), root.path().join(INDEX));
        let (mut id, sound) = (open(root).unwrap(), fs::read(&path).unwrap());
        for len in [0, 5, 100, 4096, sound.len() / 2] {
            fs::write(&path, &sound[..len]).unwrap();
            assert_ne!(std::mem::replace(&mut id, open(root).unwrap()), id);
            let kept = fs::metadata(root.join(DAMAGED_INDEX)).unwrap();
            assert_eq!(kept.len(), len as u64);
        }
    }
}
