//! Each kind of fault: how it is inflicted, and how it is undone.

use std::{fs, slice, thread, time::Duration};

use anyhow::{Context, Result, bail};
use rand::{
    RngExt,
    seq::{IndexedRandom, SliceRandom},
};
use serde::Serialize;
use shardkeep::Operator;
use shardkeep_node::store::INDEX;
use shardkeep_protocol::policy::Tier;

use super::{causes::Action, rounds::FaultInjector, timers};
use crate::Machine;

/// How often the operator tries an order, which outlasts any election.
const ORDER_ATTEMPTS: u32 = 60;
/// The rounds of moves after which the operator stops a `rebalance`.
const REBALANCE_ROUNDS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    Kill,
    Freeze,
    KillTtp,
    FreezeTtp,
    /// A TTP comes back without its journal.
    WipeTtp,
    Wipe,
    Corrupt,
    BreakIndex,
    /// The node never comes back, and a new one is added.
    Retire,
    /// Shard files go while the node runs.
    Vanish,
    /// Shard files go while it is stopped, and its index stays.
    VanishStopped,
    /// The node restarts with a disk that repairs and scrubs slowly.
    SlowRepair,
    PowerCut,
    /// The machine stays off after a power cut, for long enough to be replaced.
    LateBoot,
    /// The node reboots into a release that is approved only later.
    Update,
    /// A profile in use is withdrawn by force, and approved again later.
    Withdraw,
    Ban,
    Drain,
    Rebalance,
    Replan,
    /// A folder is mirrored, then an empty one over it, and then it is restored.
    Mirror,
    /// A standby loses data, and a revocation follows.
    DamageStandby,
}

impl Fault {
    pub(super) fn destroys(self) -> bool {
        use Fault::*;
        matches!(
            self,
            Wipe | Corrupt | BreakIndex | Retire | Vanish | VanishStopped | DamageStandby
        )
    }

    pub(super) fn strikes_ttp(self) -> bool {
        use Fault::*;
        matches!(self, KillTtp | FreezeTtp | WipeTtp | PowerCut)
    }

    /// Whether the machine stays stopped or frozen until the fault is undone.
    pub(super) fn keeps_down(self) -> bool {
        use Fault::*;
        matches!(
            self,
            Kill | Freeze | Wipe | BreakIndex | VanishStopped | LateBoot
        ) || matches!(self, KillTtp | FreezeTtp | WipeTtp)
    }
}

/// A fault, and the machine that it is aimed at. Some kinds make no use of that.
#[derive(Clone)]
pub(super) struct Injection {
    pub fault: Fault,
    pub machine: Machine,
}

