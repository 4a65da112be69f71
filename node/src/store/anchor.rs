//! Whether the data folder's path still leads to the marked folder that the node started on. Every
//! write by path asks first, so that nothing lands on the mount point of an absent disk.

use std::{
    fs::{self, File, Metadata},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use shardkeep_protocol::file;

use super::folder::{MARK, MARK_TEXT};

/// A file's device and inode.
pub type Identity = (u64, u64);

pub fn identity(of: &Metadata) -> Identity {
    (of.dev(), of.ino())
}

/// What has become of the data folder. The texts name no path, since anyone may ask for them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Absence {
    #[error("its data folder is gone; mount its disk, or move the folder back")]
    Gone,
    #[error(
        "an unmarked folder has taken the place of its data folder; mount its disk, or move the folder back"
    )]
    Covered,
    #[error(
        "its data folder has lost its mark; if that is the right disk, run `shardkeep-node init` to mark it again"
    )]
    Unmarked,
    #[error(
        "the mark in its data folder is damaged, or from a later version; put it back, or upgrade this program"
    )]
    OtherMark,
    #[error("another marked folder has taken the place of its data folder")]
    Swapped,
    #[error("its data folder cannot be read ({0}); check the disk, and the folder's permissions")]
    Unreadable(String),
}

impl From<io::Error> for Absence {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Self::Gone,
            _ => Self::Unreadable(error.to_string()),
        }
    }
}

#[derive(Clone)]
pub struct Anchor {
    path: PathBuf,
    identity: Identity,
    needs_mark: bool,
    /// While it is open, no other folder can get its inode.
    _folder: Arc<File>,
}

impl Anchor {
    /// A folder that has a mark now must keep it.
    pub fn at(path: &Path) -> io::Result<Self> {
        let folder = File::open(path)?;
        Ok(Self {
            path: path.to_owned(),
            identity: identity(&folder.metadata()?),
            needs_mark: path.join(MARK).try_exists()?,
            _folder: folder.into(),
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn device(&self) -> u64 {
        self.identity.0
    }

    pub fn check(&self) -> Result<(), Absence> {
        let is_same = identity(&fs::metadata(&self.path)?) == self.identity;
        match file::read_past(&self.path.join(MARK), MARK_TEXT.len()) {
            Ok(mark) if mark != MARK_TEXT.as_bytes() => Err(Absence::OtherMark),
            Ok(_) if is_same => Ok(()),
            Ok(_) => Err(Absence::Swapped),
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            Err(_) if !is_same => Err(Absence::Covered),
            Err(_) if self.needs_mark => Err(Absence::Unmarked),
            Err(_) => Ok(()),
        }
    }
}
