//! A Garage cluster on loopback to measure against, with rclone as its client.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

/// Three copies survive two lost disks, as 4+2 does.
const COPIES: usize = 3;
const START: Duration = Duration::from_secs(90);
/// rclone's own hashing is off, so that the time is Garage's.
const RCLONE: &str = "copyto --config= --transfers=16 --ignore-checksum --s3-disable-checksum \
    --s3-chunk-size=16M --s3-no-head --s3-no-check-bucket --s3-provider=Other --s3-region=garage";

pub struct Garage {
    servers: Vec<Server>,
    /// The id and the secret of the bucket's key.
    key: [String; 2],
}

struct Server {
    process: Child,
    config: PathBuf,
    s3: SocketAddr,
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn random_hex<const BYTES: usize>() -> String {
    hex::encode(rand::random::<[u8; BYTES]>())
}

fn output_of(command: &mut Command) -> Result<String> {
    let name = command.get_program().to_owned();
    let output = (command.output()).with_context(|| format!("cannot run {name:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{name:?}: {complaint}");
    Ok(String::from_utf8(output.stdout)?)
}

impl Server {
    fn start(folder: &Path, secret: &str) -> Result<Self> {
        let probes = [(); 2].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)));
        let [rpc, s3] = probes.map(|probe| probe?.local_addr());
        let (rpc, s3, config) = (rpc?.to_string(), s3?, folder.join("garage.toml"));
        let [index, blocks] = ["index", "blocks"].map(|name| folder.join(name));
        let settings = serde_json::json!({
            "replication_factor": COPIES,
            "metadata_dir": index, "metadata_fsync": true, "db_engine": "lmdb",
            "data_dir": blocks, "data_fsync": true,
            "block_size": "10M", "compression_level": "none",
            "rpc_bind_addr": rpc, "rpc_public_addr": rpc, "rpc_secret": secret,
            "s3_api": { "api_bind_addr": s3, "s3_region": "garage" },
        });
        fs::create_dir_all(folder)?;
        fs::write(&config, toml::to_string(&settings)?)?;
        let mut command = Command::new("garage");
        command.arg("--config").arg(&config).arg("server");
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        Ok(Self {
            process: process
                .context("cannot run garage; `cargo install garage --locked` builds it")?,
            config,
            s3,
        })
    }

    /// Runs a `garage` command, again and again while the server is not ready for it.
    fn order(&self, words: &str) -> Result<String> {
        let (mut command, start) = (Command::new("garage"), Instant::now());
        command.arg("--config").arg(&self.config);
        command.args(words.split(' '));
        loop {
            match output_of(&mut command) {
                Err(_) if start.elapsed() < START => thread::sleep(Duration::from_millis(250)),
                outcome => return outcome,
            }
        }
    }
}

impl Garage {
    pub fn start(folder: &Path) -> Result<Self> {
        output_of(Command::new("rclone").arg("version"))?;
        let secret = random_hex::<32>();
        let start = |number: usize| Server::start(&folder.join(number.to_string()), &secret);
        let servers = (0..COPIES).map(start).collect::<Result<Vec<_>>>()?;
        let first = &servers[0];
        for (zone, server) in servers.iter().enumerate() {
            let contact = server.order("node id --quiet")?;
            let (id, _) = contact.split_once('@').context("Garage gave no node id")?;
            if zone > 0 {
                first.order(&format!("node connect {}", contact.trim()))?;
            }
            first.order(&format!("layout assign {id} --zone {zone} --capacity 1T"))?;
        }
        let key = [format!("GK{}", random_hex::<12>()), random_hex::<32>()];
        for words in [
            "layout apply --version 1",
            "bucket create bench",
            &format!("key import --yes -n bench {} {}", key[0], key[1]),
            "bucket allow bench --key bench --read --write",
        ] {
            first.order(words)?;
        }
        Ok(Self { servers, key })
    }

    /// The place of `name` in the bucket, for [`Self::copy`].
    pub fn location(name: &str) -> String {
        format!(":s3:bench/{name}")
    }

    /// Copies a file or a folder to or from the bucket, and returns the time of the whole command.
    pub fn copy(&self, from: &str, to: &str) -> Result<Duration> {
        let mut command = Command::new("rclone");
        // No proxy, remote or certificate that the user has set up may play a part.
        command.env_clear();
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
            .args(RCLONE.split_whitespace())
            .arg(format!("--s3-endpoint=http://{}", self.servers[0].s3))
            .args(["--s3-access-key-id", &self.key[0]])
            .args(["--s3-secret-access-key", &self.key[1], from, to]);
        let start = Instant::now();
        output_of(&mut command).map(|_| start.elapsed())
    }
}
