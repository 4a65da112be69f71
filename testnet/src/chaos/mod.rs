//! Concurrent clients against real daemons while nodes fail, with every operation recorded and the
//! record checked afterwards.
//!
//! The seed fixes the random choices of faults, operations and contents. Timing is the machine's,
//! so a seed gives a similar run and not the same one.

mod check;
mod faults;
mod files;
mod history;
mod placements;
mod pruning;
mod sharing;
mod workload;

use std::{
    collections::BTreeMap,
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use shardkeep::{Client, Home, vault::Status};
use shardkeep_protocol::{network::Timers, stripe::Code, time::Timestamp};
use tokio::runtime::Runtime;

pub use self::{check::Violation, placements::Placements};
use self::{
    faults::{Fault, Saboteur},
    history::{Deed, Found, History},
    workload::Actor,
};
use crate::{Machine, Testnet};

pub const NODES: usize = 8;
pub const TTPS: usize = 3;
const CLIENTS: u64 = 3;
/// Each vault's name, data and parity. The second has read quorums that need not overlap.
const VAULTS: [(&str, u8, u8); 2] = [("wide", 4, 2), ("even", 2, 2)];
/// Generous, because it only bounds a failure.
const HEALING: Duration = Duration::from_secs(180);
/// A vault that is being written to may never look whole, so after this long writers hold off.
const HEALING_UNDER_LOAD: Duration = Duration::from_secs(1);

/// Shorter still than a testnet's, to fit many faults into a minute.
pub fn timers() -> Timers {
    let seconds = Duration::from_secs;
    Timers {
        offline: seconds(2),
        replace: seconds(4),
        scrub: seconds(6),
        reattest: seconds(30),
        ..Testnet::timers()
    }
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub seed: u64,
    pub faults: BTreeMap<Fault, u64>,
    /// The placements that the TTPs signed after each vault's first.
    pub placements: u64,
    pub writes: usize,
    pub failed_writes: usize,
    pub reads: usize,
    pub failed_reads: usize,
    /// The stripes that prunes sent to the trash.
    pub pruned: u64,
    pub revocations: usize,
    pub violations: Vec<Violation>,
}

/// What the saboteur and the clients share.
struct Run<'a> {
    net: &'a Testnet,
    seed: u64,
    runtime: Runtime,
    history: History,
    hold_writes: AtomicBool,
    over: AtomicBool,
}

/// Runs on a new testnet that is up, for `duration` or until `interrupted`. It leaves the history
/// in `history.jsonl`, and fails if the swarm does not heal or a daemon stops by itself.
pub fn run(
    net: &Testnet,
    seed: u64,
    duration: Duration,
    interrupted: &AtomicBool,
) -> Result<Report> {
    let run = Run {
        net,
        seed,
        runtime: Runtime::new()?,
        history: History::new(),
        hold_writes: AtomicBool::new(false),
        over: AtomicBool::new(false),
    };
    let report = run.perform(duration, interrupted);
    fs::write(net.dir.join("history.jsonl"), run.history.to_lines()?)?;
    report
}

