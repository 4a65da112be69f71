//! Changing a vault: stripes go first, then the commit that makes them and the new versions real.
//! Until that commit, readers see the old state.

use std::{collections::BTreeSet, sync::Arc};

use futures::future::BoxFuture;
use shardkeep_protocol::{
    codec,
    id::{Nonce, VersionId},
    limits::{MAX_PARENTS, MAX_RECORD},
    log::{Claims, Right},
    net::CallError,
    stripe::{Stripe, StripeRef},
    time::Timestamp,
    wire::Denial,
};

use super::{
    VaultCopy,
    change::{Change, Upload},
    commit::CommitDraft,
    reader::CatalogueReader,
    version::{Attributes, Entry, Item, Update, Version},
};
use crate::{
    Error, Result,
    base::VaultPath,
    content::{Extent, Packer},
    holders::InUse,
    log::View,
};

/// Updates that are held back for one commit. A larger change takes several, to bound memory.
const MAX_UPDATES: usize = 32_768;
/// Their size, for paths and entries that are unusually long.
const MAX_UPDATE_BYTES: usize = 24 << 20;
/// Stripes in one commit. Nodes repair only what is committed, so a long upload commits as it goes.
const MAX_STRIPES: usize = 256;
/// Updates beyond this size go into a stripe, and the commit is a checkpoint.
const MAX_INLINE: usize = 32 << 10;
/// The same where there is no room for a stripe.
const MAX_INLINE_WHEN_FULL: usize = MAX_RECORD / 2;
/// A checkpoint is made when readers would otherwise need more commits or bytes than this.
const MAX_TAIL: usize = 32;
const MAX_TAIL_BYTES: usize = 128 << 10;
/// Of many writers who find a checkpoint due at once, about this many make one. All but one are
/// wasted, and every reader would have to fetch their roots.
const CHECKPOINTERS: usize = 4;

/// A change in the making.
pub(crate) struct CatalogueWriter {
    vault: VaultCopy,
    pub(crate) packer: Packer,
    _in_use: Arc<InUse>,
    pub(super) updates: Vec<Update>,
    size: usize,
    /// The generation of the catalogue that it draws on.
    basis: u64,
    removal: u64,
    /// Set once the coming commit has had others go ahead of it.
    upload: Option<Nonce>,
}

impl VaultCopy {
    /// Begins a change, and returns the catalogue to base it on.
    pub(crate) fn begin(&self) -> BoxFuture<'_, Result<(CatalogueReader, CatalogueWriter)>> {
        Box::pin(async move {
            let vault = self.unsealed().await?;
            if vault.log.right() < Some(Right::Write) {
                return Err(Error::NoAccess("write to"));
            }
            let view = vault.log.view();
            let change = CatalogueWriter::new(&vault, &view);
            Ok((CatalogueReader::at(&vault, view).await?, change))
        })
    }
}

impl CatalogueWriter {
    pub(crate) fn new(vault: &VaultCopy, view: &View) -> Self {
        Self {
            vault: vault.clone(),
            packer: Packer::new(vault.content.clone()),
            _in_use: vault.holders.keep_in_use(),
            updates: Vec::new(),
            size: 0,
            basis: view.generation(),
            removal: rand::random(),
            upload: None,
        }
    }

    /// Makes `entry` the next version of `path`. `seen` is what the catalogue has there; a version
    /// that somebody else writes meanwhile survives beside this one.
    pub(crate) fn set(&mut self, path: VaultPath, seen: Option<&Item>, mut entry: Entry) {
        // A list that grew by pushing has room for four extents, and most files have one.
        if let Some(content) = entry.content_mut() {
            content.0.shrink_to_fit();
        }
        let seen: Vec<_> = seen
            .iter()
            .flat_map(|item| item.rivals.iter().chain([&item.version]))
            .collect();
        let after = seen
            .iter()
            .map(|version| version.time.as_millis().saturating_add(1))
            .max()
            .unwrap_or(0);
        let time = Timestamp::now().max(Timestamp::from_millis(after));
        self.size +=
            2 * path.as_bytes().len() + 160 * entry.content().map_or(1, |content| content.0.len());
        let version = Version {
            id: VersionId::random(),
            time,
            entry,
        };
        self.updates.push(Update {
            path,
            version,
            replaces: seen.iter().map(|version| version.id).collect(),
        });
    }

