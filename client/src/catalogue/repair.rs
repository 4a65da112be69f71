//! Going on after pages of the catalogue are lost: finding that out, putting together what is left,
//! and storing that as a new checkpoint.
//!
//! Names are given up only when every node that may have their page has said that it does not. The
//! earlier checkpoint stays in the log, so a rollback can return to it until the next prune.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use shardkeep_protocol::{id::VersionId, limits::MAX_PARENTS, log::Checked, time::Timestamp};

use super::{
    VaultCopy,
    keys::{CURRENT, current_key},
    reader::CatalogueReader,
    tree::{Page, Tree},
    version::{Attributes, Entry, Update, Version},
    writer::CatalogueWriter,
};
use crate::{
    Error, Result,
    base::VaultPath,
    content::{Content, ContentReader, QUICK_SAMPLE, is_missing_shard},
    log::{Commits, View, ledger_of, opens_generation},
};

/// More levels than any tree that can be stored has.
const MAX_LEVELS: usize = 32;
/// The commits that are searched for what the lost pages held.
const MAX_REPLAY: usize = 4096;

/// What can still be read of a catalogue.
struct Readable {
    entries: BTreeMap<Bytes, Vec<Version>>,
    /// The pages that the nodes did not yield, though this client may have had them.
    unread: usize,
    /// Why each of those that are gone from its cache too could not be read.
    losses: Vec<Error>,
}

/// What [`VaultCopy::repair_catalogue`] did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CatalogueRepair {
    /// Every page could be read.
    Nothing,
    /// It stored the catalogue anew, without this many lost pages.
    Without(usize),
}

impl CatalogueReader {
    /// This catalogue without its lost pages, in memory.
    pub(crate) async fn without_lost_pages(&self) -> Result<Self> {
        let remains = self.vault.readable_pages(&self.view).await?;
        let root = Page::Leaf(Vec::from_iter(remains.entries));
        Ok(Self::of_tree(&self.vault, self.view.clone(), root))
    }
}

/// The children of `page` that may hold keys with one of `prefixes`.
fn children_under(page: &Page, prefixes: &[Bytes]) -> Vec<Content> {
    let Page::Inner(children) = page else {
        return Vec::new();
    };
    let is_wanted = |number: usize, least: &Bytes| {
        let next = children.get(number + 1).map(|(least, _)| least);
        prefixes.iter().any(|prefix| {
            let starts_in_time = number == 0 || least <= prefix || least.starts_with(prefix);
            starts_in_time && next.is_none_or(|next| next > prefix)
        })
    };
    let all = children.iter().enumerate();
    let wanted = all.filter(|(number, (least, _))| is_wanted(*number, least));
    wanted.map(|(_, (_, child))| child.clone()).collect()
}

impl VaultCopy {
    fn root_in(&self, view: &View) -> Result<Page> {
        Ok(self
            .checkpoint_of(view)?
            .and_then(|c| c.root)
            .unwrap_or_default())
    }

    /// Whether the holders leave a doubt about a page that leads to `path`, or with `deep` below it.
    /// A look-up does not notice that when the page is in the cache.
    pub(crate) async fn has_doubtful_pages(
        &self,
        view: &View,
        path: &VaultPath,
        deep: bool,
    ) -> Result<bool> {
        let below = [&[CURRENT][..], &path.below()].concat();
        let prefixes = Vec::from_iter(
            [current_key(path)]
                .into_iter()
                .chain(deep.then(|| below.into())),
        );
        let (mut level, mut stored) = (vec![self.root_in(view)?], Vec::new());
        for _ in 0..MAX_LEVELS {
            let children = level
                .iter()
                .flat_map(|page| children_under(page, &prefixes));
            let children: Vec<_> = children.collect();
            stored.extend(children.iter().flat_map(|child| child.0.clone()));
            level.clear();
            for child in &children {
                // All leaves are at one depth, so only the first needs to be read.
                match self
                    .content
                    .cached_page(child, self.content.read_object(child))
                    .await?
                {
                    Page::Leaf(_) => break,
                    inner => level.push(inner),
                }
            }
        }
        let doubtful = self
            .content
            .probe(self.content.needs(&stored), QUICK_SAMPLE)
            .await?;
        Ok(!doubtful.is_empty())
    }

