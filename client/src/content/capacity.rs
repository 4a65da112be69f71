//! Whether an upload of known size can fit, in the quota and on the nodes that the vault has or
//! could grow onto. It plays through what a writer and the TTP would do, and promises nothing:
//! others may take the room.

use std::collections::HashMap;

use bytesize::ByteSize;
use shardkeep_protocol::{
    assign::Candidate,
    grow,
    id::NodeId,
    limits::DIAL_DEADLINE,
    net::{CallError, Faults},
    placement::{Group, Placement},
    quorum,
    stripe::Code,
    wire::Denial,
};

use super::ContentStore;
use crate::{Error, Result};

/// What each node can still take. One that is not here gets no shard, so it limits nothing.
struct Free(HashMap<NodeId, u64>);

impl Free {
    fn of(&self, node: NodeId) -> u64 {
        self.0.get(&node).copied().unwrap_or(u64::MAX)
    }

    fn take(&mut self, group: &Group, size: u64) -> u64 {
        for slot in &group.slots {
            if let Some(free) = self.0.get_mut(&slot.holder.node) {
                *free = free.saturating_sub(size);
            }
        }
        size
    }

    /// Fills every slot of each group, and returns the bytes that took in one slot.
    fn fill<'a>(&mut self, groups: impl IntoIterator<Item = &'a Group>) -> u64 {
        let fill = |group| self.take(group, grow::room(group, |node| self.of(node)));
        groups.into_iter().map(fill).fold(0, u64::saturating_add)
    }

    /// Goes on filling `group` for as long as a write quorum of it has room.
    fn fill_quorum(&mut self, code: Code, group: &Group) -> u64 {
        let room = |node| self.of(node) / group.slots_of(node).count() as u64;
        let is_enough =
            |size: &u64| quorum::is_written(code, group, &group.slots_on(|n| room(n) >= *size));
        let most = group.holders().into_iter().map(room).filter(is_enough);
        self.take(group, most.max().unwrap_or(0))
    }
}

impl ContentStore {
    /// What `bytes` of files take in one slot, at least.
    fn slot_bytes(&self, bytes: u64) -> u64 {
        let (code, stripe) = (self.code(), self.code().capacity() as u64);
        let whole = (bytes / stripe).saturating_mul(grow::footprint(code, stripe as u32));
        whole.saturating_add(bytes % stripe / code.data() as u64)
    }

    /// Whether `bytes` fit with much to spare, by what this client has heard. It asks nobody.
    pub(crate) async fn has_ample_space(&self, bytes: u64) -> bool {
        let (placement, needed) = (self.holders.placement(), self.slot_bytes(bytes));
        let (nodes, quota) = self.allowances(&placement).await;
        quota / self.code().width() as u64 >= needed
            && Free(nodes).fill(&placement.groups) >= needed
    }

    /// Fails with [`Error::Quota`] or [`Error::Full`] if `bytes` more of files cannot be stored.
    pub(crate) async fn check_space(&self, bytes: u64) -> Result<()> {
        if self.has_ample_space(bytes).await {
            return Ok(());
        }
        let (code, needed) = (self.code(), self.slot_bytes(bytes));
        let mut placement = Placement::clone(&self.holders.placement());
        let rooms = self.ask_free_space(&placement).await;
        let quotas = rooms.values().filter_map(|room| room.quota);
        if let Some(quota) = quotas.min_by_key(|quota| quota.left())
            && quota.left() / (code.width() as u64) < needed
        {
            return Err(Error::Quota(quota));
        }
        let mut free = Free(rooms.iter().map(|(id, room)| (*id, room.free)).collect());
        let mut room = free.fill(&placement.groups);
        if room >= needed {
            return Ok(());
        }
        let spares = self.ready_nodes().await;
        let mut candidates = spares.clone().unwrap_or_default();
        for candidate in &candidates {
            free.0.entry(candidate.node).or_insert(candidate.free);
        }
        let roster = self.holders.session().directory().roster();
        let refusal = loop {
            for candidate in &mut candidates {
                candidate.free = free.of(candidate.node);
            }
            match grow::grown(&placement, &candidates, &roster) {
                Ok(grown) => placement = grown,
                Err(why) if spares.is_some() => break why.to_string(),
                Err(_) => break "the TTP cannot be reached".into(),
            }
            room = room.saturating_add(free.fill(placement.groups.last()));
            if room >= needed {
                return Ok(());
            }
        };
        for group in &placement.groups {
            room = room.saturating_add(free.fill_quorum(code, group));
        }
        if room >= needed {
            return Ok(());
        }
        let full = rooms.into_iter();
        let full = full.filter(|(node, _)| free.of(*node) < grow::STRIPE_ROOM);
        let limits = full.map(|(node, room)| {
            let limit = format!("with this upload, {}", room.limit);
            (node, CallError::Denied(Denial::Full(limit)))
        });
        Err(Error::Full {
            faults: Faults(limits.collect()),
            growth: format!(
                "{refusal}; {} is still to be sent, and there is room for about {}",
                ByteSize(bytes),
                ByteSize(room.saturating_mul(code.data() as u64)),
            ),
        })
    }

    /// The nodes that take new data, by the leading TTP, which has each one's latest advert.
    async fn ready_nodes(&self) -> Option<Vec<Candidate>> {
        let session = self.holders.session();
        let pull = || async {
            self.holders.link().refresh(&[self.holders.id()]).await;
            let leader = session.directory().leader().cloned()?;
            session.pull_adverts(&leader).await.ok()
        };
        if pull().await.is_none() {
            pull().await?;
        }
        let directory = session.directory();
        let members = directory.ready_list()?.members.iter();
        let ready = members.filter(|(_, listing)| listing.ready);
        let candidates = ready.filter_map(|(node, _)| {
            let peer = directory.peer(*node).ok()?;
            let storage = peer.advert.storage.as_ref()?;
            Some(Candidate {
                node: *node,
                store: storage.store,
                free: storage.free,
                load: 0,
            })
        });
        Some(candidates.collect())
    }

    /// What the roomiest group can take within the quota, parity included.
    pub(crate) async fn space_left(&self) -> u64 {
        let placement = self.holders.placement();
        let rooms = self.ask_free_space_within(&placement, DIAL_DEADLINE).await;
        let free = |node| rooms.get(&node).map_or(u64::MAX, |room| room.free);
        let slot = placement.groups.iter().map(|g| grow::room(g, free)).max();
        let on_nodes = (slot.unwrap_or(0)).saturating_mul(self.code().width() as u64);
        let quotas = rooms.values().filter_map(|room| room.quota);
        quotas.map(|quota| quota.left()).fold(on_nodes, u64::min)
    }
}
