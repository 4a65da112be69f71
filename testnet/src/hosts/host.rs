//! One host: a network namespace. It shares the machine's files, processes and clock.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::fd::AsFd,
    process::Command,
    thread,
};

use anyhow::{Context, Result, ensure};
use rustix::{
    process::{Pid, Signal, getpid, kill_process},
    thread::{LinkNameSpaceType, move_into_link_name_space},
};

use super::INTERFACE;

#[derive(Clone, Debug)]
pub struct Host(String);

/// Runs a tool to its end, and returns what it printed.
fn run(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {}", complaint.trim());
    Ok(String::from_utf8(output.stdout)?)
}

impl Host {
    pub(super) fn create(namespace: String) -> Result<Self> {
        run(Command::new("ip").args(["netns", "add", &namespace]))?;
        let host = Self(namespace);
        host.ip("link set lo up")?;
        Ok(host)
    }

    pub(crate) fn named(namespace: &str) -> Self {
        Self(namespace.to_owned())
    }

    /// Its name for `ip netns`.
    pub fn namespace(&self) -> &str {
        &self.0
    }

    /// A command that runs on this host, as the process that was spawned.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).arg(program);
        command
    }

    /// Runs `work` on this host, along with every thread and process that it starts.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let namespace = File::open(format!("/run/netns/{}", self.0))
            .with_context(|| format!("the host {} is gone", self.0))?;
        let inside = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn add_address(&self, address: &str) -> Result<()> {
        // The check for a duplicate would keep an IPv6 address unusable for a second or two.
        let flags = if address.contains(':') { "nodad" } else { "" };
        self.ip(&format!("address add {address} dev {INTERFACE} {flags}"))
    }

    pub fn remove_address(&self, address: &str) -> Result<()> {
        self.ip(&format!("address del {address} dev {INTERFACE}"))
    }

    /// Writes one of its settings under `/proc/sys/net`.
    pub fn set(&self, setting: &str, value: &str) -> Result<()> {
        self.enter(|| Ok(fs::write(format!("/proc/sys/net/{setting}"), value)?))
    }

    /// From now on, silently drops the arriving packets that match any of these nftables
    /// expressions, such as `meta l4proto udp`, and no others. Loopback is spared.
    pub fn drop_arriving(&self, matches: &[&str]) -> Result<()> {
        let rule = |matching| format!("iifname {INTERFACE} {matching} counter drop; ");
        let rules: String = matches.iter().map(rule).collect();
        self.nft(&format!(
            "table inet faults; delete table inet faults
            table inet faults {{ chain arriving {{ type filter hook input priority 0; {rules} }}; }}"
        ))
    }

    /// The packets dropped since [`Self::drop_arriving`] was last called.
    pub fn dropped(&self) -> Result<u64> {
        let rules = run(self.command("nft").arg("list table inet faults"))?;
        let counts = rules.split("counter packets ").skip(1);
        Ok(counts
            .filter_map(|rest| rest.split(' ').next()?.parse::<u64>().ok())
            .sum())
    }

    pub(super) fn ip(&self, words: &str) -> Result<()> {
        self.tool("ip", words)
    }

    pub(super) fn tool(&self, program: &str, words: &str) -> Result<()> {
        run(self.command(program).args(words.split_whitespace())).map(drop)
    }

    pub(super) fn nft(&self, rules: &str) -> Result<()> {
        run(self.command("nft").arg(rules)).map(drop)
    }

    /// Ends what was started on it, which would otherwise keep the namespace alive.
    pub(super) fn remove(&self) -> Result<()> {
        let listed = run(Command::new("ip").args(["netns", "pids", &self.0]))?;
        let pids = listed
            .lines()
            .filter_map(|pid| Pid::from_raw(pid.parse().ok()?));
        for pid in pids.filter(|pid| *pid != getpid()) {
            // It may have ended by itself.
            let _ = kill_process(pid, Signal::KILL);
        }
        run(Command::new("ip").args(["netns", "delete", &self.0])).map(drop)
    }
}