    /// Stores the catalogue anew if a page of it cannot be read, or in any case if `is_doubtful`.
    pub(crate) fn repair_catalogue(
        &self,
        is_doubtful: bool,
    ) -> BoxFuture<'_, Result<CatalogueRepair>> {
        Box::pin(async move {
            let vault = self.unsealed().await?;
            let view = vault.log.view();
            let remains = vault.readable_pages(&view).await?;
            if remains.unread == 0 && !is_doubtful {
                return Ok(CatalogueRepair::Nothing);
            }
            let mended = CatalogueRepair::Without(remains.losses.len());
            vault.check_given_up(&view, remains.losses).await?;
            if view.heads().len() > MAX_PARENTS {
                return Err(Error::invalid("too many writes are racing; try again"));
            }
            let mut change = CatalogueWriter::new(&vault, &view);
            let (empty, entries) = (
                Tree::new(vault.content.clone(), Page::default()),
                Vec::from_iter(remains.entries),
            );
            let root = empty.rewrite(&entries, &mut change.packer).await?;
            let mut draft = change.conclude().await?;
            draft.change.root = Some(root);
            draft.change.lost_pages = mended != CatalogueRepair::Without(0);
            vault.commit_on(&view, draft).await.map(|_| mended)
        })
    }

    /// Fails if what `losses` held may still be had from somewhere.
    async fn check_given_up(&self, view: &View, losses: Vec<Error>) -> Result<()> {
        if losses.is_empty() {
            return Ok(());
        }
        let is_final = |error: &Error| match error {
            Error::Shortfall(short) => short.faults.0.values().all(is_missing_shard),
            _ => false,
        };
        if let Some(error) = losses.into_iter().find(|error| !is_final(error)) {
            return Err(error);
        }
        if view.access.standby().1 {
            return Err(Error::invalid(
                "part of the catalogue is lost, and the standby may have it; the owner can run `shardkeep vault restore VAULT --from-standby`, or give it up with `shardkeep vault standby VAULT off`",
            ));
        }
        let silent = self.content.silent_sources().await;
        if !silent.0.is_empty() {
            return Err(Error::invalid(format!(
                "part of the catalogue cannot be read, and nodes that may have it do not answer ({silent}); try again when they are back"
            )));
        }
        Ok(())
    }

    async fn readable_pages(&self, view: &Arc<View>) -> Result<Readable> {
        let mut remains = Readable {
            entries: BTreeMap::new(),
            unread: 0,
            losses: Vec::new(),
        };
        let (mut reader, mut level) = (
            ContentReader::new(self.content.clone()),
            vec![self.root_in(view)?],
        );
        for _ in 0..MAX_LEVELS {
            let mut children = Vec::new();
            for page in std::mem::take(&mut level) {
                match page {
                    Page::Leaf(entries) => remains.entries.extend(entries),
                    Page::Inner(inner) => children.extend(inner.into_iter().map(|(_, c)| c)),
                }
            }
            children.iter().for_each(|c| reader.push(c.clone()));
            for child in &children {
                match reader.take_object(child.size()).await {
                    Ok(page) => level.push(page),
                    Err(error) if error.is_loss() => {
                        remains.unread += 1;
                        match self.content.cached_page(child, async { Err(error) }).await {
                            Ok(cached) => level.push(cached),
                            Err(error) => remains.losses.push(error),
                        }
                    }
                    Err(error) => return Err(error),
                }
            }
        }
        if !level.is_empty() {
            return Err(Error::corrupt("a catalogue tree that is too deep"));
        }
        let root = Page::Leaf(Vec::from_iter(remains.entries.clone()));
        let mut catalogue = CatalogueReader::of_tree(self, view.clone(), root);
        if !remains.losses.is_empty() {
            let mut updates = self.latest_updates(view, &mut reader).await?;
            updates.retain(|update| !remains.entries.contains_key(&current_key(&update.path)));
            catalogue.lay_over(updates);
        }
        for record in &view.frontier.tail {
            match self.updates_in(record, &mut reader).await {
                Ok(updates) => catalogue.lay_over(updates),
                Err(error) if error.is_loss() => {
                    remains.unread += 1;
                    remains.losses.push(error);
                }
                Err(error) => return Err(error),
            }
        }
        remains.entries.extend(catalogue.edits().await?);
        if !remains.losses.is_empty() {
            add_missing_folders(&mut remains.entries)?;
        }
        Ok(remains)
    }

    async fn updates_in(
        &self,
        record: &Checked,
        reader: &mut ContentReader,
    ) -> Result<Vec<Update>> {
        let change = self.change_of(record)?;
        let mut updates = change.updates;
        if let Some(spilled) = change.spilled {
            updates.extend(read::<Vec<_>>(reader, spilled).await?);
        }
        Ok(updates)
    }

    /// The updates of the latest commits, oldest first. They reach back only as far as nothing is
    /// missing among them, so that the last one for a path is what the catalogue had. From before a
    /// prune, only that last one counts, and only if the prune has left its data where it was.
    async fn latest_updates(&self, view: &View, reader: &mut ContentReader) -> Result<Vec<Update>> {
        let span = self
            .log
            .commits_between(&[], &view.heads(), MAX_REPLAY)
            .await?;
        let (mut newest_first, mut met, mut live) = (Vec::new(), BTreeSet::new(), None);
        for record in &span.commits {
            let change = self.change_of(record)?;
            if change.rolls_back || change.copied.is_some() {
                break;
            }
            if live.is_none() && opens_generation(record) {
                live = Some(ledger_of(&self.log.history(view, &Commits::new()).await?).live());
            }
            let mut updates = match self.updates_in(record, reader).await {
                Ok(updates) => updates,
                Err(error) if error.is_loss() => break,
                Err(error) => return Err(error),
            };
            updates.reverse();
            updates.retain(|update| {
                let is_last = met.insert(update.path.clone());
                let mut extents = update
                    .version
                    .entry
                    .content()
                    .into_iter()
                    .flat_map(|c| &c.0);
                live.as_ref().is_none_or(|live| {
                    is_last && extents.all(|extent| live.contains_key(&extent.piece.stripe.id))
                })
            });
            newest_first.extend(updates);
        }
        Ok(newest_first.into_iter().rev().collect())
    }
}

async fn read<T: DeserializeOwned>(reader: &mut ContentReader, content: Content) -> Result<T> {
    let size = content.size();
    reader.push(content);
    reader.take_object(size).await
}

/// Makes the folders whose own entries were lost, so that what they hold can be listed.
fn add_missing_folders(entries: &mut BTreeMap<Bytes, Vec<Version>>) -> Result<()> {
    let keys = entries.keys().filter(|key| key.first() == Some(&CURRENT));
    let paths = keys.map(|key| VaultPath::from_key(&key[1..]));
    for path in paths.collect::<Result<Vec<_>>>()? {
        let mut folder = path.parent();
        while !folder.is_root() && !entries.contains_key(&current_key(&folder)) {
            let version = Version {
                id: VersionId::random(),
                time: Timestamp::now(),
                entry: Entry::Folder(Attributes::now(0o755)),
            };
            entries.insert(current_key(&folder), vec![version]);
            folder = folder.parent();
        }
    }
    Ok(())
}
