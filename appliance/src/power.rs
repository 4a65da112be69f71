//! The power button, Ctrl-Alt-Del and the watchdog.

use std::{
    collections::BTreeSet,
    fs::{File, OpenOptions},
    io::{Read, Write},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use rustix::{
    process::{Pid, Signal, kill_process},
    system::{RebootCommand, reboot},
};
use tokio::signal::unix::{SignalKind, signal};

use crate::kernel::{self, attribute, names_in};

/// Linux's `EV_KEY` and `KEY_POWER`, and the value of a press.
const KEY_POWER: u16 = 116;
const POWER_PRESSED: [u8; 8] = [1, 0, KEY_POWER as u8, 0, 1, 0, 0, 0];
/// How long the node and the disks have to stop.
const TIME_TO_STOP: Duration = Duration::from_secs(180);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    PowerOff,
    Restart,
}

#[derive(Default)]
struct State {
    asked: Option<Halt>,
    /// What happens even if the supervisor is stuck, as it can be on a failing disk.
    deadline: Option<(Instant, Halt)>,
    watchdog: Option<File>,
}

#[derive(Clone, Default)]
pub struct Power(Arc<Mutex<State>>);

impl Power {
    pub fn start() -> Result<Self> {
        let power = Self::default();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?;
        for (kind, halt) in [
            (SignalKind::interrupt(), Halt::Restart),
            (SignalKind::terminate(), Halt::PowerOff),
        ] {
            let mut signals = runtime.block_on(async { signal(kind) })?;
            let power = power.clone();
            runtime.spawn(async move { signals.recv().await.map(|()| power.ask(halt)) });
        }
        thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
        // Ctrl-Alt-Del now sends this process SIGINT.
        kernel::set_switch("kernel/cad_pid", &std::process::id().to_string())?;
        reboot(RebootCommand::CadOff)?;
        let watcher = power.clone();
        thread::spawn(move || watcher.watch());
        Ok(power)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The first request counts.
    pub fn ask(&self, halt: Halt) {
        let mut state = self.state();
        if state.asked.is_none() {
            state.asked = Some(halt);
            state.deadline = Some((Instant::now() + TIME_TO_STOP, halt));
        }
    }

    pub fn asked(&self) -> Option<Halt> {
        self.state().asked
    }

    /// Sets, or lifts, the time by which the supervisor must have begun to restart the machine.
    pub fn restart_by(&self, when: Option<Instant>) {
        let mut state = self.state();
        if state.asked.is_none() {
            state.deadline = when.map(|when| (when + TIME_TO_STOP, Halt::Restart));
        }
    }

    /// Returns only if the kernel refuses.
    pub fn halt(&self, halt: Halt) -> Result<()> {
        // Held to the end, so that nothing starts the watchdog again: the firmware would not feed it.
        let mut state = self.state();
        if let Some(mut watchdog) = state.watchdog.take() {
            let _ = watchdog.write_all(b"V");
        }
        Ok(reboot(match halt {
            Halt::PowerOff => RebootCommand::PowerOff,
            Halt::Restart => RebootCommand::Restart,
        })?)
    }

    fn watch(&self) {
        let mut known = BTreeSet::new();
        loop {
            let present: BTreeSet<_> = names_in("/dev/input").into_iter().collect();
            for name in present.difference(&known) {
                let keys = attribute(format!("/sys/class/input/{name}/device/capabilities/key"));
                if keys.is_some_and(|keys| has_power_key(&keys))
                    && let Ok(device) = File::open(format!("/dev/input/{name}"))
                {
                    let power = self.clone();
                    thread::spawn(move || power.await_button(device));
                }
            }
            known = present;

            let mut state = self.state();
            if state.watchdog.is_none() {
                state.watchdog = OpenOptions::new().write(true).open("/dev/watchdog0").ok();
            }
            if let Some(watchdog) = &mut state.watchdog {
                let _ = watchdog.write_all(b".");
            }
            let overdue = state.deadline.filter(|(when, _)| Instant::now() > *when);
            drop(state);
            if let Some((_, halt)) = overdue {
                let _ = self.halt(halt);
            }
            thread::sleep(Duration::from_secs(1));
        }
    }

    fn await_button(&self, mut device: File) {
        // A `struct input_event`: the time, and then the type, the code and the value.
        let mut event = [0; 24];
        while device.read_exact(&mut event).is_ok() {
            if event.ends_with(&POWER_PRESSED) {
                self.ask(Halt::PowerOff);
            }
        }
    }
}

/// `keys` is a bitmap in 64-bit words, the highest first.
fn has_power_key(keys: &str) -> bool {
    let word = keys.rsplit(' ').nth(usize::from(KEY_POWER / 64));
    let word = word.and_then(|word| u64::from_str_radix(word, 16).ok());
    word.is_some_and(|word| word >> (KEY_POWER % 64) & 1 == 1)
}

pub fn signal_supervisor(signal: Signal) -> Result<()> {
    let pid = attribute("/proc/sys/kernel/cad_pid").and_then(|pid| pid.parse().ok());
    let pid = pid.and_then(Pid::from_raw).context("no supervisor runs")?;
    Ok(kill_process(pid, signal)?)
}
