//! Which group takes the next stripe: one drawn by its free space, or a new one when all are full.
//!
//! A writer spends half of the room that it last heard of, and then asks the holders again, so that
//! writers who share a node seldom overfill it. Where there is plenty, adverts save it from asking.

use std::{collections::HashMap, time::Duration};

use bytes::Bytes;
use futures::future::join_all;
use rand::seq::IndexedRandom;
use shardkeep_protocol::{
    grow,
    id::NodeId,
    net::{CallError, Faults},
    placement::{Group, Placement},
    quorum,
    stripe::{Stripe, StripeRef},
    wire::{Denial, FreeSpace, TtpOp, VaultOp, VaultReply},
};
use tokio::sync::{Mutex, RwLock, RwLockReadGuard};

use super::ContentStore;
use crate::{Error, Result};

/// With less room than this, adverts and the TTP's counts are too rough to go by.
const PLENTY: u64 = 512 << 20;
const DEADLINE: Duration = Duration::from_secs(1);
/// Tries at finding room, each of which another writer may foil.
const ATTEMPTS: usize = 8;

#[derive(Default)]
pub(super) struct Reservations {
    allowances: Mutex<Allowances>,
    /// Shared by the uploads in flight. The holders' figures are exact only once those have landed.
    in_flight: RwLock<()>,
}

/// What this writer may send before it asks again.
#[derive(Default)]
struct Allowances {
    nodes: HashMap<NodeId, u64>,
    quota: Option<u64>,
}

struct Reservation<'a> {
    group: u16,
    /// Whether the group might turn out to be full.
    tight: bool,
    _in_flight: RwLockReadGuard<'a, ()>,
}

fn half_if_plenty(bytes: u64) -> u64 {
    if bytes >= PLENTY { bytes / 2 } else { 0 }
}

impl ContentStore {
    /// Stores a coded stripe in some group. A stripe's id covers its group, so `settled` is told the
    /// reference once the group is certain: at once if there is plenty of room, and else afterwards.
    pub(super) async fn store_stripe(
        &self,
        mut stripe: Stripe,
        shards: Vec<Bytes>,
        settled: impl FnOnce(StripeRef),
    ) -> Result<Stripe> {
        let (size, mut attempts) = (grow::footprint(self.code(), stripe.len), 1..ATTEMPTS);
        let is_full = |fault: &CallError| matches!(fault, CallError::Denied(Denial::Full(_)));
        loop {
            let reservation = self.reserve(size).await?;
            stripe.group = reservation.group;
            if !reservation.tight {
                settled(stripe.reference());
                return self.upload(&stripe, shards).await.map(|()| stripe);
            }
            let outcome = self.upload(&stripe, shards.clone()).await;
            drop(reservation);
            match outcome {
                Err(Error::ReadOnly { faults, .. })
                    if faults.0.values().any(is_full) && attempts.next().is_some() =>
                {
                    let nodes = &mut self.state.reservations.allowances.lock().await.nodes;
                    nodes.extend(faults.0.into_keys().map(|node| (node, 0)));
                }
                outcome => {
                    outcome?;
                    settled(stripe.reference());
                    return Ok(stripe);
                }
            }
        }
    }

    /// Whether a full stripe could be stored now.
    pub(crate) async fn can_store(&self) -> bool {
        let size = grow::footprint(self.code(), self.code().capacity() as u32);
        self.reserve(size).await.is_ok()
    }

    /// What this writer may still send to each holder, and within the quota, before it asks again.
    pub(super) async fn allowances(&self, placement: &Placement) -> (HashMap<NodeId, u64>, u64) {
        let mut allowances = self.state.reservations.allowances.lock().await;
        self.add_allowances(&mut allowances, placement);
        (allowances.nodes.clone(), allowances.quota.unwrap_or(0))
    }

