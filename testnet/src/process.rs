//! A daemon that outlives the command that started it. Its recorded pid is believed only while that
//! process runs the daemon's configuration, so a pid that was reused is never signalled.

use std::{
    env,
    ffi::OsStr,
    fs::{self, OpenOptions},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rustix::{
    io::Errno,
    process::{Pid, Signal, kill_process},
};

/// The configuration in a daemon's folder, and the last of its arguments.
pub const CONFIG: &str = "node.toml";
const DEADLINE: Duration = Duration::from_secs(60);

/// The program `name` beside this one, or else on `PATH`.
pub fn find_program(name: &str) -> Result<PathBuf> {
    let beside = env::current_exe()
        .ok()
        .and_then(|own| Some(own.parent()?.to_owned()));
    let path = env::var_os("PATH").unwrap_or_default();
    let found = beside
        .into_iter()
        .chain(env::split_paths(&path))
        .map(|folder| folder.join(name))
        .find(|p| p.is_file());
    Ok(std::path::absolute(found.with_context(|| {
        format!("{name} is neither beside this program nor on PATH")
    })?)?)
}

/// A command that inherits only the three standard streams. The TPM library does not mark its
/// sockets to be closed on exec, and one that leaked from another thread into a lasting process
/// would block swtpm, which serves one connection at a time.
pub fn lasting(program: impl AsRef<OsStr>) -> Command {
    const SCRIPT: &str = r#"for fd in /proc/self/fd/*; do fd=${fd##*/}; ((fd < 3)) || exec {fd}>&-; done; exec -- "$@""#;
    let mut command = Command::new("bash");
    command
        .args(["-c", SCRIPT, "bash"])
        .arg(program)
        .env_remove("BASH_ENV");
    command
}

pub struct Daemon<'a>(pub &'a Path);

impl Daemon<'_> {
    pub fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub fn pid(&self) -> Option<Pid> {
        let pid: i32 = fs::read_to_string(self.0.join("pid"))
            .ok()?
            .trim()
            .parse()
            .ok()?;
        // A node forbids dumps, which hides its working folder from all but root.
        let config = self.0.join(CONFIG);
        let last = [b"\0", config.as_os_str().as_encoded_bytes(), b"\0"].concat();
        let is_ours = fs::read(format!("/proc/{pid}/cmdline"))
            .ok()?
            .ends_with(&last)
            && fs::read(format!("/proc/{pid}/comm")).ok()? == b"shardkeep-node\n";
        is_ours.then(|| Pid::from_raw(pid))?
    }

    pub fn spawn(&self, mut command: Command) -> Result<()> {
        let log = OpenOptions::new()
            .create(true)
            .append(true)
            .open(self.log())?;
        command
            .current_dir(self.0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .process_group(0);
        let mut child = command
            .spawn()
            .with_context(|| format!("cannot run {:?}", command.get_program()))?;
        if let Err(error) = fs::write(self.0.join("pid"), child.id().to_string()) {
            child.kill()?;
            return Err(error.into());
        }
        // The process takes its new name a moment after `spawn` returns.
        while self.pid().is_none() && child.try_wait()?.is_none() {
            thread::sleep(Duration::from_millis(1));
        }
        // A long-lived parent, such as a test, would otherwise collect zombies.
        thread::spawn(move || child.wait());
        Ok(())
    }

    /// Returns whether the daemon was running.
    pub fn signal(&self, signal: Signal) -> Result<bool> {
        match self.pid().map(|pid| kill_process(pid, signal)) {
            Some(Ok(())) => Ok(true),
            None | Some(Err(Errno::SRCH)) => Ok(false),
            Some(Err(error)) => Err(error.into()),
        }
    }

    /// Sends `signal`, and returns when every thread has gone and so let go of its files.
    pub fn end(&self, signal: Signal) -> Result<()> {
        let Some(pid) = self.pid() else { return Ok(()) };
        self.signal(signal)?;
        let folder = PathBuf::from(format!("/proc/{}", pid.as_raw_nonzero()));
        let is_gone = || {
            let threads = fs::read_dir(folder.join("task")).map_or(0, Iterator::count);
            threads == 0
                || threads == 1
                    && fs::read_to_string(folder.join("status"))
                        .is_ok_and(|s| s.contains("(zombie)"))
        };
        let start = Instant::now();
        while !is_gone() {
            ensure!(
                start.elapsed() < DEADLINE,
                "process {} does not end",
                pid.as_raw_nonzero()
            );
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}
