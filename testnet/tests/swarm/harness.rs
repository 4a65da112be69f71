//! A testnet that cleans up after itself, and its users at the command line.

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use serde_json::Value;
use shardkeep::{Client, Home};
use shardkeep_protocol::{network::Timers, wire::MemberState};
use shardkeep_testnet::{Machine, Testnet, vendor::Vendor};
use tempfile::TempDir;

/// Generous, because it only bounds a failure.
const DEADLINE: Duration = Duration::from_secs(150);

pub fn program(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_BIN_EXE_shardkeep-testnet")).with_file_name(name);
    assert!(
        path.exists(),
        "{name} is not built; run the tests with `./dev test`"
    );
    path
}

/// Polls `check` until it gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting until {what}");
        thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(20), Duration::from_millis(500)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    wait_for(what, || check().then_some(()));
}

/// The same bytes for the same seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}

/// Runs async test code on the kind of runtime that the client library needs.
pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(work)
}

/// Making a TPM's keys takes a second, so tests copy theirs from a stock that is made once.
fn install_tpms(testnet: &Testnet, machines: &[Machine]) {
    let stock = Path::new(env!("CARGO_TARGET_TMPDIR")).join("tpms");
    fs::create_dir_all(&stock).unwrap();
    let lock = File::open(&stock).unwrap();
    lock.lock().unwrap();
    let copy = |from: &Path, to: &Path| {
        assert!(
            Command::new("cp")
                .arg("-RT")
                .args([from, to])
                .status()
                .unwrap()
                .success()
        )
    };
    let vendor = Vendor::open(&stock.join("vendor")).unwrap();
    if !testnet.dir.join("vendor").exists() {
        copy(&stock.join("vendor"), &testnet.dir.join("vendor"));
    }
    for machine in machines {
        copy(
            vendor
                .manufacture(&stock.join(&machine.name))
                .unwrap()
                .dir(),
            &machine.dir.join("tpm"),
        );
    }
}

pub struct Net {
    pub testnet: Testnet,
    scratch: TempDir,
}

impl Net {
    /// A testnet that never replaces a silent node, however slowly the test runs.
    pub fn start(nodes: usize) -> Self {
        Self::with(nodes, Self::steady_timers(), |_| {})
    }

    pub fn steady_timers() -> Timers {
        Timers {
            replace: Duration::from_secs(3600),
            ..Testnet::timers()
        }
    }

    /// `prepare` sees each storage node before its first boot.
    pub fn with(nodes: usize, timers: Timers, prepare: impl FnMut(&Machine)) -> Self {
        Self::with_ttps(1, nodes, timers, prepare)
    }

    pub fn with_ttps(
        ttps: usize,
        nodes: usize,
        timers: Timers,
        prepare: impl FnMut(&Machine),
    ) -> Self {
        let net = Self::laid_out(ttps, nodes, timers);
        net.testnet.nodes().unwrap().iter().for_each(prepare);
        net.testnet.up(nodes).unwrap();
        net
    }

