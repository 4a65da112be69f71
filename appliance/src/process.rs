//! Running the other programs: each as a user of its own, and again when it exits.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use rustix::{
    fs::{Mode, OFlags},
    process::{Gid, Pid, Signal, Uid, kill_process},
    thread::{self as this_thread, CapabilitySet, CapabilitySets},
};

use crate::{SELF, console::Console};

/// dhcpcd looks for a user to change to, though it already runs without root, and reports it when
/// the kernel drops a packet that it was about to read.
const HARMLESS: [&str; 2] = [
    "no such user dhcpcd",
    "dhcp_readudp: Resource temporarily unavailable",
];
const LONGEST_LINE: u64 = 4096;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The numbers are those in the image's /etc/passwd. Only the node may use the TPM.
#[derive(Clone, Copy, Debug)]
pub enum User {
    Node = 100,
    Dhcp = 101,
    Time = 102,
    /// The tools that parse what is on a disk.
    Disk = 103,
}

impl User {
    fn capabilities(self) -> &'static [CapabilitySet] {
        match self {
            Self::Node | Self::Disk => &[],
            Self::Time => &[CapabilitySet::SYS_TIME],
            Self::Dhcp => &[
                CapabilitySet::NET_ADMIN,
                CapabilitySet::NET_RAW,
                CapabilitySet::NET_BIND_SERVICE,
            ],
        }
    }

    pub fn command(self, program: &str) -> Command {
        let mut command = Command::new(SELF);
        command.args(["as", &format!("{self:?}"), program]);
        command
    }

    pub fn give(self, path: impl AsRef<Path>) -> io::Result<()> {
        chown(path, Some(self as u32), Some(self as u32))
    }
}

/// The other half of [`User::command`]. This process has one thread, so it changes as a whole.
pub fn exec_as(name: &str, program: &str, args: &[&str]) -> Result<()> {
    let user = [User::Node, User::Dhcp, User::Time, User::Disk]
        .into_iter()
        .find(|user| format!("{user:?}") == name)
        .context("no such user")?;
    let kept = user.capabilities().iter().copied().collect();
    this_thread::set_keep_capabilities(true)?;
    this_thread::set_thread_groups(&[])?;
    this_thread::set_thread_gid(Gid::from_raw(user as u32))?;
    this_thread::set_thread_uid(Uid::from_raw(user as u32))?;
    let sets = CapabilitySets {
        effective: kept,
        permitted: kept,
        inheritable: kept,
    };
    this_thread::set_capabilities(None, sets)?;
    for capability in user.capabilities() {
        this_thread::configure_capability_in_ambient_set(*capability, true)?;
    }
    this_thread::set_no_new_privs(true)?;
    Err(Command::new(program).args(args).exec()).with_context(|| format!("cannot run {program}"))
}

/// Opens a file in another user's folder, which could have put a link or a pipe there.
pub fn open_plain(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    match file.metadata()?.is_file() {
        true => Ok(file),
        false => Err(io::Error::other("it is not a plain file")),
    }
}

/// Starts `command` with both of its outputs in one pipe, and returns their lines.
fn start(mut command: Command) -> io::Result<(Child, impl Iterator<Item = String>)> {
    let (reader, writer) = io::pipe()?;
    command.stdin(Stdio::null()).stdout(writer.try_clone()?);
    let child = command.stderr(writer).spawn()?;
    let mut reader = BufReader::new(reader);
    let lines = std::iter::from_fn(move || {
        let mut line = Vec::new();
        let mut bounded = reader.by_ref().take(LONGEST_LINE);
        (bounded.read_until(b'\n', &mut line).ok()? > 0)
            .then(|| String::from_utf8_lossy(&line).trim().to_owned())
    });
    Ok((child, lines.filter(|line| !line.is_empty())))
}

/// How a program ended.
pub struct Ending {
    /// `None` if a signal killed it.
    pub code: Option<i32>,
    /// Its last lines.
    pub lines: Vec<String>,
}

impl Ending {
    pub fn words(&self) -> String {
        let last = self.lines.len().saturating_sub(4);
        self.lines[last..].join(" ")
    }
}

pub fn finish(command: Command) -> Result<Ending> {
    let (mut child, output) = start(command)?;
    let mut lines = Vec::new();
    for line in output {
        if lines.len() == 64 {
            lines.remove(0);
        }
        lines.push(line);
    }
    let code = child.wait()?.code();
    Ok(Ending { code, lines })
}

