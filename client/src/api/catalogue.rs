//! The catalogue as programs see it.

use std::sync::Arc;

use shardkeep_protocol::id::VersionId;

use super::{client::Client, vault::Vault};
use crate::{
    Result,
    base::VaultPath,
    catalogue::{CatalogueReader, CatalogueWriter, Entry, Item, Removals, Removed, Version, Walk},
    log::View,
};

/// A vault's paths and versions at one moment. Get it from [`Vault::catalogue`].
pub struct Catalogue {
    /// The log as of that moment.
    pub view: Arc<View>,
    vault: Vault,
    reader: CatalogueReader,
}

impl Catalogue {
    pub(super) fn new(client: &Client, reader: CatalogueReader) -> Self {
        Self {
            view: reader.view.clone(),
            vault: client.vault(reader.vault().clone()),
            reader,
        }
    }

    /// The copy of the vault that its content is in, which is not erased while this is kept.
    pub fn vault(&self) -> &Vault {
        &self.vault
    }

    /// What is at `path`, if anything. The root is a folder.
    pub async fn find(&self, path: &VaultPath) -> Result<Option<Item>> {
        self.reader.find(path).await
    }

    /// Like [`Catalogue::find`], but fails with [`Error::NotFound`](crate::Error::NotFound).
    pub async fn require(&self, path: &VaultPath) -> Result<Item> {
        self.reader.require(path).await
    }

    /// The current versions of `path`, deletions included.
    pub async fn current(&self, path: &VaultPath) -> Result<Option<Item>> {
        self.reader.current(path).await
    }

    /// What `path` holds now, or held in `version`.
    pub async fn entry(&self, path: &VaultPath, version: Option<VersionId>) -> Result<Entry> {
        self.reader.entry(path, version).await
    }

    /// The current versions of `path`, and those that were replaced, newest first.
    pub async fn versions(&self, path: &VaultPath) -> Result<(Vec<Version>, Vec<Version>)> {
        self.reader.versions(path).await
    }

    /// What is in `folder`, and with `deep` all below it. A folder comes before what it holds.
    pub fn walk(&self, folder: &VaultPath, deep: bool) -> Walk<'_> {
        self.reader.walk(folder, deep)
    }

    /// `path`, if it was removed and is still kept.
    pub async fn removed(&self, path: &VaultPath) -> Result<Option<Removed>> {
        self.reader.removed(path).await
    }

    /// What was removed from `folder`, and with `deep` from anywhere below it.
    pub fn removals(&self, folder: &VaultPath, deep: bool) -> Removals<'_> {
        self.reader.removals(folder, deep)
    }
}

/// A change to a vault's catalogue, which nobody sees until it is committed. Get it from
/// [`Vault::begin`].
pub struct Transaction(pub(super) CatalogueWriter);

impl Transaction {
    /// Makes `entry` the next version of `path`. `seen` is what the catalogue has there; a version
    /// that somebody else writes meanwhile survives beside this one.
    pub fn set(&mut self, path: VaultPath, seen: Option<&Item>, entry: Entry) {
        self.0.set(path, seen, entry);
    }

    /// Removes `item`. Its versions stay.
    pub fn delete(&mut self, item: &Item) {
        self.0.delete(item);
    }

    /// Makes the folders that lead to `path`.
    pub async fn make_parents(&mut self, catalogue: &Catalogue, path: &VaultPath) -> Result<()> {
        self.0.make_parents(&catalogue.reader, path).await
    }

    /// Commits what is held back if it has grown large. Call it between whole steps.
    pub async fn commit_if_large(&mut self) -> Result<()> {
        self.0.commit_if_large().await
    }

    /// Commits everything set so far, or with nothing set, makes sure of the state that it found.
    /// The transaction can be used again afterwards.
    pub async fn commit(&mut self) -> Result<()> {
        self.0.commit().await
    }
}
