//! Keeps a program's memory, which holds keys, out of core dumps.

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, setrlimit};

/// Call it before any secret is read. It also keeps the user's other processes from attaching.
pub fn forbid() -> Result<()> {
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    setrlimit(Resource::Core, none).context("cannot switch core dumps off")?;
    // The kernel ignores that limit when it pipes dumps to a collector.
    #[cfg(target_os = "linux")]
    rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable)
        .context("cannot switch core dumps off")?;
    Ok(())
}
