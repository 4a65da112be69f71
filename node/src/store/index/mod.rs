//! The index's database.
//!
//! Only a start after a crash reads the whole file. Otherwise each entry is checked when it is used,
//! and the scrub checks them all.

mod scrub;
mod tables;

use std::{
    fs::{self, File},
    io::ErrorKind,
    panic::{AssertUnwindSafe, catch_unwind},
};

use redb::ReadableDatabase;
use shardkeep_protocol::{
    file::{self, At},
    id::StoreId,
};

pub use self::{
    scrub::Bookmark,
    tables::{Key, Read, Reader, Table, Writer},
};
use super::{
    Anchor, INDEX, Result, StoreError, VaultState,
    database::{DatabaseError, GuardedDatabase, is_loss},
    folder::CLOSED,
    unless_missing,
};

/// Small, because it stays with an idle node, and the kernel's cache is behind it.
const CACHE: usize = 2 << 20;

fn failed(error: impl Into<redb::Error>) -> StoreError {
    match error.into() {
        error @ (redb::Error::Corrupted(_) | redb::Error::TableDoesNotExist(_)) => {
            StoreError::Index(error.to_string())
        }
        other => StoreError::Disk(format!("the index: {other}")),
    }
}

fn unusable(error: DatabaseError) -> StoreError {
    match error {
        DatabaseError::Absent(why) => why.into(),
        DatabaseError::Overwritten => StoreError::Index(error.to_string()),
        DatabaseError::Redb(error) => failed(error),
    }
}

fn unless_it_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or(Err(StoreError::Index("it made the database panic".into())))
}

pub struct Index {
    anchor: Anchor,
    database: GuardedDatabase,
}

impl Index {
    fn new(anchor: &Anchor, is_suspect: bool) -> Result<Self> {
        let path = anchor.path().join(INDEX);
        Ok(Self {
            anchor: anchor.clone(),
            database: GuardedDatabase::new(anchor, &path, CACHE, is_suspect).at(&path)?,
        })
    }