    pub(crate) fn delete(&mut self, item: &Item) {
        self.set(
            item.path.clone(),
            Some(item),
            Entry::Deleted {
                folder: item.entry().is_folder(),
                removal: self.removal,
            },
        );
    }

    /// Makes the folders that lead to `path`.
    pub(crate) async fn make_parents(
        &mut self,
        catalogue: &CatalogueReader,
        path: &VaultPath,
    ) -> Result<()> {
        let mut folder = path.parent();
        while !folder.is_root() {
            let current = catalogue.current(&folder).await?;
            match current.as_ref().map(Item::entry) {
                Some(Entry::Folder(_)) => break,
                None | Some(Entry::Deleted { .. }) => {
                    self.set(
                        folder.clone(),
                        current.as_ref(),
                        Entry::Folder(Attributes::now(0o755)),
                    );
                }
                Some(other) => {
                    return Err(Error::invalid(format!(
                        "{folder} is a {}, not a folder",
                        other.kind()
                    )));
                }
            }
            folder = folder.parent();
        }
        Ok(())
    }

    /// Commits the stripes stored so far if they are many. Readers see no change.
    pub(crate) async fn secure_stripes(&mut self) -> Result<()> {
        while self.packer.stored().len() >= MAX_STRIPES {
            let stripes = self.packer.stored().drain(..MAX_STRIPES).collect();
            let draft = CommitDraft {
                stripes,
                claims: Claims::default(),
                change: unfinished(*self.upload.get_or_insert_with(Nonce::random)),
            };
            let view = self.vault.log.read_log().await?;
            match self.vault.commit_on(&view, draft).await {
                // They can still be read, and the commit will carry them over to the next copy.
                Err(Error::Sealed) if self.vault.log.view().access.seal().is_some() => {}
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }

    /// Commits what has been stored, with no change to the catalogue.
    pub(crate) async fn commit_stripes(&mut self) -> Result<()> {
        let draft = self.conclude().await?;
        self.vault
            .commit_on(&self.vault.log.view(), draft)
            .await
            .map(drop)
    }

    /// Commits what is held back if it has grown large. Call it between whole steps.
    pub(crate) async fn commit_if_large(&mut self) -> Result<()> {
        if self.updates.len() >= MAX_UPDATES || self.size >= MAX_UPDATE_BYTES {
            self.commit().await?;
        }
        self.secure_stripes().await
    }

    /// Commits everything set so far, or with nothing set, makes sure of the state that it found.
    /// The transaction can be used again afterwards.
    pub(crate) fn commit(&mut self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut updates = std::mem::take(&mut self.updates);
            self.size = 0;
            if updates.is_empty() {
                self.vault.log.confirm_log(&self.vault.log.view()).await?;
                // A switch that has begun may have read the log before that.
                let is_sealed = self.vault.log.read_is_sealed().await?;
                return (!is_sealed).then_some(()).ok_or(Error::Sealed);
            }
            for update in &mut updates {
                if let Entry::File { content, .. } = &mut update.version.entry {
                    self.packer.shorten(content).await?;
                    self.packer.resolve(&mut content.0).await?;
                }
            }
            self.packer.finish().await?;
            let published = match self.is_removal(&updates) {
                true => self.publish_removal(&updates).await,
                false => self.publish(&updates).await,
            };
            match published {
                Err(Error::Sealed) => self.vault.carry_over(updates).await,
                outcome => outcome,
            }
        })
    }

    /// Whether `updates` store nothing and mostly remove. A mirror also touches the folders.
    fn is_removal(&mut self, updates: &[Update]) -> bool {
        let entries = || updates.iter().map(|update| &update.version.entry);
        self.upload.is_none()
            && self.packer.stored().is_empty()
            && entries().all(|entry| entry.content().is_none())
            && 2 * entries().filter(|entry| entry.is_deleted()).count() > updates.len()
    }

