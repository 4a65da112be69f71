//! One machine of a testnet: a folder with a node's configuration, its data and its TPM.

use std::{
    ffi::OsStr,
    fs::{self, File, OpenOptions},
    net::{IpAddr, Ipv4Addr, TcpListener, UdpSocket},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use rand::seq::IndexedRandom;
use rustix::process::Signal;
use shardkeep_node::{
    config::{self, Config, StorageConfig, TtpConfig},
    store::{self, Folder},
};
use shardkeep_protocol::{
    founding::{NETWORK_FILE, ttp_folder},
    id::{NodeId, VaultId},
    net::{self, Multiaddr},
};

use crate::{
    firmware::Firmware,
    hosts::Host,
    process::{CONFIG, Daemon, lasting},
    swtpm::Swtpm,
    vendor::Vendor,
};

/// Apart from the ports of the TPMs and of outgoing connections.
const PORTS: Range<u16> = 2_000..10_000;

#[derive(Clone, Debug)]
pub struct Machine {
    pub name: String,
    pub dir: PathBuf,
}

/// The first bytes of a shard file. They hold a random salt, so a rebuilt shard has others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp([u8; 24]);

impl Stamp {
    fn of(file: &File) -> std::io::Result<Self> {
        let mut bytes = [0; 24];
        file.read_exact_at(&mut bytes, 0).map(|()| Self(bytes))
    }

    pub fn at(path: &Path) -> Option<Self> {
        Self::of(&File::open(path).ok()?).ok()
    }
}

fn list(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
        && UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

impl Machine {
    pub fn is_ttp(&self) -> bool {
        self.name.starts_with('t')
    }

    /// The name of the folder with its keys, if it is a TTP.
    pub fn ttp_folder(&self) -> String {
        let number = self.name.strip_prefix('t').and_then(|n| n.parse().ok());
        ttp_folder(number.unwrap_or(0) + 1)
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.join("data")
    }

    /// If this exists, the node runs as on the appliance image, and shares it with whoever plays init.
    pub fn init_folder(&self) -> PathBuf {
        self.dir.join("run")
    }

    pub fn config_file(&self) -> PathBuf {
        self.dir.join(CONFIG)
    }

    /// Where it serves `/metrics` and `/health`: at its own port, on the next loopback address.
    pub fn monitor(&self) -> Option<std::net::SocketAddr> {
        Some((Ipv4Addr::new(127, 0, 0, 2), self.port()?).into())
    }

    pub fn tpm(&self) -> Result<Swtpm> {
        Swtpm::at(&self.dir.join("tpm"))
    }

    pub fn pid(&self) -> Option<i32> {
        Daemon(&self.dir)
            .pid()
            .map(|pid| pid.as_raw_nonzero().get())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(Daemon(&self.dir).log()).unwrap_or_default()
    }

    /// Known once it has booted.
    pub fn id(&self) -> Option<NodeId> {
        fs::read_to_string(self.dir.join("id")).ok()?.parse().ok()
    }

    fn port(&self) -> Option<u16> {
        fs::read_to_string(self.dir.join("port"))
            .ok()?
            .trim()
            .parse()
            .ok()
    }

    /// Puts it on `host` from its next boot on, where it listens as a node does by default. The
    /// network file gives the address `listed` for it.
    pub fn place(&self, host: &Host, listed: Option<IpAddr>) -> Result<()> {
        let listed = listed.map(|ip| ip.to_string()).unwrap_or_default();
        let place = format!("{} {listed}", host.namespace());
        Ok(fs::write(self.dir.join("host"), place)?)
    }

    fn host(&self) -> Option<(Host, Option<IpAddr>)> {
        let place = fs::read_to_string(self.dir.join("host")).ok()?;
        let (namespace, listed) = place.split_once(' ')?;
        Some((Host::named(namespace), listed.parse().ok()))
    }

    pub fn addresses(&self) -> Vec<Multiaddr> {
        let place = match self.host() {
            Some((_, listed)) => listed.map(|ip| (ip, config::PORT)),
            None => self.port().map(|port| (Ipv4Addr::LOCALHOST.into(), port)),
        };
        let both = place.map(|(ip, port)| net::addresses_at(ip, port));
        both.into_iter().flatten().collect()
    }

    /// Keeps its port if that is free, and otherwise takes one that is not among `taken`.
    pub(crate) fn claim_port(&self, others: &[Machine]) -> Result<()> {
        if self.pid().is_none() && !self.port().is_some_and(is_free) {
            let taken: Vec<_> = others.iter().filter_map(Machine::port).collect();
            let mut ports = (0..200).map(|_| rand::random_range(PORTS));
            let port = ports
                .find(|port| !taken.contains(port) && is_free(*port))
                .context("no port is free")?;
            fs::write(self.dir.join("port"), port.to_string())?;
        }
        Ok(())
    }

    /// Changes its configuration, from its next start on. Paths in it are relative, so that a
    /// testnet can be moved.
    pub fn configure(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        let (path, top) = (self.dir.join(CONFIG), Path::new("../.."));
        let mut config = match path.exists() {
            true => shardkeep_protocol::file::read_toml(&path)?,
            false => Config {
                network: top.join(NETWORK_FILE),
                data_dir: "data".into(),
                listen: vec![],
                advertise: vec![],
                request_rate: None,
                storage: StorageConfig {
                    enabled: !self.is_ttp(),
                    ..StorageConfig::default()
                },
                tpm: Default::default(),
                log: Default::default(),
                monitor: Default::default(),
                ttp: self.is_ttp().then(|| TtpConfig {
                    keys: top.join(self.ttp_folder()),
                    vendor_roots: Some(top.join("vendor/roots")),
                    pinned: vec![],
                    allow_sha1: false,
                }),
            },
        };
        change(&mut config);
        Ok(fs::write(path, toml::to_string_pretty(&config)?)?)
    }

    /// Powers it on: the firmware measures the boot into the TPM, and the daemon starts.
    pub(crate) fn boot(&self, vendor: &Vendor, firmware: &Firmware, program: &Path) -> Result<()> {
        let boot = |listen| self.boot_here(listen, vendor, firmware, program);
        match self.host() {
            Some((host, _)) => host.enter(|| boot(config::every_interface())),
            None => boot(self.addresses()),
        }
    }

    fn boot_here(
        &self,
        listen: Vec<Multiaddr>,
        vendor: &Vendor,
        firmware: &Firmware,
        program: &Path,
    ) -> Result<()> {
        if !self.dir.join(CONFIG).exists() || !self.data_dir().exists() {
            Folder::mark(&self.data_dir())?;
        }
        let mut tpm_config = Default::default();
        if self.has_tpm() {
            let tpm = vendor.manufacture(&self.dir.join("tpm"))?;
            firmware.boot(&tpm)?;
            tpm_config = tpm.config()?;
        }
        self.configure(|config| {
            (config.listen, config.tpm) = (listen, tpm_config);
            config.monitor.listen = self.monitor().unwrap_or(config.monitor.listen);
        })?;
        self.run(program)
    }

    /// A TTP has one only if it was given one.
    fn has_tpm(&self) -> bool {
        !self.is_ttp() || self.tpm().is_ok()
    }

    /// Starts the daemon as it is configured, without a reboot.
    pub fn run(&self, program: &Path) -> Result<()> {
        let node = |action: &[&OsStr]| {
            let mut command = lasting(program);
            command
                .args(action)
                .arg("--config")
                .arg(self.config_file())
                // Or the node would run itself again, and for a moment not be found by its pid.
                .envs([shardkeep_node::tpm::QUIET])
                .env_remove("SSLKEYLOGFILE");
            command
        };
        if self.has_tpm() && self.id().is_none() {
            let asked = node(&["id".as_ref()]).output()?;
            ensure!(
                asked.status.success(),
                "{}",
                String::from_utf8_lossy(&asked.stderr).trim()
            );
            fs::write(self.dir.join("id"), asked.stdout)?;
        }
        let shared = self.init_folder();
        let appliance = ["run".as_ref(), "--appliance".as_ref(), shared.as_os_str()];
        Daemon(&self.dir).spawn(node(&appliance[..if shared.exists() { 3 } else { 1 }]))
    }

    pub fn kill(&self) -> Result<()> {
        Daemon(&self.dir).end(Signal::KILL)
    }

    /// Stops the daemon cleanly.
    pub fn stop(&self) -> Result<()> {
        Daemon(&self.dir).end(Signal::TERM)
    }

    /// Stops the daemon and its TPM.
    pub fn power_off(&self) -> Result<()> {
        self.kill()?;
        self.tpm().map_or(Ok(()), |tpm| tpm.stop())
    }

    pub fn pause(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn resume(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        ensure!(
            Daemon(&self.dir).signal(signal)?,
            "{} is not running",
            self.name
        );
        Ok(())
    }

    /// Kills it and empties its store. It keeps its TPM, and so its id.
    pub fn wipe(&self) -> Result<()> {
        ensure!(
            !self.is_ttp(),
            "{} is a TTP, and stores no shards",
            self.name
        );
        self.kill()?;
        let (shards, index) = (
            self.data_dir().join(store::SHARDS),
            self.data_dir().join(store::INDEX),
        );
        if shards.exists() {
            fs::remove_dir_all(shards)?;
        }
        if index.exists() {
            fs::remove_file(index)?;
        }
        Ok(())
    }

    pub fn shard_files(&self) -> Vec<PathBuf> {
        list(self.data_dir().join(store::SHARDS))
            .flat_map(list)
            .flat_map(list)
            .collect()
    }

    pub(crate) fn shard_files_of(&self, vault: VaultId) -> Vec<PathBuf> {
        let folder = self.data_dir().join(store::SHARDS).join(vault.to_string());
        list(folder).flat_map(list).collect()
    }

    /// Changes one byte in `fraction` of its stored blocks, rounded up, and returns their number.
    pub fn corrupt(&self, fraction: f64) -> Result<usize> {
        Ok(Self::corrupt_files(&self.shard_files(), fraction)?.len())
    }

    /// Returns the file of each block that it damaged.
    pub(crate) fn corrupt_files(files: &[PathBuf], fraction: f64) -> Result<Vec<(PathBuf, Stamp)>> {
        // The node may replace or erase a file meanwhile, so one that has gone is passed over.
        let open = |path: &Path| OpenOptions::new().read(true).write(true).open(path).ok();
        let mut blocks = Vec::new();
        for path in files {
            let stored = open(path).and_then(|file| store::stored_blocks(&file).ok());
            blocks.extend(stored.into_iter().flatten().map(|block| (path, block)));
        }
        let mut damaged = Vec::new();
        for (path, block) in blocks.sample(
            &mut rand::rng(),
            (blocks.len() as f64 * fraction).ceil() as usize,
        ) {
            let Some(file) = open(path) else { continue };
            let (at, mut byte) = (rand::random_range(block.clone()), [0]);
            file.read_exact_at(&mut byte, at)?;
            file.write_all_at(&[byte[0] ^ rand::random_range(1..=255)], at)?;
            damaged.push((path.to_path_buf(), Stamp::of(&file)?));
        }
        Ok(damaged)
    }
}