    /// Opens the index, with its store's id. `None` if it is missing, damaged, or not that of
    /// `expected`. One that may be sound and cannot be read now is an error: it holds the logs.
    pub fn open(anchor: &Anchor, expected: Option<StoreId>) -> Result<Option<(StoreId, Self)>> {
        let path = anchor.path().join(INDEX);
        match fs::metadata(&path) {
            Ok(file) if file.len() == 0 => return Ok(None),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            _ => {}
        }
        let was_closed = fs::remove_file(path.with_file_name(CLOSED)).is_ok();
        if !was_closed {
            tracing::info!("the last run did not stop cleanly; checking the whole index");
        }
        let index = Self::new(anchor, !was_closed || expected.is_none())?;
        match index.database.look_after() {
            Ok(()) => {}
            Err(DatabaseError::Redb(error)) if is_loss(&error) => {
                tracing::warn!("the index is damaged; rebuilding it");
                return Ok(None);
            }
            Err(error) => {
                let path = file::show(&path);
                return Err(StoreError::Disk(format!("cannot open {path}: {error}")));
            }
        }
        let found = index.read(|reader| {
            // The store cannot open without these, and could then never rebuild them.
            reader.entries::<VaultState>(Table::Vaults, &Key::default(), None, usize::MAX)?;
            reader.get::<StoreId>(Table::Meta, &Key::default())
        });
        match found {
            Ok(Some(id)) if expected.is_none_or(|expected| id == expected) => Ok(Some((id, index))),
            Ok(_) | Err(StoreError::Index(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Replaces whatever index there is with an empty one.
    pub fn create(anchor: &Anchor, id: StoreId) -> Result<Self> {
        let path = &anchor.path().join(INDEX);
        for stale in [path, &path.with_file_name(CLOSED)] {
            unless_missing(fs::remove_file(stale)).at(stale)?;
        }
        File::create_new(path).at(path)?;
        let index = Self::new(anchor, false)?;
        index.write(|writer| {
            for table in Table::all() {
                writer.table(table)?;
            }
            writer.put(Table::Meta, &Key::default(), &id)
        })?;
        file::sync_folder(&path.with_file_name(".")).at(path)?;
        Ok(index)
    }

    pub fn read<T>(&self, work: impl FnOnce(&Reader) -> Result<T>) -> Result<T> {
        self.conclude(self.database.read(|database| {
            unless_it_panics(|| work(&Reader(database.begin_read().map_err(failed)?)))
        }))
    }

    /// Commits durably if `work` succeeds, and changes nothing if it fails.
    pub fn write<T>(&self, work: impl FnOnce(&Writer) -> Result<T>) -> Result<T> {
        self.conclude(self.database.write(|database| {
            unless_it_panics(|| {
                let writer = Writer(database.begin_write().map_err(failed)?);
                let value = work(&writer)?;
                writer.0.commit().map_err(failed)?;
                Ok(value)
            })
        }))
    }

    fn conclude<T>(&self, outcome: std::result::Result<Result<T>, DatabaseError>) -> Result<T> {
        outcome.map_err(unusable)?.inspect_err(|error| {
            if matches!(error, StoreError::Disk(_)) && !error.is_later_version() {
                self.database.close();
            }
        })
    }

    /// Puts the file back if it was deleted or replaced, and fails if it was overwritten.
    pub fn look_after(&self) -> Result<()> {
        self.database.look_after().map_err(unusable)
    }

    pub fn is_overwritten(&self) -> bool {
        self.database.is_overwritten()
    }
}

impl Drop for Index {
    /// Spares the next start its check of the file.
    fn drop(&mut self) {
        if self.database.is_open() && self.look_after().is_ok() && self.database.close() {
            let _ = File::create(self.anchor.path().join(CLOSED));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use shardkeep_protocol::{cipher::Secret, id::VaultId};

    use super::*;
    use crate::store::{SHARDS, Store, folder::STORE_ID};

    const DAMAGED_INDEX: &str = "index.redb.damaged";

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
        let (_, index) = Index::open(&Anchor::at(root).unwrap(), Some(id))
            .unwrap()
            .unwrap();
        let later_format = |writer: &Writer| {
            let mut meta = writer.0.open_table(Table::Meta.definition()).unwrap();
            let value = tables::summed(Table::Meta, &[], vec![200]);
            meta.insert(&[][..], &value[..]).map(drop).map_err(failed)
        };
        index.write(later_format).unwrap();
        drop(index);
        assert!(open(root).unwrap_err().to_string().contains("version 200"));
    }

    const MARKED: &str = "this entry is about to rot";

    /// A closed store with 8 MiB in its index, among them `MARKED`.
    fn filled() -> (tempfile::TempDir, StoreId) {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(root.path(), Secret::random(), &Default::default()).unwrap();
        let (filler, key) = ("x".repeat(2048), Key::of(VaultId::default()));
        let fill = |writer: &Writer| {
            writer.put(Table::Records, &key.clone().and([9]), &MARKED)?;
            (0..4096u16).try_for_each(|number| {
                let key = key.clone().and(number.to_be_bytes());
                writer.put(Table::Records, &key, &filler)
            })
        };
        store.index.write(fill).unwrap();
        (root, store.id)
    }

    fn bytes_read_by(work: impl FnOnce()) -> u64 {
        let total = || -> u64 {
            let io = fs::read_to_string("/proc/thread-self/io").unwrap();
            io.split_whitespace().nth(1).unwrap().parse().unwrap()
        };
        let before = total();
        work();
        total() - before
    }

    fn scrub(store: &Store) -> Result<usize> {
        let (mut total, mut from) = (0, Bookmark::default());
        while let Some((size, next)) = store.scrub_index(from)? {
            (total, from) = (total + size, next);
        }
        Ok(total)
    }

    #[test]
    fn only_a_start_after_a_crash_reads_the_whole_index() {
        let (root, id) = filled();
        let start = || bytes_read_by(|| assert_eq!(open(root.path()).unwrap(), id));
        assert!(start() < 256 << 10);
        fs::remove_file(root.path().join(CLOSED)).unwrap();
        assert!(start() > 8 << 20);
    }

    #[test]
    fn rot_in_a_closed_index_is_found_by_a_read_and_by_the_scrub() {
        let (root, _) = filled();
        let (root, path) = (root.path(), root.path().join(INDEX));
        let store = || Store::open(root, Secret::random(), &Default::default()).unwrap();
        assert!(scrub(&store()).unwrap() > 8 << 20);
        let mut bytes = fs::read(&path).unwrap();
        let mut windows = bytes.windows(MARKED.len());
        let at = windows.position(|w| w == MARKED.as_bytes()).unwrap();
        bytes[at] ^= 1;
        fs::write(&path, bytes).unwrap();
        let (store, key) = (store(), Key::of(VaultId::default()).and([9]));
        let read = store.index.read(|r| r.get::<String>(Table::Records, &key));
        assert!(matches!(read, Err(StoreError::Index(_))));
        assert!(matches!(scrub(&store), Err(StoreError::Index(_))));
    }

    #[test]
    fn entry_with_a_damaged_key_does_not_pass_for_absent() {
        const NAME: &[u8] = b"a key that is about to rot";
        let root = tempfile::tempdir().unwrap();
        let (root, path) = (root.path(), root.path().join(INDEX));
        let store = || Store::open(root, Secret::random(), &Default::default()).unwrap();
        let key = Key::default().and(NAME);
        (store().index.write(|w| w.put(Table::Access, &key, &()))).unwrap();
        let sound = fs::read(&path).unwrap();
        let at = sound.windows(NAME.len()).position(|w| w == NAME).unwrap();
        for first in [b'A', b'z'] {
            let mut bytes = sound.clone();
            bytes[at] = first;
            fs::write(&path, bytes).unwrap();
            let index = &store().index;
            let outcomes = [
                index.read(|r| r.contains(Table::Access, &key).map(drop)),
                index.read(|r| r.get::<()>(Table::Access, &key).map(drop)),
                index.read(|r| r.entries::<()>(Table::Access, &key, None, 9).map(drop)),
            ];
            assert!(
                outcomes
                    .iter()
                    .all(|o| matches!(o, Err(StoreError::Index(_))))
            );
        }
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

    #[test]
    fn later_rebuilds_keep_the_first_index_that_was_set_aside() {
        let (root, _) = filled();
        for _ in 0..6 {
            fs::write(root.path().join(SHARDS).join(STORE_ID), "").unwrap();
            open(root.path()).unwrap();
        }
        let names = fs::read_dir(root.path())
            .unwrap()
            .map(|e| e.unwrap().path());
        let copies = names.filter(|path| path.to_string_lossy().contains(DAMAGED_INDEX));
        let copies: Vec<_> = copies.map(|path| fs::read(path).unwrap()).collect();
        let has_log = |copy: &Vec<u8>| copy.windows(MARKED.len()).any(|w| w == MARKED.as_bytes());
        assert!(copies.len() == 4 && copies.iter().any(has_log));
    }

    #[test]
    fn sound_index_outlasts_the_file_with_its_id() {
        let (root, id) = filled();
        fs::remove_dir_all(root.path().join(SHARDS)).unwrap();
        assert_eq!(open(root.path()).unwrap(), id);
    }

    #[test]
    fn entry_of_an_unknown_shape_stops_the_start_and_stays() {
        let root = tempfile::tempdir().unwrap();
        let store = Store::open(root.path(), Secret::random(), &Default::default()).unwrap();
        let key = Key::of(VaultId::default());
        (store.index.write(|w| w.put(Table::Vaults, &key, &"Later"))).unwrap();
        drop(store);
        let refusal = open(root.path()).unwrap_err().to_string();
        assert!(refusal.contains("a later version"), "{refusal}");
        assert!(!root.path().join(DAMAGED_INDEX).exists());
    }
}
