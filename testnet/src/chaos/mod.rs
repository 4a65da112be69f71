//! Concurrent clients against real daemons while nodes fail, with every operation recorded and the
//! record checked afterwards.
//!
//! The seed fixes the random choices of faults, operations and contents. Timing is the machine's,
//! so a seed gives a similar run and not the same one.

mod causes;
mod check;
mod disks;
mod faults;
mod files;
mod fleet;
mod health;
mod history;
mod logs;
mod mirror;
mod owner_commands;
mod placements;
mod pruning;
mod replanning;
mod report;
mod rounds;
mod sharing;
mod timeline;
mod workload;

use std::{
    collections::BTreeMap,
    fs,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::{self, ScopedJoinHandle},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use shardkeep::{Client, Home, status::Status};
use shardkeep_protocol::{network::Timers, stripe::Code};
use tokio::{runtime::Runtime, sync::RwLock};

pub use self::{
    causes::{Action, Cause, Failure},
    check::Violation,
    placements::Placements,
    report::{Finding, FindingKind, Outcome, Report},
};
use self::{
    causes::{Failed, Symptom},
    disks::Disks,
    health::Inspector,
    history::{Found, History, OperationKind},
    owner_commands::OwnerCommands,
    rounds::FaultInjector,
    workload::Actor,
};
use crate::Testnet;

pub const NODES: usize = 8;
pub const TTPS: usize = 3;
const CLIENTS: u64 = 3;
/// Each vault's name and data shards. The second has read quorums that need not overlap.
const VAULTS: [(&str, u8); 2] = [("wide", 4), ("even", 2)];
const PARITY: u8 = 2;
/// Longer than any wait that the client library should make in a testnet.
const DEADLINE: Duration = Duration::from_secs(60);

/// Shorter still than a testnet's, to fit many faults into a minute.
pub fn timers() -> Timers {
    let seconds = Duration::from_secs;
    Timers {
        offline: seconds(2),
        replace: seconds(4),
        scrub: seconds(6),
        reattest: seconds(6),
        ..Testnet::timers()
    }
}

/// When a run stops causing faults: after the round in which it reaches either limit.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Limits {
    pub duration: Option<Duration>,
    pub faults: Option<u64>,
}

impl Limits {
    pub fn new(duration: Option<Duration>, faults: Option<u64>) -> Self {
        Self { duration, faults }
    }

    fn are_reached(&self, elapsed: Duration, faults: u64) -> bool {
        self.duration.is_some_and(|limit| elapsed >= limit)
            || self.faults.is_some_and(|limit| faults >= limit)
    }
}

/// What the injector and the clients share.
struct Run<'a> {
    net: &'a Testnet,
    seed: u64,
    runtime: Runtime,
    history: History,
    disks: Disks,
    owner_commands: OwnerCommands,
    /// Shared by all writes under way, and by all prunes.
    writing: RwLock<()>,
    pruning: RwLock<()>,
    checked_claims: AtomicU64,
    unchecked_claims: AtomicU64,
    hold_writes: AtomicBool,
    over: AtomicBool,
}

/// Like [`run_within`], for `duration`. It fails on a finding or an unexplained failure, for which
/// a [`Report`] has no place.
pub fn run(
    net: &Testnet,
    seed: u64,
    duration: Duration,
    interrupted: &AtomicBool,
) -> Result<Report> {
    let outcome = run_within(net, seed, Limits::new(Some(duration), None), interrupted)?;
    if outcome.report.violations.is_empty() {
        outcome.verdict()?;
    }
    Ok(outcome.report)
}

