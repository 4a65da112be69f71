//! Where a user's key, network file and cache live. The cache can be deleted at any time.

mod contacts;
mod names;

use std::{
    env,
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    cipher::Secret,
    codec,
    file::{self, FileError},
    founding::NETWORK_FILE,
    network::NetworkFile,
    user::UserKeys,
};

pub use self::contacts::Contacts;
pub(crate) use self::names::Names;
use crate::{Error, Result};

const KEY_FILE: &str = "user.key";
/// How long a command waits for a folder's lock. It can do without the cache, so there it waits less.
const LOCK_WAIT: Duration = Duration::from_secs(30);
const CACHE_LOCK_WAIT: Duration = Duration::from_secs(1);
const LOCK_STEP: Duration = Duration::from_millis(5);

/// The folders that hold one user's key, network file and cache.
#[derive(Clone, Debug)]
pub struct Home {
    config: PathBuf,
    cache: PathBuf,
}

impl Home {
    pub fn at(folder: &Path) -> Self {
        Self {
            config: folder.to_owned(),
            cache: folder.join("cache"),
        }
    }

    /// `$SHARDKEEP_HOME`, or else the XDG folders.
    pub fn locate() -> Result<Self> {
        let variable = |name| {
            env::var_os(name)
                .filter(|value| !value.is_empty())
                .map(PathBuf::from)
        };
        if let Some(folder) = variable("SHARDKEEP_HOME") {
            return Ok(Self::at(&folder));
        }
        let xdg = |name, default| {
            let base = variable(name).filter(|path| path.is_absolute());
            let base = base.or_else(|| Some(env::home_dir()?.join(default)));
            base.map(|base| base.join("shardkeep"))
                .ok_or(Error::invalid(
                    "there is no home folder; set SHARDKEEP_HOME",
                ))
        };
        Ok(Self {
            config: xdg("XDG_CONFIG_HOME", ".config")?,
            cache: xdg("XDG_CACHE_HOME", ".cache")?,
        })
    }

    pub fn key_file(&self) -> PathBuf {
        self.config.join(KEY_FILE)
    }

    pub(crate) fn token_folder(&self) -> PathBuf {
        self.config.join("tokens")
    }

    /// Makes this the home of the user behind `seed`. Another user's key is never overwritten.
    pub fn init(&self, network: &NetworkFile, seed: Secret) -> Result<UserKeys> {
        let keys = UserKeys::new(seed);
        let known = self.key_file().exists();
        if known && self.keys()?.id() != keys.id() {
            let why = "a key is here already, and replacing it would lose its vaults; \
                       set SHARDKEEP_HOME to another folder";
            return Err(FileError::invalid(&self.key_file(), why).into());
        }
        file::create_private_folder(&self.config)?;
        network.save(&self.config.join(NETWORK_FILE))?;
        if !known {
            file::create_secret(&self.key_file(), "user key", &keys.seed)?;
        }
        Ok(keys)
    }

    /// Notes that the key was used elsewhere before. What the names of shared vaults meant there
    /// is not known here, so the user is asked wherever one may have changed hands.
    pub fn note_recovery(&self) -> Result<()> {
        Names::update(self, |names| names.recovered = true)
    }

    pub fn keys(&self) -> Result<UserKeys> {
        match file::read_secret(&self.key_file()) {
            Err(error) if error.is_missing() => Err(FileError::invalid(
                &self.config,
                "there is no key here; run `shardkeep init --network FILE`",
            )
            .into()),
            seed => Ok(UserKeys::new(seed?)),
        }
    }

    pub fn network(&self) -> Result<NetworkFile> {
        Ok(NetworkFile::load(&self.config.join(NETWORK_FILE))?)
    }

    /// A file in the cache, or `None` if there can be no cache.
    pub(crate) fn cache_file(&self, name: &str) -> Option<PathBuf> {
        file::create_private_folder(&self.cache)
            .ok()
            .map(|()| self.cache.join(name))
    }

    /// Whatever is wrong with a cached value, it counts as absent.
    pub(crate) fn cached<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        codec::decode(&fs::read(self.cache.join(name)).ok()?).ok()
    }

    /// Replaces a cached value with what `update` makes, if anything. It runs under a lock, so that
    /// it can take in what another command cached meanwhile.
    pub(crate) fn update_cache<T: Serialize>(
        &self,
        name: &str,
        update: impl FnOnce() -> Option<T>,
    ) {
        let attempt = || {
            let (path, draft) = (self.cache_file(name)?, self.cache.join("draft"));
            let _lock = lock_within(&self.cache, CACHE_LOCK_WAIT).ok()?;
            fs::write(&draft, codec::encode(&update()?))
                .and_then(|()| fs::rename(&draft, path))
                .ok()
        };
        attempt();
    }
}

/// Locks `folder` until the result is dropped.
pub(crate) fn lock(folder: &Path) -> std::io::Result<File> {
    lock_within(folder, LOCK_WAIT)
}

/// A command that was suspended while it held the lock must not stop this one for ever.
fn lock_within(folder: &Path, wait: Duration) -> std::io::Result<File> {
    let file = File::open(folder)?;
    for _ in 0..wait.as_millis() / LOCK_STEP.as_millis() {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(fs::TryLockError::Error(error)) => return Err(error),
            Err(_) => std::thread::sleep(LOCK_STEP),
        }
    }
    Err(std::io::Error::other(format!(
        "another command has had it locked for {} s",
        wait.as_secs()
    )))
}