    /// Where there is no room for stripes, a removal goes into the log alone, in as many commits as
    /// that takes.
    async fn publish_removal(&self, updates: &[Update]) -> Result<()> {
        // A packer whose upload has failed is of no more use, so the attempt has its own.
        let mut attempt = Self::new(&self.vault, &self.vault.log.view());
        match attempt.publish(updates).await {
            Err(error) if is_out_of_room(&error) => drop(attempt),
            outcome => return outcome,
        }
        let mut rest = updates.iter().peekable();
        while rest.peek().is_some() {
            let (mut draft, mut size) = (CommitDraft::default(), 0);
            while size < MAX_INLINE_WHEN_FULL
                && let Some(update) = rest.next()
            {
                size += codec::encode(update).len();
                draft.change.updates.push(update.clone());
            }
            let view = self.vault.log.recent_log().await?;
            self.vault.commit_on(&view, draft).await?;
        }
        Ok(())
    }

    async fn publish(&mut self, updates: &[Update]) -> Result<()> {
        self.secure_stripes().await?;
        let contents = updates.iter().filter_map(|u| u.version.entry.content());
        let mut extents: Vec<_> = contents.flat_map(|content| content.0.clone()).collect();
        let view = self.rebase(&extents).await?;
        let encoded = codec::encode(&updates);
        let frontier = &view.frontier;
        let tail_bytes = frontier
            .tail
            .iter()
            .map(|record| record.signed().size())
            .sum::<usize>()
            + encoded.len();
        let is_long = frontier.visited.len() >= MAX_TAIL || tail_bytes > MAX_TAIL_BYTES;
        let is_long = is_long && rand::random_range(0..frontier.heads.len().max(1)) < CHECKPOINTERS;
        let needs_stripes = is_long || encoded.len() > MAX_INLINE;
        // At a quota or on full nodes, records are taken and stripes are not. Deleting must still
        // work.
        let (is_long, max_inline) = match !needs_stripes || self.vault.content.can_store().await {
            true => (is_long, MAX_INLINE),
            false => (false, MAX_INLINE_WHEN_FULL),
        };
        let mut change = Change::default();
        if encoded.len() > max_inline {
            change.spilled = Some(self.packer.bytes(&encoded).await?);
        } else {
            change.updates = updates.to_vec();
        }
        drop(encoded);
        if (is_long || change.spilled.is_some()) && frontier.heads.len() <= MAX_PARENTS {
            let mut catalogue = CatalogueReader::at(&self.vault, view.clone()).await?;
            catalogue.lay_over(updates.to_vec());
            let edits = catalogue.edits().await?;
            catalogue.tail.clear();
            change.root = Some(catalogue.tree.rewrite(&edits, &mut self.packer).await?);
        }
        if let Some(spilled) = &mut change.spilled {
            self.packer.resolve(&mut spilled.0).await?;
            extents.extend(spilled.0.iter().cloned());
        }
        let mut draft = self.conclude().await?;
        draft.change = Change {
            upload: draft.change.upload,
            ..change
        };
        self.write(&view, draft, &extents).await
    }

    /// Stores what is left to store, and returns a commit of the stripes that are in none yet.
    pub(crate) async fn conclude(&mut self) -> Result<CommitDraft> {
        self.packer.finish().await?;
        self.secure_stripes().await?;
        let mut draft = CommitDraft {
            stripes: std::mem::take(self.packer.stored()),
            ..CommitDraft::default()
        };
        draft.change.upload = self.upload.take().map(|id| Upload {
            id,
            unfinished: None,
        });
        Ok(draft)
    }

    /// Reads the log again if the upload took any time, so that the commit's parents are recent.
    /// If a prune has come between, what `extents` borrow is claimed first.
    async fn rebase(&mut self, extents: &[Extent]) -> Result<Arc<View>> {
        let (mut view, mut claimed_in) = (self.vault.log.recent_log().await?, self.basis);
        while view.generation() != claimed_in {
            claimed_in = view.generation();
            let stripes = borrowed(&self.vault, extents, self.packer.stored()).await?;
            let id = *self.upload.get_or_insert_with(Nonce::random);
            view = self.vault.claim(view, &stripes, || unfinished(id)).await?;
        }
        Ok(view)
    }