/// Runs on a new testnet that is up, until it reaches `limits` or is `interrupted`. It leaves the
/// history in `history.jsonl`. [`Outcome::verdict`] says whether the swarm passed.
pub fn run_within(
    net: &Testnet,
    seed: u64,
    limits: Limits,
    interrupted: &AtomicBool,
) -> Result<Outcome> {
    let run = Run {
        net,
        seed,
        runtime: Runtime::new()?,
        history: History::new(),
        disks: Disks::default(),
        owner_commands: OwnerCommands::default(),
        writing: RwLock::default(),
        pruning: RwLock::default(),
        checked_claims: AtomicU64::new(0),
        unchecked_claims: AtomicU64::new(0),
        hold_writes: AtomicBool::new(false),
        over: AtomicBool::new(false),
    };
    let outcome = run.perform(limits, interrupted);
    fs::write(net.dir.join("history.jsonl"), run.history.to_lines()?)?;
    outcome
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn joined<T>(thread: ScopedJoinHandle<T>) -> T {
    let outcome = thread.join();
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Run<'_> {
    fn perform(&self, limits: Limits, interrupted: &AtomicBool) -> Result<Outcome> {
        self.runtime.block_on(async {
            let owner = self.owner().await?;
            for (name, data) in VAULTS {
                let code = Code::new(data, PARITY)?;
                owner.create_vault(name, code, None).await?;
            }
            anyhow::Ok(())
        })?;
        let actors = (0..CLIENTS).map(|number| Actor::new(self, number));
        let (actors, mut injector) = (
            actors.collect::<Result<Vec<_>>>()?,
            FaultInjector::new(self)?,
        );
        let (forks, rounds) = thread::scope(|scope| {
            let forks = scope.spawn(|| self.runtime.block_on(self.look_for_forks()));
            for actor in actors {
                scope.spawn(|| self.runtime.block_on(actor.work()));
            }
            scope.spawn(|| self.runtime.block_on(Inspector::new(self).watch()));
            let sharing = scope.spawn(|| self.runtime.block_on(sharing::work(self)));
            let mirror = scope.spawn(|| self.runtime.block_on(mirror::work(self)));
            let (start, mut rounds) = (Instant::now(), Ok(()));
            while rounds.is_ok()
                && !limits.are_reached(start.elapsed(), injector.done.values().sum())
                && !interrupted.load(Relaxed)
            {
                rounds = injector.round();
            }
            let rounds = rounds.and_then(|()| injector.settle());
            self.over.store(true, Relaxed);
            let owner = joined(sharing).and(joined(mirror));
            (joined(forks), owner.and(rounds))
        });
        let ending = rounds.and_then(|()| {
            let vaults = injector.heal_fully()?;
            self.read_back(&vaults).map(|()| vaults)
        });
        let mut violations = check::check(&self.history.events());
        let vaults = ending.unwrap_or_else(|error| {
            self.history.find(Finding {
                kind: FindingKind::Aborted,
                at: self.history.now(),
                detail: format!("{error:#}"),
            });
            // Nobody has tried to read them.
            violations.retain(|violation| !matches!(violation, Violation::Lost { .. }));
            vec![]
        });
        violations.extend(forks?);
        let events = self.history.events().clone();
        let count =
            |is: fn(&OperationKind) -> bool| events.iter().filter(|event| is(&event.deed)).count();
        let report = Report {
            seed: self.seed,
            faults: injector.done,
            placements: vaults.iter().map(|vault| vault.epoch - 1).sum(),
            writes: count(|deed| matches!(deed, OperationKind::Write { error: None, .. })),
            failed_writes: count(|deed| {
                matches!(deed, OperationKind::Write { error: Some(_), .. })
            }),
            reads: count(|deed| {
                matches!(deed, OperationKind::Read(Found::Value(_) | Found::Absent))
            }),
            failed_reads: count(|deed| matches!(deed, OperationKind::Read(Found::Error(_)))),
            pruned: events.iter().map(|event| event.deed.pruned()).sum(),
            revocations: count(|deed| matches!(deed, OperationKind::Trespass { .. })),
            violations,
        };
        let (failures, mut causes) = (self.history.failures(), BTreeMap::new());
        for failure in &failures {
            *causes.entry(failure.cause).or_default() += 1;
        }
        Ok(Outcome {
            report,
            seconds: Duration::from_micros(self.history.now()).as_secs(),
            checked_claims: self.checked_claims.load(Relaxed),
            unchecked_claims: self.unchecked_claims.load(Relaxed),
            findings: self.history.findings(),
            causes,
            failures,
        })
    }

    /// Every operation goes through here, so that no failure goes unrecorded.
    async fn attempt<T>(
        &self,
        action: Action,
        vault: Option<&'static str>,
        work: impl Future<Output = shardkeep::Result<T>>,
    ) -> Result<T, Failed> {
        let _writing = match action.writes() {
            true => Some(self.writing.read().await),
            false => None,
        };
        let began = self.history.now();
        let (symptom, error) = match tokio::time::timeout(DEADLINE, work).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => (Symptom::of(&error), error.to_string()),
            Err(_) => (Symptom::Hung, "it hung".into()),
        };
        let failed = Failed {
            action,
            vault,
            during: began..self.history.now(),
            symptom,
            error,
        };
        self.history.fail(failed.clone());
        Err(failed)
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

    async fn owner(&self) -> shardkeep::Result<Client> {
        Client::connect(Home::at(&self.net.home("alice"))).await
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
