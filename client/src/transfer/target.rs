//! Writing below one local folder and nowhere else.
//!
//! Every step is taken from an open folder, one name at a time, and never through a symlink. A file
//! gets its name only when it is whole, and takes another's only when it is on the disk too, so a
//! power cut leaves the old file or the new.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::{
        fd::{AsFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use rustix::{
    fs::{self, AtFlags, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT},
    io::Errno,
};
use shardkeep_protocol::{
    file::{At, FileError},
    id::Nonce,
};

use crate::{base::VaultPath, catalogue::Attributes};

type Result<T> = std::result::Result<T, FileError>;

const FOLDER: OFlags = OFlags::RDONLY
    .union(OFlags::DIRECTORY)
    .union(OFlags::CLOEXEC);

/// Files that replace others are synced together, this many and this much at most. A file system
/// then needs one journal commit for many.
const BATCH_FILES: usize = 128;
const BATCH_BYTES: u64 = 64 << 20;
const SYNC_THREADS: usize = 16;

pub(super) struct Target {
    top: PathBuf,
    root: Arc<OwnedFd>,
    /// The folder last used, since files come folder by folder.
    last: (VaultPath, Arc<OwnedFd>),
    /// The permission bits that may be set.
    allowed: u32,
    /// Whole files that wait to replace others, and their size.
    waiting: (Vec<(Draft, VaultPath)>, u64),
}

/// A file under a passing name. It is removed unless it is kept.
pub(super) struct Draft {
    pub file: File,
    folder: Arc<OwnedFd>,
    name: Option<String>,
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(name) = &self.name {
            let _ = fs::unlinkat(&self.folder, name, AtFlags::empty());
        }
    }
}

impl Draft {
    fn rename(&mut self, to: &VaultPath) -> io::Result<()> {
        let name = self.name.as_deref().unwrap_or_default();
        fs::renameat(&self.folder, name, &self.folder, to.name())?;
        self.name = None;
        Ok(())
    }
}

/// Whether `folder` may have an entry with the last name of `path`.
fn is_taken(folder: &OwnedFd, path: &VaultPath) -> bool {
    fs::statat(folder, path.name(), AtFlags::SYMLINK_NOFOLLOW).err() != Some(Errno::NOENT)
}

fn passing_name() -> String {
    format!(".shardkeep-{}", Nonce::random())
}

fn times(Attributes(_, seconds, nanos): Attributes) -> Timestamps {
    Timestamps {
        last_access: Timespec {
            tv_sec: 0,
            tv_nsec: UTIME_OMIT,
        },
        last_modification: Timespec {
            tv_sec: seconds,
            tv_nsec: nanos.min(999_999_999).into(),
        },
    }
}

impl Target {
    /// Set-id bits are restored only if `trusted`.
    pub(super) fn open(top: &Path, trusted: bool) -> Result<Self> {
        let root = Arc::new(fs::open(top, FOLDER, Mode::empty()).at(top)?);
        let allowed = if trusted { 0o7777 } else { 0o1777 };
        Ok(Self {
            top: top.to_owned(),
            last: (VaultPath::default(), root.clone()),
            root,
            allowed,
            waiting: Default::default(),
        })
    }

    pub(super) fn local(&self, path: &VaultPath) -> PathBuf {
        self.top.join(OsStr::from_bytes(path.as_bytes()))
    }

    /// Opens the folder `path`, making what is missing of it.
    fn folder(&mut self, path: &VaultPath) -> Result<Arc<OwnedFd>> {
        if self.last.0 != *path {
            let mut folder = self.root.clone();
            for name in path.names() {
                folder = Arc::new(enter(&folder, name).at(&self.local(path))?);
            }
            self.last = (path.clone(), folder);
        }
        Ok(self.last.1.clone())
    }

    /// Makes a folder that can be filled, even if an earlier `get` left it read-only.
    pub(super) fn make_folder(&mut self, path: &VaultPath) -> Result<()> {
        let folder = enter(&*self.folder(&path.parent())?, path.name()).at(&self.local(path))?;
        let mode = Mode::from_raw_mode(fs::fstat(&folder).at(&self.local(path))?.st_mode);
        if !mode.contains(Mode::RWXU) {
            fs::fchmod(&folder, mode | Mode::RWXU).at(&self.local(path))?;
        }
        Ok(())
    }

    /// Call it when all that is inside is in place.
    pub(super) fn finish_folder(&mut self, path: &VaultPath, attributes: Attributes) -> Result<()> {
        let folder = self.folder(path)?;
        self.stamp(&folder, attributes).at(&self.local(path))
    }

    fn stamp(&self, fd: impl AsFd, attributes: Attributes) -> rustix::io::Result<()> {
        fs::futimens(&fd, &times(attributes))?;
        fs::fchmod(&fd, Mode::from_raw_mode(attributes.0 & self.allowed))
    }

    pub(super) fn draft(&mut self, path: &VaultPath) -> Result<Draft> {
        let (folder, name) = (self.folder(&path.parent())?, passing_name());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file =
            fs::openat(&folder, &name, flags, Mode::RUSR | Mode::WUSR).at(&self.local(path))?;
        Ok(Draft {
            file: file.into(),
            folder,
            name: Some(name),
        })
    }

