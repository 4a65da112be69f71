//! A redb file that is looked after while it is open, for the index and the TTP's journal.
//!
//! Before each write it is checked to be still at its path, and as the last write left it. One that
//! was deleted or replaced is copied back from the open handle. Room is set aside for it in advance,
//! because redb needs new pages even to open after a crash, and the disk may be full by then.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Seek},
    os::unix::fs::{FileExt, MetadataExt},
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    time::SystemTime,
};

use parking_lot::{Mutex, RwLock};
use redb::{Database, StorageBackend, backends::InMemoryBackend};
use rustix::fs::FallocateFlags;
use shardkeep_protocol::file;

use super::{
    anchor::{Absence, Anchor, identity},
    folder::set_aside,
};

/// The room that is set aside beyond the end of the file.
const SPARE: u64 = 2 << 20;
/// redb's header, which changes with every commit.
const HEADER: usize = 320;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error(transparent)]
    Absent(#[from] Absence),
    #[error("something else has overwritten it")]
    Overwritten,
    #[error(transparent)]
    Redb(#[from] redb::Error),
}

impl From<io::Error> for DatabaseError {
    fn from(error: io::Error) -> Self {
        Self::Redb(error.into())
    }
}

type Result<T> = std::result::Result<T, DatabaseError>;

/// Whether `error`, from opening a file, shows that it is missing or damaged.
pub fn is_loss(error: &redb::Error) -> bool {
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

/// redb may panic on a file that is not what it wrote.
fn open_with(
    open: impl FnOnce() -> std::result::Result<Database, redb::DatabaseError>,
) -> std::result::Result<Database, redb::Error> {
    match catch_unwind(AssertUnwindSafe(open)) {
        Ok(opened) => Ok(opened?),
        Err(_) => Err(redb::Error::Corrupted("it made the database panic".into())),
    }
}

/// A checked copy of the database in `file`. It needs no write to the disk.
pub fn copy_in_memory(mut file: &File) -> std::result::Result<Database, redb::Error> {
    let (mut bytes, memory) = (Vec::new(), InMemoryBackend::new());
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    (memory.set_len(bytes.len() as u64))
        .and_then(|()| memory.write(0, &bytes))
        .map_err(io::Error::from)?;
    drop(bytes);
    open_with(|| {
        Database::builder()
            .set_cache_size(1 << 20)
            .set_check_integrity_on_open(true)
            .create_with_backend(memory)
    })
}

struct Stamp {
    content: (u64, [u8; HEADER]),
    modified: SystemTime,
}

impl Stamp {
    fn of(file: &File) -> io::Result<Self> {
        let (metadata, mut header) = (file.metadata()?, [0; HEADER]);
        let present = metadata.len().min(HEADER as u64) as usize;
        file.read_exact_at(&mut header[..present], 0)?;
        Ok(Self {
            content: (metadata.len(), header),
            modified: metadata.modified()?,
        })
    }
}

struct Handle {
    file: File,
    /// How the last write left the file, unless it could not be read then.
    stamp: Option<Stamp>,
    /// Whether the next opening checks every page.
    is_suspect: bool,
    is_overwritten: bool,
}

pub struct GuardedDatabase {
    anchor: Anchor,
    path: PathBuf,
    cache: usize,
    /// Held across whatever writes to the file, and taken before `database`.
    handle: Mutex<Handle>,
    /// `None` until it is used, and again after an I/O error, after which redb refuses all work.
    database: RwLock<Option<Database>>,
}

impl GuardedDatabase {
    /// Takes charge of the file `path`, which must exist. An empty one becomes a new database.
    pub fn new(anchor: &Anchor, path: &Path, cache: usize, is_suspect: bool) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self {
            anchor: anchor.clone(),
            path: path.to_owned(),
            cache,
            handle: Mutex::new(Handle {
                stamp: Some(Stamp::of(&file)?),
                file,
                is_suspect,
                is_overwritten: false,
            }),
            database: RwLock::default(),
        })
    }

    pub fn read<T>(&self, work: impl FnOnce(&Database) -> T) -> Result<T> {
        loop {
            if let Some(database) = &*self.database.read_recursive() {
                return Ok(work(database));
            }
            self.look_after()?;
        }
    }

    pub fn write<T>(&self, work: impl FnOnce(&Database) -> T) -> Result<T> {
        let handle = &mut *self.handle.lock();
        self.make_ready(handle)?;
        let outcome = self.database.read_recursive().as_ref().map(work);
        self.note_write(handle);
        outcome.ok_or(redb::Error::PreviousIo.into())
    }

    /// Mends what has happened to the file, if that can be done, and opens it.
    pub fn look_after(&self) -> Result<()> {
        self.make_ready(&mut self.handle.lock())
    }

    /// Closes it until its next use. Returns whether it was open, and closed without a fault.
    pub fn close(&self) -> bool {
        let handle = &mut *self.handle.lock();
        self.compare(handle).is_ok() && self.close_locked(handle)
    }

    pub fn copy_in_memory(&self) -> Result<Database> {
        let handle = &mut *self.handle.lock();
        self.compare(handle)?;
        Ok(copy_in_memory(&handle.file)?)
    }

    pub fn is_open(&self) -> bool {
        self.database.read_recursive().is_some()
    }

    pub fn is_overwritten(&self) -> bool {
        let compared = self.compare(&mut self.handle.lock());
        matches!(compared, Err(DatabaseError::Overwritten))
    }

    fn close_locked(&self, handle: &mut Handle) -> bool {
        let Some(database) = self.database.write().take() else {
            return false;
        };
        // Closing commits, which may panic on a damaged file.
        let is_clean = catch_unwind(AssertUnwindSafe(|| database.close().is_ok()));
        self.note_write(handle);
        is_clean.unwrap_or(false)
    }

    /// Fails if something else has written to the file. A mere change of its time asks for a check.
    fn compare(&self, handle: &mut Handle) -> Result<()> {
        let now = Stamp::of(&handle.file)?;
        if let Some(then) = &handle.stamp {
            handle.is_overwritten |= then.content != now.content;
            handle.is_suspect |= then.modified != now.modified;
        }
        if handle.is_overwritten {
            // Closing would commit on top of what is there now.
            std::mem::forget(self.database.write().take());
            return Err(DatabaseError::Overwritten);
        }
        Ok(())
    }

    fn make_ready(&self, handle: &mut Handle) -> Result<()> {
        self.anchor.check()?;
        self.compare(handle)?;
        let is_in_place = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            found => identity(&found?) == identity(&handle.file.metadata()?),
        };
        if handle.is_suspect || !is_in_place {
            self.close_locked(handle);
        }
        if !is_in_place {
            self.put_back(handle)?;
        }
        if self.database.read_recursive().is_none() {
            let opened = open_with(|| {
                let mut builder = Database::builder();
                builder.set_cache_size(self.cache);
                builder.set_check_integrity_on_open(handle.is_suspect);
                match handle.file.metadata()?.len() {
                    0 => builder.create(&self.path),
                    _ => builder.open(&self.path),
                }
            });
            self.note_write(handle);
            *self.database.write() = Some(opened?);
            handle.is_suspect = false;
        }
        Ok(())
    }

    fn put_back(&self, handle: &mut Handle) -> io::Result<()> {
        let draft = self.path.with_extension("draft");
        let mut copy = || {
            let mut copy = File::create(&draft)?;
            handle.file.rewind()?;
            io::copy(&mut handle.file, &mut copy)?;
            copy.sync_all()?;
            set_aside(&self.path)?;
            fs::rename(&draft, &self.path)?;
            file::sync_folder(self.anchor.path())?;
            File::open(&self.path)
        };
        handle.file = copy().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        handle.stamp = None;
        let path = file::show(&self.path);
        tracing::warn!("{path} was deleted or replaced; it has been put back");
        Ok(())
    }

    fn note_write(&self, handle: &mut Handle) {
        // Not every file system can, and then the ballast is all that there is.
        let _ = self.set_room_aside(&handle.file);
        handle.stamp = Stamp::of(&handle.file).ok();
    }

    fn set_room_aside(&self, file: &File) -> io::Result<()> {
        let metadata = file.metadata()?;
        let (has, wanted) = (512 * metadata.blocks(), metadata.len() + SPARE);
        if has + SPARE / 2 >= wanted || self.anchor.check().is_err() {
            return Ok(());
        }
        // A request that fails may take back what earlier ones set aside.
        let disk = rustix::fs::fstatvfs(file)?;
        let end = wanted.min(has.saturating_add(disk.f_bavail.saturating_mul(disk.f_frsize)));
        let writable = File::options().write(true).open(&self.path)?;
        if end > has && identity(&writable.metadata()?) == identity(&metadata) {
            rustix::fs::fallocate(&writable, FallocateFlags::KEEP_SIZE, 0, end)?;
        }
        Ok(())
    }
}

impl Drop for GuardedDatabase {
    fn drop(&mut self) {
        self.close();
    }
}
