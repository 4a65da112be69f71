//! The TTP's side of attestation. A challenge belongs to one peer key and takes one answer.

use std::{collections::HashMap, hash::Hash, time::Instant};

use shardkeep_protocol::{
    attest::{self, Binding, Evidence, Identity, Pending, Refusal},
    fact::Subject,
    id::{NodeId, PeerKey},
    membership::Certificate,
    time::Timestamp,
    wire::{Denial, TtpReply},
};

use super::{Ttp, state::Command};
use crate::node::Node;

const CHALLENGE_LIFE: std::time::Duration = std::time::Duration::from_secs(180);
/// Anyone can knock, so the maps forget their oldest entry past this size.
const MAX_ENTRIES: usize = 4096;

#[derive(Default)]
pub(super) struct Door {
    /// Each with the serial of the latest fact when it was set.
    challenges: HashMap<PeerKey, (Instant, (u64, Pending))>,
    /// The latest refusal of each machine that proved its TPM. Strangers cannot touch these.
    pub(super) proven: HashMap<NodeId, (Instant, Refusal)>,
    /// The latest refusal of whoever only claimed to be that machine.
    pub(super) claimed: HashMap<NodeId, (Instant, Refusal)>,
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
        let (binding, profiles) = (
            Binding {
                network: node.network.root,
                peer,
            },
            self.state.read().profiles.clone(),
        );
        match attest::challenge(identity, &self.trust, &profiles, binding, Timestamp::now()) {
            Ok((pending, challenge)) => {
                let serial = self.state.read().serial;
                remember(&mut self.door.lock().challenges, peer, (serial, pending));
                Ok(TtpReply::Challenge(challenge))
            }
            Err(refusal) => Err(self.turn_away(identity.node_id().ok(), refusal)),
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
        let evicted = node
            .session
            .directory()
            .fact(Subject::Eviction(id))
            .map(|fact| fact.serial);
        if evicted > Some(serial) {
            return Err(Denial::Rejected(
                "this node was evicted after that challenge".into(),
            ));
        }
        self.decide(node, Command::Admit { node: id }).await?;
        let mut door = self.door.lock();
        door.proven.remove(&id);
        door.claimed.remove(&id);
        drop(door);
        let issued = Timestamp::now();
        let expires = issued.plus(node.session.timers().certificate);
        Ok(TtpReply::Admitted {
            certificate: self.keys.signing.sign(&Certificate {
                node: id,
                peer,
                serial,
                issued,
                expires,
            }),
            approval: self.keys.approval.approve(&admitted.profile),
        })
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
