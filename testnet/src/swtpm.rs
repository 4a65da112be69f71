//! One software TPM: a folder of state, and the swtpm process that serves it on loopback.
//!
//! The process outlives whoever started it, and everything about it is in the folder, so any
//! later command can find it. A recorded pid is believed only while that process works there.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::str::FromStr;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, bail, ensure};
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};
use shardkeep_node::tpm::TpmConfig;
use shardkeep_protocol::attest::Bank;

use crate::tpm_proxy;

pub(crate) const STATE: &str = "tpm2-00.permall";
pub(crate) const INTERMEDIATE: &str = "intermediate.pem";
const PID: &str = "swtpm.pid";
const PORT: &str = "port";
const LOG: &str = "swtpm.log";

/// Below the ports that Linux gives to outgoing connections, of which each TPM command makes one.
const PORTS: Range<u16> = 10_000..32_000;
const PORT_ATTEMPTS: usize = 20;
const DEADLINE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug)]
pub struct Swtpm {
    dir: PathBuf,
}

impl Swtpm {
    /// The TPM that a [`Vendor`](crate::vendor::Vendor) made in `dir`.
    pub fn at(dir: &Path) -> Result<Swtpm> {
        ensure!(dir.join(STATE).exists(), "there is no TPM in {dir:?}");
        Ok(Swtpm {
            dir: dir.canonicalize()?,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Where the firmware leaves this TPM's event log.
    pub fn event_log(&self) -> PathBuf {
        self.dir.join("event-log")
    }

    /// Where the kernel leaves its IMA log.
    pub fn ima_log(&self) -> PathBuf {
        self.dir.join("ima-log")
    }

    /// How a node reaches this TPM. Ask again after each start: the port can change.
    pub fn config(&self) -> Result<TpmConfig> {
        Ok(TpmConfig {
            tcti: format!("swtpm:host=127.0.0.1,port={}", self.port()?),
            event_log: self.event_log(),
            ima_log: self.ima_log(),
            intermediates: vec![self.dir.join(INTERMEDIATE)],
            ..TpmConfig::default()
        })
    }

    /// The process, if it is running.
    pub fn pid(&self) -> Option<Pid> {
        let pid: i32 = self.read_number(PID)?;
        let is_ours = fs::read_link(format!("/proc/{pid}/cwd")).ok()? == self.dir
            && fs::read(format!("/proc/{pid}/comm")).ok()? == b"swtpm\n";
        is_ours.then(|| Pid::from_raw(pid))?
    }

    /// Cycles the power, which leaves every PCR reset. The last port is kept if it is free.
    pub fn start(&self) -> Result<()> {
        self.stop()?;
        let mut last = self.read_number(PORT);
        for _ in 0..PORT_ATTEMPTS {
            // Only swtpm's own bind can tell whether a port is free without a race.
            let port = last
                .take()
                .unwrap_or_else(|| rand::random_range(PORTS) & !1);
            if self.listen_on(port)? {
                return Ok(fs::write(self.dir.join(PORT), port.to_string())?);
            }
        }
        let log = fs::read_to_string(self.dir.join(LOG)).unwrap_or_default();
        bail!("swtpm does not start in {:?}: {}", self.dir, log.trim())
    }

    /// Cuts the power, with no orderly shutdown.
    pub fn stop(&self) -> Result<()> {
        if let Some(pid) = self.pid() {
            match kill_process(pid, Signal::KILL) {
                Ok(()) | Err(Errno::SRCH) => {}
                Err(error) => return Err(error).context("cannot stop swtpm"),
            }
            self.wait_for("stop", || Ok(self.pid().is_none().then_some(())))?;
        }
        match fs::remove_file(self.dir.join(PID)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Ok(()),
        }
    }

    /// A connection for raw TPM commands. swtpm serves nobody else until it is closed.
    pub fn connect(&self) -> Result<TcpStream> {
        ensure!(
            self.pid().is_some(),
            "the TPM in {:?} is not running",
            self.dir
        );
        let stream =
            TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, self.port()?).into(), DEADLINE)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        Ok(stream)
    }

    /// Sends one command, and returns its response.
    pub fn send(&self, command: &[u8]) -> Result<Vec<u8>> {
        let mut stream = self.connect()?;
        stream.write_all(command)?;
        Ok(tpm_proxy::read_message(&mut stream)?)
    }

    /// Clears it, as a firmware's menu does. It keeps its endorsement key, and opens nothing that it sealed.
    pub fn clear(&self) -> Result<()> {
        const CLEAR: [u8; 10] = [0x80, 0x02, 0, 0, 0, 27, 0, 0, 0x01, 0x26];
        const LOCKOUT: [u8; 4] = [0x40, 0, 0, 0x0a];
        const EMPTY_PASSWORD: [u8; 13] = [0, 0, 0, 9, 0x40, 0, 0, 0x09, 0, 0, 0, 0, 0];
        let code = tpm_proxy::code(&self.send(&[&CLEAR[..], &LOCKOUT, &EMPTY_PASSWORD].concat())?);
        ensure!(code == 0, "the TPM was not cleared: error {code:#x}");
        Ok(())
    }

    fn listen_on(&self, port: u16) -> Result<bool> {
        // The TCTI expects the control channel on the next port.
        let control = port.saturating_add(1);
        let mut child = crate::process::lasting("swtpm")
            .current_dir(&self.dir)
            .args(["socket", "--tpm2", "--tpmstate", "dir=."])
            .args(["--flags", "not-need-init,startup-clear"])
            .args([
                "--server",
                &format!("type=tcp,bindaddr=127.0.0.1,port={port}"),
            ])
            .args([
                "--ctrl",
                &format!("type=tcp,bindaddr=127.0.0.1,port={control}"),
            ])
            .args(["--pid", &format!("file={PID}")])
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(self.dir.join(LOG))?)
            .process_group(0)
            .spawn()
            .context("cannot run bash")?;
        // swtpm writes its pid once it holds both ports, and exits if it cannot get them.
        let listening = self.wait_for("start", || match child.try_wait()? {
            Some(_) => Ok(Some(false)),
            None => Ok(self.pid().map(|_| true)),
        });
        if listening.is_err() {
            child.kill()?;
        }
        // A long-lived parent, such as a test, would otherwise collect zombies.
        thread::spawn(move || child.wait());
        listening
    }

