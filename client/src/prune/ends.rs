//! When each replaced version stopped being current, which is what its age runs from.
//!
//! The next version's time does not tell. The two may have been rivals, its writer's clock may have
//! been slow, and its upload may have taken hours. The log says which commit replaced a version, and
//! the holders say when that came. A prune then keeps the answer in the version's key.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Duration,
};

use bytes::Bytes;
use futures::future::join_all;
use shardkeep_protocol::{
    id::{RecordId, VersionId},
    limits::{CLOCK_SKEW, PAGE},
    time::Timestamp,
    wire::added::space::{OwnerOp, SpaceReply},
};

use super::{abandon::ask_as_owner, survey::Survey};
use crate::{
    Result,
    base::VaultPath,
    catalogue::{VaultCopy, Version, replaced_prefix},
    holders::Holders,
};

/// The ends that are known. Each is later than its version's own time.
#[derive(Default)]
pub(super) struct Ends(HashMap<VersionId, Timestamp>);

impl Ends {
    pub(super) fn get(&self, version: &Version) -> Option<Timestamp> {
        self.0.get(&version.id).copied()
    }

    pub(super) fn set(&mut self, version: &Version, end: Timestamp) {
        let least = version.time.plus(Duration::from_millis(1));
        self.0.insert(version.id, end.max(least));
    }

    /// The key of a replaced version. Where others put its own time, this puts its end.
    pub(crate) fn key(&self, path: &VaultPath, version: &Version) -> Bytes {
        let time = self.get(version).unwrap_or(version.time);
        let age = (!time.as_millis()).to_be_bytes();
        let key = [&replaced_prefix(path)[..], &age, version.id.as_bytes()];
        key.concat().into()
    }

    pub(super) fn read_key(&mut self, key: &[u8], version: &Version) {
        let front = key.strip_suffix(version.id.as_bytes());
        let age = front.and_then(<[u8]>::last_chunk);
        let time = age.map(|age| Timestamp::from_millis(!u64::from_be_bytes(*age)));
        if let Some(end) = time.filter(|time| *time > version.time) {
            self.set(version, end);
        }
    }
}

impl Survey {
    /// Finds the end of every replaced version.
    pub(super) async fn find_ends(&mut self, vault: &VaultCopy, now: Timestamp) -> Result<()> {
        let replaced = self.histories.iter().flat_map(|history| &history.replaced);
        let undated = replaced.filter(|version| self.ends.get(version).is_none());
        let mut open: HashMap<_, _> = undated.map(|version| (version.id, version)).collect();
        let (mut commits, live) = (Vec::from_iter(self.commits.values()), self.ledger.live());
        commits.sort_by_key(|record| Reverse(record.order()));
        let (mut found, mut logged) = (Vec::new(), HashSet::new());
        for record in commits {
            if open.is_empty() {
                break;
            }
            let change = vault.change_of(record)?;
            let mut updates = change.updates;
            if let Some(spilled) = change.spilled
                && (spilled.0.iter()).all(|extent| live.contains_key(&extent.piece.stripe.id))
                && let Ok(mut more) = vault.content.read_object(&spilled).await
            {
                updates.append(&mut more);
            }
            for update in updates {
                logged.insert(update.version.id);
                let ended = update.replaces.iter().filter_map(|id| open.remove(id));
                found.extend(ended.map(|version| (version, record.id, update.version.time)));
            }
        }
        let replacers = found.iter().map(|(_, commit, _)| *commit).collect();
        let received = times_received(&vault.holders, &replacers).await;
        for (version, commit, written) in found {
            let came = received.get(&commit).copied().unwrap_or_default();
            (self.ends).set(version, written.max(came.min(now.plus(CLOCK_SKEW))));
        }
        // The rest came with a switch, or from updates that are erased. Any version that the log
        // does not show may have replaced them, so the latest is taken to have.
        for history in &self.histories {
            let unlogged = history.versions().filter(|v| !logged.contains(&v.id));
            let mut end = unlogged.map(|v| v.time).max().unwrap_or(now);
            let oldest_first = history.replaced.iter().rev();
            for version in oldest_first.filter(|version| open.contains_key(&version.id)) {
                // Only rivals share an end.
                end = end.plus(Duration::from_millis(1));
                self.ends.set(version, end);
            }
        }
        Ok(())
    }
}

/// When `commits` reached the holders of the log, by the median of those that know.
pub(super) async fn times_received(
    holders: &Holders,
    commits: &BTreeSet<RecordId>,
) -> BTreeMap<RecordId, Timestamp> {
    let (placement, mut received) = (holders.placement(), BTreeMap::new());
    let mut nodes = placement.log_group().holders();
    nodes.retain(|node| holders.session().is_promising(*node));
    for page in Vec::from_iter(commits.iter().copied()).chunks(PAGE) {
        let ask = |node| {
            let commits = page.to_vec();
            ask_as_owner(holders, node, &placement, OwnerOp::Received { commits })
        };
        let (asked, mut all) = (std::mem::take(&mut nodes), vec![Vec::new(); page.len()]);
        let replies = join_all(asked.iter().copied().map(ask)).await;
        for (node, reply) in asked.into_iter().zip(replies) {
            if let Some(SpaceReply::Received(times)) = reply {
                nodes.insert(node);
                (all.iter_mut().zip(times)).for_each(|(all, time)| all.extend(time));
            }
        }
        for (id, mut times) in page.iter().zip(all) {
            times.sort();
            received.extend(times.get(times.len() / 2).map(|time| (*id, *time)));
        }
    }
    received
}
