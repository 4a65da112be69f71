//! Getting into the swarm and staying there: attestation, the node's advert, and its heartbeat.

mod admission;
mod advert;
mod contact;

use parking_lot::Mutex;
use shardkeep_protocol::{membership::Certificate, signed::Verified};
use tokio::sync::Notify;

pub use self::{
    admission::{join, keep_attesting},
    advert::announce,
    contact::{find_network, keep_in_touch},
};

#[derive(Default)]
pub struct Membership {
    /// The latest certificate, until the TTP refuses this machine.
    certificate: Mutex<Option<Verified<Certificate>>>,
    announced: Mutex<advert::Announced>,
    /// The serial up to which every fact has been pulled.
    facts: tokio::sync::Mutex<u64>,
    /// Brings the next heartbeat forward.
    pub beat: Notify,
    attest: Notify,
}

impl Membership {
    pub fn is_admitted(&self) -> bool {
        self.certificate.lock().is_some()
    }

    pub fn certificate(&self) -> Option<Certificate> {
        self.certificate.lock().as_deref().cloned()
    }
}
