//! Short names for other users' ids. They are kept beside the user's key, and nobody else sees them.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    file::{self, FileError},
    id::UserId,
    text,
    user::PublicId,
};

use super::Home;
use crate::{Error, Result};

const FILE: &str = "contacts.toml";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    version: u32,
    contacts: BTreeMap<String, String>,
}

pub struct Contacts {
    path: PathBuf,
    ids: BTreeMap<String, PublicId>,
}

impl Contacts {
    /// Far shorter than an id, so that one is never taken for the other.
    pub const MAX_NAME: usize = 32;

    pub fn load(home: &Home) -> Result<Self> {
        let path = home.key_file().with_file_name(FILE);
        let written = match file::read_versioned_toml::<Written>(&path, VERSION) {
            Err(error) if error.is_missing() => BTreeMap::new(),
            outcome => outcome?.contacts,
        };
        let mut ids = BTreeMap::new();
        for (name, id) in written {
            let bad = |why| FileError::invalid(&path, format!("`{}`: {why}", text::line(&name)));
            let id = id.parse().map_err(bad)?;
            ids.insert(name, id);
        }
        Ok(Self { path, ids })
    }

    pub fn all(&self) -> &BTreeMap<String, PublicId> {
        &self.ids
    }

    pub fn id_of(&self, name: &str) -> Result<PublicId> {
        self.ids.get(name).copied().ok_or_else(|| {
            Error::invalid(format!(
                "`{}` is neither a user's id nor a name in `shardkeep contact list`",
                text::line(name)
            ))
        })
    }

    pub fn name_of(&self, user: UserId) -> Option<&str> {
        let mut all = self.ids.iter();
        all.find_map(|(name, id)| (id.user == user).then_some(name.as_str()))
    }

    /// A name never changes its meaning silently: `revoke` would then hit the wrong user.
    pub fn add(&mut self, name: &str, id: PublicId) -> Result<()> {
        let is_plain = |c: char| c.is_alphanumeric() || "-_.@".contains(c);
        if !(1..=Self::MAX_NAME).contains(&name.len()) || !name.chars().all(is_plain) {
            return Err(Error::invalid(format!(
                "a contact's name has 1 to {} bytes of letters, digits and `-_.@`",
                Self::MAX_NAME
            )));
        }
        if *self.ids.entry(name.to_owned()).or_insert(id) != id {
            return Err(Error::invalid(format!(
                "`{name}` stands for another id; remove it first"
            )));
        }
        self.save()
    }

    pub fn remove(&mut self, name: &str) -> Result<()> {
        self.id_of(name)?;
        self.ids.remove(name);
        self.save()
    }

    fn save(&self) -> Result<()> {
        let ids = self.ids.iter();
        let contacts = ids
            .map(|(name, id)| (name.clone(), id.to_string()))
            .collect();
        let text = toml::to_string(&Written {
            version: VERSION,
            contacts,
        })
        .map_err(Error::invalid)?;
        Ok(file::replace(&self.path, text.as_bytes(), 0o600)?)
    }
}
