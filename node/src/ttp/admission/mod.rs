//! Admitting nodes: the TTP's side of attestation. [`Admission::challenge`] checks a machine's TPM,
//! and [`Admission::check_quote`] what it booted, by the rules in [`attest`]. A challenge belongs to
//! one peer key and takes one answer.

mod attempts;

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard, RwLock};
use shardkeep_protocol::{
    attest::{self, Binding, Evidence, Identity, ImaFault, Inventory, Refusal, Trust},
    fact::Subject,
    founding::TtpKeys,
    id::{NodeId, PeerKey},
    membership::{Certificate, Rank},
    net::Session,
    time::Timestamp,
    wire::{Denial, Inspection, TtpReply},
};

use self::attempts::Attempts;
use super::{
    raft::Replica,
    state::{Command, EnrolmentChange},
};

pub struct Admission {
    session: Arc<Session>,
    replica: Arc<Replica>,
    keys: Arc<TtpKeys>,
    /// The TPMs that it believes.
    trust: RwLock<Arc<Trust>>,
    attempts: Mutex<Attempts>,
    /// The rank of the latest certificate.
    certified: Mutex<Rank>,
}

impl Admission {
    pub fn new(
        session: Arc<Session>,
        replica: Arc<Replica>,
        keys: Arc<TtpKeys>,
        trust: Trust,
    ) -> Self {
        Self {
            session,
            replica,
            keys,
            trust: RwLock::new(trust.into()),
            attempts: Mutex::default(),
            certified: Mutex::default(),
        }
    }

    /// The certificates of a term are ranked from its `start`.
    pub fn begin_term(&self, start: Rank) {
        *self.certified.lock() = start;
    }

    fn trust(&self) -> Arc<Trust> {
        self.trust.read().clone()
    }

    pub fn set_trust(&self, trust: Trust) {
        *self.trust.write() = trust.into();
    }

    /// Whoever wants the state as well locks that first.
    pub fn attempts(&self) -> MutexGuard<'_, Attempts> {
        self.attempts.lock()
    }

    /// Sets a machine a challenge that only the TPM of `identity` can answer, if that one is trusted.
    pub fn challenge(&self, peer: PeerKey, identity: &Identity) -> Result<TtpReply, Denial> {
        let binding = Binding {
            network: self.session.caller.network,
            peer,
        };
        let id = identity.node_id().ok();
        // The serial is read with the ban, so a ban that comes later voids the certificate.
        let (serial, profiles, is_new) = {
            let state = self.replica.state();
            if id.is_some_and(|id| state.is_banned(id)) {
                return Err(Denial::Refused(Refusal::Banned.into()));
            }
            let is_admitted = id.and_then(|id| state.machines.get(&id)) == Some(&None);
            (state.serial, state.profiles.clone(), !is_admitted)
        };
        let now = Timestamp::now();
        match attest::challenge(identity, &self.trust(), &profiles, binding, is_new, now) {
            Ok((pending, challenge)) => {
                self.attempts().open_challenge(peer, serial, pending);
                Ok(TtpReply::Challenge(challenge))
            }
            Err(refusal) => Err(self.refuse(id, refusal)),
        }
    }

    /// Checks the quote and the logs that answer a challenge. A machine that meets a profile gets a
    /// certificate, and one that proves another state is evicted.
    pub async fn check_quote(
        &self,
        peer: PeerKey,
        evidence: &Evidence,
    ) -> Result<TtpReply, Denial> {
        let pending = self.attempts().take_challenge(peer);
        let (serial, pending) = pending.ok_or(Denial::Rejected(
            "no challenge is open for this connection".into(),
        ))?;
        let (id, profiles) = (pending.node_id(), self.replica.state().profiles.clone());
        let admitted = match pending.verify(evidence, &profiles) {
            Ok(admitted) => admitted,
            Err(refusal) => {
                if refusal.proves_tpm() {
                    let inventory = self.inventory(evidence, &refusal);
                    self.attempts.lock().keep_inventory(id, inventory);
                    self.replica
                        .decide(Command::Evict {
                            node: id,
                            refusal: refusal.clone(),
                        })
                        .await?;
                }
                return Err(self.refuse(Some(id), refusal));
            }
        };
        // The quote may be as old as its challenge, so it cannot undo an eviction since then.
        let is_later = |subject| {
            let directory = self.session.directory();
            directory
                .fact(subject)
                .is_some_and(|fact| fact.serial > serial)
        };
        if is_later(Subject::Eviction(id)) || is_later(Subject::Ban(id)) {
            return Err(Denial::Rejected(
                "this node was evicted after that challenge".into(),
            ));
        }
        self.replica.decide(Command::Admit { node: id }).await?;
        let profiles = admitted.matched;
        self.replica
            .decide(Command::Enrolment(EnrolmentChange::Matched {
                node: id,
                profiles,
            }))
            .await?;
        self.attempts.lock().forget(id);

        let rank = {
            let mut certified = self.certified.lock();
            *certified = certified.next();
            *certified
        };
        let issued = Timestamp::now();
        let expires = issued.plus(self.session.timers().certificate);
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

    pub fn inspect(&self, id: NodeId) -> Result<TtpReply, Denial> {
        let (state, attempts) = (self.replica.state(), self.attempts.lock());
        let (_, refusal) = attempts.proven.get(&id).ok_or(Denial::Rejected(
            "that node has not lately been refused for what it booted".into(),
        ))?;
        let nearest = refusal.nearest().and_then(|name| state.profile(name));
        Ok(TtpReply::Inspection(Box::new(Inspection {
            refusal: refusal.clone(),
            nearest: nearest.cloned(),
            inventory: attempts.inventories.get(&id).map(|(_, kept)| kept.clone()),
        })))
    }

    fn refuse(&self, id: Option<NodeId>, refusal: Refusal) -> Denial {
        let denial = Denial::Refused(refusal.clone().into());
        if let Some(id) = id
            && self.attempts().note_refusal(id, refusal)
        {
            tracing::warn!(node = %id, "refused: {denial}");
        }
        denial
    }
}