/// Runs `command`, which must succeed, and returns its last words.
pub fn succeed(command: Command) -> Result<String> {
    let ending = finish(command)?;
    ensure!(ending.code == Some(0), "{}", ending.words());
    Ok(ending.words())
}

struct Running {
    child: Child,
    since: Instant,
    last_line: Receiver<Option<String>>,
}

/// A program that should always run.
pub struct Service {
    name: &'static str,
    console: Console,
    running: Option<Running>,
    due: Instant,
    pause: Duration,
}

impl Service {
    pub fn new(name: &'static str, console: &Console) -> Self {
        Self {
            name,
            console: console.clone(),
            running: None,
            due: Instant::now(),
            pause: Duration::ZERO,
        }
    }

    /// Starts it if that is due. Returns its last words if it has just exited.
    pub fn keep_running(&mut self, command: impl FnOnce() -> Result<Command>) -> Option<String> {
        let (words, lasted) = match &mut self.running {
            Some(running) => {
                let status = running.child.try_wait().ok()??;
                let line = running.last_line.recv_timeout(Duration::from_secs(1));
                let line = line.ok().flatten().filter(|_| status.code().is_some());
                let words = line.unwrap_or_else(|| status.to_string());
                (words, running.since.elapsed())
            }
            None if Instant::now() < self.due => return None,
            None => {
                let error = command().and_then(|command| self.start(command)).err()?;
                self.console.say(&format!("{}: {error:#}", self.name));
                (format!("{error:#}"), Duration::ZERO)
            }
        };
        self.running = None;
        self.pause = next_pause(self.pause, lasted);
        self.due = Instant::now() + self.pause;
        let (name, seconds) = (self.name, self.pause.as_secs());
        self.console
            .say(&format!("{name} exited, and starts again in {seconds} s"));
        Some(words)
    }

    fn start(&mut self, command: Command) -> Result<()> {
        let (child, lines) = start(command)?;
        let (name, console) = (self.name, self.console.clone());
        let (sender, last_line) = mpsc::channel();
        thread::spawn(move || {
            let lines = lines.filter(|line| !HARMLESS.contains(&line.as_str()));
            let shown = lines.inspect(|line| console.say(&format!("{name}: {line}")));
            sender.send(shown.last())
        });
        let since = Instant::now();
        self.running = Some(Running {
            child,
            since,
            last_line,
        });
        Ok(())
    }

    /// Asks it to stop, and kills it after `grace`. The next `keep_running` starts it again.
    pub fn stop(&mut self, grace: Duration) {
        let Some(Running { mut child, .. }) = self.running.take() else {
            return;
        };
        for signal in [Signal::TERM, Signal::KILL] {
            let _ = kill_process(Pid::from_child(&child), signal);
            let asked = Instant::now();
            while asked.elapsed() < grace {
                if !matches!(child.try_wait(), Ok(None)) {
                    return;
                }
                thread::sleep(Duration::from_millis(50));
            }
        }
    }
}

/// The pause doubles while a program keeps exiting soon after it starts.
fn next_pause(last: Duration, lasted: Duration) -> Duration {
    let shortest = Duration::from_secs(1);
    match lasted > LONGEST_PAUSE {
        true => shortest,
        false => (last * 2).clamp(shortest, LONGEST_PAUSE),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crashing_program_is_restarted_ever_more_slowly_until_it_lasts() {
        let mut pause = Duration::ZERO;
        let pauses = [0, 0, 0, 0, 0, 0, 0, 0, 600].map(|lasted| {
            pause = next_pause(pause, Duration::from_secs(lasted));
            pause.as_secs()
        });
        assert_eq!(pauses, [1, 2, 4, 8, 16, 32, 60, 60, 1]);
    }

    #[test]
    fn link_or_pipe_in_the_nodes_folder_is_not_read() {
        let folder = tempfile::tempdir().unwrap();
        let [file, link, pipe] = ["file", "link", "pipe"].map(|name| folder.path().join(name));
        std::fs::write(&file, "text").unwrap();
        std::os::unix::fs::symlink(&file, &link).unwrap();
        rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, Mode::RWXU).unwrap();
        assert_eq!(
            [file, link, pipe].map(|path| open_plain(&path).is_ok()),
            [true, false, false]
        );
    }
}
