//! The course of a boot: the boot disk, the settings, the network, the data disk and the node, and
//! then a watch over them until the machine stops. Every failure of a trial leads to the old image.

use std::{
    fs,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use shardkeep_program::supervision::{BootReport, NEXT_IMAGE, Outcome};

use crate::{
    CONFIG,
    block::Disk,
    boot::{self, BootDisk, Slots, Standing},
    console::Console,
    data,
    drivers::Drivers,
    network::Network,
    node::{self, Node},
    power::{Halt, Power},
    process::open_plain,
    settings::{Settings, USUAL_TRIAL_TIME},
};

const TURN: Duration = Duration::from_millis(500);
/// How long no device must have appeared before the boot disk is looked for, so that its twin on
/// another controller is seen too.
const SETTLING: Duration = Duration::from_secs(2);
/// How long that is waited for, since a faulty device can come and go for ever.
const LONGEST_SETTLING: Duration = Duration::from_secs(60);
const EXITS_ON_TRIAL: u32 = 3;

struct Supervisor {
    console: Console,
    power: Power,
    drivers: Drivers,
    started: Instant,
    /// How long the trial may last, while there is one.
    trial: Option<Duration>,
    node: Option<Node>,
}

pub fn run(version: &str) -> Result<()> {
    let mut supervisor = Supervisor {
        console: Console::start(version),
        power: Power::start()?,
        drivers: Drivers::start(),
        started: Instant::now(),
        trial: None,
        node: None,
    };
    if let Err(error) = supervisor.boot() {
        supervisor.fail(&format!("{error:#}"));
    }
    supervisor.stop()
}

impl Supervisor {
    fn set_trial(&mut self, time: Option<Duration>) {
        self.trial = time;
        self.power.restart_by(time.map(|time| self.started + time));
    }

    /// Waits a moment, and tells whether to go on.
    fn turn(&self) -> Result<bool> {
        thread::sleep(TURN);
        if let Some(time) = self.trial.filter(|time| self.started.elapsed() > *time) {
            let (last, seconds) = (self.last_state(), time.as_secs());
            bail!("it was not admitted within {seconds} s (`trial_time`); it was last: {last}");
        }
        Ok(self.power.asked().is_none())
    }

    /// Why a trial has not succeeded. The cause can lie with the node or with its TTP.
    fn last_state(&self) -> String {
        let status = self.console.status();
        let ttp = status.ttp.map(|state| format!(" (its TTP: {state})"));
        let node = format!(
            "{}{}: {}",
            status.state,
            ttp.unwrap_or_default(),
            status.next
        );
        node.trim_end_matches([':', ' ']).to_owned()
    }

    fn warn(&self, what: &str, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.console.say(&format!("{what}: {error:#}"));
        }
    }

    /// Returns once the machine is to stop.
    fn boot(&mut self) -> Result<()> {
        boot::mount_variables()?;
        self.set_trial(boot::booted_as_trial().then_some(USUAL_TRIAL_TIME));
        let Some(disk) = self.await_boot_disk()? else {
            return Ok(());
        };
        let mut slots = Slots::read(disk);
        if slots.standing != Standing::Trial {
            self.set_trial(None);
        }
        self.warn("cannot keep the boot entry", slots.tidy());
        let again = slots.arm_clean_boot();
        if matches!(again, Ok(true)) {
            self.console.say(
                "The firmware tried something else first, which changes the measurements. \
                 Restarting once to boot this disk directly.",
            );
            self.power.ask(Halt::Restart);
            return Ok(());
        }
        self.warn("cannot see to a clean boot", again.map(drop));

        let partition = slots.boot.settings()?;
        let settings = Settings::load(&partition.path(""), Path::new(CONFIG)).map_err(|why| {
            anyhow!("{why:#}. Power off, and correct that on the boot disk's SHARDKEEP partition")
        })?;
        drop(partition);
        self.set_trial(self.trial.map(|usual| settings.trial_time.unwrap_or(usual)));
        self.publish(&slots)?;

        let mut network = Network::start(&settings, &self.console)?;
        let search = data::Search {
            boot: slots.boot.clone(),
            named: settings.disk.clone(),
            on_trial: self.trial.is_some(),
            drivers: self.drivers.clone(),
            console: self.console.clone(),
        };
        let search = thread::spawn(|| search.run());
        while !(search.is_finished() && network.is_ready()) {
            network.tend()?;
            if !self.turn()? {
                return Ok(());
            }
        }
        search.join().ok().context("the disk search crashed")??;

        self.console.state("starting the node", "");
        // An image that is not yet trusted to stay must not give up a store.
        let discard = settings.discard_store.as_ref();
        let discard = discard.filter(|_| self.trial.is_none());
        self.node = Some(Node::prepare(&settings, discard, &self.console)?);
        self.watch(&mut slots, &mut network)
    }

    fn await_boot_disk(&self) -> Result<Option<BootDisk>> {
        while self.turn()? {
            let is_late = self.started.elapsed() > LONGEST_SETTLING;
            if self.drivers.quiet_for() < SETTLING && !is_late {
                continue;
            }
            if let Some(disk) = BootDisk::find()? {
                return Ok(Some(disk));
            }
            let disks = Disk::all().iter().map(Disk::describe).collect();
            self.console.update(|status| status.disks = disks);
            self.console.state(
                "looking for the boot disk",
                "If this lasts, its partitions were changed or the image has no driver for its \
                 controller. Write the image again, or use another port.",
            );
        }
        Ok(None)
    }

    fn watch(&mut self, slots: &mut Slots, network: &mut Network) -> Result<()> {
        let (mut exits, mut has_worked) = (0, false);
        loop {
            self.warn("network", network.tend());
            let node = self.node.as_mut();
            if let Some(words) = node.and_then(|node| node.keep_running(network.name_servers())) {
                self.console.state("the node has stopped", &words);
                self.console.update(|status| status.ttp = None);
                exits += 1;
                let may_retry = self.trial.is_none() || exits < EXITS_ON_TRIAL;
                ensure!(may_retry, "its node keeps exiting: {words}");
            }
            if let Some(report) = node::report() {
                self.console.state(&report.state, &report.advice);
                self.console.update(|status| {
                    status.id = report.id.or(status.id.take());
                    status.ttp = report.ttp;
                });
                match report.outcome {
                    Outcome::Refused if self.trial.is_some() => bail!(self.last_state()),
                    Outcome::Working if !has_worked => {
                        has_worked = true;
                        self.keep_image(slots)?;
                    }
                    _ => {}
                }
            }
            self.try_next_image(slots)?;
            if !self.turn()? {
                return Ok(());
            }
        }
    }

    fn keep_image(&mut self, slots: &mut Slots) -> Result<()> {
        if slots.standing == Standing::Settled {
            return Ok(());
        }
        match slots.commit() {
            Err(error) if self.trial.is_some() => {
                return Err(error.context("it could not be made the image that boots"));
            }
            Err(error) => self.warn("cannot finish the upgrade", Err(error)),
            Ok(()) => {
                self.set_trial(None);
                self.warn("cannot retire the other image", slots.retire_spare());
                self.console.say("This image works, and is kept.");
            }
        }
        self.publish(slots)
    }

    fn try_next_image(&self, slots: &mut Slots) -> Result<()> {
        let path = node::shared(NEXT_IMAGE);
        let Ok(image) = open_plain(&path) else {
            return Ok(());
        };
        slots.failure = None;
        self.publish(slots)?;
        let writing = Some("writing the new image".into());
        self.console.update(|status| status.upgrade = writing);
        match slots.stage(image) {
            Ok(()) => {
                self.console.say("Restarting to try the new image.");
                self.power.ask(Halt::Restart);
            }
            Err(error) => {
                slots.failure = Some(format!("{error:#}"));
                self.publish(slots)?;
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    fn publish(&self, slots: &Slots) -> Result<()> {
        let report = BootReport {
            on_trial: matches!(slots.standing, Standing::Trial | Standing::Stranded),
            upgrade_failure: slots.failure.clone(),
        };
        let line = match &report.upgrade_failure {
            Some(why) => Some(format!("the last one failed: {why}")),
            None => report.on_trial.then(|| "this image is on trial".into()),
        };
        self.console.update(|status| status.upgrade = line);
        node::tell(&report)
    }

    /// Goes back to the old image if there is one. Otherwise it waits for the operator.
    fn fail(&mut self, why: &str) {
        if self.trial.is_some() {
            let message = format!("Falling back to the old image: {why}");
            self.console.say(&message);
            self.warn("cannot leave word for it", boot::fall_back(why));
            self.power.ask(Halt::Restart);
            return;
        }
        self.node.iter_mut().for_each(Node::stop);
        self.console.state("cannot start", why);
        while self.power.asked().is_none() {
            thread::sleep(TURN);
        }
    }

    fn stop(mut self) -> Result<()> {
        let halt = self.power.asked().unwrap_or(Halt::Restart);
        let state = match halt {
            Halt::PowerOff => "powering off",
            Halt::Restart => "restarting",
        };
        self.console.state(state, "");
        self.node.iter_mut().for_each(Node::stop);
        data::unmount();
        self.console.linger();
        self.power.halt(halt)
    }
}
