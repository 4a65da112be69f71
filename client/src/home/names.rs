//! Whose vault each name means in this home. Anybody can share a vault of any name with anybody, so
//! the file lies beside the user's key, and deleting the cache does not touch it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    file::{self, At},
    id::UserId,
};

use super::Home;
use crate::{Error, Result};

const FILE: &str = "names.toml";
const VERSION: u32 = 1;
/// Other users choose these names, and must not be able to make the file too large to read.
const MAX_LISTED: usize = 1024;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Names {
    version: u32,
    /// The key was recovered here, so names may have had meanings that this file never saw.
    #[serde(default)]
    pub recovered: bool,
    /// The owner behind each name, or start of an id, that has been used.
    #[serde(default)]
    pub owners: BTreeMap<String, UserId>,
    /// The first two owners that the user was shown under each name that has not.
    #[serde(default)]
    pub listed: BTreeMap<String, BTreeSet<UserId>>,
}

fn path(home: &Home) -> PathBuf {
    home.key_file().with_file_name(FILE)
}

impl Names {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        match file::read_versioned_toml(&path(home), VERSION) {
            Err(error) if error.is_missing() => Ok(Self {
                version: VERSION,
                ..Self::default()
            }),
            outcome => Ok(outcome?),
        }
    }

    /// Applies `change`, and returns once the result is on disk. No change costs no write.
    pub(crate) fn update(home: &Home, change: impl Fn(&mut Self)) -> Result<()> {
        let changed = || {
            let before = Self::load(home)?;
            let mut after = before.clone();
            change(&mut after);
            Result::Ok((after != before).then_some(after))
        };
        let path = path(home);
        let Some(folder) = changed()?.and(path.parent()) else {
            return Ok(());
        };
        let _lock = super::lock(folder).at(folder)?;
        if let Some(names) = changed()? {
            let text = toml::to_string(&names).map_err(Error::invalid)?;
            // The folder is private. If root writes the file, its user must still be able to read it.
            file::replace(&path, text.as_bytes(), 0o644)?;
        }
        Ok(())
    }

    pub(crate) fn bind(&mut self, name: &str, owner: UserId) {
        self.listed.remove(name);
        self.owners.insert(name.to_owned(), owner);
    }

    pub(crate) fn note_listed(&mut self, name: &str, owner: UserId) {
        if !self.owners.contains_key(name) && self.listed.len() < MAX_LISTED {
            let owners = self.listed.entry(name.to_owned()).or_default();
            owners.extend((owners.len() < 2).then_some(owner));
        }
    }
}
