//! Getting into the swarm and staying there: attestation, the node's advert, and its heartbeat.

mod admission;
mod advert;
mod contact;
mod memory;
mod relays;
mod storage_key;
mod succession;

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use shardkeep_protocol::{
    directory::Directory,
    membership::{Certificate, Rank},
    network::Edition,
    signed::Verified,
    time::Timestamp,
};
use tokio::sync::Notify;

pub use self::{
    admission::{join, keep_attesting},
    advert::announce,
    contact::{find_network, keep_in_touch},
    memory::{keep_remembering, recall},
    relays::stay_reachable,
    succession::follow_ttps,
};

#[derive(Default)]
pub struct Membership {
    /// The latest certificate, until the TTP refuses this machine.
    certificate: Mutex<Option<Verified<Certificate>>>,
    /// The TTP's time in the latest certificate, and when that came.
    ttp_time: Mutex<Option<(Timestamp, Instant)>>,
    announced: Mutex<advert::Announced>,
    /// The serial up to which every fact has been pulled, and the charter under which that was.
    facts: tokio::sync::Mutex<(Edition, u64)>,
    /// The charter under which all facts were last pulled.
    pulled: Mutex<Edition>,
    /// The reign of the recovering TTP that has had this node's facts.
    testified: Mutex<Option<Rank>>,
    /// Brings the next heartbeat forward.
    pub beat: Notify,
    attest: Notify,
}

impl Membership {
    /// Whether it has made up for the facts that it dropped when a TTP's key was withdrawn.
    pub fn has_all_facts(&self, directory: &Directory) -> bool {
        directory.gap() <= *self.pulled.lock()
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
}
