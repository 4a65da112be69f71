//! The catalogue of a user who was given single files, and no key of the vault.

use shardkeep_protocol::id::VersionId;

use super::{
    VaultCopy,
    version::{Attributes, Entry, Update, Version},
};
use crate::base::VaultPath;

/// What the grant of one file tells its user.
pub(crate) type SharedFile = (VaultPath, Version);

impl VaultCopy {
    /// The files shared singly with this user and the folders that lead to them, as a catalogue's
    /// updates.
    pub(super) fn shared_files(&self) -> Vec<Update> {
        let mut updates = Vec::new();
        let lockboxes = self.log.lockboxes::<SharedFile>().into_iter();
        for (mut path, mut version) in lockboxes.filter_map(|l| l.file) {
            let time = version.time;
            while !path.is_root() {
                let attributes = Attributes(0o755, (time.as_millis() / 1000) as i64, 0);
                let folder = Version {
                    id: VersionId::default(),
                    time,
                    entry: Entry::Folder(attributes),
                };
                let parent = path.parent();
                updates.push(Update {
                    path: std::mem::replace(&mut path, parent),
                    version: std::mem::replace(&mut version, folder),
                    replaces: Vec::new(),
                });
            }
        }
        updates
    }
}
