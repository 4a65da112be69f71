//! Faults, in rounds that stay within what the swarm promises to survive.
//!
//! A round strikes two holders, and often a TTP, or all of them. A write may settle for surviving one more
//! loss, so at most one fault of a round destroys data, and only in a swarm that has healed.

use std::{collections::BTreeMap, fs, slice, thread, time::Duration};

use anyhow::{Result, ensure};
use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use serde::Serialize;
use shardkeep_node::store::INDEX;

use super::{Run, timers};
use crate::Machine;

/// Each takes a new TPM, and leaves the TTP one more machine to miss.
const MAX_RETIRED: usize = 2;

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
}

pub(super) struct Saboteur<'a> {
    run: &'a Run<'a>,
    rng: StdRng,
    retired: Vec<String>,
    pub done: BTreeMap<Fault, u64>,
}

impl<'a> Saboteur<'a> {
    pub fn new(run: &'a Run<'a>) -> Self {
        Self {
            run,
            rng: StdRng::seed_from_u64(run.seed),
            retired: Vec::new(),
            done: BTreeMap::new(),
        }
    }

    pub fn round(&mut self) -> Result<()> {
        let plan = self.plan()?;
        for (fault, machine) in &plan {
            self.pause(Duration::from_millis(600));
            self.run.history.note(format!("{fault:?} {}", machine.name));
            self.inflict(*fault, machine)?;
            *self.done.entry(*fault).or_default() += 1;
        }
        self.pause(Duration::from_millis(1200));
        if self.rng.random_ratio(1, 4) {
            // Long enough to be replaced.
            thread::sleep(timers().replace);
        }
        // In reverse, because nodes need the TTP in order to boot.
        for (fault, machine) in plan.iter().rev() {
            self.undo(*fault, machine)?;
            self.run
                .history
                .note(format!("undid {fault:?} {}", machine.name));
            self.pause(Duration::from_millis(300));
        }
        let rotten = plan
            .into_iter()
            .filter(|(fault, _)| *fault == Fault::Corrupt);
        self.run
            .heal(&rotten.map(|(_, machine)| machine).collect::<Vec<_>>())?;
        self.run.history.note("healed".into());
        for machine in self.run.net.machines()? {
            ensure!(
                machine.pid().is_some() || self.retired.contains(&machine.name),
                "{} stopped by itself: {}",
                machine.name,
                machine.log().lines().next_back().unwrap_or_default()
            );
        }
        Ok(())
    }

    fn plan(&mut self) -> Result<Vec<(Fault, Machine)>> {
        use Fault::*;
        let mut nodes = self.run.net.nodes()?;
        nodes.retain(|node| !self.retired.contains(&node.name));
        nodes.shuffle(&mut self.rng);
        nodes.sort_by_cached_key(|node| node.shard_files().is_empty());
        let mut harsh = vec![Kill, Freeze, Wipe, Wipe, Corrupt, Corrupt, BreakIndex];
        harsh.extend((self.retired.len() < MAX_RETIRED).then_some(Retire));
        let kinds = [&harsh[..], &[Kill, Freeze]].map(|kinds| kinds.choose(&mut self.rng).copied());
        let mut plan: Vec<_> = kinds.into_iter().flatten().zip(nodes).collect();
        plan.shuffle(&mut self.rng);
        // The leader comes first, since its loss is the hardest.
        let (mut ttps, leader) = (self.run.net.ttps()?, self.run.net.leader()?);
        ttps.sort_by_key(|ttp| ttp.name != leader.name);
        let struck = [0, 0, 1, 1, 1, 1, 2, 3].choose(&mut self.rng);
        ttps.truncate(struck.copied().unwrap_or(0));
        // The others must be a majority in order to seat a TTP that has lost its journal.
        let kinds = &[KillTtp, FreezeTtp, WipeTtp][..if ttps.len() == 1 { 3 } else { 2 }];
        for ttp in ttps {
            plan.extend(kinds.choose(&mut self.rng).map(|fault| (*fault, ttp)));
        }
        Ok(plan)
    }

    fn pause(&mut self, longest: Duration) {
        thread::sleep(longest.mul_f64(self.rng.random()));
    }

    fn inflict(&mut self, fault: Fault, machine: &Machine) -> Result<()> {
        match fault {
            Fault::Kill | Fault::KillTtp => machine.kill(),
            Fault::Freeze | Fault::FreezeTtp => machine.pause(),
            Fault::Wipe => machine.wipe(),
            Fault::WipeTtp => {
                machine.kill()?;
                Ok(fs::remove_dir_all(machine.data_dir())?)
            }
            Fault::Corrupt => machine.corrupt(self.rng.random_range(0.02..1.0)).map(drop),
            Fault::BreakIndex => {
                machine.kill()?;
                let index = machine.data_dir().join(INDEX);
                let mut bytes = fs::read(&index)?;
                bytes.truncate(self.rng.random_range(0..=bytes.len() / 2));
                Ok(fs::write(index, bytes)?)
            }
            Fault::Retire => {
                self.retired.push(machine.name.clone());
                machine.power_off()
            }
        }
    }

    fn undo(&self, fault: Fault, machine: &Machine) -> Result<()> {
        let net = self.run.net;
        match fault {
            Fault::Corrupt => Ok(()),
            Fault::Freeze | Fault::FreezeTtp => machine.resume(),
            Fault::Retire => net.start(&[net.install()?]),
            // Other TTPs may still be frozen, so there may be no leader to wait for.
            Fault::KillTtp | Fault::WipeTtp => net.boot(slice::from_ref(machine)),
            Fault::Kill | Fault::Wipe | Fault::BreakIndex => net.start(slice::from_ref(machine)),
        }
    }
}
