//! How far a drain has got. A node is safe to switch off only when each slot that it had is on
//! another node that says, now, that it has all the shards.

use shardkeep_protocol::{
    id::{self, NodeId, VaultId},
    moves::MovePlanner,
    placement::{Group, Slot},
    wire::{
        Denial, Drained,
        added::{
            AddedOp, AddedReply,
            salvage::{SalvageOp, SalvageReply, Slots},
        },
    },
};
use tokio::time::timeout;

use super::{
    Leader,
    survey::{DEADLINE, Survey},
};

impl Leader {
    /// What a node still keeps of slots that it lost earlier, of which it may have the only copy.
    async fn kept_by(&self, leaving: NodeId) -> Vec<(VaultId, Slots)> {
        let Ok(peer) = self.session.directory().peer(leaving) else {
            return Vec::new();
        };
        let op = AddedOp::Salvage(SalvageOp::Kept);
        match timeout(DEADLINE, self.session.caller.call_added(&peer, op)).await {
            Ok(Ok(AddedReply::Salvage(SalvageReply::Kept(kept)))) => kept,
            _ => Vec::new(),
        }
    }

    pub async fn drained(&self, leaving: NodeId) -> Result<Drained, Denial> {
        let owed = self
            .replica
            .state()
            .settings
            .draining
            .get(&leaving)
            .cloned();
        let mut owed = owed.ok_or(Denial::Rejected("that node is not being drained".into()))?;
        for (vault, slots) in self.kept_by(leaving).await {
            owed.entry(vault).or_default().extend(slots);
        }
        let placements = {
            let state = self.replica.state();
            let placements = owed.keys().filter_map(|id| state.vaults.get(id).cloned());
            placements.collect()
        };
        let mut report = Drained::default();
        for survey in Survey::of_all(&self.session, placements).await {
            let slots = owed.get(&survey.placement.id()).into_iter().flatten();
            let mut successors = std::collections::BTreeSet::new();
            for &(number, index) in slots {
                let Some(group) = survey.placement.group(number) else {
                    continue;
                };
                let Some(&Slot { holder, .. }) = group.slots.get(usize::from(index)) else {
                    continue;
                };
                report.slots += 1;
                if holder.node != leaving && survey.is_complete(&holder) {
                    report.moved += 1;
                    continue;
                }
                if holder.node != leaving && successors.insert(holder.node) {
                    report.stripes_to_copy += survey.status(holder.node).map_or(0, |s| s.lacking);
                }
                if report.obstacle.is_none() {
                    report.obstacle = self.obstacle(&survey, group, leaving);
                }
                if report.obstacle.is_none() && holder.node == leaving {
                    report.obstacle = self.lack_of_takers(&survey, number, leaving).await;
                }
            }
        }
        report.safe = report.moved == report.slots;
        Ok(report)
    }

    /// The holders of `group` that keep it from being complete for more than a moment.
    fn obstacle(&self, survey: &Survey, group: &Group, leaving: NodeId) -> Option<String> {
        let mut stuck = survey.incomplete(group);
        stuck.retain(|holder| {
            self.presence.lock().heard(*holder).is_none()
                || *holder != leaving && self.is_full(*holder)
        });
        let (vault, nodes) = (survey.placement.id().short(), id::list(&stuck));
        (!stuck.is_empty()).then(|| format!("vault {vault} waits for {nodes}, down or full"))
    }

    async fn lack_of_takers(
        &self,
        survey: &Survey,
        number: u16,
        leaving: NodeId,
    ) -> Option<String> {
        let (placement, sizes) = (&*survey.placement, survey.sizes(&self.session).await?);
        let roster = &self.replica.state().roster.clone();
        let planner = MovePlanner {
            placement,
            group: placement.group(number)?,
            size: *sizes.get(usize::from(number))?,
            candidates: &self.spares(placement, &self.candidates()),
            roster,
        };
        planner.off(leaving).is_none().then(|| {
            format!(
                "no node can take a slot of vault {} ({}) and leave it as safe as it is; add one",
                placement.id().short(),
                bytesize::ByteSize(planner.size)
            )
        })
    }
}
