//! What a grant tells its user and nobody else: the vault's name, and perhaps one file.

use bytes::Bytes;
use serde::{
    Deserialize, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use shardkeep_protocol::{codec, log::Grant, user::PublicId};
use zeroize::Zeroizing;

use super::Log;
use crate::{Error, Result};

/// What a grant tells its user. The catalogue says what a `File` is.
#[derive(Serialize, Deserialize)]
pub(crate) struct Lockbox<File> {
    name: String,
    pub file: Option<File>,
}

impl Log {
    pub(crate) fn lockboxes<File: DeserializeOwned>(&self) -> Vec<Lockbox<File>> {
        let (view, keys) = (self.view(), self.account().keys());
        let open = |(_, grant): (_, &Grant)| {
            let plain = keys.unlock(self.id().as_bytes(), &grant.lockbox).ok()?;
            codec::decode(&Zeroizing::new(plain)).ok()
        };
        view.access.grants(keys.id()).filter_map(open).collect()
    }

    pub(crate) fn seal_lockbox(&self, to: PublicId, file: Option<impl Serialize>) -> Result<Bytes> {
        let name = self.name();
        let plain = Zeroizing::new(codec::encode(&Lockbox { name, file }));
        let lockbox = to.lock(self.id().as_bytes(), &plain);
        Ok(lockbox.map_err(Error::invalid)?.into())
    }

    /// The name that its owner gave it, or else the start of its id.
    pub(crate) fn name(&self) -> String {
        let own = self.account().own_name(self.descriptor());
        own.or_else(|| {
            self.lockboxes::<IgnoredAny>()
                .pop()
                .map(|lockbox| lockbox.name)
        })
        .unwrap_or_else(|| self.id().short())
    }

    /// Whether `name` is its name, or the start of its id.
    pub(crate) fn goes_by(&self, name: &str) -> bool {
        self.name() == name || (name.len() >= 8 && self.id().to_string().starts_with(name))
    }
}