    /// Claims the stripes of `extents` if a prune has begun since the last look. For a use that no
    /// commit records, call it before and after the record that does.
    pub(crate) async fn claim_if_pruned(&mut self, extents: &[Extent]) -> Result<()> {
        let (vault, view) = (&self.vault, self.vault.log.read_log().await?);
        if std::mem::replace(&mut self.basis, view.generation()) != view.generation() {
            let stripes = borrowed(vault, extents, &[]).await?;
            vault.claim(view, &stripes, Change::default).await?;
        }
        Ok(())
    }

    /// Commits `draft`, whose updates use `extents`, and claims what it borrows if a prune raced it.
    async fn write(&self, view: &View, mut draft: CommitDraft, extents: &[Extent]) -> Result<()> {
        let (vault, own) = (&self.vault, draft.stripes.clone());
        let own_ids: BTreeSet<_> = own.iter().map(Stripe::id).collect();
        let borrows =
            (extents.iter()).any(|e| e.level > 0 || !own_ids.contains(&e.piece.stripe.id));
        draft.claims.borrows = borrows;
        let id = vault.commit_on(view, draft).await?;
        if !borrows {
            return Ok(());
        }
        let secure = async {
            let after = vault.log.read_log().await?;
            if after.generation() == view.generation() {
                return Ok(());
            }
            let stripes = borrowed(vault, extents, &own).await?;
            vault.claim(after, &stripes, Change::default).await?;
            let settled = Claims {
                settles: vec![id],
                ..Claims::default()
            };
            vault.commit_claims(settled).await
        };
        secure.await.map_err(|why| Error::Unconfirmed(why.into()))
    }

    /// Deletes all that `folder` holds, and returns how many entries that was.
    pub(crate) async fn delete_below(
        &mut self,
        catalogue: &CatalogueReader,
        folder: &VaultPath,
    ) -> Result<u64> {
        let (mut below, mut deleted) = (catalogue.walk(folder, true), 0);
        while let Some(items) = below.next().await? {
            items.iter().for_each(|item| self.delete(item));
            deleted += items.len() as u64;
            self.commit_if_large().await?;
        }
        Ok(deleted)
    }

    /// The copy and the deletion always share a commit, so no entry is ever in neither place.
    pub(crate) async fn rename(
        &mut self,
        catalogue: &CatalogueReader,
        item: &Item,
        to: VaultPath,
    ) -> Result<()> {
        let seen = catalogue.current(&to).await?;
        self.set(to, seen.as_ref(), item.entry().clone());
        self.delete(item);
        Ok(())
    }

    /// Like `make_parents`, but a folder that was removed gets its own mode back.
    pub(crate) async fn restore_parents(
        &mut self,
        catalogue: &CatalogueReader,
        path: &VaultPath,
    ) -> Result<()> {
        let mut child = path.clone();
        while let Some(parent) = catalogue.current(&child.parent()).await?
            && parent.entry().is_deleted()
            && let Some(kept) = catalogue.last_kept(&parent.path).await?
            && kept.entry.is_folder()
        {
            child = parent.path.clone();
            self.set(child.clone(), Some(&parent), kept.entry);
        }
        self.make_parents(catalogue, &child).await
    }
}

/// Whether a change was refused for want of room, before its commit went out.
fn is_out_of_room(error: &Error) -> bool {
    let is_full = |fault| matches!(fault, &CallError::Denied(Denial::Full(_)));
    match error {
        Error::Quota(_) | Error::Full { .. } => true,
        Error::ReadOnly { faults, sent, .. } => !sent && faults.0.values().any(is_full),
        _ => false,
    }
}

fn unfinished(id: Nonce) -> Change {
    let unfinished = Some(Timestamp::now());
    Change {
        upload: Some(Upload { id, unfinished }),
        ..Change::default()
    }
}

/// The stripes that `extents` use, other than `own`.
async fn borrowed(vault: &VaultCopy, extents: &[Extent], own: &[Stripe]) -> Result<Vec<StripeRef>> {
    let mut stripes = vault.content.usage(extents).await?.stripes();
    own.iter()
        .for_each(|stripe| _ = stripes.remove(&stripe.reference()));
    Ok(stripes.into_keys().collect())
}
