//! A whole testnet. All that is known about it is in its folder, so any command can pick it up.

mod terms;
mod ttps;

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use shardkeep::{Home, Operator};
use shardkeep_protocol::{
    cipher::Secret,
    file::{self, show},
    founding::{self, NETWORK_FILE},
    id::NodeId,
    network::{NetworkFile, Timers},
    wire::{MemberReport, MemberState},
};

pub use self::terms::zones;
use crate::{Machine, firmware::Firmware, vendor::Vendor};

pub const USERS: [&str; 3] = ["alice", "bob", "carol"];
pub(crate) const MACHINES: &str = "machines";
pub(crate) const DEADLINE: Duration = Duration::from_secs(120);

#[derive(Clone, Debug)]
pub struct Testnet {
    pub dir: PathBuf,
    /// What machines boot from now on.
    pub firmware: Firmware,
    node_program: PathBuf,
}

#[derive(Clone, Debug, Serialize)]
pub struct NodeRow {
    pub name: String,
    pub id: Option<NodeId>,
    pub pid: Option<i32>,
    pub data_dir: String,
    /// Where it serves `/metrics` and `/health`.
    pub monitor: Option<std::net::SocketAddr>,
    pub state: MemberState,
    pub reason: Option<String>,
}

/// Runs `work` on a runtime of its own, so that callers need none and may have one.
pub(crate) fn block_on<T: Send>(work: impl Future<Output = Result<T>> + Send) -> Result<T> {
    let run = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(work)
    };
    thread::scope(|scope| scope.spawn(run).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

impl Testnet {
    /// Short, so that faults show and heal in seconds.
    pub fn timers() -> Timers {
        let seconds = Duration::from_secs;
        Timers {
            reattest: seconds(5),
            offline: seconds(3),
            replace: seconds(10),
            lease: seconds(3),
            trash: seconds(5),
            scrub: seconds(600),
            audit: seconds(600),
            ..Timers::default()
        }
    }

    pub fn open(dir: &Path, node_program: PathBuf) -> Result<Self> {
        ensure!(
            dir.join(MACHINES).is_dir(),
            "{} holds no testnet; `up` makes one",
            show(dir)
        );
        Ok(Self {
            dir: dir.canonicalize()?,
            firmware: Firmware::default(),
            node_program,
        })
    }

    /// Opens the testnet in `dir`, or lays out a new one there. Nothing is started yet.
    pub fn create(dir: &Path, node_program: PathBuf, timers: Timers) -> Result<Self> {
        Self::create_with_ttps(dir, node_program, timers, 1)
    }

    pub fn create_with_ttps(
        dir: &Path,
        node_program: PathBuf,
        timers: Timers,
        ttps: usize,
    ) -> Result<Self> {
        if !dir.join(MACHINES).is_dir() {
            founding::found(dir, vec![], false, timers, ttps)?;
            for number in 0..ttps {
                fs::create_dir_all(dir.join(MACHINES).join(format!("t{number}")))?;
            }
        }
        Self::open(dir, node_program)
    }

    /// The TTPs, then the storage nodes, each in order of number.
    pub fn machines(&self) -> Result<Vec<Machine>> {
        let mut machines = Vec::new();
        for entry in fs::read_dir(self.dir.join(MACHINES))? {
            let entry = entry?;
            let name = entry.file_name().into_string().unwrap_or_default();
            if let Some(number) = name
                .strip_prefix(['n', 't'])
                .and_then(|number| number.parse::<u32>().ok())
            {
                machines.push((
                    name.starts_with('n'),
                    number,
                    Machine {
                        name,
                        dir: entry.path(),
                    },
                ));
            }
        }
        machines.sort_by_key(|(stores, number, _)| (*stores, *number));
        Ok(machines.into_iter().map(|(.., machine)| machine).collect())
    }

    pub fn nodes(&self) -> Result<Vec<Machine>> {
        Ok(self
            .machines()?
            .into_iter()
            .filter(|machine| !machine.is_ttp())
            .collect())
    }

    /// The machine with this name, or whose node id starts with it.
    pub fn machine(&self, name: &str) -> Result<Machine> {
        let has_id = |machine: &Machine| {
            name.len() >= 6
                && machine
                    .id()
                    .is_some_and(|id| id.to_string().starts_with(name))
        };
        let found = self
            .machines()?
            .into_iter()
            .find(|machine| machine.name == name || has_id(machine));
        found.with_context(|| format!("this testnet has no machine {name:?}; `status` lists them"))
    }

    /// Lays out one more storage node, without starting it.
    pub fn install(&self) -> Result<Machine> {
        let name = format!("n{}", self.nodes()?.len());
        fs::create_dir(self.dir.join(MACHINES).join(&name))?;
        let machine = self.machine(&name)?;
        shardkeep_node::store::Folder::mark(&machine.data_dir())?;
        Ok(machine)
    }

    pub fn home(&self, user: &str) -> PathBuf {
        self.dir.join("users").join(user)
    }

    /// Starts all that is not running, with at least `nodes` storage nodes, and waits for them.
    pub fn up(&self, nodes: usize) -> Result<()> {
        while self.nodes()?.len() < nodes {
            self.install()?;
        }
        let machines = self.machines()?;
        for machine in machines.iter().filter(|machine| machine.pid().is_some()) {
            machine.resume()?;
        }
        let (ttps, nodes): (Vec<_>, Vec<_>) = machines.into_iter().partition(Machine::is_ttp);
        self.start(&ttps)?;
        let network = self.network()?;
        let mut users = Vec::new();
        for home in USERS.map(|user| Home::at(&self.home(user))) {
            users.push(
                if home.key_file().exists() {
                    home.keys()?
                } else {
                    home.init(&network, Secret::random())?
                }
                .id(),
            );
        }
        let profile = self.firmware.profile()?;
        block_on(async {
            let operator = Operator::connect(&self.dir).await?;
            for user in users {
                operator.register(user).await?;
            }
            Ok(operator.approve(profile).await?)
        })?;
        self.start(&nodes)
    }

    pub fn down(&self) -> Result<()> {
        let outcomes: Vec<_> = self.machines()?.iter().map(Machine::power_off).collect();
        outcomes.into_iter().collect()
    }

    pub(crate) fn network(&self) -> Result<NetworkFile> {
        Ok(file::read_toml(&self.dir.join(NETWORK_FILE))?)
    }

    /// Boots those of `machines` that are not running, and waits until the TTP has admitted or
    /// refused each. With too few TTPs running, it does not wait.
    pub fn start(&self, machines: &[Machine]) -> Result<()> {
        let stopped: Vec<_> = machines
            .iter()
            .filter(|machine| machine.pid().is_none())
            .cloned()
            .collect();
        // The TTP may still list a node's last run as ready.
        let before = if self.has_ttp()? {
            self.members().unwrap_or_default()
        } else {
            vec![]
        };
        let is_rebooted = |report: &&MemberReport| {
            stopped
                .iter()
                .any(|machine| machine.id() == Some(report.id))
        };
        let last_runs: Vec<_> = before
            .iter()
            .filter(is_rebooted)
            .filter_map(|report| report.peer)
            .collect();
        self.boot(&stopped)?;
        let (start, mut retries) = (Instant::now(), 0..3);
        while self.has_ttp()? {
            if let Some(dead) = machines.iter().find(|machine| machine.pid().is_none()) {
                let last_words = dead
                    .log()
                    .lines()
                    .next_back()
                    .unwrap_or_default()
                    .to_owned();
                // Another program can take a port between its choice and its use.
                ensure!(
                    last_words.contains("cannot listen") && retries.next().is_some(),
                    "{} stopped: {last_words}",
                    dead.name
                );
                self.boot(std::slice::from_ref(dead))?;
            }
            let members = self.members();
            let is_settled = |machine: &&Machine| {
                let mut reports = members
                    .iter()
                    .flatten()
                    .filter(|report| machine.id() == Some(report.id));
                let is_new = |report: &MemberReport| {
                    report.peer.is_some_and(|peer| !last_runs.contains(&peer))
                };
                let is_refused = || {
                    machine
                        .log()
                        .lines()
                        .next_back()
                        .is_some_and(|line| line.contains("TTP refused"))
                };
                (machine.is_ttp() && members.is_ok())
                    || reports.any(|r| is_new(r) || r.state == MemberState::Refused && is_refused())
            };
            match machines.iter().find(|machine| !is_settled(machine)) {
                None => break,
                Some(late) if start.elapsed() > DEADLINE => bail!(
                    "{} is not ready; see {}",
                    late.name,
                    show(&late.dir.join("log"))
                ),
                Some(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
        Ok(())
    }

    /// Powers `machines` on, and does not wait for them.
    pub fn boot(&self, machines: &[Machine]) -> Result<()> {
        let (vendor, all) = (Vendor::open(&self.dir.join("vendor"))?, self.machines()?);
        machines
            .iter()
            .try_for_each(|machine| machine.claim_port(&all))?;
        let network = NetworkFile {
            bootstrap: all.iter().flat_map(Machine::addresses).collect(),
            ..self.network()?
        };
        if network != self.network()? {
            let homes = USERS
                .map(|user| self.home(user))
                .into_iter()
                .filter(|home| home.exists());
            homes
                .chain([self.dir.clone()])
                .try_for_each(|folder| network.save(&folder.join(NETWORK_FILE)))?;
        }
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| {
            let boot = |share: &[Machine]| {
                share.iter().try_for_each(|m| {
                    m.boot(&vendor, &self.firmware, &self.node_program)
                        .context(m.name.clone())
                })
            };
            let threads: Vec<_> = machines
                .chunks(machines.len().div_ceil(cores).max(1))
                .map(|share| scope.spawn(move || boot(share)))
                .collect();
            threads.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    pub fn members(&self) -> Result<Vec<MemberReport>> {
        block_on(async {
            let members = async { Ok(Operator::connect(&self.dir).await?.members().await?) };
            tokio::time::timeout(Duration::from_secs(5), members)
                .await
                .context("the TTP does not answer")?
        })
    }

    /// The storage nodes as the TTP sees them, or with no TTP, as its last ready list had them.
    pub fn status(&self) -> Result<Vec<NodeRow>> {
        let nodes = self.nodes()?;
        let members = if self.has_ttp()? {
            self.members().ok()
        } else {
            None
        };
        let last_list =
            (members.is_none() && nodes.iter().any(|node| node.pid().is_some())).then(|| {
                block_on(async {
                    Ok(Operator::connect(&self.dir)
                        .await?
                        .session()
                        .directory()
                        .ready_list()
                        .cloned())
                })
            });
        let last_list = last_list.and_then(Result::ok).flatten().unwrap_or_default();
        let row = |machine: Machine| {
            let (id, pid) = (machine.id(), machine.pid());
            let report = members
                .iter()
                .flatten()
                .find(|report| Some(report.id) == id);
            let state = match (
                report,
                id.and_then(|id| last_list.members.get(&id))
                    .filter(|_| pid.is_some()),
            ) {
                (Some(report), _) => report.state,
                (None, Some(listing)) if listing.ready => MemberState::Ready,
                (None, Some(_)) => MemberState::Full,
                (None, None) => MemberState::Down,
            };
            let (data_dir, reason) = (
                machine.data_dir().to_string_lossy().into(),
                report.and_then(|r| r.reason.clone()),
            );
            NodeRow {
                monitor: machine.monitor(),
                name: machine.name,
                id,
                pid,
                data_dir,
                state,
                reason,
            }
        };
        Ok(nodes.into_iter().map(row).collect())
    }
}