    /// Sets `size` bytes aside in each slot of some group.
    async fn reserve(&self, size: u64) -> Result<Reservation<'_>> {
        let (reservations, whole) = (&self.state.reservations, size * self.code().width() as u64);
        let mut allowances = reservations.allowances.lock().await;
        let placement = self.holders.placement();
        self.add_allowances(&mut allowances, &placement);
        let allowed = |node| allowances.nodes.get(&node).copied().unwrap_or(0);
        let drawn = self.draw(&placement, size, allowed);
        let (placement, number) = match drawn.filter(|_| allowances.quota >= Some(whole)) {
            Some(number) => (placement, number),
            None => {
                let _landed = reservations.in_flight.write().await;
                let number = self.find_group(&mut allowances, size).await?;
                (self.holders.placement(), number)
            }
        };
        let mut tight = false;
        for slot in placement.group(number).iter().flat_map(|g| &g.slots) {
            let allowed = allowances.nodes.entry(slot.holder.node).or_default();
            *allowed = allowed.saturating_sub(size);
            tight |= *allowed < PLENTY / 4;
        }
        allowances.quota = allowances.quota.map(|left| left.saturating_sub(whole));
        Ok(Reservation {
            group: number,
            tight,
            _in_flight: reservations.in_flight.read().await,
        })
    }

    /// Enters what the directory says of nodes that have no allowance yet.
    fn add_allowances(&self, allowances: &mut Allowances, placement: &Placement) {
        let directory = self.holders.session().directory();
        for node in placement.holders() {
            allowances.nodes.entry(node).or_insert_with(|| {
                let peer = directory.peer(node).ok();
                match peer.as_ref().and_then(|peer| peer.advert.storage.as_ref()) {
                    Some(storage) if storage.unready.is_some() => 0,
                    Some(storage) => half_if_plenty(storage.free),
                    None => u64::MAX,
                }
            });
        }
        allowances.quota.get_or_insert_with(|| {
            let quota = directory.quota(placement.vault.owner);
            let left = quota.map(|q| q.allowance().left());
            left.map_or(u64::MAX, half_if_plenty)
        });
    }

    /// A group with room for `size`, drawn by its room. Those that lack a quorum are a last resort.
    fn draw(&self, placement: &Placement, size: u64, free: impl Fn(NodeId) -> u64) -> Option<u16> {
        let groups = (0..=u16::MAX).zip(&placement.groups);
        let mut roomy: Vec<_> = groups
            .map(|(number, group)| (number, group, grow::room(group, &free)))
            .filter(|(.., room)| *room >= size)
            .collect();
        let is_up = |group: &Group| {
            let up = group.slots_on(|node| self.holders.session().is_promising(node));
            quorum::is_written(placement.code(), group, &up)
        };
        if roomy.iter().any(|(_, group, _)| is_up(group)) {
            roomy.retain(|(_, group, _)| is_up(group));
        }
        let drawn = roomy.choose_weighted(&mut rand::rng(), |(.., room)| *room as f64);
        drawn.ok().map(|(number, ..)| *number)
    }

    /// Asks the holders, and the TTP for another group if need be.
    async fn find_group(&self, allowances: &mut Allowances, size: u64) -> Result<u16> {
        let (mut attempts, mut refusal) = (1..ATTEMPTS, None);
        loop {
            let placement = self.holders.placement();
            let rooms = self.ask_free_space(&placement).await;
            if self.holders.placement().epoch > placement.epoch {
                continue;
            }
            // A node that does not answer gets no shard, so it limits nothing.
            let free = |node| rooms.get(&node).map_or(u64::MAX, |room| room.free);
            let holders = placement.holders().into_iter();
            allowances.nodes = holders.map(|node| (node, free(node) / 2)).collect();
            let quotas = rooms.values().filter_map(|room| room.quota);
            let quota = quotas.min_by_key(|quota| quota.left());
            allowances.quota = Some(quota.map_or(u64::MAX, |quota| quota.left() / 2));
            if let Some(quota) = quota.filter(|q| q.left() < size * self.code().width() as u64) {
                return Err(Error::Quota(quota));
            }
            if let Some(number) = self.draw(&placement, size, free) {
                return Ok(number);
            }
            if refusal.is_none() && attempts.next().is_some() {
                let grow = TtpOp::Grow {
                    vault: self.holders.id(),
                };
                refusal = self.holders.link().ask_ttp(grow).await.err();
                if refusal.is_some() {
                    self.holders.link().refresh(&[self.holders.id()]).await;
                    refusal = refusal.filter(|_| self.holders.placement().epoch == placement.epoch);
                }
                continue;
            }
            // A write quorum will still do, as it does while a node is down.
            for (number, group) in (0..=u16::MAX).zip(&placement.groups) {
                let fits = |node| free(node) / group.slots_of(node).count() as u64 >= size;
                if quorum::is_written(self.code(), group, &group.slots_on(fits)) {
                    let short = group.holders().into_iter().filter(|node| !fits(*node));
                    allowances.nodes.extend(short.map(|node| (node, u64::MAX)));
                    return Ok(number);
                }
            }
            let most = |node| {
                placement
                    .groups
                    .iter()
                    .map(move |g| g.slots_of(node).count())
            };
            let full = rooms.into_iter().filter_map(|(node, room)| {
                let needed = size * most(node).max()? as u64;
                (room.free < needed).then(|| (node, CallError::Denied(Denial::Full(room.limit))))
            });
            return Err(Error::Full {
                faults: Faults(full.collect()),
                growth: refusal.map_or("other writers took the room".into(), |e| e.to_string()),
            });
        }
    }

    pub(super) async fn ask_free_space(&self, placement: &Placement) -> HashMap<NodeId, FreeSpace> {
        self.ask_free_space_within(placement, DEADLINE).await
    }

    pub(super) async fn ask_free_space_within(
        &self,
        placement: &Placement,
        deadline: Duration,
    ) -> HashMap<NodeId, FreeSpace> {
        let ask = |node| async move {
            let asked = self.holders.session().ask(node, placement, VaultOp::Room);
            match tokio::time::timeout(deadline, asked)
                .await
                .ok()?
                .ok()?
                .reply
            {
                VaultReply::Room(room) => Some((node, room)),
                _ => None,
            }
        };
        let holders = placement.holders().into_iter();
        let holders = holders.filter(|node| self.holders.session().is_promising(*node));
        let rooms = join_all(holders.map(ask)).await;
        rooms.into_iter().flatten().collect()
    }
}
