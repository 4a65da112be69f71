//! A client at the end of a long link: how many round trips a small read takes, and how busy large
//! transfers keep the link. The same read from a host beside the nodes gives the time that is not
//! spent on the way.

use std::{
    fs,
    net::IpAddr,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep_testnet::{
    Testnet,
    hosts::{Host, Lan, Link},
};

use crate::user::program;

/// A 4+2 vault sends this many bytes for each that it stores.
const EXPANSION: f64 = 1.5;
/// Each read is timed this often, and the least time counts.
const RUNS: usize = 5;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "50ms", value_parser = humantime::parse_duration)]
    round_trip: Duration,
    /// The link's rate in each direction
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..100_000))]
    megabits: u64,
    /// The large file
    #[arg(long, default_value = "256MiB")]
    size: ByteSize,
    /// The files of 1 to 16 KiB in the folder
    #[arg(long, default_value_t = 10_000)]
    files: usize,
    /// Use private addresses, for which even small requests go by TCP
    #[arg(long)]
    tcp: bool,
}

struct Scene {
    net: Testnet,
    link: Link,
    near: Host,
    far: Host,
}

pub fn run(args: Args) -> Result<()> {
    let (scratch, lan) = (tempfile::tempdir()?, Lan::new()?);
    let subnet = if args.tcp { "10.0.0" } else { "192.0.2" };
    let address = |number: usize| format!("{subnet}.{number}/24");
    let link = Link {
        round_trip: args.round_trip,
        bytes_per_second: args.megabits * 125_000,
    };
    let node = program("shardkeep-node");
    let net = Testnet::create(&scratch.path().join("net"), node, Default::default())?;
    (0..6).try_for_each(|_| net.install().map(drop))?;
    for (number, machine) in (1..).zip(net.machines()?) {
        let listed: IpAddr = format!("{subnet}.{number}").parse()?;
        machine.place(&lan.host(&machine.name, &[&address(number)])?, Some(listed))?;
    }
    let scene = Scene {
        net,
        link,
        near: lan.host("near", &[&address(100)])?,
        far: lan.distant_host("far", &[&address(101)], link)?,
    };
    scene.near.enter(|| scene.net.up(6))?;
    let transport = if args.tcp { "TCP" } else { "QUIC" };
    println!(
        "{:?} round trip, {} Mbit/s each way, {transport}, 4+2",
        link.round_trip, args.megabits
    );
    scene.measure(&args)
}

impl Scene {
    fn measure(&self, args: &Args) -> Result<()> {
        let (dir, mut noise) = (&self.net.dir, blake3::Hasher::new().finalize_xof());
        let mut write = |name: String, size: usize| {
            let mut content = vec![0; size];
            noise.fill(&mut content);
            fs::write(dir.join(name), content).map(|()| size)
        };
        write("small".into(), 4096)?;
        let large = write("large".into(), args.size.0.try_into()?)?;
        fs::create_dir(dir.join("folder"))?;
        let files = (0..args.files).map(|n| write(format!("folder/{n}"), (1 + n % 16) << 10));
        let folder = files.sum::<Result<usize, _>>()?;

        self.time(&self.near, "vault create v --data 4 --parity 2")?;
        self.time(&self.near, "put small v:small")?;
        self.count_round_trips("4 KiB, alone in its vault", "cat v:small")?;
        for (name, size) in [("large", large), ("folder", folder)] {
            let (put, get) = (
                format!("put {name} v:{name}"),
                format!("get v:{name} {name}-copy"),
            );
            for (command, expansion) in [(put, EXPANSION), (get, 1.0)] {
                let seconds = self.time(&self.far, &command)?.as_secs_f64();
                let busy = size as f64 * expansion / seconds / self.link.bytes_per_second as f64;
                let size = ByteSize(size as u64);
                println!(
                    "{command}: {size} in {seconds:.1} s, shards fill {:.0}% of the link",
                    100.0 * busy
                );
            }
        }
        self.count_round_trips("4 KiB in the folder", "cat v:folder/3")?;
        let middle = format!("cat v:large --offset {} --length 4096", large / 2);
        self.count_round_trips("4 KiB of the large file", &middle)
    }

    fn count_round_trips(&self, what: &str, command: &str) -> Result<()> {
        let cache = self.net.home("alice").join("cache");
        // Each read is made without the files of the cache whose names end in `forgotten`.
        let count = |forgotten: Option<&str>| {
            let mut least = [Duration::MAX; 2];
            for _ in 0..RUNS {
                for (host, least) in [&self.near, &self.far].into_iter().zip(&mut least) {
                    for entry in fs::read_dir(&cache)? {
                        let path = entry?.path();
                        if forgotten.is_some_and(|end| path.to_string_lossy().ends_with(end)) {
                            fs::remove_file(path)?;
                        }
                    }
                    *least = self.time(host, command)?.min(*least);
                }
            }
            let [near, far] = least;
            let trips = far
                .saturating_sub(near)
                .div_duration_f64(self.link.round_trip);
            anyhow::Ok(format!(
                "{trips:.1} round trips ({far:.0?} against {near:.0?})"
            ))
        };
        println!(
            "cat {what}: read before {}; read for the first time {}; with no cache {}",
            count(None)?,
            count(Some(".page"))?,
            count(Some(""))?
        );
        Ok(())
    }

    fn time(&self, host: &Host, words: &str) -> Result<Duration> {
        let mut command = Command::new(program("shardkeep"));
        command
            .args(words.split(' '))
            .current_dir(&self.net.dir)
            .env("SHARDKEEP_HOME", self.net.home("alice"))
            .stdout(Stdio::null());
        host.enter(|| {
            let (start, output) = (Instant::now(), command.output()?);
            let complaint = String::from_utf8_lossy(&output.stderr);
            ensure!(output.status.success(), "{words}: {complaint}");
            if complaint.contains("not yet to") {
                println!("{words}: a holder was left out, so the next figure is too high");
            }
            Ok(start.elapsed())
        })
    }
}
