//! Getting into the swarm and staying there: attestation, the node's advert, its heartbeat, and its
//! copy of the TTP's facts.

mod advert;
mod attestation;
mod fact_file;
mod facts;
mod follow_ttps;
mod heartbeat;
mod relays;
mod storage_key;

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::Refusal,
    directory::Directory,
    id::{NodeId, TtpKey},
    membership::{Certificate, Rank, TtpCertificate},
    net::{Multiaddr, Session},
    signed::{Signed, Verified},
    time::Timestamp,
};
use tokio::{sync::Notify, task::JoinSet};

use self::fact_file::FactFile;
pub use self::{
    attestation::{Admitted, Attester},
    fact_file::recall,
    facts::Facts,
    heartbeat::find_network,
};
use crate::store::{Anchor, Store};

pub struct Membership {
    session: Arc<Session>,
    bootstrap: Vec<Multiaddr>,
    /// What others should dial, if not the addresses listened on.
    advertise: Vec<Multiaddr>,
    facts: Arc<Facts>,
    /// The latest certificate, until the TTP refuses this machine.
    certificate: Mutex<Option<Verified<Certificate>>>,
    /// The TTP's time in the latest certificate, and when that came.
    ttp_time: Mutex<Option<(Timestamp, Instant)>>,
    /// Why the TTP last refused this machine, until it is admitted.
    refusal: Mutex<Option<Refusal>>,
    /// Set once the TPM has released the storage key.
    holder: OnceLock<Holder>,
    /// Why the store is not open, and what to do about it.
    store_fault: Mutex<Option<String>>,
    /// The same, in place of `store_fault`, while the cause is a fault of the TPM that may pass.
    tpm_fault: Mutex<Option<String>>,
    /// The key of the TTP that runs here, if one does, and its claim to that key.
    ttp_claim: Mutex<Option<(TtpKey, Signed<TtpCertificate>)>>,
    announced: Mutex<advert::Announced>,
    /// The term of the recovering TTP that has had this node's facts.
    facts_handed_to: Mutex<Option<Rank>>,
    beat_due: Notify,
    attest_due: Notify,
}

/// This node as a holder of slots.
pub struct Holder {
    pub id: NodeId,
    pub store: Arc<Store>,
}

impl Membership {
    pub fn new(
        session: Arc<Session>,
        facts: Facts,
        bootstrap: Vec<Multiaddr>,
        advertise: Vec<Multiaddr>,
    ) -> Arc<Self> {
        Arc::new(Self {
            session,
            bootstrap,
            advertise,
            facts: facts.into(),
            certificate: Mutex::default(),
            ttp_time: Mutex::default(),
            refusal: Mutex::default(),
            holder: OnceLock::new(),
            store_fault: Mutex::default(),
            tpm_fault: Mutex::default(),
            ttp_claim: Mutex::default(),
            announced: Mutex::default(),
            facts_handed_to: Mutex::default(),
            beat_due: Notify::new(),
            attest_due: Notify::new(),
        })
    }

    /// Starts the jobs that every node has, admitted or not. The facts are kept in `folder`.
    pub async fn start(self: &Arc<Self>, workers: &mut JoinSet<()>, folder: &Anchor) {
        if self.session.directory().ttps().next().is_none() {
            // A node that remembers the charter still has to find today's TTPs.
            self.session.rediscover(&self.bootstrap, &[]).await;
        }
        let file = FactFile {
            session: self.session.clone(),
            facts: self.facts.clone(),
            folder: folder.clone(),
        };
        workers.spawn(self.clone().keep_beating());
        workers.spawn(Arc::new(file).keep_writing());
        workers.spawn(self.clone().follow_ttps());
        workers.spawn(self.clone().stay_reachable());
    }

    /// Offers the store to the swarm from now on.
    pub fn start_holding(&self, holder: Holder) {
        self.holder.get_or_init(|| holder);
        self.beat_soon();
    }

    pub fn holder(&self) -> Option<&Holder> {
        self.holder.get()
    }

    /// Without its data folder a node holds nothing, and is replaced like one that is down.
    pub fn has_store(&self) -> bool {
        self.holder()
            .is_some_and(|holder| holder.store.absence().is_none())
    }

    /// Brings the next heartbeat forward, and with it a fresh advert.
    pub fn beat_soon(&self) {
        self.beat_due.notify_one();
    }

    /// Has the adverts say that this run is the TTP `key`.
    pub fn set_ttp_claim(&self, key: TtpKey, claim: Signed<TtpCertificate>) {
        *self.ttp_claim.lock() = Some((key, claim));
    }

    fn is_ttp(&self) -> bool {
        self.ttp_claim.lock().is_some()
    }

    /// This run's claim to be a TTP, unless the root has removed it.
    fn ttp_claim(&self) -> Option<Signed<TtpCertificate>> {
        let (key, claim) = self.ttp_claim.lock().clone()?;
        self.session.directory().is_serving(key).then_some(claim)
    }

    /// Whether it has made up for the facts that it dropped when a TTP's key was withdrawn.
    pub fn has_all_facts(&self, directory: &Directory) -> bool {
        directory.gap() <= self.facts.pulled_under()
    }

    /// How far this machine's clock is from the TTP's, by the latest certificate.
    pub fn clock_gap(&self) -> Duration {
        let now = Timestamp::now();
        let theirs = (self.ttp_time.lock()).map_or(now, |(time, at)| time.plus(at.elapsed()));
        now.since(theirs).max(theirs.since(now))
    }

    pub fn is_admitted(&self) -> bool {
        self.certificate.lock().is_some()
    }

    pub fn certificate(&self) -> Option<Certificate> {
        self.certificate.lock().as_deref().cloned()
    }

    pub fn refusal(&self) -> Option<Refusal> {
        self.refusal.lock().clone()
    }

    pub fn store_fault(&self) -> Option<String> {
        self.store_fault.lock().clone()
    }

    pub fn tpm_fault(&self) -> Option<String> {
        self.tpm_fault.lock().clone()
    }
}
