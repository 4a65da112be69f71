//! The TTP's side of attestation. A challenge belongs to one peer key and takes one answer.

use std::{collections::HashMap, hash::Hash, time::Instant};

use shardkeep_protocol::{
    attest::{self, Binding, Evidence, Identity, ImaFault, Inventory, Pending, Refusal},
    fact::Subject,
    id::{NodeId, PeerKey},
    membership::Certificate,
    time::Timestamp,
    wire::{Denial, Inspection, TtpReply},
};

use super::{Ttp, enrolment::Ruling, state::Command};
use crate::node::Node;

const CHALLENGE_LIFE: std::time::Duration = std::time::Duration::from_secs(180);
/// Anyone can knock, so the maps forget their oldest entry past this size.
const MAX_ENTRIES: usize = 4096;
/// An inventory can take megabytes. Refused machines keep trying, so one that is kept is not given
/// up for another until its machine has been silent for a while.
const MAX_INVENTORIES: usize = 16;
const INVENTORY_LIFE: std::time::Duration = std::time::Duration::from_secs(600);

#[derive(Default)]
pub(super) struct Door {
    /// Each with the serial of the latest fact when it was set.
    challenges: HashMap<PeerKey, (Instant, (u64, Pending))>,
    /// The latest refusal of each machine that proved its TPM. Strangers cannot touch these.
    pub(super) proven: HashMap<NodeId, (Instant, Refusal)>,
    /// The latest refusal of whoever only claimed to be that machine.
    pub(super) claimed: HashMap<NodeId, (Instant, Refusal)>,
    /// What the kernels of some of the proven ones had measured.
    inventories: HashMap<NodeId, (Instant, Result<Inventory, ImaFault>)>,
}

impl Door {
    pub(super) fn forget(&mut self, node: NodeId) {
        self.proven.remove(&node);
        self.claimed.remove(&node);
        self.inventories.remove(&node);
    }

    fn keep(&mut self, node: NodeId, inventory: Option<Result<Inventory, ImaFault>>) {
        let kept = &mut self.inventories;
        kept.retain(|other, (at, _)| *other != node && at.elapsed() < INVENTORY_LIFE);
        if kept.len() < MAX_INVENTORIES {
            kept.extend(inventory.map(|inventory| (node, (Instant::now(), inventory))));
        }
    }
}

fn remember<K: Copy + Eq + Hash, V>(map: &mut HashMap<K, (Instant, V)>, key: K, value: V) {
    if map.len() >= MAX_ENTRIES
        && let Some(oldest) = map
            .iter()
            .min_by_key(|(_, (at, _))| *at)
            .map(|(key, _)| *key)
    {
        map.remove(&oldest);
    }
    map.insert(key, (Instant::now(), value));
}

impl Ttp {
    pub(super) fn identify(
        &self,
        node: &Node,
        peer: PeerKey,
        identity: &Identity,
    ) -> Result<TtpReply, Denial> {
        let binding = Binding {
            network: node.network.root,
            peer,
        };
        let id = identity.node_id().ok();
        // The serial is read with the ban, so a ban that comes later voids the certificate.
        let (serial, profiles, is_new) = {
            let state = self.state.read();
            if id.is_some_and(|id| state.is_banned(id)) {
                return Err(Denial::Refused(Refusal::Banned.into()));
            }
            let is_admitted = id.and_then(|id| state.machines.get(&id)) == Some(&None);
            (state.serial, state.profiles.clone(), !is_admitted)
        };
        let now = Timestamp::now();
        match attest::challenge(identity, &self.trust(), &profiles, binding, is_new, now) {
            Ok((pending, challenge)) => {
                remember(&mut self.door.lock().challenges, peer, (serial, pending));
                Ok(TtpReply::Challenge(challenge))
            }
            Err(refusal) => Err(self.turn_away(id, refusal)),
        }
    }

    pub(super) async fn prove(
        &self,
        node: &Node,
        peer: PeerKey,
        evidence: &Evidence,
    ) -> Result<TtpReply, Denial> {
        let pending = self
            .door
            .lock()
            .challenges
            .remove(&peer)
            .filter(|(at, _)| at.elapsed() < CHALLENGE_LIFE);
        let (_, (serial, pending)) = pending.ok_or(Denial::Rejected(
            "no challenge is open for this connection".into(),
        ))?;
        let (id, profiles) = (pending.node_id(), self.state.read().profiles.clone());
        let admitted = match pending.verify(evidence, &profiles) {
            Ok(admitted) => admitted,
            Err(refusal) => {
                if refusal.proves_tpm() {
                    let inventory = self.inventory(evidence, &refusal);
                    self.door.lock().keep(id, inventory);
                    self.decide(
                        node,
                        Command::Evict {
                            node: id,
                            refusal: refusal.clone(),
                        },
                    )
                    .await?;
                }
                return Err(self.turn_away(Some(id), refusal));
            }
        };
        // The quote may be as old as its challenge, so it cannot undo an eviction since then.
        let is_later = |subject| {
            let directory = node.session.directory();
            directory
                .fact(subject)
                .is_some_and(|fact| fact.serial > serial)
        };
        if is_later(Subject::Eviction(id)) || is_later(Subject::Ban(id)) {
            return Err(Denial::Rejected(
                "this node was evicted after that challenge".into(),
            ));
        }
        self.decide(node, Command::Admit { node: id }).await?;
        let profiles = admitted.matched;
        self.decide(node, Command::Enrol(Ruling::Matched { node: id, profiles }))
            .await?;
        self.door.lock().forget(id);

        let rank = {
            let mut certified = self.certified.lock();
            *certified = certified.next();
            *certified
        };
        let issued = Timestamp::now();
        let expires = issued.plus(node.session.timers().certificate);
        Ok(TtpReply::Admitted {
            certificate: self.keys.signing.sign(&Certificate {
                node: id,
                peer,
                serial,
                rank,
                issued,
                expires,
            }),
            approval: self.keys.approval.approve(&admitted.profile),
        })
    }

    /// What the kernel measured, if `refusal` came after the quote's values had been checked.
    fn inventory(
        &self,
        evidence: &Evidence,
        refusal: &Refusal,
    ) -> Option<Result<Inventory, ImaFault>> {
        let shown = refusal.measurements()?;

        let was_asked = shown.pcrs.contains_key(&attest::IMA_PCR);
        was_asked.then(|| Inventory::shown(evidence, shown.bank, self.trust().allow_sha1))
    }

    pub(super) fn inspect(&self, id: NodeId) -> Result<TtpReply, Denial> {
        let (state, door) = (self.state.read(), self.door.lock());
        let (_, refusal) = door.proven.get(&id).ok_or(Denial::Rejected(
            "that node has not lately been refused for what it booted".into(),
        ))?;
        let nearest = refusal.nearest().and_then(|name| state.profile(name));
        Ok(TtpReply::Inspection(Box::new(Inspection {
            refusal: refusal.clone(),
            nearest: nearest.cloned(),
            inventory: door.inventories.get(&id).map(|(_, kept)| kept.clone()),
        })))
    }

    fn turn_away(&self, id: Option<NodeId>, refusal: Refusal) -> Denial {
        let denial = Denial::Refused(refusal.clone().into());
        if let Some(id) = id {
            let mut door = self.door.lock();
            let refusals = if refusal.proves_tpm() {
                &mut door.proven
            } else {
                &mut door.claimed
            };
            if !refusals.contains_key(&id) {
                tracing::warn!(node = %id, "refused: {denial}");
            }
            remember(refusals, id, refusal);
        }
        denial
    }
}
