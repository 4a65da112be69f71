//! How the TTPs agree. openraft puts [`Proposal`]s in one order, and each TTP's [`Replica`] applies
//! them to its own state. A TTP signs a fact only once its proposal is committed, so no two can sign
//! different ones. A lone TTP is a Raft group of one.

mod entry_tag;
mod journal;
mod journal_disk;
mod network;
mod state_machine;
mod voters;

use std::{
    fmt,
    io::Cursor,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use openraft::{EmptyNode, Raft, RaftMetrics, ServerState, SnapshotPolicy};
use parking_lot::{RwLock, RwLockReadGuard};
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    cipher::Secret,
    fact::{Fact, Subject},
    id::{JournalId, TtpKey},
    net::Session,
    network::Charter,
    signed::{Signed, SigningKey},
    time::Timestamp,
    wire::Denial,
};
use tokio::{sync::Notify, time::timeout};

pub use self::journal::journal_file;
use self::{journal::Journal, network::Links, state_machine::StateMachine};
use super::state::{Command, State};
use crate::{gossip, store::Anchor};

/// How long a proposal waits for a majority. It may still pass afterwards.
const VOTE_DEADLINE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error(
    "the swarm holds decisions of this TTP that its journal lacks, so going on would contradict \
     them; `shardkeep network recover` brings them back from the nodes, unless this machine has \
     another's disk: then swap the disks back"
)]
pub struct Outdated;

/// One entry of the journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Proposal {
    /// A leader takes over. Once this has passed, it has applied all that came before.
    #[serde(rename = "Convene")]
    BeginTerm,
    Decide(Command),
    Amend(Signed<Charter>),
    /// Facts of an earlier era, gathered from the nodes.
    Gather(Vec<Fact>),
    /// The state becomes what the gathered facts say.
    Resume {
        era: u32,
    },
}

/// The subject of the fact that a proposal brought about, or why it was not allowed.
type Outcome = Result<Option<Subject>, String>;

/// A TTP with one journal. A TTP that loses its journal has forgotten its votes, so it comes back
/// as another member.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ReplicaId {
    pub ttp: TtpKey,
    pub journal: JournalId,
}

impl fmt::Display for ReplicaId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ttp.short(), self.journal.short())
    }
}

openraft::declare_raft_types!(Types: D = Proposal, R = Outcome, NodeId = ReplicaId, Node = EmptyNode);

type Metrics = RaftMetrics<ReplicaId, EmptyNode>;

/// This TTP's copy of the journal and the state, and its part in the elections.
pub struct Replica {
    pub id: ReplicaId,
    /// The start of this run.
    pub opened: Timestamp,
    raft: Raft<Types>,
    journal: Journal,
    session: Arc<Session>,
    state: Arc<RwLock<State>>,
    /// Told of each decision that this TTP brings about.
    decided: Arc<Notify>,
    /// Held while the voters or the charter change.
    reconfiguring: tokio::sync::Mutex<()>,
    /// When the last check of its leadership began, and how that went.
    confirmed: tokio::sync::Mutex<(Instant, bool)>,
}

impl Replica {
    pub async fn open(
        folder: &Path,
        key: &SigningKey,
        tag_key: Option<Secret>,
        session: Arc<Session>,
        decided: Arc<Notify>,
    ) -> Result<Self> {
        let journal = Journal::open(&Anchor::at(folder)?, key.public(), tag_key.as_ref())?;
        let beat = (session.timers().offline / 10)
            .clamp(Duration::from_millis(300), Duration::from_secs(1))
            .as_millis() as u64;
        let config = openraft::Config {
            heartbeat_interval: beat,
            election_timeout_min: 3 * beat,
            election_timeout_max: 5 * beat,
            // The journal is kept whole, and a new TTP reads it from the start.
            snapshot_policy: SnapshotPolicy::Never,
            ..Default::default()
        };
        let links = Links {
            session: session.clone(),
            journal: journal.clone(),
            open: Arc::default(),
        };
        let state = Arc::<RwLock<State>>::default();
        let machine = StateMachine::new(key.clone(), session.clone(), state.clone());
        let config = config.validate()?.into();
        let raft = Raft::new(journal.id, config, links, journal.clone(), machine);
        Ok(Self {
            id: journal.id,
            opened: journal.opened,
            raft: raft.await.context("cannot read the TTP's journal")?,
            journal,
            session,
            state,
            decided,
            reconfiguring: Default::default(),
            confirmed: (Instant::now(), false).into(),
        })
    }

