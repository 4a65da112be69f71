//! A bare machine: a host with a root file system of its own, which boots systemd. Only its TPM and
//! firmware are played; they appear where the kernel would put them.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use shardkeep_testnet::{firmware::Firmware, hosts::Host, swtpm::Swtpm};

use crate::harness::{wait_for, wait_until};

pub const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hosts/guide");

pub struct Server {
    pub host: Host,
    image: PathBuf,
    dir: PathBuf,
    hardware: Option<(Swtpm, Firmware)>,
    /// What stands between this process and the host's systemd, while it is on.
    power: Option<Child>,
    /// What joins the TPM to its device.
    bus: Option<Child>,
}

impl Server {
    pub fn new(
        host: Host,
        image: &Path,
        dir: PathBuf,
        hardware: Option<(Swtpm, Firmware)>,
    ) -> Self {
        fs::create_dir(&dir).unwrap();
        let image = image.to_owned();
        let mut server = Self {
            host,
            image,
            dir,
            hardware,
            power: None,
            bus: None,
        };
        server.switch_on();
        server
    }

    /// systemd needs a control group of its own, which goes under this process's.
    fn cgroup(&self) -> PathBuf {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap();
        let mount = mounts.lines().find(|line| line.contains(" cgroup2 "));
        let top = mount
            .expect("cgroup2 is not mounted")
            .split(' ')
            .nth(1)
            .unwrap();
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::/"));
        Path::new(top)
            .join(own.unwrap())
            .join(self.host.namespace())
    }

    pub fn switch_on(&mut self) {
        self.host.drop_arriving(&[]).unwrap();
        if let Some((tpm, firmware)) = &self.hardware {
            firmware.boot(tpm).unwrap();
            fs::copy(tpm.event_log(), self.dir.join("event-log")).unwrap();
            // A raw terminal is a character device that passes commands and answers as they are.
            let (tcti, device) = (tpm.config().unwrap().tcti, self.dir.join("tpm"));
            let port = tcti.rsplit('=').next().unwrap();
            let _ = fs::remove_file(&device);
            let mut bus = Command::new("socat");
            bus.args(["pty,rawer,link=tpm", &format!("tcp:127.0.0.1:{port}")]);
            self.bus = Some(bus.current_dir(&self.dir).spawn().unwrap());
            wait_until("the TPM has a device", || device.exists());
        }
        fs::create_dir(self.cgroup()).unwrap();
        let mut boot = Command::new(format!("{SCRIPTS}/boot.sh"));
        boot.args([&self.image, &self.dir, &self.cgroup()])
            .stdin(Stdio::null());
        let log = self.dir.join("boot.log");
        boot.stderr(fs::File::create(&log).unwrap());
        self.power = Some(self.host.enter(|| Ok(boot.spawn()?)).unwrap());
        wait_until("systemd runs", || {
            let ended = self.power.as_mut().unwrap().try_wait().unwrap();
            assert_eq!(ended, None, "{}", fs::read_to_string(&log).unwrap());
            let name = |pid: Pid| fs::read(format!("/proc/{pid}/comm")).ok();
            self.init().and_then(name).as_deref() == Some(b"systemd\n")
        });
        wait_for("sshd runs", || self.try_run("systemctl is-active ssh").ok());
    }

    fn init(&self) -> Option<Pid> {
        let parent = self.power.as_ref()?.id();
        let child = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"));
        Pid::from_raw(child.ok()?.trim().parse().ok()?)
    }

    /// Nothing gets to shut down, and the machine falls silent instead of refusing connections.
    pub fn cut_power(&mut self) {
        let _ = self.host.drop_arriving(&[""]);
        if let Some(init) = self.init() {
            let _ = kill_process(init, Signal::KILL);
        }
        let _ = self.power.take().map(|mut power| power.wait());
        let _ = self
            .bus
            .take()
            .map(|mut bus| bus.kill().and_then(|()| bus.wait()));
        let _ = self.hardware.as_ref().map(|(tpm, _)| tpm.stop());
        let mut groups = Command::new("find");
        groups.arg(self.cgroup()).args(["-type", "d", "-delete"]);
        let _ = groups.output();
    }

    /// A shell on this machine that runs `script` as `user`, in their home, and stops at an error.
    pub fn shell(&self, user: &str, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            "--all",
            "--target",
            &self.init().expect("it is off").to_string(),
        ]);
        command.args([
            "runuser",
            "--login",
            user,
            "--shell",
            "/bin/bash",
            "--command",
        ]);
        command.arg(format!("set -e\n{script}"));
        command
    }

    /// What `script` printed, as root.
    pub fn try_run(&self, script: &str) -> Result<String, String> {
        let output = self
            .shell("root", &format!("exec 2>&1\n{script}"))
            .output()
            .unwrap();
        let text = String::from_utf8_lossy(&output.stdout).trim().to_owned();
        if output.status.success() {
            Ok(text)
        } else {
            Err(text)
        }
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        match self.try_run(script) {
            Ok(text) => text,
            Err(text) => panic!("`{script}` failed:\n{text}"),
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() && self.init().is_some() {
            let log = self.try_run("journalctl --unit shardkeep-node --lines 25");
            eprintln!(
                "--- {}\n{}",
                self.host.namespace(),
                log.unwrap_or_else(|why| why)
            );
        }
        self.cut_power();
    }
}
