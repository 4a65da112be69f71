//! The machines of a run: stopping and booting them, what they boot, and how fast their disks are.

use std::{
    collections::{BTreeMap, BTreeSet},
    slice, thread,
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::Operator;
use shardkeep_node::config::StorageConfig;
use shardkeep_protocol::{attest::Profile, id::PeerKey, wire::MemberState};

use super::Run;
use crate::{Machine, Testnet, firmware::Firmware};

/// A slow node takes about this many seconds to rebuild all that it holds, which is longer than the
/// swarm waits before it replaces a node.
const SLOW_REBUILD: u64 = 6;
const SLOWEST_REPAIR: ByteSize = ByteSize::kib(32);
/// As on a disk of real size, such a scrub comes too late to help with anything.
const SLOW_SCRUB: ByteSize = ByteSize::b(100);

pub(super) struct Fleet<'a> {
    run: &'a Run<'a>,
    /// The testnet, with the firmware that machines boot from now on.
    net: Testnet,
    /// The release that each node last booted.
    releases: BTreeMap<String, u32>,
    pub retired: BTreeSet<String>,
    /// The nodes that are slow from their next boot on, and those that are slow now.
    pub to_slow: BTreeSet<String>,
    pub slow: BTreeSet<String>,
    /// The run of each node that was last seen ready, and those runs that have been ended since.
    runs: BTreeMap<String, PeerKey>,
    ended: Vec<PeerKey>,
}

impl<'a> Fleet<'a> {
    pub fn new(run: &'a Run<'a>) -> Result<Self> {
        let (nodes, release) = (run.net.nodes()?, run.net.firmware.release);
        Ok(Self {
            run,
            net: run.net.clone(),
            releases: nodes.into_iter().map(|node| (node.name, release)).collect(),
            retired: BTreeSet::new(),
            to_slow: BTreeSet::new(),
            slow: BTreeSet::new(),
            runs: BTreeMap::new(),
            ended: Vec::new(),
        })
    }

    /// All but the retired.
    pub fn machines(&self) -> Result<Vec<Machine>> {
        let mut machines = self.net.machines()?;
        machines.retain(|machine| !self.retired.contains(&machine.name));
        Ok(machines)
    }

    pub fn nodes(&self) -> Result<Vec<Machine>> {
        let mut nodes = self.machines()?;
        nodes.retain(|machine| !machine.is_ttp());
        Ok(nodes)
    }

    pub fn release(&self) -> u32 {
        self.net.firmware.release
    }

    /// Every boot from now on is of a release that nobody has approved.
    pub fn publish_update(&mut self) {
        self.net.firmware.release += 1;
    }

    pub fn profile(&self, release: u32) -> Result<Profile> {
        let firmware = self.net.firmware.clone();
        Firmware {
            release,
            ..firmware
        }
        .profile()
    }

    pub fn release_of(&self, node: &Machine) -> Option<u32> {
        self.releases.get(&node.name).copied()
    }

    fn went_down(&self, machine: &Machine) {
        let history = &self.run.history;
        history.timeline().went_down(&machine.name, history.now());
    }

    fn comes_up(&self, machine: &Machine) {
        let history = &self.run.history;
        history.timeline().comes_up(&machine.name, history.now());
    }

    /// Fails if `machine` should be running and is not, so that no boot covers up a crash.
    fn check_alive(&self, machine: &Machine) -> Result<()> {
        let (history, name) = (&self.run.history, &machine.name);
        let now = history.now();
        ensure!(
            machine.pid().is_some() || history.timeline().was_down(name, &(now..now)),
            "{name} stopped by itself: {}",
            machine.log().lines().next_back().unwrap_or_default()
        );
        Ok(())
    }

    pub fn check_all_alive(&self) -> Result<()> {
        let machines = self.machines()?;
        machines.iter().try_for_each(|one| self.check_alive(one))
    }

    pub fn kill(&self, machine: &Machine) -> Result<()> {
        self.check_alive(machine)?;
        machine.kill()?;
        self.went_down(machine);
        Ok(())
    }

    pub fn freeze(&self, machine: &Machine) -> Result<()> {
        self.check_alive(machine)?;
        machine.pause()?;
        self.went_down(machine);
        Ok(())
    }

    /// Stops `machines` and their TPMs at the same moment.
    pub fn power_off(&self, machines: &[Machine]) -> Result<()> {
        let cut = |machine: &Machine| self.kill(machine).and_then(|()| machine.power_off());
        thread::scope(|scope| {
            let cuts = Vec::from_iter(machines.iter().map(|one| scope.spawn(move || cut(one))));
            cuts.into_iter().try_for_each(super::joined)
        })
    }

    /// Thaws or boots each of `machines`, and does not wait for them.
    pub fn revive(&mut self, machines: &[Machine]) -> Result<()> {
        let mut stopped = Vec::new();
        for machine in machines {
            self.check_alive(machine)?;
            if machine.pid().is_some() {
                self.comes_up(machine);
                machine.resume()?;
                continue;
            }
            if !machine.is_ttp() {
                self.set_pace(machine)?;
                self.releases.insert(machine.name.clone(), self.release());
                self.ended.extend(self.runs.remove(&machine.name));
            }
            stopped.push(machine.clone());
        }
        stopped.iter().for_each(|machine| self.comes_up(machine));
        self.net.boot(&stopped)
    }

    pub fn reboot(&mut self, machine: &Machine) -> Result<()> {
        self.kill(machine)?;
        self.revive(slice::from_ref(machine))
    }

    pub fn add_node(&mut self) -> Result<()> {
        let node = self.net.install()?;
        self.went_down(&node);
        self.revive(&[node])
    }

    fn set_pace(&mut self, node: &Machine) -> Result<()> {
        let usual = StorageConfig::default();
        let rates = if self.to_slow.contains(&node.name) {
            self.slow.insert(node.name.clone());
            let (nodes, rate) = (self.nodes()?, |bytes| ByteSize(bytes / SLOW_REBUILD));
            let fullest = nodes.iter().map(stored_bytes).max().unwrap_or(0);
            (rate(fullest).max(SLOWEST_REPAIR), SLOW_SCRUB)
        } else {
            self.slow.remove(&node.name);
            (usual.repair_rate, usual.scrub_rate)
        };
        node.configure(|config| (config.storage.repair_rate, config.storage.scrub_rate) = rates)
    }

    /// The nodes whose present run the TTP does not list as ready.
    pub async fn unready(&mut self) -> Result<Vec<String>> {
        let members = Operator::connect(&self.net.dir).await?.members().await?;
        let mut unready = Vec::new();
        for node in self.nodes()? {
            let member = members.iter().find(|member| Some(member.id) == node.id());
            let ready = member.filter(|member| member.state == MemberState::Ready);
            match ready.and_then(|member| member.peer) {
                Some(run) if !self.ended.contains(&run) => drop(self.runs.insert(node.name, run)),
                _ => unready.push(node.name),
            }
        }
        Ok(unready)
    }
}

fn stored_bytes(node: &Machine) -> u64 {
    let files = node.shard_files().into_iter();
    files
        .flat_map(|path| path.metadata())
        .map(|m| m.len())
        .sum()
}
