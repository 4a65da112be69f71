//! Looking up and listing paths: the newest checkpoint's tree, with the updates of the commits since
//! laid over it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use shardkeep_protocol::{id::VersionId, log::Right};

use super::{
    VaultCopy,
    keys::{CURRENT, current_key, replaced_key, replaced_prefix},
    tree::{Edit, Page, Tree},
    version::{Attributes, Entry, Item, Update, Version},
};
use crate::{Error, Result, base::VaultPath, holders::InUse, log::View};

/// The catalogue at one moment.
pub(crate) struct CatalogueReader {
    pub view: Arc<View>,
    pub(super) vault: VaultCopy,
    _in_use: Arc<InUse>,
    pub tree: Tree,
    /// The updates since the checkpoint, by the key of their path, oldest first.
    pub(super) tail: BTreeMap<Bytes, Vec<Update>>,
}

impl VaultCopy {
    /// The catalogue with every change that was acknowledged before this call.
    pub(crate) fn catalogue(&self) -> BoxFuture<'_, Result<CatalogueReader>> {
        Box::pin(async move {
            let vault = self.current().await?;
            CatalogueReader::at(&vault, vault.log.view()).await
        })
    }
}

impl CatalogueReader {
    /// The catalogue as `view` shows it.
    pub(crate) async fn at(vault: &VaultCopy, view: Arc<View>) -> Result<Self> {
        if !view
            .access
            .allows(vault.log.account().keys().id(), Right::Read)
        {
            let mut catalogue = Self::of_tree(vault, view, Page::default());
            catalogue.lay_over(vault.shared_files());
            let is_empty = catalogue.tail.is_empty();
            return (!is_empty)
                .then_some(catalogue)
                .ok_or(Error::NoAccess("read"));
        }
        let checkpoint = vault.checkpoint_of(&view)?;
        let root = checkpoint
            .map(|change| {
                change
                    .root
                    .ok_or(Error::corrupt("a checkpoint without a tree"))
            })
            .transpose()?;
        let mut catalogue = Self::of_tree(vault, view.clone(), root.unwrap_or_default());
        for record in &view.frontier.tail {
            let change = vault.change_of(record)?;
            catalogue.lay_over(change.updates);
            if let Some(spilled) = change.spilled {
                catalogue.lay_over(vault.content.read_object(&spilled).await?);
            }
        }
        Ok(catalogue)
    }

    pub(super) fn of_tree(vault: &VaultCopy, view: Arc<View>, root: Page) -> Self {
        Self {
            view,
            vault: vault.clone(),
            _in_use: vault.holders.keep_in_use(),
            tree: Tree::new(vault.content.clone(), root),
            tail: BTreeMap::new(),
        }
    }

    /// The copy of the vault that its content is in, which is not erased while this is kept.
    pub(crate) fn vault(&self) -> &VaultCopy {
        &self.vault
    }

    pub(super) fn lay_over(&mut self, updates: Vec<Update>) {
        for update in updates.into_iter().filter(|update| !update.path.is_root()) {
            self.tail
                .entry(current_key(&update.path))
                .or_insert_with(|| Vec::with_capacity(1))
                .push(update);
        }
    }

    /// Applies the tail to what the tree has at `key`, and returns the versions that it replaces.
    fn replay(&self, key: &[u8], current: &mut Vec<Version>) -> Vec<Version> {
        self.tail
            .get(key)
            .into_iter()
            .flatten()
            .flat_map(|update| update.apply(current))
            .collect()
    }

    /// The current versions of `path`, deletions included.
    pub(crate) async fn current(&self, path: &VaultPath) -> Result<Option<Item>> {
        let key = current_key(path);
        let mut current = self.tree.get(&key).await?;
        self.replay(&key, &mut current);
        Ok(Item::of(path.clone(), current))
    }

    /// What is at `path`, if anything. The root is a folder.
    pub(crate) async fn find(&self, path: &VaultPath) -> Result<Option<Item>> {
        if path.is_root() {
            let entry = Entry::Folder(Attributes::now(0o755));
            return Ok(Item::of(
                path.clone(),
                vec![Version {
                    id: VersionId::default(),
                    time: Default::default(),
                    entry,
                }],
            ));
        }
        match self.current(path).await? {
            Some(item) => self.if_alive(item).await,
            None => Ok(None),
        }
    }

    pub(crate) async fn require(&self, path: &VaultPath) -> Result<Item> {
        self.find(path)
            .await?
            .ok_or_else(|| Error::NotFound(path.clone()))
    }