    /// Gives `draft` its name, or if that is taken, leaves it for [`Target::replace_waiting`].
    pub(super) fn keep(
        &mut self,
        mut draft: Draft,
        path: &VaultPath,
        attributes: Attributes,
        size: u64,
    ) -> Result<()> {
        self.stamp(&draft.file, attributes).at(&self.local(path))?;
        if !is_taken(&draft.folder, path) {
            return draft.rename(path).at(&self.local(path));
        }
        self.waiting.0.push((draft, path.clone()));
        self.waiting.1 += size;
        Ok(())
    }

    pub(super) fn is_batch_full(&self) -> bool {
        self.waiting.0.len() >= BATCH_FILES || self.waiting.1 >= BATCH_BYTES
    }

    /// Syncs the files that wait, and then renames them. Returns what went wrong with any.
    pub(super) fn replace_waiting(&mut self) -> Vec<FileError> {
        let (mut waiting, _) = std::mem::take(&mut self.waiting);
        let replace = |share: &mut [(Draft, VaultPath)]| {
            let synced: Vec<_> = share.iter().map(|(d, _)| d.file.sync_all()).collect();
            let outcomes = share.iter_mut().zip(synced).map(|((draft, path), synced)| {
                let renamed = synced.and_then(|()| draft.rename(path));
                renamed.at(&self.local(path))
            });
            outcomes.filter_map(Result::err).collect::<Vec<_>>()
        };
        let each = waiting.len().div_ceil(SYNC_THREADS).max(1);
        std::thread::scope(|scope| {
            let shares = waiting.chunks_mut(each);
            let threads: Vec<_> = shares.map(|s| scope.spawn(|| replace(s))).collect();
            let joined = threads.into_iter().map(|thread| thread.join());
            let errors = joined.map(|j| j.unwrap_or_else(|why| std::panic::resume_unwind(why)));
            errors.flatten().collect()
        })
    }

    pub(super) fn symlink(
        &mut self,
        path: &VaultPath,
        to: &[u8],
        attributes: Attributes,
    ) -> Result<()> {
        let (folder, name) = (self.folder(&path.parent())?, passing_name());
        let made = fs::symlinkat(to, &folder, &name)
            .and_then(|()| {
                fs::utimensat(
                    &folder,
                    &name,
                    &times(attributes),
                    AtFlags::SYMLINK_NOFOLLOW,
                )
            })
            // A symlink cannot be opened, and reaches the disk with its folder.
            .and_then(|()| match is_taken(&folder, path) {
                true => fs::fsync(&folder),
                false => Ok(()),
            })
            .and_then(|()| fs::renameat(&folder, &name, &folder, path.name()));
        if made.is_err() {
            let _ = fs::unlinkat(&folder, &name, AtFlags::empty());
        }
        made.at(&self.local(path))
    }
}

/// New folders are private until their own mode is set.
fn enter(parent: &OwnedFd, name: &[u8]) -> io::Result<OwnedFd> {
    let open = || fs::openat(parent, name, FOLDER | OFlags::NOFOLLOW, Mode::empty());
    let opened = open().or_else(|error| match error {
        Errno::NOENT => fs::mkdirat(parent, name, Mode::RWXU).and_then(|()| open()),
        other => Err(other),
    });
    opened.map_err(|error| match error {
        Errno::NOTDIR | Errno::LOOP => {
            io::Error::other("a file or symlink stands where a folder should be")
        }
        other => other.into(),
    })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn path(text: &str) -> VaultPath {
        VaultPath::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn nothing_is_written_through_a_symlink() {
        let (inside, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let victim = outside.path().join("victim");
        std::fs::write(&victim, "kept").unwrap();
        let (mut target, now) = (
            Target::open(inside.path(), true).unwrap(),
            Attributes::now(0o644),
        );
        target
            .symlink(&path("door"), outside.path().as_os_str().as_bytes(), now)
            .unwrap();
        target
            .symlink(&path("file"), victim.as_os_str().as_bytes(), now)
            .unwrap();

        assert!(target.draft(&path("door/victim")).is_err());
        assert!(target.make_folder(&path("door/new")).is_err());
        assert!(
            target
                .finish_folder(&path("door"), Attributes::now(0))
                .is_err()
        );
        let mut draft = target.draft(&path("file")).unwrap();
        draft.file.write_all(b"new").unwrap();
        target.keep(draft, &path("file"), now, 3).unwrap();
        assert!(target.replace_waiting().is_empty());

        assert_eq!(std::fs::read(&victim).unwrap(), b"kept");
        assert_eq!(std::fs::read_dir(outside.path()).unwrap().count(), 1);
    }

    #[test]
    fn unfinished_file_leaves_nothing_behind() {
        let folder = tempfile::tempdir().unwrap();
        drop(
            Target::open(folder.path(), true)
                .unwrap()
                .draft(&path("file"))
                .unwrap(),
        );
        assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    }
}
