//! Asking `vault status`, and holding each answer against the disks.
//!
//! Nodes answer at some moment during the call, so a shard counts if it was there before or after,
//! and a node counts unless it was down throughout.

use std::{
    collections::{BTreeSet, HashMap},
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use anyhow::{Result, anyhow};
use shardkeep::{
    Vault,
    status::{NodeState, Status},
};
use shardkeep_protocol::{
    id::{NodeId, VaultId},
    stripe::StripeRef,
};

use super::{
    Run, VAULTS,
    causes::Action,
    disks::Holdings,
    logs::LogCopy,
    report::{Finding, FindingKind},
};
use crate::Machine;

const REST: Duration = Duration::from_secs(1);

/// What `vault status` promised.
struct Claim {
    healthy: bool,
    losses_tolerated: Option<usize>,
    data: usize,
    /// Each slot, as its machine, group and number.
    slots: Vec<(String, u16, u8)>,
}

impl Claim {
    fn of(status: &Status, nodes: &[Machine]) -> Self {
        let mut slots = Vec::new();
        for holder in &status.nodes {
            let machine = nodes.iter().find(|node| node.id() == Some(holder.id));
            let name = machine.map_or(holder.id.short(), |machine| machine.name.clone());
            slots.extend(holder.slots.iter().map(|n| (name.clone(), n.group, n.slot)));
        }
        Self {
            healthy: status.healthy,
            losses_tolerated: status.losses_tolerated,
            data: status.data,
            slots,
        }
    }

    /// What is untrue of it, given the shards on the nodes that are up.
    fn refute(&self, stripes: &BTreeSet<StripeRef>, disks: &Holdings) -> Option<String> {
        for (node, group, slot) in self.slots.iter().filter(|_| self.healthy) {
            let Some(shards) = disks.get(node) else {
                return Some(format!("it is called healthy, but {node} is down"));
            };
            let mut owed = stripes.iter().filter(|stripe| stripe.group == *group);
            if let Some(stripe) = owed.find(|stripe| !shards.contains(&(stripe.id, *slot))) {
                let id = stripe.id;
                return Some(format!(
                    "it is called healthy, but {node} lacks {id}.{slot}"
                ));
            }
        }
        let losses = self.losses_tolerated?;
        stripes.iter().find_map(|stripe| {
            let slots_on = |shards: &BTreeSet<_>| {
                let shards = shards.range((stripe.id, 0)..=(stripe.id, u8::MAX));
                shards.map(|(_, slot)| *slot).collect()
            };
            let nodes: Vec<_> = disks.values().map(slots_on).collect();
            let left = fewest_left(&nodes, losses, BTreeSet::new());
            (left < self.data).then(|| {
                format!(
                    "it is said to survive {losses} losses, which can leave {left} shards of {}",
                    stripe.id
                )
            })
        })
    }
}

/// The fewest different slots that remain, with those in `kept`, when `losses` of `nodes` are lost.
fn fewest_left(nodes: &[Vec<u8>], losses: usize, mut kept: BTreeSet<u8>) -> usize {
    let Some((first, rest)) = nodes.split_first() else {
        return kept.len();
    };
    let without = match losses > 0 && !first.is_empty() {
        true => fewest_left(rest, losses - 1, kept.clone()),
        false => usize::MAX,
    };
    kept.extend(first);
    without.min(fewest_left(rest, losses, kept))
}

fn merge(into: &mut Holdings, from: Holdings) {
    for (node, shards) in from {
        into.entry(node).or_default().extend(shards);
    }
}

/// One copy of a vault, as it says it is and as it is.
#[derive(Debug)]
pub struct Inspected {
    pub status: Status,
    pub is_standby: bool,
    /// Whether the disks show every shard on its holder, with nothing excused.
    pub is_whole: bool,
}

impl Inspected {
    pub fn has_full_tolerance(&self) -> bool {
        self.status.healthy && self.status.losses_tolerated == Some(self.status.parity)
    }

    pub fn summary(&self) -> String {
        let status = &self.status;
        let holders = status.nodes.iter().map(|node| {
            let (id, slots, state) = (node.id.short(), node.slots.len(), node.state);
            format!("{id} x{slots} {state:?} lacking {}", node.lacking)
        });
        format!(
            "{} {:?} at epoch {} tolerates {:?}, whole on disk: {} ({})",
            status.name,
            status.id,
            status.epoch,
            status.losses_tolerated,
            self.is_whole,
            Vec::from_iter(holders).join(", ")
        )
    }
}

pub(super) struct Inspector<'a> {
    run: &'a Run<'a>,
    logs: HashMap<VaultId, LogCopy>,
}