    /// A folder that was deleted while somebody wrote into it lives on, so that their file shows.
    pub(super) async fn if_alive(&self, mut item: Item) -> Result<Option<Item>> {
        match item.entry() {
            Entry::Deleted { folder: true, .. } => {
                let mut below = self.walk(&item.path, true);
                while let Some(page) = below.next_raw().await? {
                    if page.iter().any(|item| !item.entry().is_deleted()) {
                        item.version.entry = Entry::Folder(Attributes(
                            0o755,
                            (item.version.time.as_millis() / 1000) as i64,
                            0,
                        ));
                        return Ok(Some(item));
                    }
                }
                Ok(None)
            }
            Entry::Deleted { .. } => Ok(None),
            _ => Ok(Some(item)),
        }
    }

    /// What is in `folder`, and with `deep` all below it. A folder comes before what it holds.
    pub(crate) fn walk(&self, folder: &VaultPath, deep: bool) -> Walk<'_> {
        let prefix: Bytes = [
            &[CURRENT][..],
            &folder.below(),
            if deep { b"" } else { b"\0" },
        ]
        .concat()
        .into();
        Walk {
            catalogue: self,
            from: Some(prefix.clone()),
            prefix,
        }
    }

    /// Every version of `path`, newest first, with the current ones in front.
    pub(crate) async fn versions(&self, path: &VaultPath) -> Result<(Vec<Version>, Vec<Version>)> {
        let (key, prefix) = (current_key(path), replaced_prefix(path));
        let mut current = self.tree.get(&key).await?;
        let mut replaced = self.replay(&key, &mut current);
        let mut from = Some(Bytes::from(prefix.clone()));
        while let Some(start) = from {
            let (entries, next) = self.tree.scan(&prefix, &start).await?;
            replaced.extend(entries.into_iter().flat_map(|(_, versions)| versions));
            from = next;
        }
        replaced.sort_by_key(|version| std::cmp::Reverse((version.time, version.id)));
        Ok((current, replaced))
    }

    /// The edits that would move the tail into the tree.
    pub(crate) async fn edits(&self) -> Result<Vec<Edit>> {
        let mut edits = BTreeMap::new();
        for (key, updates) in &self.tail {
            let mut current = self.tree.get(key).await?;
            for version in self.replay(key, &mut current) {
                edits.insert(replaced_key(&updates[0].path, &version), vec![version]);
            }
            current.shrink_to_fit();
            edits.insert(key.clone(), current);
        }
        Ok(edits.into_iter().collect())
    }

    /// What `path` holds now, or held in `version`.
    pub(crate) async fn entry(
        &self,
        path: &VaultPath,
        version: Option<VersionId>,
    ) -> Result<Entry> {
        let Some(wanted) = version else {
            return Ok(self.require(path).await?.version.entry);
        };
        let (current, replaced) = self.versions(path).await?;
        match current
            .into_iter()
            .chain(replaced)
            .find(|version| version.id == wanted)
            .map(|version| version.entry)
        {
            Some(entry @ (Entry::File { .. } | Entry::Symlink(..))) => Ok(entry),
            Some(other) => Err(Error::invalid(format!(
                "{path}: version {wanted} is not a file ({})",
                other.kind()
            ))),
            None => Err(Error::invalid(format!(
                "{path} has no version {wanted}; `shardkeep versions` lists them"
            ))),
        }
    }
}

/// A listing that is fetched a few pages at a time.
pub struct Walk<'a> {
    pub(super) catalogue: &'a CatalogueReader,
    prefix: Bytes,
    from: Option<Bytes>,
}

impl Walk<'_> {
    /// Goes on from behind `path`, which a walk of the same folder has listed.
    pub(crate) fn skip_past(&mut self, path: &VaultPath) {
        self.from = Some([&current_key(path)[..], b"\0"].concat().into());
    }

    /// The next items that exist. A batch can be empty; `None` is the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Item>>> {
        let Some(page) = self.next_raw().await? else {
            return Ok(None);
        };
        let mut alive = Vec::new();
        for item in page {
            alive.extend(self.catalogue.if_alive(item).await?);
        }
        Ok(Some(alive))
    }

    /// The next items, deleted ones included.
    pub async fn next_raw(&mut self) -> Result<Option<Vec<Item>>> {
        let Some(from) = self.from.take() else {
            return Ok(None);
        };
        let (stored, next) = self.catalogue.tree.scan(&self.prefix, &from).await?;
        let mut stored: BTreeMap<_, _> = stored.into_iter().collect();
        let in_page = |key: &&Bytes| {
            key.starts_with(&self.prefix) && next.as_ref().is_none_or(|next| *key < next)
        };
        let recent = self
            .catalogue
            .tail
            .range(from..)
            .map(|(key, _)| key)
            .take_while(in_page);
        let keys: BTreeSet<_> = recent.chain(stored.keys()).cloned().collect();
        let mut items = Vec::new();
        for key in keys {
            let mut current = stored.remove(&key).unwrap_or_default();
            self.catalogue.replay(&key, &mut current);
            items.extend(Item::of(VaultPath::from_key(&key[1..])?, current));
        }
        self.from = next;
        Ok(Some(items))
    }
}
