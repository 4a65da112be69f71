//! The trusted third party: it admits nodes, registers users and signs placements.
//!
//! What must last is a deterministic [`state`] machine over commands, which the [`council`] of TTPs
//! replicates. Who is alive is the leader's soft state, which heartbeats restore after an election.
//! File data never comes here.

mod admission;
mod answer;
mod audit;
mod bans;
mod burial;
mod council;
mod docket;
mod drain;
mod enrolment;
mod estate;
mod growth;
mod mend;
mod moves;
mod names;
mod presence;
mod recovery;
mod reign;
#[cfg(test)]
mod simulation;
mod state;
mod survey;
mod swarm;
mod tally;
mod watch;

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Instant,
};

use anyhow::Result;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use shardkeep_protocol::{
    attest::Trust,
    founding::TtpKeys,
    id::{NetworkId, NodeId, PeerKey, VaultId},
    membership::{Office, Rank},
    net::Session,
    signed::Signed,
    wire::Denial,
};
use tokio::sync::Notify;

pub use self::{answer::answer, council::journal_file, reign::serve};
use self::{
    council::{Council, Motion},
    presence::Presence,
    reign::Reign,
    state::{Command, State},
};
use crate::{config::TtpConfig, node::Node, store::Folder};

#[derive(Debug, thiserror::Error)]
#[error(
    "the swarm holds decisions of this TTP that its journal lacks, so going on would contradict \
     them; `shardkeep network recover` brings them back from the nodes, unless this machine has \
     another's disk: then swap the disks back"
)]
struct Outdated;

pub struct Ttp {
    keys: TtpKeys,
    trust: RwLock<Arc<Trust>>,
    council: Council,
    state: Arc<RwLock<State>>,
    reign: tokio::sync::watch::Sender<Option<Reign>>,
    /// The rank of the latest certificate.
    certified: Mutex<Rank>,
    presence: Mutex<Presence>,
    door: Mutex<admission::Door>,
    docket: Mutex<docket::Docket>,
    /// When the owner of each vault last asked for moves toward a plan.
    steered: Mutex<HashMap<VaultId, Instant>>,
    /// The nodes that have handed in their facts for a recovery.
    witnesses: Mutex<BTreeSet<NodeId>>,
    /// Brings the next look at the swarm forward.
    wake: Notify,
    /// The same, for replacing holders.
    mend: Notify,
}

/// The keys and the trusted TPMs of a TTP that keeps them in plain files.
pub fn load(config: &TtpConfig, network: NetworkId) -> Result<(TtpKeys, Trust)> {
    let keys = TtpKeys::load(&config.keys, network)?;
    let roots = config.vendor_roots.as_deref().map(Trust::load_roots);
    let trust = Trust {
        pinned: config.pinned.iter().copied().collect(),
        allow_sha1: config.allow_sha1,
        ..roots.transpose()?.unwrap_or_default()
    };
    Ok((keys, trust))
}

impl Ttp {
    /// With `is_sealed`, whoever can write to `folder` lacks the keys, and the journal keeps them out.
    pub async fn open(
        keys: TtpKeys,
        trust: Trust,
        folder: &Folder,
        session: &Arc<Session>,
        is_sealed: bool,
    ) -> Result<Self> {
        let state = Arc::<RwLock<State>>::default();
        let (key, tag_key) = (&keys.signing, is_sealed.then(|| keys.disk_key()));
        let council = Council::open(folder.path(), key, tag_key, session.clone(), state.clone());
        Ok(Self {
            council: council.await?,
            keys,
            trust: RwLock::new(trust.into()),
            state,
            reign: Default::default(),
            certified: Mutex::default(),
            presence: Mutex::new(Presence::new(Rank::default())),
            door: Mutex::default(),
            docket: Mutex::default(),
            steered: Mutex::default(),
            witnesses: Mutex::default(),
            wake: Notify::new(),
            mend: Notify::new(),
        })
    }

    fn trust(&self) -> Arc<Trust> {
        self.trust.read().clone()
    }

    pub fn set_trust(&self, trust: Trust) {
        *self.trust.write() = trust.into();
    }

    /// This run's claim to be the TTP, unless the root has removed it.
    pub fn office(&self, session: &Session) -> Option<Signed<Office>> {
        let office = Office {
            peer: session.caller.endpoint.peer(),
            journal: self.council.seat.journal,
            issued: self.council.opened,
            leads: self.leads(),
        };
        let is_serving = session.directory().is_serving(self.council.seat.ttp);
        is_serving.then(|| self.keys.signing.sign(&office))
    }

    /// The start of this TTP's reign, while it leads.
    pub fn leads(&self) -> Option<Rank> {
        self.reign.borrow().map(|reign| reign.start)
    }

    /// Answers another TTP.
    pub async fn confer(&self, from: PeerKey, letter: &[u8]) -> Result<Bytes, Denial> {
        self.council.receive(from, letter).await
    }

    /// Has a majority of the TTPs record `command`, and spreads the fact that results. A command
    /// that changes nothing succeeds and is not recorded.
    async fn decide(&self, node: &Node, command: Command) -> Result<(), Denial> {
        let is_change = self.state.read().check(&command);
        if is_change.map_err(Denial::Rejected)? {
            let (_, subject) = self.council.pass(Motion::Decide(command)).await?;
            let news = subject.and_then(|subject| node.session.directory().news_of(subject));
            news.into_iter().for_each(|news| node.spread(news));
            self.wake.notify_one();
        }
        Ok(())
    }
}
