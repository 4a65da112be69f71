//! The first process of the appliance image, and the small programs that it starts as copies of
//! itself. Whoever holds the machine controls its disks and its firmware's variables, so nothing
//! read from those may choose what runs.

mod block;
mod boot;
mod console;
mod data;
mod drivers;
mod kernel;
mod network;
mod node;
mod power;
mod process;
mod settings;
mod supervisor;

use std::{
    env, fs,
    io::{self, Write},
    path::Path,
    process::{Command, ExitCode},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use rustix::{
    process::{Pid, Signal, WaitOptions, getpid, wait},
    system::{RebootCommand, reboot},
};

const SELF: &str = "/usr/bin/shardkeep-init";
/// Where init keeps the files that it writes for the other programs.
const CONFIG: &str = "/run/config";
/// How long a fatal message stays on the screen.
const TIME_TO_READ: Duration = Duration::from_secs(15);

fn main() -> ExitCode {
    dispatch().map_or_else(
        |error| {
            let _ = writeln!(io::stderr(), "shardkeep-init: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn dispatch() -> Result<()> {
    let Some(version) = image_version() else {
        bail!("this program runs only inside the appliance image");
    };
    if getpid().is_init() {
        // If this returns, the kernel panics and restarts the machine.
        return reap();
    }
    let words: Vec<_> = env::args_os().map(|word| word.into_string()).collect();
    let words: Vec<&str> = words.iter().flatten().map(String::as_str).collect();
    let name = words.first().and_then(|path| Path::new(path).file_name());
    match (name.and_then(|name| name.to_str()), words.as_slice()) {
        // The kernel runs these two when a hypervisor or a thermal sensor asks it to stop.
        (Some("poweroff"), _) => power::signal_supervisor(Signal::TERM),
        (Some("reboot"), _) => power::signal_supervisor(Signal::INT),
        (Some("dhcp-hook"), _) => network::record_lease(),
        (_, [_, "supervise"]) => supervisor::run(&version),
        (_, [_, "as", user, program, args @ ..]) => process::exec_as(user, program, args),
        _ => bail!("unknown arguments"),
    }
}

/// `None` on any other system, whose disks and firmware this program must leave alone.
fn image_version() -> Option<String> {
    let release = fs::read_to_string("/etc/os-release").ok()?;
    let value = |key| release.lines().find_map(|line| line.strip_prefix(key));
    value("ID=").filter(|id| *id == "shardkeep")?;
    value("VERSION_ID=").map(str::to_owned)
}

/// Process 1 only collects orphans. The supervisor is its child, and so can wait for its own.
fn reap() -> Result<()> {
    kernel::mount_system()?;
    kernel::harden()?;
    let supervisor = Command::new(SELF).arg("supervise").env_clear().spawn();
    let supervisor = Pid::from_child(&supervisor.context("cannot start the supervisor")?);
    while !matches!(wait(WaitOptions::empty()), Ok(Some((pid, _))) if pid == supervisor) {}
    thread::sleep(TIME_TO_READ);
    Ok(reboot(RebootCommand::Restart)?)
}
