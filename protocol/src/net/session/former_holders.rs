//! Former holders that still keep shards of a vault.
//!
//! A placement names only the holder before the present one. Every earlier one remembers on its own
//! disk which slots it has yet to hand over, and keeps telling the holders, who tell readers. Every
//! block is checked against its stripe's id, so a false word here costs only a request.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::Session;
use crate::{
    id::{NodeId, VaultId},
    limits::PAGE,
    placement::{FOUNDING, Placement},
    wire::added::{
        AddedOp, AddedReply,
        salvage::{SalvageOp, SalvageReply, Slots},
    },
};

/// An offer is repeated in each `offline` period, and lapses after this many.
const OFFER_LIFE: u32 = 4;
/// For one vault. Offers beyond these wait until earlier ones have been used up.
const MAX_FORMERS: usize = 128;
const DEADLINE: Duration = Duration::from_secs(2);
/// Reads that fail within this time of each other share one round of asking.
const REST: Duration = Duration::from_secs(2);

type Offers = BTreeMap<NodeId, (Instant, Slots)>;

#[derive(Default)]
pub(super) struct Formers {
    offers: Mutex<HashMap<VaultId, Offers>>,
    asked: tokio::sync::Mutex<HashMap<VaultId, Instant>>,
}

impl Session {
    /// Notes that `node` keeps `slots` of `vault`. Returns whether that is news.
    pub fn note_former(&self, vault: VaultId, node: NodeId, mut slots: Slots) -> bool {
        slots.truncate(PAGE);
        let expires = Instant::now() + OFFER_LIFE * self.timers().offline;
        let mut vaults = self.formers.offers.lock();
        vaults.retain(|_, offers| {
            offers.retain(|_, (expires, _)| *expires > Instant::now());
            !offers.is_empty()
        });
        let offers = vaults.entry(vault).or_default();
        (offers.len() < MAX_FORMERS || offers.contains_key(&node))
            && offers.insert(node, (expires, slots)).is_none()
    }

    /// The nodes that lately said that they keep slots of `vault` which are no longer theirs.
    pub fn formers(&self, vault: VaultId) -> Vec<(NodeId, Slots)> {
        let vaults = self.formers.offers.lock();
        let offers = vaults.get(&vault).into_iter().flatten();
        offers
            .filter(|(_, (expires, _))| *expires > Instant::now())
            .map(|(node, (_, slots))| (*node, slots.clone()))
            .collect()
    }

    /// Learns from the holders which former holders they know of.
    pub async fn ask_for_formers(&self, placement: &Placement) {
        let vault = placement.id();
        let own = self.directory().node_of(self.caller.endpoint.peer());
        let is_holder = own.is_some_and(|own| placement.tenures_of(own).next().is_some());
        // Holders hear offers at first hand. Passing them round would keep stale ones alive.
        if placement.epoch == FOUNDING || is_holder {
            return;
        }
        let mut asked = self.formers.asked.lock().await;
        asked.retain(|_, at| at.elapsed() < REST);
        if asked.contains_key(&vault) {
            return;
        }
        let ask = async |holder| {
            let op = AddedOp::Salvage(SalvageOp::Formers { vault });
            if let Ok(Ok(AddedReply::Salvage(SalvageReply::Formers { formers, news }))) =
                timeout(DEADLINE, self.ask_added(holder, placement, op)).await
            {
                self.learn_all(news);
                for (node, slots) in formers.into_iter().take(MAX_FORMERS) {
                    self.note_former(vault, node, slots);
                }
            }
        };
        let holders = placement.holders().into_iter();
        join_all(holders.filter(|holder| self.is_promising(*holder)).map(ask)).await;
        asked.insert(vault, Instant::now());
    }
}
