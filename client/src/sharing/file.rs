//! Sharing one version of one file. The user gets the keys of its pieces and the right to fetch
//! their blocks: no key of the vault, no log, and no key that opens a byte outside that version.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use shardkeep_protocol::{
    cipher::{self, Secret},
    codec,
    id::{RecordId, StripeId, VersionId},
    log::{Access, Grant, Scope},
    stripe::blocks_covering,
    user::PublicId,
};
use zeroize::Zeroizing;

use crate::{
    Error, Result, Vault,
    catalogue::{Attributes, Entry, Transaction, Update, VaultPath, Version},
    content::{Content, Copier},
};

impl Vault {
    /// Lets `user` read `path` as it is now. It replaces an earlier share of that path with them.
    pub async fn share_file(&self, user: PublicId, path: &VaultPath) -> Result<VersionId> {
        let (catalogue, change) = self.ready_to_share(user).await?.begin().await?;
        let (vault, access) = (catalogue.vault(), &catalogue.view.access);
        let version = catalogue.require(path).await?.version;
        let (id, mut after) = (version.id, access.revocations_of(user.user));
        let same_path = |grant: &Grant| vault.memo(grant).is_some_and(|(held, _)| held == *path);
        let replaced = access
            .grants(user.user)
            .filter(|(_, grant)| same_path(grant));
        after.extend(replaced.map(|(id, _)| id));
        let file = (path.clone(), version);
        vault.grant_file(change, vault, user, file, after).await?;
        Ok(id)
    }

    pub(super) async fn repeat_file_grant(&self, grant: &Grant, twin: &Vault) -> Result<()> {
        let unreadable = Error::corrupt("a file share that its owner cannot read");
        let (path, version) = self.memo(grant).ok_or(unreadable)?;
        let (catalogue, change) = twin.begin().await?;
        let (twin, (current, replaced)) = (catalogue.vault(), catalogue.versions(&path).await?);
        // A version that has been pruned lives on in its share alone.
        let copy = current
            .into_iter()
            .chain(replaced)
            .find(|v| v.id == version.id);
        let (from, version) = copy.map_or((self, version), |copy| (twin, copy));
        twin.grant_file(change, from, grant.to, (path, version), BTreeSet::new())
            .await
    }

    /// `from` is the vault that the file's content is in.
    async fn grant_file(
        &self,
        mut change: Transaction,
        from: &Vault,
        to: PublicId,
        (path, mut version): (VaultPath, Version),
        after: BTreeSet<RecordId>,
    ) -> Result<()> {
        let kind = version.entry.kind();
        let Entry::File {
            content, source, ..
        } = &mut version.entry
        else {
            return Err(Error::invalid(format!(
                "{path} is a {kind}; share one file, or the whole vault"
            )));
        };
        // A piece's key opens all of it, so what an edit has cut from one must not go along.
        let extents = from.extents(content).await?.into_iter();
        let mut parts: Vec<_> = extents.map(|extent| Content(vec![extent])).collect();
        let is_reusable = |part: &Content| from.id() == self.id() && part.0[0].is_whole_piece();
        let others = parts.iter_mut().filter(|part| !is_reusable(part)).collect();
        Copier::new(from.clone()).copy(&mut change, others).await?;
        (*content, *source) = (Content::default(), None);
        for extent in parts.into_iter().flat_map(|part| part.0) {
            change.packer.extend(content, extent).await?;
        }
        change.packer.shorten(content).await?;
        change.packer.resolve(&mut content.0).await?;
        change.packer.finish().await?;
        if !change.packer.stored().is_empty() {
            change.commit_stripes().await?;
        }
        let blocks = self.blocks_of(content).await?;
        let extents = content.0.clone();
        change.claim_if_pruned(&extents).await?;
        let file = (path, version);
        let memo = self
            .memo_key()
            .seal(b"", &Zeroizing::new(codec::encode(&file)));
        let grant = Grant {
            to,
            scope: Scope::File {
                blocks,
                memo: memo.into(),
            },
            after,
            lockbox: self.lock(to, Some(file))?,
        };
        self.order(Access::Grant(grant)).await?;
        let secured = change.claim_if_pruned(&extents).await;
        secured.map_err(|why| Error::Unconfirmed(why.into()))
    }

    /// The blocks that a reader of `content` may ask for, with or without a shard missing.
    async fn blocks_of(&self, content: &Content) -> Result<BTreeMap<StripeId, Range<u32>>> {
        let (mut waiting, mut spans) = (content.0.clone(), BTreeMap::new());
        while let Some(extent) = waiting.pop() {
            if extent.level > 0 {
                waiting.extend(self.page(&extent).await?.0);
            }
            let start = extent.piece.at as usize;
            let end = start + cipher::sealed_len(extent.piece.len as usize);
            let span = spans.entry(extent.piece.stripe).or_insert(start..end);
            *span = span.start.min(start)..span.end.max(end);
        }
        let columns = spans.into_iter().map(|(stripe, span)| {
            let size = self.code().shard_len(stripe.len).max(1);
            let (first, end) = (span.start % size, span.start % size + span.len());
            let bytes = if end <= size { first..end } else { 0..size };
            (stripe.id, blocks_covering(&bytes))
        });
        Ok(columns.collect())
    }

    fn memo_key(&self) -> Secret {
        let seed = &self.client().keys().seed;
        seed.derive("shardkeep 1 file share", self.id().as_bytes())
    }

    /// The file that `grant` is limited to. Only the owner can tell.
    pub(super) fn memo(&self, grant: &Grant) -> Option<(VaultPath, Version)> {
        let Scope::File { memo, .. } = &grant.scope else {
            return None;
        };
        codec::decode(&Zeroizing::new(self.memo_key().open(b"", memo).ok()?)).ok()
    }

    /// The files shared singly with this user and the folders that lead to them, as a catalogue's updates.
    pub(crate) fn shared_files(&self) -> Vec<Update> {
        let mut updates = Vec::new();
        for (mut path, mut version) in self.lockboxes().into_iter().filter_map(|l| l.file) {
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
