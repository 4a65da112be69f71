//! The trusted third party: it admits nodes, registers users and signs placements. File data never
//! comes here.
//!
//! | Part | Job |
//! |---|---|
//! | [`state`] | What has been decided, as a deterministic state machine |
//! | [`raft`] | Replicating that among the TTPs, and electing a leader |
//! | [`admission`] | Checking TPMs and quotes, and signing certificates |
//! | [`leader`] | The ready list, replacing lost nodes, audits, moves and purges |
//!
//! [`Ttp`] stands above them. It answers [`requests`], and its [`leader_loop`] runs the leader's jobs
//! for each term that it wins.

mod admission;
mod discovery;
mod leader;
mod leader_loop;
mod member_report;
mod raft;
mod recovery;
mod requests;
mod state;

use std::{collections::BTreeSet, path::Path, sync::Arc};

use anyhow::Result;
use parking_lot::Mutex;
use shardkeep_protocol::{
    attest::Trust,
    founding::TtpKeys,
    id::{NetworkId, NodeId},
    membership::{Rank, TtpCertificate},
    net::{Multiaddr, Session},
    wire::Role,
};
use tokio::sync::{Notify, watch};

pub use self::raft::journal_file;
use self::{admission::Admission, leader::Leader, raft::Replica};
use crate::{config::TtpConfig, membership::Membership};

pub struct Ttp {
    keys: Arc<TtpKeys>,
    session: Arc<Session>,
    /// Carries this TTP's claim to the swarm, in the node's advert.
    membership: Arc<Membership>,
    bootstrap: Vec<Multiaddr>,
    replica: Arc<Replica>,
    admission: Admission,
    leader: Arc<Leader>,
    term: watch::Sender<Option<Term>>,
    /// The nodes that have handed in their facts for a recovery.
    contributors: Mutex<BTreeSet<NodeId>>,
}

/// What a TTP knows only while it leads.
#[derive(Clone, Copy)]
struct Term {
    start: Rank,
    /// Whether it has heard from the swarm, so that it may choose nodes.
    settled: bool,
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
        (keys, trust): (TtpKeys, Trust),
        folder: &Path,
        is_sealed: bool,
        session: Arc<Session>,
        membership: Arc<Membership>,
        bootstrap: Vec<Multiaddr>,
    ) -> Result<Arc<Self>> {
        // Any decision may change the ready list.
        let (keys, decided) = (Arc::new(keys), Arc::new(Notify::new()));
        let (key, tag_key) = (&keys.signing, is_sealed.then(|| keys.disk_key()));
        let replica = Replica::open(folder, key, tag_key, session.clone(), decided.clone());
        let replica = Arc::new(replica.await?);
        let admission = Admission::new(session.clone(), replica.clone(), keys.clone(), trust);
        let leader = Leader::new(
            session.clone(),
            replica.clone(),
            membership.clone(),
            key.clone(),
            decided,
        );
        let ttp = Self {
            keys,
            session,
            membership,
            bootstrap,
            replica,
            admission,
            leader: leader.into(),
            term: Default::default(),
            contributors: Mutex::default(),
        };
        ttp.set_term(None);
        Ok(ttp.into())
    }

    pub fn set_trust(&self, trust: Trust) {
        self.admission.set_trust(trust);
    }

    /// Why it stands aside, while it does.
    pub fn fault(&self) -> Option<String> {
        self.replica.fault()
    }

    pub fn look_after_journal(&self) -> Result<()> {
        self.replica.look_after_journal()
    }

    pub fn role(&self) -> Role {
        match (self.term.borrow().is_some(), self.replica.has_vote()) {
            (true, _) if self.is_recovering() => Role::Recovering,
            (true, _) => Role::Leader,
            (false, false) => Role::Joining,
            (false, true) if self.replica.follows() => Role::Follower,
            (false, true) => Role::Electing,
        }
    }

    /// The start of this TTP's term, while it leads.
    fn leads(&self) -> Option<Rank> {
        self.term.borrow().map(|term| term.start)
    }

    /// Returns the term before. The node's next advert says whether this TTP leads.
    fn set_term(&self, term: Option<Term>) -> Option<Term> {
        let before = self.term.send_replace(term);
        let claim = self.keys.signing.sign(&TtpCertificate {
            peer: self.session.caller.endpoint.peer(),
            journal: self.replica.id.journal,
            issued: self.replica.opened,
            leads: self.leads(),
        });
        self.membership.set_ttp_claim(self.replica.id.ttp, claim);
        before
    }
}