    /// A testnet of which nothing runs yet.
    pub fn laid_out(ttps: usize, nodes: usize, timers: Timers) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let testnet = Testnet::create_with_ttps(
            &scratch.path().join("net"),
            program("shardkeep-node"),
            timers,
            ttps,
        )
        .unwrap();
        let net = Self { testnet, scratch };
        let machines: Vec<_> = (0..nodes).map(|_| net.testnet.install().unwrap()).collect();
        install_tpms(&net.testnet, &machines);
        net
    }

    /// Starts the testnet that `unpack` puts, as `net`, in the folder that it is given.
    pub fn unpacked(unpack: impl FnOnce(&Path)) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        unpack(scratch.path());
        let testnet = Testnet::open(&scratch.path().join("net"), program("shardkeep-node"));
        let net = Self {
            testnet: testnet.unwrap(),
            scratch,
        };
        net.testnet.up(0).unwrap();
        net
    }

    /// A path for the test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Alice, Bob and Carol are registered. Any other name is a home with nothing in it.
    pub fn user(&self, name: &str) -> User {
        User {
            home: self.testnet.home(name),
            workdir: self.scratch.path().to_owned(),
        }
    }

    /// Alice, with a new vault `v`.
    pub fn alice_with_vault(&self, data: u8, parity: u8) -> User {
        let alice = self.user("alice");
        let create = [
            "vault",
            "create",
            "v",
            "--data",
            &data.to_string(),
            "--parity",
            &parity.to_string(),
        ];
        alice.ok(&create);
        alice
    }

    /// Runs a command as the operator, and returns its JSON.
    #[track_caller]
    pub fn operate(&self, args: &[&str]) -> Value {
        let office = ["--operator", self.testnet.dir.to_str().unwrap()];
        self.user("operator").json(&[args, &office].concat())
    }

    /// Runs `shardkeep-testnet` on this testnet, and returns its stdout.
    #[track_caller]
    pub fn control(&self, args: &[&str]) -> String {
        let mut command = Command::new(program("shardkeep-testnet"));
        let output = command
            .args(args)
            .arg("--dir")
            .arg(&self.testnet.dir)
            .output()
            .unwrap();
        assert!(output.status.success(), "{args:?}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn machine(&self, name: &str) -> Machine {
        self.testnet.machine(name).unwrap()
    }

    pub fn holders(&self, user: &User, vault: &str) -> Vec<Machine> {
        let status = user.status(vault);
        status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| self.machine(node["id"].as_str().unwrap()))
            .collect()
    }

    pub fn wait_for_state(&self, machine: &Machine, state: MemberState) -> Option<String> {
        wait_for(&format!("{} is {state}", machine.name), || {
            let rows = self.testnet.status().unwrap();
            rows.into_iter()
                .find(|row| row.name == machine.name && row.state == state)
                .map(|row| row.reason)
        })
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        let stopped = self.testnet.down();
        if !thread::panicking() {
            return stopped.unwrap();
        }
        for machine in self.testnet.machines().unwrap_or_default() {
            let log = machine.log();
            let lines: Vec<_> = log.lines().collect();
            let id = machine.id().map(|id| id.short()).unwrap_or_default();
            eprintln!(
                "--- {} {id}\n{}",
                machine.name,
                lines[lines.len().saturating_sub(8)..].join("\n")
            );
        }
    }
}

/// Runs `shardkeep` as one user, in the test's scratch folder.
#[derive(Clone)]
pub struct User {
    pub home: PathBuf,
    workdir: PathBuf,
}

impl User {
    pub fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = Command::new(program("shardkeep"));
        command
            .args(args)
            .env("SHARDKEEP_HOME", &self.home)
            .current_dir(&self.workdir);
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub fn run(&self, args: &[impl AsRef<OsStr>], input: &[u8]) -> Output {
        let mut child = self.command(args).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    /// Runs a command that must succeed, and returns its stdout.
    #[track_caller]
    pub fn pipe(&self, args: &[&str], input: &[u8]) -> Vec<u8> {
        let output = self.run(args, input);
        assert!(
            output.status.success(),
            "{args:?} failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        String::from_utf8(self.pipe(args, b"")).unwrap()
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    /// Runs a command that must fail in an orderly way, and returns its stderr.
    #[track_caller]
    pub fn fails(&self, args: &[&str]) -> String {
        let output = self.run(args, b"some input");
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_eq!(output.status.code(), Some(1), "{args:?}: {stderr}");
        stderr
    }

    #[track_caller]
    pub fn put(&self, location: &str, bytes: &[u8]) {
        self.pipe(&["put", "-", location], bytes);
    }

    /// Asserts that `location` holds `bytes`, without printing megabytes if it does not.
    #[track_caller]
    pub fn expect(&self, location: &str, bytes: &[u8]) {
        let found = self.pipe(&["cat", location], b"");
        assert!(
            found == bytes,
            "{location} has other bytes ({} against {})",
            found.len(),
            bytes.len()
        );
    }

    #[track_caller]
    pub fn status(&self, vault: &str) -> Value {
        self.json(&["vault", "status", vault])
    }

    #[track_caller]
    pub fn wait_until_healthy(&self, vault: &str) {
        wait_until("the vault is healthy", || {
            self.status(vault)["healthy"] == true
        });
    }

    pub fn id(&self) -> String {
        self.ok(&["whoami"]).trim().to_owned()
    }

    pub fn forget_cache(&self) {
        fs::remove_dir_all(self.home.join("cache")).unwrap();
    }

    pub async fn client(&self) -> Client {
        Client::connect(Home::at(&self.home)).await.unwrap()
    }
}
