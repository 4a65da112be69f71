//! Finding out which stripes cannot be read, so that a prune neither stops at them nor builds on them.

use std::collections::{BTreeMap, BTreeSet};

use futures::{StreamExt, stream};
use shardkeep_protocol::{
    net::CallError,
    stripe::{StripeRef, blocks_covering},
    wire::Denial,
};

use crate::{
    Error, Result, Vault,
    catalogue::Version,
    content::{Extent, Usage},
};

const AT_ONCE: usize = 8;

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

impl Vault {
    /// Whether a read of `stripe` failed for want of shards, with none of its holders down.
    pub(crate) fn is_lost(&self, stripe: &StripeRef, error: &Error) -> bool {
        let (Error::Shortfall(shortfall), placement) = (error, self.placement()) else {
            return false;
        };
        let has_answered = |node| {
            matches!(
                shortfall.faults.0.get(&node),
                None | Some(CallError::Denied(Denial::Lacking | Denial::Damaged))
            )
        };
        let group = placement.group(stripe.group);
        group.is_some_and(|group| group.holders().into_iter().all(has_answered))
    }

    /// Reads the first block of each data shard, or all of a stripe that its holders do not vouch
    /// for, and returns the stripes for which that failed.
    pub(super) async fn unreadable(&self, stripes: &[StripeRef]) -> BTreeMap<StripeRef, Error> {
        let (code, written) = (self.code(), self.are_written(stripes).await);
        let probe = |(stripe, is_written): (StripeRef, bool)| async move {
            let size = if is_written {
                1
            } else {
                code.shard_len(stripe.len)
            };
            let wanted = (0..code.data()).map(|index| (index, blocks_covering(&(0..size))));
            let read = self.gather(&stripe, &Vec::from_iter(wanted)).await;
            read.err().map(|error| (stripe, error))
        };
        let stripes = Vec::from_iter(stripes.iter().copied().zip(written));
        let probes = stream::iter(stripes).map(probe).buffer_unordered(AT_ONCE);
        let failures: Vec<_> = probes.collect().await;
        failures.into_iter().flatten().collect()
    }

    /// Fails if a stripe can be neither read nor shown to be lost.
    pub(super) async fn damage(&self, extents: Vec<&Extent>) -> Result<Damage> {
        let (usage, mut lost) = self.usage_despite_losses(extents).await?;
        let stripes = Vec::from_iter(usage.stripes().into_keys());
        for (stripe, error) in self.unreadable(&stripes).await {
            if !self.is_lost(&stripe, &error) {
                return Err(error);
            }
            lost.insert(stripe);
        }
        Ok(Damage { usage, lost })
    }
}