impl FaultInjector<'_> {
    /// What `strike` is aimed at, and the nodes that it puts out of action.
    pub(super) fn reach(&self, strike: &Injection) -> Result<(String, Vec<String>)> {
        use Fault::*;
        let (name, mut nodes) = (strike.machine.name.clone(), self.fleet.nodes()?);
        let target = match strike.fault {
            Rebalance | Replan | Mirror | DamageStandby => return Ok(Default::default()),
            Drain => return Ok((name, vec![])),
            PowerCut => String::new(),
            Withdraw => {
                let release = self.release_of(&strike.machine);
                nodes.retain(|node| self.fleet.release_of(node) == Some(release));
                self.fleet.profile(release)?.name
            }
            _ => {
                nodes.retain(|node| node.name == name);
                name
            }
        };
        Ok((target, nodes.into_iter().map(|node| node.name).collect()))
    }

    fn release_of(&self, node: &Machine) -> u32 {
        self.fleet.release_of(node).unwrap_or(self.fleet.release())
    }

    /// `round` is all the strikes of its round.
    pub(super) fn inflict(&mut self, strike: &Injection, round: &[Injection]) -> Result<()> {
        let (machine, run) = (&strike.machine, self.run);
        let id = || machine.id().context("a node has not booted yet");
        match strike.fault {
            Fault::Kill | Fault::KillTtp | Fault::LateBoot => self.fleet.kill(machine),
            Fault::Freeze | Fault::FreezeTtp => self.fleet.freeze(machine),
            Fault::Wipe => {
                self.fleet.kill(machine)?;
                run.disks.wipe(&run.history, machine)
            }
            Fault::WipeTtp => {
                self.fleet.kill(machine)?;
                Ok(fs::remove_dir_all(machine.data_dir())?)
            }
            Fault::Corrupt => {
                let (files, fraction) = (machine.shard_files(), self.rng.random_range(0.02..1.0));
                run.disks.corrupt(&run.history, machine, &files, fraction)
            }
            Fault::BreakIndex => {
                self.fleet.kill(machine)?;
                let index = machine.data_dir().join(INDEX);
                let mut bytes = fs::read(&index)?;
                bytes.truncate(self.rng.random_range(0..=bytes.len() / 2));
                Ok(fs::write(index, bytes)?)
            }
            Fault::Retire => {
                self.fleet.power_off(slice::from_ref(machine))?;
                self.fleet.retired.insert(machine.name.clone());
                Ok(())
            }
            Fault::Vanish => self.remove_shards(machine),
            Fault::VanishStopped => {
                self.fleet.kill(machine)?;
                self.remove_shards(machine)
            }
            Fault::SlowRepair => {
                self.fleet.to_slow.insert(machine.name.clone());
                self.fleet.reboot(machine)
            }
            Fault::PowerCut => self.cut_power(round),
            Fault::Update => {
                if self.unapproved.is_none() {
                    self.fleet.publish_update();
                    self.unapproved = Some(self.fleet.release());
                }
                self.fleet.reboot(machine)
            }
            Fault::Withdraw => {
                let release = self.release_of(machine);
                self.unapproved = Some(release);
                self.withdraw(self.fleet.profile(release)?.name)
            }
            Fault::Ban => {
                let id = id()?;
                self.order(async |operator| operator.ban(id, true).await)
            }
            Fault::Drain => {
                let id = id()?;
                self.order(async |operator| operator.drain(id, true).await)
            }
            Fault::Rebalance => self.rebalance(),
            Fault::Replan => {
                self.revalue_nodes()?;
                run.owner_commands.add(strike.fault);
                Ok(())
            }
            Fault::Mirror | Fault::DamageStandby => {
                run.owner_commands.add(strike.fault);
                Ok(())
            }
        }
    }

    pub(super) fn undo(&mut self, Injection { fault, machine }: &Injection) -> Result<()> {
        let id = || machine.id().context("a node has not booted yet");
        match fault {
            _ if fault.keeps_down() => self.fleet.revive(slice::from_ref(machine)),
            Fault::Retire => self.fleet.add_node(),
            Fault::Update | Fault::Withdraw => self.approve(),
            Fault::Ban => {
                let id = id()?;
                self.order(async |operator| operator.ban(id, false).await)
            }
            Fault::Drain => {
                let id = id()?;
                self.order(async |operator| operator.drain(id, false).await)
            }
            _ => Ok(()),
        }
    }

    /// Removes a few of its shard files, or many, or all.
    fn remove_shards(&mut self, node: &Machine) -> Result<()> {
        let (run, mut files) = (self.run, node.shard_files());
        let one_in = [1, 2, 10].choose(&mut self.rng).copied().unwrap_or(1);
        files.shuffle(&mut self.rng);
        files.truncate(files.len().div_ceil(one_in));
        run.disks.remove(&run.history, node, &files)
    }

    /// Machines that other strikes of the round keep down do not come back with the power.
    fn cut_power(&mut self, round: &[Injection]) -> Result<()> {
        let mut machines = self.fleet.machines()?;
        self.fleet.power_off(&machines)?;
        self.pause(Duration::from_secs(1));
        let late = round.iter().filter(|strike| strike.fault.keeps_down());
        let late: Vec<_> = late.map(|strike| &strike.machine.name).collect();
        machines.retain(|machine| !late.contains(&&machine.name));
        machines.shuffle(&mut self.rng);
        self.fleet.revive(&machines)
    }

    /// Gives an order until it has been taken, as an operator would.
    fn order<T>(&self, order: impl AsyncFn(&Operator) -> shardkeep::Result<T>) -> Result<T> {
        let (run, mut attempts) = (self.run, 1..ORDER_ATTEMPTS);
        loop {
            let give = async { order(&Operator::connect(&run.net.dir).await?).await };
            match run.runtime.block_on(run.attempt(Action::Order, None, give)) {
                Ok(reply) => return Ok(reply),
                Err(last) if attempts.next().is_none() => bail!("an order fails: {}", last.error),
                Err(_) => thread::sleep(timers().offline / 4),
            }
        }
    }

    fn withdraw(&self, name: String) -> Result<()> {
        self.order(async |operator| {
            // An attempt that failed may have taken effect.
            match operator.profiles().await?.iter().any(|p| p.name == name) {
                true => operator.withdraw(name.clone(), true).await,
                false => Ok(()),
            }
        })
    }

    /// Approves what is waiting for it, and withdraws the profiles that no node boots any more.
    fn approve(&mut self) -> Result<()> {
        let Some(release) = self.unapproved.take() else {
            return Ok(());
        };
        let profile = self.fleet.profile(release)?;
        self.order(async |operator| operator.approve(profile.clone()).await)?;
        let nodes = self.fleet.nodes()?;
        let oldest = nodes.iter().map(|node| self.release_of(node)).min();
        while oldest.is_some_and(|oldest| self.oldest_release < oldest) {
            self.withdraw(self.fleet.profile(self.oldest_release)?.name)?;
            self.oldest_release += 1;
        }
        Ok(())
    }

    fn rebalance(&self) -> Result<()> {
        for _ in 0..REBALANCE_ROUNDS {
            let moves = self.order(async |operator| operator.rebalance().await)?;
            if moves.is_over() {
                break;
            }
            thread::sleep(Duration::from_millis(250));
        }
        Ok(())
    }

    /// Changes which nodes are the best, so that a new plan has slots to move.
    fn revalue_nodes(&mut self) -> Result<()> {
        let mut terms = Vec::new();
        for id in self.fleet.nodes()?.iter().filter_map(Machine::id) {
            let tier = ["plain:1:1", "good:1:2"][self.rng.random_range(0..2)];
            let tier: Tier = tier.parse().map_err(anyhow::Error::msg)?;
            terms.push((id, tier.in_zone("z1")));
        }
        self.order(async |operator| {
            for (id, terms) in &terms {
                operator.set_terms(*id, terms.clone()).await?;
            }
            Ok(())
        })
    }
}
