//! Sharing one version of one file. The user gets the keys of its pieces and the right to fetch
//! their blocks: no key of the vault, no log, and no key that opens a byte outside that version.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use shardkeep_protocol::{
    cipher::{self, Secret},
    codec,
    id::{RecordId, StripeId},
    log::{Access, Grant, Scope},
    stripe::blocks_covering,
    user::PublicId,
};
use zeroize::Zeroizing;

use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{CatalogueWriter, Copier, Entry, VaultCopy, Version},
    content::Content,
    log::Log,
};

pub(super) async fn repeat_file_grant(
    vault: &VaultCopy,
    grant: &Grant,
    standby: &VaultCopy,
) -> Result<()> {
    let unreadable = Error::corrupt("a file share that its owner cannot read");
    let (path, version) = shared_file_of(&vault.log, grant).ok_or(unreadable)?;
    let (catalogue, change) = standby.begin().await?;
    let (standby, (current, replaced)) = (catalogue.vault(), catalogue.versions(&path).await?);
    // A version that has been pruned lives on in its share alone.
    let copy = current
        .into_iter()
        .chain(replaced)
        .find(|v| v.id == version.id);
    let (from, version) = copy.map_or((vault, version), |copy| (standby, copy));
    grant_file(
        standby,
        change,
        from,
        grant.to,
        (path, version),
        BTreeSet::new(),
    )
    .await
}

/// `from` is the vault that the file's content is in.
pub(crate) async fn grant_file(
    vault: &VaultCopy,
    mut change: CatalogueWriter,
    from: &VaultCopy,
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
    let extents = from.content.extents(content).await?.into_iter();
    let mut parts: Vec<_> = extents.map(|extent| Content(vec![extent])).collect();
    let is_reusable = |part: &Content| from.id() == vault.id() && part.0[0].is_whole_piece();
    let others = parts.iter_mut().filter(|part| !is_reusable(part)).collect();
    Copier::new(from.content.clone())
        .copy(&mut change, others)
        .await?;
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
    let blocks = blocks_of(vault, content).await?;
    let extents = content.0.clone();
    change.claim_if_pruned(&extents).await?;
    let file = (path, version);
    let memo = memo_key(&vault.log).seal(b"", &Zeroizing::new(codec::encode(&file)));
    let grant = Grant {
        to,
        scope: Scope::File {
            blocks,
            memo: memo.into(),
        },
        after,
        lockbox: vault.log.seal_lockbox(to, Some(file))?,
    };
    vault.log.append_access(Access::Grant(grant)).await?;
    let secured = change.claim_if_pruned(&extents).await;
    secured.map_err(|why| Error::Unconfirmed(why.into()))
}

/// The blocks that a reader of `content` may ask for, with or without a shard missing.
async fn blocks_of(vault: &VaultCopy, content: &Content) -> Result<BTreeMap<StripeId, Range<u32>>> {
    let (mut waiting, mut spans) = (content.0.clone(), BTreeMap::new());
    while let Some(extent) = waiting.pop() {
        if extent.level > 0 {
            waiting.extend(vault.content.page(&extent).await?.0);
        }
        let start = extent.piece.at as usize;
        let end = start + cipher::sealed_len(extent.piece.len as usize);
        let span = spans.entry(extent.piece.stripe).or_insert(start..end);
        *span = span.start.min(start)..span.end.max(end);
    }
    let columns = spans.into_iter().map(|(stripe, span)| {
        let size = vault.code().shard_len(stripe.len).max(1);
        let (first, end) = (span.start % size, span.start % size + span.len());
        let bytes = if end <= size { first..end } else { 0..size };
        (stripe.id, blocks_covering(&bytes))
    });
    Ok(columns.collect())
}

fn memo_key(log: &Log) -> Secret {
    let seed = &log.account().keys().seed;
    seed.derive("shardkeep 1 file share", log.id().as_bytes())
}

/// The file that `grant` is limited to. Only the owner can tell.
pub(crate) fn shared_file_of(log: &Log, grant: &Grant) -> Option<(VaultPath, Version)> {
    let Scope::File { memo, .. } = &grant.scope else {
        return None;
    };
    codec::decode(&Zeroizing::new(memo_key(log).open(b"", memo).ok()?)).ok()
}
