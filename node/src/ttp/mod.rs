//! The trusted third party: it admits nodes, registers users and signs placements.
//!
//! What must last is a deterministic [`state`] machine over commands, kept in a [`journal`]. Who is
//! alive is soft state, which heartbeats restore after a restart. File data never comes here.

mod admission;
mod answer;
mod audit;
mod bans;
mod burial;
mod call;
mod docket;
mod drain;
mod enrolment;
mod estate;
mod growth;
mod journal;
mod moves;
mod names;
mod presence;
mod state;
mod survey;
mod tally;
mod watch;

use std::{collections::HashMap, time::Instant};

use anyhow::Result;
use parking_lot::{Mutex, RwLock};
use shardkeep_protocol::{
    attest::Trust, directory::News, founding::TtpKeys, id::VaultId, membership::Office,
    net::Session, signed::Signed, time::Timestamp, wire::Denial,
};
use tokio::sync::Notify;

pub use self::{
    answer::answer, audit::keep_auditing, burial::bury, call::call_out, growth::keep_counting,
    moves::keep_moving, watch::watch,
};
use self::{
    journal::Journal,
    presence::Presence,
    state::{Command, State},
};
use crate::{config::TtpConfig, node::Node, store::Folder};

pub struct Ttp {
    pub office: Signed<Office>,
    keys: TtpKeys,
    trust: Trust,
    /// Held across each command, which puts commands in one order.
    journal: tokio::sync::Mutex<Journal>,
    state: RwLock<State>,
    presence: Mutex<Presence>,
    door: Mutex<admission::Door>,
    docket: Mutex<docket::Docket>,
    /// When the owner of each vault last asked for moves toward a plan.
    steered: Mutex<HashMap<VaultId, Instant>>,
    /// Brings the next look at the swarm forward.
    wake: Notify,
}

impl Ttp {
    pub fn open(
        config: &TtpConfig,
        keys: TtpKeys,
        folder: &Folder,
        session: &Session,
    ) -> Result<Self> {
        let roots = config
            .vendor_roots
            .as_deref()
            .map(Trust::load_roots)
            .transpose()?
            .unwrap_or_default();
        let trust = Trust {
            pinned: config.pinned.iter().copied().collect(),
            allow_sha1: config.allow_sha1,
            ..roots
        };
        let (mut journal, mut state) = (Journal::open(folder.path())?, State::default());
        journal.replay(|command| {
            session.learn_all(
                state
                    .apply(command)
                    .map(|fact| News::Fact(keys.signing.sign(&fact)))
                    .into_iter()
                    .collect(),
            );
        })?;
        let office = Office {
            peer: session.caller.endpoint.peer(),
            issued: journal.begin_term(Timestamp::now())?,
        };
        Ok(Self {
            office: keys.signing.sign(&office),
            presence: Mutex::new(Presence::new(office.issued)),
            keys,
            trust,
            journal: journal.into(),
            state: state.into(),
            door: Mutex::default(),
            docket: Mutex::default(),
            steered: Mutex::default(),
            wake: Notify::new(),
        })
    }

    /// Makes `command` durable, applies it, and spreads the fact that results. A command that
    /// changes nothing succeeds and is not recorded.
    async fn decide(&self, node: &Node, command: Command) -> Result<(), Denial> {
        let mut journal = self.journal.lock().await;
        if !self
            .state
            .read()
            .check(&command)
            .map_err(Denial::Rejected)?
        {
            return Ok(());
        }
        tokio::task::block_in_place(|| journal.append(&command))
            .map_err(|error| Denial::Disk(format!("{error:#}")))?;
        // The fact is known before its serial is, so whoever hears the serial can pull the fact.
        let mut state = self.state.write();
        if let Some(fact) = state.apply(command) {
            node.spread(News::Fact(self.keys.signing.sign(&fact)));
        }
        self.wake.notify_one();
        Ok(())
    }
}
