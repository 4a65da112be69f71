//! Whole `shardkeep` commands, timed from before the process starts until it has ended.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use shardkeep::{Client, Home, Operator, Vault};
use shardkeep_protocol::cipher::Secret;
use shardkeep_testnet::Testnet;

use crate::{sample::Sample, usage};

/// The kernel keeps the peak, so only what a process gains in its last such period is missed.
const WATCH: Duration = Duration::from_millis(20);

pub fn program(name: &str) -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_shardkeep-testnet")).with_file_name(name)
}

/// One user on one machine.
#[derive(Clone)]
pub struct User {
    home: PathBuf,
}

#[derive(Clone, Copy)]
pub struct Cost {
    pub time: Duration,
    /// The peak of its resident memory.
    pub memory: u64,
}

impl User {
    /// A home with Alice's key and the network file, and nothing else, as after `init --recover`.
    pub fn recovered(net: &Testnet) -> Result<Self> {
        let home = tempfile::tempdir_in(&net.dir)?.keep();
        let alice = Home::at(&net.home("alice"));
        Home::at(&home).init(&alice.network()?, alice.keys()?.seed.clone())?;
        Ok(Self { home })
    }

    /// Somebody else, newly registered.
    pub async fn register(net: &Testnet, operator: &Operator) -> Result<Self> {
        let home = tempfile::tempdir_in(&net.dir)?.keep();
        let network = Home::at(&net.home("alice")).network()?;
        let keys = Home::at(&home).init(&network, Secret::random())?;
        operator.register(keys.id()).await?;
        Ok(Self { home })
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect(Home::at(&self.home)).await?)
    }

    /// A new 4+2 vault.
    pub async fn create(&self, name: &str) -> Result<Vault> {
        let client = self.connect().await?;
        Ok(client.create_vault(name, Default::default(), None).await?)
    }

    pub fn put(&self, location: &str, content: Sample) -> Result<Cost> {
        self.run_with(&["put", "-", location], |child| {
            let stdin = child.stdin.take().as_mut().map(|to| content.write_to(to));
            Ok(stdin.unwrap_or(Ok(()))?)
        })
    }

    /// Reads the range of `expected`, and fails unless it gets those bytes.
    pub fn cat(&self, location: &str, expected: Sample) -> Result<Cost> {
        let (start, end) = (expected.range.start, expected.range.end);
        let [offset, length] = [start, end - start].map(|number| number.to_string());
        let args = ["cat", location, "--offset", &offset, "--length", &length];
        self.run_with(&args, |child| {
            expected.check(child.stdout.take().ok_or(io::Error::other("no output"))?)
        })
    }

    /// Fetches a file to `local`. It is checked and removed once the clock has stopped.
    pub fn get(&self, location: &str, local: &Path, expected: Sample) -> Result<Cost> {
        let cost = self.run(&["get", location, &local.to_string_lossy()])?;
        expected.check(fs::File::open(local)?)?;
        fs::remove_file(local)?;
        Ok(cost)
    }

    pub fn run(&self, args: &[&str]) -> Result<Cost> {
        self.run_with(args, |_| Ok(()))
    }

    fn run_with(&self, args: &[&str], talk: impl FnOnce(&mut Child) -> Result<()>) -> Result<Cost> {
        let mut command = Command::new(program("shardkeep"));
        command.args(args).env("SHARDKEEP_HOME", &self.home);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let start = Instant::now();
        let mut child = command.stderr(Stdio::piped()).spawn()?;
        let pid = child.id();
        let watcher = thread::spawn(move || {
            let peaks = std::iter::from_fn(|| usage::peak(pid));
            peaks.inspect(|_| thread::sleep(WATCH)).max()
        });
        let talked = talk(&mut child);
        let (output, time) = (child.wait_with_output()?, start.elapsed());
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{args:?}: {complaint} {talked:?}");
        talked?;
        let memory = watcher.join().ok().flatten().unwrap_or(0);
        Ok(Cost { time, memory })
    }
}

/// Waits until every holder has all of `vault`, so that no repair runs into a measurement.
pub async fn wait_until_healthy(vault: &Vault) -> Result<()> {
    let start = Instant::now();
    while !vault.status().await?.healthy {
        ensure!(start.elapsed().as_secs() < 600, "the vault does not heal");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}