    pub fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// Has a majority of the TTPs record `command`, and spreads the fact that results. A command
    /// that changes nothing succeeds and is not recorded.
    pub async fn decide(&self, command: Command) -> Result<(), Denial> {
        let is_change = self.state().check(&command);
        if is_change.map_err(Denial::Rejected)? {
            let (_, subject) = self.propose(Proposal::Decide(command)).await?;
            let news = subject.and_then(|subject| self.session.directory().news_of(subject));
            if let Some(news) = news {
                gossip::publish(&self.session, news);
            }
            self.decided.notify_one();
        }
        Ok(())
    }

    /// Has a majority record `proposal`, and applies it. Returns its place in the journal.
    pub async fn propose(&self, proposal: Proposal) -> Result<(u64, Option<Subject>), Denial> {
        match timeout(VOTE_DEADLINE, self.raft.client_write(proposal)).await {
            Ok(Ok(passed)) => Ok((passed.log_id.index, passed.data.map_err(Denial::Rejected)?)),
            _ => Err(self.not_leader()),
        }
    }

    /// Makes sure with a majority that this TTP leads, and so that its state is the latest.
    pub async fn confirm(&self) -> Result<(), Denial> {
        // Anyone can ask, so all who wait share the next round.
        let asked = Instant::now();
        let mut last = self.confirmed.lock().await;
        if last.0 <= asked {
            let began = Instant::now();
            let round = timeout(VOTE_DEADLINE, self.raft.ensure_linearizable()).await;
            *last = (began, matches!(round, Ok(Ok(_))));
        }
        last.1.then_some(()).ok_or_else(|| self.not_leader())
    }

    pub fn not_leader(&self) -> Denial {
        Denial::NotLeader(self.session.directory().ttp_news())
    }

    /// Whether this TTP was elected and still hears from a majority.
    fn leads(&self, metrics: &Metrics) -> bool {
        let lease = self.raft.config().election_timeout_max;
        metrics.state == ServerState::Leader
            && self.fault().is_none()
            && metrics.millis_since_quorum_ack.is_some_and(|t| t < lease)
    }

    /// Waits until this TTP leads, and returns a future that ends when it no longer does.
    pub async fn elected(&self) -> Result<impl Future<Output = ()>> {
        let mut metrics = self.raft.metrics();
        let seen = metrics.wait_for(|m| self.leads(m) || m.running_state.is_err());
        let seen = seen.await.map(|seen| seen.clone());
        let seen = seen.context("the TTP's replication has stopped")?;
        seen.running_state.context("the TTP's journal failed")?;
        Ok(async move {
            let mut fault = self.journal.fault().subscribe();
            tokio::select! {
                _ = metrics.wait_for(|m| !self.leads(m) || m.vote != seen.vote) => {}
                _ = fault.wait_for(Option::is_some) => {}
            }
        })
    }

    pub fn has_vote(&self) -> bool {
        self.voters().contains(&self.id)
    }

    /// Whether this TTP has lately heard from another that leads.
    pub fn follows(&self) -> bool {
        let leader = self.raft.metrics().borrow().current_leader;
        self.fault().is_none() && leader.is_some_and(|leader| leader != self.id)
    }

    /// Why this TTP stands aside, while its journal cannot be written.
    pub fn fault(&self) -> Option<String> {
        self.journal.fault().borrow().clone()
    }

    /// It blocks. While there is a fault, the TTP keeps quiet, so that the others elect a leader.
    pub fn look_after_journal(&self) -> Result<()> {
        self.journal.look_after()?;
        let (is_fit, raft) = (self.fault().is_none(), self.raft.runtime_config());
        raft.heartbeat(is_fit);
        raft.elect(is_fit);
        Ok(())
    }

    pub async fn close(&self) {
        // A write may be waiting for room.
        let _ = timeout(VOTE_DEADLINE, self.raft.shutdown()).await;
    }
}
