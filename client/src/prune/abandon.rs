//! Freeing abandoned uploads at once, without the trash period.
//!
//! First the holders are told to refuse every commit that names the stripes, and say which of them
//! a commit has named already. Only the rest are erased. An upload that was still under way thus
//! fails at its commit, and leaves no version behind.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use shardkeep_protocol::{
    id::{NodeId, StripeId},
    limits::{CALL_DEADLINE, PAGE},
    placement::Placement,
    quorum::{self, Answers},
    wire::{
        VaultOp, VaultReply,
        added::{
            AddedOp, AddedReply,
            space::{OwnerOp, SpaceOp, SpaceReply},
        },
    },
};
use tokio::time::{sleep, timeout};

use crate::{Error, Result, holders::Holders};

/// A stray that is this close to its age is waited for, as the last ones of an upload that has just
/// failed are.
const SOON: Duration = Duration::from_secs(1);

/// `None` if the node is down, refuses, or is too old to know the request.
pub(super) async fn ask_as_owner(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
    op: OwnerOp,
) -> Option<SpaceReply> {
    let (vault, epoch) = (placement.id(), placement.epoch);
    let op = AddedOp::Space(SpaceOp::Vault { vault, epoch, op });
    match timeout(
        CALL_DEADLINE,
        holders.session().ask_added(node, placement, op),
    )
    .await
    {
        Ok(Ok(AddedReply::Space(reply))) => Some(reply),
        _ => None,
    }
}

/// The holders that the swarm still hears from.
fn live_holders(holders: &Holders, placement: &Placement) -> BTreeSet<NodeId> {
    let (mut nodes, directory) = (placement.holders(), holders.session().directory());
    nodes.retain(|node| directory.ready_list().is_none_or(|list| list.is_live(node)));
    nodes
}

/// Erases the stripes that no commit names, and that have had no shard for `age`. Returns how
/// many they were.
pub(crate) async fn erase_strays(holders: &Holders, age: Duration, dry_run: bool) -> Result<u64> {
    let placement = holders.placement();
    let nodes = live_holders(holders, &placement).into_iter();
    let lists = join_all(nodes.map(|node| strays_on(holders, node, &placement))).await;
    let mut ages = BTreeMap::new();
    if lists.iter().all(Option::is_none) {
        return Err(not_at_once());
    }
    for (stripe, age) in lists.into_iter().flatten().flatten() {
        let least = ages.entry(stripe).or_insert(age);
        *least = age.min(*least);
    }
    ages.retain(|_, found| found.saturating_add(SOON) >= age);
    if dry_run {
        return Ok(ages.len() as u64);
    }
    let youngest = ages.values().min().copied().unwrap_or(age);
    sleep(age.saturating_sub(youngest)).await;
    abandon(holders, &Vec::from_iter(ages.into_keys()), false).await
}

async fn strays_on(
    holders: &Holders,
    node: NodeId,
    placement: &Placement,
) -> Option<Vec<(StripeId, Duration)>> {
    /// A node with more is asked again by the next prune.
    const MOST: usize = 256 * PAGE;
    /// More shards than any node holds of one vault.
    const MOST_PAGES: usize = 1 << 16;
    let (mut all, mut after) = (Vec::new(), None);
    for _ in 0..MOST_PAGES {
        let reply = ask_as_owner(holders, node, placement, OwnerOp::Strays { after });
        let Some(SpaceReply::Strays { strays, next }) = reply.await else {
            return None;
        };
        all.extend(strays);
        if next <= after || all.len() >= MOST {
            break;
        }
        after = next;
    }
    Some(all)
}

/// Those of `stripes` of which some holder has a shard.
pub(super) async fn still_held(holders: &Holders, stripes: &[StripeId]) -> Vec<StripeId> {
    let (placement, mut held) = (holders.placement(), BTreeSet::new());
    for page in stripes.chunks(PAGE) {
        let ask = |node| {
            let stripes = page.to_vec();
            (holders.session()).ask(node, &placement, VaultOp::Holdings { stripes })
        };
        let answers = join_all(live_holders(holders, &placement).into_iter().map(ask)).await;
        for answer in answers.into_iter().flatten() {
            if let VaultReply::Holdings(slots) = answer.reply {
                let found = page.iter().zip(slots).filter(|(_, s)| !s.is_empty());
                held.extend(found.map(|(stripe, _)| *stripe));
            }
        }
    }
    Vec::from_iter(held)
}

/// Erases those of `stripes` that no holder needs, and returns how many they were.
pub(super) async fn abandon(
    holders: &Holders,
    stripes: &[StripeId],
    from_trash: bool,
) -> Result<u64> {
    let mut erased = 0;
    for page in stripes.chunks(PAGE) {
        let (placement, mut doomed) = (&*holders.placement(), BTreeSet::from_iter(page));
        let ask = |node| async move {
            let stripes = page.to_vec();
            let op = OwnerOp::Abandon {
                stripes,
                from_trash,
            };
            (node, ask_as_owner(holders, node, placement, op).await)
        };
        let mut answers = Answers::new();
        for (node, reply) in join_all(live_holders(holders, placement).into_iter().map(ask)).await {
            if let Some(SpaceReply::Abandoned { standing, needed }) = reply {
                answers.insert(node, standing);
                needed.iter().for_each(|stripe| _ = doomed.remove(stripe));
            }
        }
        // These know of every acknowledged commit, and no other can be without them.
        let group = placement.log_group();
        if !quorum::is_written(placement.code(), group, &quorum::counted(group, &answers)) {
            return Err(not_at_once());
        }
        let stripes = Vec::from_iter(doomed.into_iter().copied());
        let erase = |node| {
            let stripes = stripes.clone();
            ask_as_owner(holders, node, placement, OwnerOp::Erase { stripes })
        };
        let replies = join_all(answers.into_keys().map(erase)).await;
        if replies.iter().any(Option::is_none) {
            return Err(not_at_once());
        }
        erased += stripes.len() as u64;
    }
    Ok(erased)
}

fn not_at_once() -> Error {
    Error::invalid(
        "some abandoned uploads stay until the trash period is over, because holders are down or of an earlier release; see `shardkeep vault status`, and run the command again",
    )
}
