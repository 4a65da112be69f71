//! What the kernel says that a process uses. These files can be read of a process that is not dumpable.

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use shardkeep_testnet::{Machine, Testnet};

/// The unit of processor time in `/proc`, on every Linux.
const TICK: Duration = Duration::from_millis(10);

fn status(pid: u32, field: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The most memory that it has had resident. `None` once it has ended.
pub fn peak(pid: u32) -> Option<u64> {
    status(pid, "VmHWM:")
}

pub fn resident(pid: u32) -> Option<u64> {
    status(pid, "VmRSS:")
}

pub fn processor_time(pid: u32) -> Option<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields = stat.rsplit_once(')')?.1.split_whitespace();
    let user_and_system = fields.skip(11).take(2).map(|n| n.parse::<u32>().ok());
    Some(TICK * user_and_system.sum::<Option<u32>>()?)
}

/// One figure for each storage node.
pub fn of_nodes<T>(net: &Testnet, figure: fn(u32) -> Option<T>) -> Result<Vec<T>> {
    let of = |node: &Machine| {
        let found = node.pid().and_then(|pid| figure(pid as u32));
        found.with_context(|| format!("{} is not running", node.name))
    };
    net.nodes()?.iter().map(of).collect()
}

pub fn largest_node(net: &Testnet, figure: fn(u32) -> Option<u64>) -> Result<u64> {
    Ok(of_nodes(net, figure)?.into_iter().max().unwrap_or(0))
}
