//! Applies committed proposals, and signs the facts that follow. It lives in memory, and is made
//! again from the journal at each start.

use std::{collections::BTreeMap, io::Cursor, sync::Arc};

use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta,
    StorageError, StoredMembership, storage::RaftStateMachine,
};
use parking_lot::RwLock;
use shardkeep_protocol::{
    directory::News,
    fact::{Fact, Subject},
    net::Session,
    signed::SigningKey,
};

use super::{Outcome, Proposal, ReplicaId, Types, journal::kept_whole};
use crate::ttp::state::State;

type Stored<T> = Result<T, StorageError<ReplicaId>>;
type Members = StoredMembership<ReplicaId, EmptyNode>;

pub struct StateMachine {
    key: SigningKey,
    session: Arc<Session>,
    state: Arc<RwLock<State>>,
    /// The latest fact on each subject, to sign again when a charter changes the TTPs.
    facts: BTreeMap<Subject, Fact>,
    gathered: BTreeMap<Subject, Fact>,
    applied: Option<LogId<ReplicaId>>,
    members: Members,
}

impl StateMachine {
    pub fn new(key: SigningKey, session: Arc<Session>, state: Arc<RwLock<State>>) -> Self {
        Self {
            key,
            session,
            state,
            facts: BTreeMap::new(),
            gathered: BTreeMap::new(),
            applied: None,
            members: Members::default(),
        }
    }

    fn carry_out(&mut self, proposal: Proposal) -> Outcome {
        // A fact is known before its serial is, so whoever hears the serial can pull the fact.
        let state = self.state.clone();
        let mut state = state.write();
        match proposal {
            Proposal::BeginTerm => {}
            Proposal::Decide(command) => {
                if state.check(&command)?
                    && let Some(fact) = state.apply(command)
                {
                    let subject = fact.body.subject();
                    self.sign(&fact);
                    self.facts.insert(subject, fact);
                    return Ok(Some(subject));
                }
            }
            Proposal::Amend(charter) => {
                let _ = self.session.learn(News::Charter(charter));
                self.facts.values().for_each(|fact| self.sign(fact));
            }
            Proposal::Gather(facts) => {
                for fact in facts {
                    let subject = fact.body.subject();
                    if self.gathered.get(&subject).map(|held| held.serial) < Some(fact.serial) {
                        self.gathered.insert(subject, fact);
                    }
                }
            }
            Proposal::Resume { era } if era > state.era => {
                let gathered = std::mem::take(&mut self.gathered).into_values();
                let (recovered, facts) = State::recovered(era, gathered.collect());
                *state = recovered;
                facts.iter().for_each(|fact| self.sign(fact));
                self.facts = facts.into_iter().map(|f| (f.body.subject(), f)).collect();
            }
            Proposal::Resume { .. } => {}
        }
        Ok(None)
    }

    fn sign(&self, fact: &Fact) {
        let is_known = {
            let directory = self.session.directory();
            let held = directory.fact(fact.body.subject());
            held.is_some_and(|h| h.serial >= fact.serial && directory.is_serving(h.signer()))
        };
        if !is_known {
            self.session
                .learn_all(vec![News::Fact(self.key.sign(fact))]);
        }
    }
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotBuilder = NoSnapshots;

    async fn applied_state(&mut self) -> Stored<(Option<LogId<ReplicaId>>, Members)> {
        Ok((self.applied, self.members.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Stored<Vec<Outcome>>
    where
        I: IntoIterator<Item = Entry<Types>> + Send,
    {
        let apply = |entry: Entry<Types>| {
            self.applied = Some(entry.log_id);
            match entry.payload {
                EntryPayload::Normal(proposal) => return self.carry_out(proposal),
                EntryPayload::Membership(members) => {
                    self.members = Members::new(self.applied, members)
                }
                EntryPayload::Blank => {}
            }
            Ok(None)
        };
        Ok(entries.into_iter().map(apply).collect())
    }

    async fn get_snapshot_builder(&mut self) -> NoSnapshots {
        NoSnapshots
    }

    async fn begin_receiving_snapshot(&mut self) -> Stored<Box<Cursor<Vec<u8>>>> {
        Err(kept_whole())
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMeta<ReplicaId, EmptyNode>,
        _: Box<Cursor<Vec<u8>>>,
    ) -> Stored<()> {
        Err(kept_whole())
    }

    async fn get_current_snapshot(&mut self) -> Stored<Option<Snapshot<Types>>> {
        Ok(None)
    }
}

pub struct NoSnapshots;

impl RaftSnapshotBuilder<Types> for NoSnapshots {
    async fn build_snapshot(&mut self) -> Stored<Snapshot<Types>> {
        Err(kept_whole())
    }
}