impl<'a> Inspector<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        let logs = HashMap::new();
        Self { run, logs }
    }

    /// Inspects the vaults again and again, whatever is being done to the swarm.
    pub async fn watch(mut self) {
        while !self.run.over.load(Relaxed) {
            // A failure has been recorded, and is judged with the others.
            let _ = self.inspect_all().await;
            tokio::time::sleep(REST).await;
        }
    }

    /// Every vault, and every standby.
    pub async fn inspect_all(&mut self) -> Result<Vec<Inspected>> {
        let (run, mut copies) = (self.run, Vec::new());
        let open = async {
            let (owner, mut vaults) = (run.owner().await?, Vec::new());
            for (name, _) in VAULTS {
                vaults.push((name, owner.open(name).await?));
            }
            Ok(vaults)
        };
        let vaults = run.attempt(Action::Status, None, open).await;
        for (name, vault) in vaults.map_err(|failed| anyhow!(failed.error))? {
            copies.push(self.inspect(name, &vault, false).await?);
            if let Some(copy) = vault.standby_copy() {
                copies.push(self.inspect(name, &copy, true).await?);
            }
        }
        let exists = |id: &VaultId| copies.iter().any(|copy| copy.status.id == *id);
        self.logs.retain(|id, _| exists(id));
        Ok(copies)
    }

    async fn inspect(
        &mut self,
        name: &'static str,
        vault: &Vault,
        is_standby: bool,
    ) -> Result<Inspected> {
        let (run, id) = (self.run, vault.id());
        let (history, nodes) = (&run.history, run.net.nodes()?);
        let (began, mut disks) = (history.now(), run.disks.look(&nodes, id));
        let status = run.attempt(Action::Status, Some(name), vault.status());
        let status = status.await.map_err(|failed| anyhow!(failed.error))?;
        let (ended, after) = (history.now(), run.disks.look(&nodes, id));
        let (claim, heads) = (Claim::of(&status, &nodes), vault.view().heads());
        let mut inspected = Inspected {
            status,
            is_standby,
            is_whole: false,
        };
        if !claim.healthy && claim.losses_tolerated.is_none() {
            return Ok(inspected);
        }
        merge(&mut disks, after.clone());
        merge(&mut disks, run.disks.unnoticed(history, id, began));
        disks.retain(|node, _| !history.timeline().was_down(node, &(began..ended)));

        let counted = inspected.status.nodes.iter();
        let counted = counted.filter(|node| node.state == NodeState::Healthy);
        let mut unread: Vec<NodeId> = counted.map(|node| node.id).collect();
        let (log, mut has_read_all) = (self.logs.entry(id).or_default(), true);
        // Before a claim is called false, every node behind it can show a prune that frees the stripe.
        let verdict = loop {
            let stripes = log.stripes(&heads);
            let verdict = stripes.map(|stripes| (claim.refute(&stripes, &disks), stripes));
            match (unread.pop(), verdict) {
                (_, Some((None, stripes))) => {
                    inspected.is_whole = claim.healthy && claim.refute(&stripes, &after).is_none();
                    break Some(None);
                }
                (Some(node), _) => has_read_all &= log.pull(vault, node).await,
                (None, Some((lie, _))) if has_read_all => break Some(lie),
                (None, _) => break None,
            }
        };
        match verdict {
            None => run.unchecked_claims.fetch_add(1, Relaxed),
            Some(_) => run.checked_claims.fetch_add(1, Relaxed),
        };
        if let Some(lie) = verdict.flatten() {
            history.find(Finding {
                kind: FindingKind::FalseHealth,
                at: began,
                detail: format!("{lie}: {}", inspected.summary()),
            });
        }
        Ok(inspected)
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::id::StripeId;

    use super::*;

    /// Judges a claim about a 2+2 vault of one stripe on `n0` to `n3`, given the slots of it that
    /// each running node has.
    fn is_true(healthy: bool, losses_tolerated: usize, disks: &[&[u8]]) -> bool {
        let (id, name) = (StripeId::default(), |number| format!("n{number}"));
        let claim = Claim {
            healthy,
            losses_tolerated: Some(losses_tolerated),
            data: 2,
            slots: (0..4).map(|slot| (name(slot), 0, slot)).collect(),
        };
        let shards = |slots: &&[u8]| slots.iter().map(|slot| (id, *slot)).collect();
        let disks = (0..9).map(name).zip(disks.iter().map(shards)).collect();
        let (group, len) = (0, 1);
        let stripes = [StripeRef { id, group, len }].into();
        claim.refute(&stripes, &disks).is_none()
    }

    #[test]
    fn healthy_is_false_when_a_holder_is_down_or_lacks_a_shard() {
        assert!(is_true(true, 2, &[&[0], &[1], &[2], &[3]]));
        assert!(!is_true(true, 1, &[&[0], &[1], &[2]]));
        assert!(!is_true(true, 1, &[&[0], &[1], &[2], &[], &[3]]));
    }

    #[test]
    fn tolerance_is_judged_by_the_worst_nodes_to_lose() {
        let doubled: &[&[u8]] = &[&[0, 3], &[1], &[2]];
        assert!(is_true(false, 1, doubled) && !is_true(false, 2, doubled));
        let copies: &[&[u8]] = &[&[0], &[0], &[0], &[1]];
        assert!(is_true(false, 0, copies) && !is_true(false, 1, copies));
    }
}
