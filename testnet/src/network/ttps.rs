//! A testnet's TTPs. The machine `tN` runs on the keys in the folder numbered N+1.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use shardkeep::{Operator, operator::ttps::read_root};
use shardkeep_protocol::{
    founding::{ROOT_KEY, TtpKeys},
    id::TtpKey,
    wire::Role,
};

use super::{DEADLINE, MACHINES, Testnet, block_on};
use crate::Machine;

impl Testnet {
    pub fn ttps(&self) -> Result<Vec<Machine>> {
        let mut machines = self.machines()?;
        machines.retain(Machine::is_ttp);
        Ok(machines)
    }

    pub fn ttp_keys(&self, ttp: &Machine) -> Result<TtpKeys> {
        let folder = self.dir.join(ttp.ttp_folder());
        Ok(TtpKeys::load(&folder, self.network()?.root)?)
    }

    pub fn ttp_key(&self, ttp: &Machine) -> Result<TtpKey> {
        Ok(self.ttp_keys(ttp)?.signing.public())
    }

    /// Whether enough TTPs run to elect a leader.
    pub(crate) fn has_ttp(&self) -> Result<bool> {
        let ttps = self.ttps()?;
        Ok(2 * ttps.iter().filter(|ttp| ttp.pid().is_some()).count() > ttps.len())
    }

    /// Each TTP's role, or `None` for one that is down.
    pub fn roles(&self) -> Result<Vec<(Machine, Option<Role>)>> {
        let reports = block_on(async { Ok(Operator::connect(&self.dir).await?.ttps().await) })?;
        let role = |ttp: Machine| {
            let key = self.ttp_key(&ttp)?;
            let report = reports.iter().find(|report| report.key == key);
            Ok((ttp, report.and_then(|report| report.role)))
        };
        self.ttps()?.into_iter().map(role).collect()
    }

    /// Waits until every running TTP has a vote, and returns the one that leads.
    pub fn leader(&self) -> Result<Machine> {
        let start = Instant::now();
        loop {
            let mut roles = self.roles().unwrap_or_default();
            roles.retain(|(ttp, role)| ttp.pid().is_some() && *role != Some(Role::Follower));
            if let [(leader, Some(role))] = &roles[..]
                && role.leads()
            {
                return Ok(leader.clone());
            }
            ensure!(start.elapsed() < DEADLINE, "no leader: {roles:?}");
            thread::sleep(Duration::from_millis(200));
        }
    }

    /// Has the root add a TTP, and starts it.
    pub fn add_ttp(&self) -> Result<Machine> {
        let machines = (0..).map(|number| Machine {
            name: format!("t{number}"),
            dir: self.dir.join(MACHINES).join(format!("t{number}")),
        });
        let is_free = |ttp: &Machine| !self.dir.join(ttp.ttp_folder()).exists();
        let ttp = machines.take(1000).find(is_free).context("too many TTPs")?;
        block_on(async {
            let operator = Operator::connect(&self.dir).await?;
            let root = read_root(&self.dir.join(ROOT_KEY), self.network()?.root)?;
            Ok((operator.add_ttp(&root, &self.dir.join(ttp.ttp_folder()))).await?)
        })?;
        fs::create_dir(&ttp.dir)?;
        self.boot(std::slice::from_ref(&ttp))?;
        self.leader()?;
        Ok(ttp)
    }
}