impl Run<'_> {
    fn perform(&self, duration: Duration, interrupted: &AtomicBool) -> Result<Report> {
        self.runtime.block_on(async {
            let owner = self.owner().await?;
            for (name, data, parity) in VAULTS {
                owner
                    .create_vault(name, Code::new(data, parity)?, None)
                    .await?;
            }
            anyhow::Ok(())
        })?;
        let actors = (0..CLIENTS).map(|number| Actor::new(self, number));
        let (actors, mut saboteur) = (actors.collect::<Result<Vec<_>>>()?, Saboteur::new(self));
        let forks = thread::scope(|scope| {
            let forks = scope.spawn(|| self.runtime.block_on(self.look_for_forks()));
            for actor in actors {
                scope.spawn(|| self.runtime.block_on(actor.work()));
            }
            let sharing = scope.spawn(|| self.runtime.block_on(sharing::work(self)));
            let (start, mut outcome) = (Instant::now(), Ok(()));
            while outcome.is_ok() && start.elapsed() < duration && !interrupted.load(Relaxed) {
                outcome = saboteur.round();
            }
            self.over.store(true, Relaxed);
            let shared = sharing.join();
            outcome.and(shared.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))?;
            forks
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })?;
        let vaults = self.heal(&self.net.nodes()?)?;
        self.read_back(&vaults)?;
        let events = self.history.events();
        let count = |is: fn(&Deed) -> bool| events.iter().filter(|event| is(&event.deed)).count();
        Ok(Report {
            seed: self.seed,
            faults: saboteur.done,
            placements: vaults.iter().map(|vault| vault.epoch - 1).sum(),
            writes: count(|deed| matches!(deed, Deed::Write { error: None, .. })),
            failed_writes: count(|deed| matches!(deed, Deed::Write { error: Some(_), .. })),
            reads: count(|deed| matches!(deed, Deed::Read(Found::Value(_) | Found::Absent))),
            failed_reads: count(|deed| matches!(deed, Deed::Read(Found::Error(_)))),
            pruned: events.iter().map(|event| event.deed.pruned()).sum(),
            revocations: count(|deed| matches!(deed, Deed::Trespass { .. })),
            violations: check::check(&events).into_iter().chain(forks).collect(),
        })
    }

    async fn look_for_forks(&self) -> Result<Vec<Violation>> {
        let mut placements = Placements::new(self.net.network()?.root)?;
        while !self.over.load(Relaxed) {
            let ttps = self.net.ttps()?.into_iter();
            let addresses: Vec<_> = ttps
                .filter_map(|ttp| ttp.addresses().into_iter().next())
                .collect();
            placements.collect(&addresses).await;
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
        Ok(placements.violations)
    }

    async fn owner(&self) -> Result<Client> {
        Ok(Client::connect(Home::at(&self.net.home("alice"))).await?)
    }

    fn survey(&self) -> Result<Vec<Status>> {
        self.runtime.block_on(async {
            let (owner, mut vaults) = (self.owner().await?, Vec::new());
            for (name, ..) in VAULTS {
                vaults.push(owner.open(name).await?.status().await?);
            }
            Ok(vaults)
        })
    }

    /// Waits until every vault is healthy, and `suspects` have read back all that they hold.
    fn heal(&self, suspects: &[Machine]) -> Result<Vec<Status>> {
        let (start, since) = (Instant::now(), Timestamp::now());
        let suspects: Vec<_> = suspects.iter().filter_map(Machine::id).collect();
        let is_whole = |vault: &Status| {
            let mut nodes = vault.nodes.iter();
            vault.healthy && nodes.all(|n| n.scrubbed > Some(since) || !suspects.contains(&n.id))
        };
        loop {
            match self.survey() {
                Ok(vaults) if vaults.iter().all(is_whole) => {
                    self.hold_writes.store(false, Relaxed);
                    return Ok(vaults);
                }
                last => ensure!(
                    start.elapsed() < HEALING,
                    "the swarm does not heal: {last:?}"
                ),
            }
            self.hold_writes
                .store(start.elapsed() > HEALING_UNDER_LOAD, Relaxed);
            thread::sleep(Duration::from_millis(400));
        }
    }

    /// Takes the swarm at its word: kills as many nodes as it says it can lose, and reads every
    /// file with a client that has never seen the vaults.
    fn read_back(&self, vaults: &[Status]) -> Result<()> {
        let tolerated = vaults.iter().map(|vault| vault.losses_tolerated).min();
        let tolerated = tolerated.flatten().context("a healthy vault lacks data")?;
        let holders = vaults.iter().flat_map(|vault| &vault.nodes);
        for holder in holders.take(tolerated) {
            self.net.machine(&holder.id.to_string())?.kill()?;
        }
        let mut reader = Actor::new(self, CLIENTS)?;
        self.runtime.block_on(files::read_all(&mut reader));
        Ok(())
    }
}