    fn wait_for<T>(&self, what: &str, mut check: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        let deadline = Instant::now() + DEADLINE;
        while Instant::now() < deadline {
            if let Some(outcome) = check()? {
                return Ok(outcome);
            }
            thread::sleep(Duration::from_millis(5));
        }
        bail!("swtpm in {:?} did not {what} within {DEADLINE:?}", self.dir)
    }

    fn port(&self) -> Result<u16> {
        self.read_number(PORT)
            .with_context(|| format!("the TPM in {:?} was never started", self.dir))
    }

    fn read_number<T: FromStr>(&self, name: &str) -> Option<T> {
        fs::read_to_string(self.dir.join(name))
            .ok()?
            .trim()
            .parse()
            .ok()
    }
}

/// `TPM2_PCR_Extend`, authorised by the PCR's empty password.
pub(crate) fn extend(
    tpm: &mut TcpStream,
    pcr: u8,
    banks: &[Bank],
    digest: impl Fn(Bank) -> Vec<u8>,
) -> Result<()> {
    const WITH_SESSIONS: [u8; 2] = [0x80, 0x02];
    const PCR_EXTEND: u32 = 0x182;
    const EMPTY_PASSWORD: [u8; 9] = [0x40, 0, 0, 0x09, 0, 0, 0, 0, 0];
    let mut body = [PCR_EXTEND, pcr.into(), EMPTY_PASSWORD.len() as u32]
        .map(u32::to_be_bytes)
        .concat();
    body.extend(EMPTY_PASSWORD);
    body.extend((banks.len() as u32).to_be_bytes());
    for &bank in banks {
        body.extend(bank.id().to_be_bytes());
        body.extend(digest(bank));
    }
    let size = (body.len() as u32 + 6).to_be_bytes();
    tpm.write_all(&[&WITH_SESSIONS[..], &size, &body].concat())?;
    let mut header = [0; 10];
    tpm.read_exact(&mut header)
        .context("the TPM did not answer")?;
    let [_, _, _, _, _, size, code @ ..] = header;
    let code = u32::from_be_bytes(code);
    ensure!(
        code == 0,
        "the TPM did not extend PCR {pcr}: error {code:#x}"
    );
    Ok(tpm.read_exact(&mut vec![0; usize::from(size).saturating_sub(header.len())])?)
}
