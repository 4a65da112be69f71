//! The encrypted catalogue: which paths exist, and every version of each.
//!
//! It is the newest checkpoint's tree with the updates of the commits since laid over it. The tree
//! has two ranges of keys: the current versions of each path, and the versions that were replaced.

mod carry;
mod commit;
mod mend;
mod mirror;
mod path;
mod prune;
mod removed;
mod rollback;
mod transaction;
mod tree;
mod unreadable;
mod version;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    codec::{self, DecodeError},
    id::{Nonce, VersionId},
    log::{Checked, Right},
    time::Timestamp,
};

pub(crate) use self::mend::Mended;
use self::tree::{Edit, Page, Tree};
pub use self::{
    path::VaultPath,
    prune::{PruneOptions, PruneReport, Pruned, Retention, Undone},
    removed::{Removals, Removed},
    rollback::LogEntry,
    transaction::Transaction,
    version::{Attributes, Entry, Item, Update, Version},
};
use crate::{
    Error, Result, Vault,
    content::Content,
    vault::{Hold, View},
};

const CURRENT: u8 = 0;
const REPLACED: u8 = 1;

/// What a commit holds under encryption. A checkpoint keeps its updates too: when two race, readers
/// take the tree of one and the updates of the other.
#[derive(Default, Serialize, Deserialize)]
struct Change {
    updates: Vec<Update>,
    /// More updates, when they are too many to travel in the commit.
    spilled: Option<Content>,
    root: Option<Page>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    upload: Option<Upload>,
    /// In a twin: how much of its primary the tree holds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    copied: Option<mirror::Mark>,
    /// The tree is an earlier state, so the updates do not tell what changed.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    rolls_back: bool,
    /// The tree was stored anew without some lost pages, so intact stripes may have lost their names.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    lost_pages: bool,
    /// In the checkpoint of a prune, or of its undoing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pruned: Option<prune::Note>,
}

/// Ties together the commits of a change that takes several, so that a prune can tell the stripes
/// of one that is under way from those of one that is over.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Upload {
    id: Nonce,
    /// The writer's clock, in every commit but the last.
    unfinished: Option<Timestamp>,
}

fn current_key(path: &VaultPath) -> Bytes {
    [&[CURRENT][..], &path.key()].concat().into()
}

fn replaced_prefix(path: &VaultPath) -> Vec<u8> {
    [&[REPLACED][..], &path.key(), b"\0"].concat()
}

/// Newest first.
fn replaced_key(path: &VaultPath, version: &Version) -> Bytes {
    let age = (!version.time.as_millis()).to_be_bytes();
    [&replaced_prefix(path)[..], &age, version.id.as_bytes()]
        .concat()
        .into()
}

fn replaced_path(key: &[u8]) -> Result<VaultPath> {
    let suffix = 1 + size_of::<u64>() + size_of::<VersionId>();
    VaultPath::from_key(
        key.get(1..key.len().saturating_sub(suffix))
            .unwrap_or_default(),
    )
}

/// The catalogue at one moment.
pub struct Catalogue {
    pub view: Arc<View>,
    vault: Vault,
    _hold: Arc<Hold>,
    tree: Tree,
    /// The updates since the checkpoint, by the key of their path, oldest first.
    tail: BTreeMap<Bytes, Vec<Update>>,
}

impl Vault {
    /// The catalogue with every change that was acknowledged before this call.
    pub async fn catalogue(&self) -> Result<Catalogue> {
        let vault = self.current().await?;
        Catalogue::at(&vault, vault.view()).await
    }

    /// A commit that cannot be read changes nothing. That depends on the log alone, so every
    /// reader passes over the same ones.
    fn change_of(&self, record: &Checked) -> Result<Change> {
        match self.open_change(record) {
            Err(Error::Corrupt(_)) => Ok(Change::default()),
            outcome => outcome,
        }
    }

    fn open_change(&self, record: &Checked) -> Result<Change> {
        let unreadable = |why: String| {
            Error::corrupt(format!(
                "an unreadable commit, {:?}: {why}; its owner can go back to an earlier one with `shardkeep vault rollback`",
                record.id
            ))
        };
        let commit = record
            .commit()
            .ok_or_else(|| unreadable("it is no commit".into()))?;
        if self.view().access.is_void(record) {
            return Err(unreadable("its author had lost the right to write".into()));
        }
        if !self.view().access.knows_key(commit.key) {
            return Err(unreadable("its key does not exist".into()));
        }
        let plain = self
            .key(commit.key)?
            .open(record.author().as_bytes(), &commit.change);
        codec::decode(&plain.map_err(|why| unreadable(why.to_string()))?).map_err(|why| match why {
            DecodeError::Version(_) => Error::invalid(format!("commit {:?}: {why}", record.id)),
            _ => unreadable(why.to_string()),
        })
    }
}

impl Catalogue {
    async fn at(vault: &Vault, view: Arc<View>) -> Result<Self> {
        if !view.access.allows(vault.client().keys().id(), Right::Read) {
            let mut catalogue = Self::of_tree(vault, view, Page::default());
            catalogue.lay_over(vault.shared_files());
            let is_empty = catalogue.tail.is_empty();
            return (!is_empty)
                .then_some(catalogue)
                .ok_or(Error::NoAccess("read"));
        }
        let checkpoint = view
            .frontier
            .checkpoint
            .as_ref()
            .map(|record| vault.open_change(record))
            .transpose()?;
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
                catalogue.lay_over(vault.read_object(&spilled).await?);
            }
        }
        Ok(catalogue)
    }

    fn of_tree(vault: &Vault, view: Arc<View>, root: Page) -> Self {
        Self {
            view,
            vault: vault.clone(),
            _hold: vault.hold(),
            tree: Tree::new(vault.clone(), root),
            tail: BTreeMap::new(),
        }
    }

    /// The copy of the vault that its content is in, which is not erased while this is kept.
    pub fn vault(&self) -> &Vault {
        &self.vault
    }

    fn lay_over(&mut self, updates: Vec<Update>) {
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
    pub async fn current(&self, path: &VaultPath) -> Result<Option<Item>> {
        let key = current_key(path);
        let mut current = self.tree.get(&key).await?;
        self.replay(&key, &mut current);
        Ok(Item::of(path.clone(), current))
    }

    /// What is at `path`, if anything. The root is a folder.
    pub async fn find(&self, path: &VaultPath) -> Result<Option<Item>> {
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

    pub async fn require(&self, path: &VaultPath) -> Result<Item> {
        self.find(path)
            .await?
            .ok_or_else(|| Error::NotFound(path.clone()))
    }

    /// A folder that was deleted while somebody wrote into it lives on, so that their file shows.
    async fn if_alive(&self, mut item: Item) -> Result<Option<Item>> {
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
    pub fn walk(&self, folder: &VaultPath, deep: bool) -> Walk<'_> {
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
    pub async fn versions(&self, path: &VaultPath) -> Result<(Vec<Version>, Vec<Version>)> {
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
    async fn edits(&self) -> Result<Vec<Edit>> {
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
}

/// A listing that is fetched a few pages at a time.
pub struct Walk<'a> {
    catalogue: &'a Catalogue,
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
