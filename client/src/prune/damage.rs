//! Finding out which stripes cannot be read, so that a prune neither stops at them nor builds on them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::{StreamExt, future::join_all, stream};
use shardkeep_protocol::{
    stripe::{StripeRef, blocks_covering},
    wire::added::{
        AddedOp, AddedReply,
        space::{SpaceOp, SpaceReply},
    },
};
use tokio::time::timeout;

use crate::{
    Error, Result,
    base::VaultPath,
    catalogue::{VaultCopy, Version},
    content::{Extent, Usage},
    holders::Holders,
};

const AT_ONCE: usize = 8;
/// How long a holder has to list its late writes.
const DEADLINE: Duration = Duration::from_secs(3);

/// What some versions use, and which of that is lost.
pub(super) struct Damage {
    usage: Usage,
    lost: BTreeSet<StripeRef>,
}

impl Damage {
    pub(super) fn affects(&self, version: &Version) -> bool {
        let content = version.entry.content();
        content.is_some_and(|content| self.usage.touches(content, &self.lost))
    }
}

pub(super) fn extents<'a>(versions: impl IntoIterator<Item = &'a Version>) -> Vec<&'a Extent> {
    let contents = versions.into_iter().filter_map(|v| v.entry.content());
    contents.flat_map(|content| &content.0).collect()
}

/// Reads the first block of each data shard, or all of a stripe that its holders do not vouch
/// for, and returns the stripes for which that failed.
pub(super) async fn find_unreadable_stripes(
    holders: &Holders,
    stripes: &[StripeRef],
) -> BTreeMap<StripeRef, Error> {
    let (code, written) = (holders.code(), holders.are_written(stripes).await);
    let probe = |(stripe, is_written): (StripeRef, bool)| async move {
        let size = if is_written {
            1
        } else {
            code.shard_len(stripe.len)
        };
        let wanted = (0..code.data()).map(|index| (index, blocks_covering(&(0..size))));
        let read = holders.gather(&stripe, &Vec::from_iter(wanted)).await;
        read.err().map(|error| (stripe, error))
    };
    let stripes = Vec::from_iter(stripes.iter().copied().zip(written));
    let probes = stream::iter(stripes).map(probe).buffer_unordered(AT_ONCE);
    let failures: Vec<_> = probes.collect().await;
    failures.into_iter().flatten().collect()
}

/// The files with a version whose data a prune has erased. Its write failed, and reached only
/// nodes that were down until then. The holders lack no shard that they know of, so only a
/// reader can tell.
pub(crate) async fn broken_by_late_writes(vault: &VaultCopy) -> Result<Vec<VaultPath>> {
    let placement = vault.holders.placement();
    let (id, epoch) = (placement.id(), placement.epoch);
    let ask = |node| {
        let op = AddedOp::Space(SpaceOp::LateWrites { vault: id, epoch });
        timeout(
            DEADLINE,
            vault.holders.session().ask_added(node, &placement, op),
        )
    };
    let (mut late, mut updates) = (BTreeSet::new(), Vec::new());
    for reply in join_all(placement.log_group().holders().into_iter().map(ask)).await {
        if let Ok(Ok(AddedReply::Space(SpaceReply::LateWrites(commits)))) = reply {
            late.extend(commits);
        }
    }
    for id in late {
        let mut change = vault.change_of(&*vault.log.record(id).await?)?;
        updates.append(&mut change.updates);
        if let Some(spilled) = change.spilled {
            updates.append(&mut vault.content.read_object(&spilled).await?);
        }
    }
    let versions = updates.iter().map(|update| &update.version);
    let damage = find_damage(vault, extents(versions)).await?;
    updates.retain(|update| damage.affects(&update.version));
    Ok(updates.into_iter().map(|update| update.path).collect())
}

/// Fails if a stripe can be neither read nor shown to be lost.
pub(super) async fn find_damage(vault: &VaultCopy, extents: Vec<&Extent>) -> Result<Damage> {
    let (usage, mut lost) = vault.content.usage_despite_losses(extents).await?;
    let stripes = Vec::from_iter(usage.stripes().into_keys());
    for (stripe, error) in find_unreadable_stripes(&vault.holders, &stripes).await {
        if !vault.holders.is_lost(&stripe, &error) {
            return Err(error);
        }
        lost.insert(stripe);
    }
    Ok(Damage { usage, lost })
}
