//! Whether anything gets slower as a vault gains files or commits.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use shardkeep::{
    Vault,
    catalogue::{Attributes, Entry, VaultPath},
    transfer::Progress,
};
use shardkeep_node::store::Store;
use shardkeep_protocol::cipher::Secret;
use shardkeep_testnet::{Machine, Testnet};

use crate::{
    sample::Sample,
    table,
    user::{User, wait_until_healthy},
};

const SMALL: u64 = 4096;
/// The files that `files` makes, and how many of them share a folder.
const TINY: u64 = 200;
const FOLDER: u64 = 1000;
/// The commits that a holder misses before the comparison that is measured.
const MISSED: u64 = 10;

const METHOD: &str = "At each size it times whole commands on one file, with a cache and as a newly \
recovered client, and gives the median and the worst. Reads are of old files, and are checked; writes \
are of 4 KiB, and add to the vault. `Fetched` is all the replies to a recovered client that reads one \
file. Then one of the six holders is stopped, misses ten commits and starts again: the table has its \
time to admission, the record ids that it compares to catch up, and the time to open its store after \
a clean stop and after SIGKILL.";

/// One file's read and write, node start-up and log comparison, as files grow in number
///
/// One 4+2 vault grows by `put` of a tree of 200-byte files, a thousand to a folder, again and again
/// under new names.
#[derive(clap::Args)]
#[command(after_long_help = METHOD)]
pub struct FileArgs {
    /// Each a multiple of the first, which is the size of the tree
    #[arg(long, value_delimiter = ',', default_value = "10000,100000,1000000")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    files: Vec<u64>,
    /// The commands behind each figure. With 16 or more, some write makes a checkpoint
    #[arg(long, default_value_t = 17)]
    runs: u64,
}

/// The same, as the log grows
///
/// One 4+2 vault grows through the library by commits that each add a file. One in twenty has 4 KiB,
/// and the rest are empty, which is as much work for the log and spares three syncs of four.
#[derive(clap::Args)]
#[command(after_long_help = METHOD)]
pub struct CommitArgs {
    #[arg(long, value_delimiter = ',', default_value = "1000,10000")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    commits: Vec<u64>,
    /// The commands behind each figure. With 16 or more, some write makes a checkpoint
    #[arg(long, default_value_t = 17)]
    runs: u64,
}

pub async fn files(net: &Testnet, FileArgs { files, runs }: FileArgs) -> Result<()> {
    let mut probe = Probe::new(net, "Files", runs).await?;
    let (tree, batch) = (net.dir.join("tree"), *files.first().context("no sizes")?);
    ensure!(
        files.iter().all(|n| n % batch == 0),
        "each size must be a multiple of the first"
    );
    let name = |number: u64| format!("{}/file-{number}", number / FOLDER);
    for number in 0..batch {
        fs::create_dir_all(tree.join((number / FOLDER).to_string()))?;
        Sample::new(number, TINY).write_to(&mut fs::File::create(tree.join(name(number)))?)?;
    }
    let (mut trees, mut memory, mut time) = (0, 0, Duration::ZERO);
    for size in files {
        while trees * batch < size {
            let target = format!("bench:{trees}");
            let cost = probe.user.run(&["put", &tree.to_string_lossy(), &target])?;
            (trees, memory, time) = (trees + 1, memory.max(cost.memory), time + cost.time);
        }
        let old = |pick: u64| {
            let (tree, number) = (pick % trees, pick / trees % batch);
            (
                format!("{tree}/{}", name(number)),
                Sample::new(number, TINY),
            )
        };
        probe.measure(size, old).await?;
    }
    let (rate, memory) = (
        (trees * batch) as f64 / time.as_secs_f64(),
        table::mib(memory),
    );
    probe.finish(format!(
        "It grew by {rate:.0} files a second, in at most {memory}."
    ));
    Ok(())
}

pub async fn commits(net: &Testnet, CommitArgs { commits, runs }: CommitArgs) -> Result<()> {
    const FULL: u64 = 20;
    let mut probe = Probe::new(net, "Commits", runs).await?;
    let (mut made, mut time) = (0, Duration::ZERO);
    for size in commits {
        let (vault, start) = (probe.open().await?, Instant::now());
        vault.read_log().await?;
        while vault.view().height() < size {
            let path = VaultPath::parse(format!("file-{made}").as_bytes())?;
            if made % FULL == 0 {
                let (content, progress) = (&mut Sample::new(made, SMALL), &Progress::default());
                vault.put_stream(content, &path, progress).await?;
            } else {
                add_empty_file(&vault, path).await?;
            }
            made += 1;
        }
        time += start.elapsed();
        let old = |pick: u64| {
            let number = pick % made.div_ceil(FULL) * FULL;
            (format!("file-{number}"), Sample::new(number, SMALL))
        };
        probe.measure(size, old).await?;
    }
    probe.finish(format!(
        "It grew by a commit in {}.",
        table::time(time / made as u32)
    ));
    Ok(())
}

async fn add_empty_file(vault: &Vault, path: VaultPath) -> Result<()> {
    let (catalogue, mut change) = vault.begin().await?;
    let (seen, attributes) = (catalogue.current(&path).await?, Attributes::now(0o644));
    let entry = Entry::File {
        attributes,
        content: Default::default(),
        source: None,
    };
    change.set(path, seen.as_ref(), entry);
    Ok(change.commit().await?)
}

struct Probe<'a> {
    net: &'a Testnet,
    user: User,
    unit: &'static str,
    runs: u64,
    written: u64,
    /// The rows of the second table.
    restarts: Vec<[String; 5]>,
}

impl<'a> Probe<'a> {
    async fn new(net: &'a Testnet, unit: &'static str, runs: u64) -> Result<Self> {
        let user = User::recovered(net)?;
        user.create("bench").await?;
        let columns = [unit, "`cat`", "recovered", "`put`", "recovered", "Fetched"];
        table::head("One file", &columns);
        Ok(Self {
            net,
            user,
            unit,
            runs,
            written: 0,
            restarts: Vec::new(),
        })
    }

    async fn open(&self) -> Result<Vault> {
        Ok(self.user.connect().await?.open("bench").await?)
    }

    fn write(&mut self, user: &User) -> Result<Duration> {
        self.written += 1;
        let location = format!("bench:new/{}", self.written);
        Ok(user.put(&location, Sample::new(self.written, SMALL))?.time)
    }

    /// `old` turns any number into the path and content of some file.
    async fn measure(&mut self, size: u64, old: impl Fn(u64) -> (String, Sample)) -> Result<()> {
        wait_until_healthy(&self.open().await?).await?;
        let (mut times, mut fetched) = (<[Vec<_>; 4]>::default(), Vec::new());
        let mut picks = (1..).map(|number| old(number * 2_654_435_761));
        for _ in 0..self.runs {
            let [reader, writer, counter] = [(); 3].map(|()| User::recovered(self.net));
            for (column, user) in [&self.user, &reader?].into_iter().enumerate() {
                let (path, content) = picks.next().context("no file")?;
                times[column].push(user.cat(&format!("bench:{path}"), content)?.time);
            }
            times[3].push(self.write(&writer?)?);
            times[2].push(self.write(&self.user.clone())?);
            fetched.push(count_read(&counter?, picks.next().context("no file")?).await?);
        }
        let mut cells = vec![size.to_string()];
        cells.extend(times.iter().map(|times| table::spread(times)));
        cells.push(ByteSize(table::percentile(&fetched, 50)).to_string());
        table::row(&cells);
        self.restart(size).await
    }

    async fn restart(&mut self, size: u64) -> Result<()> {
        let node = &self.net.machine("n0")?;
        let (id, only) = (node.id(), std::slice::from_ref(node));
        let compared = async |probe: &Self| {
            let vault = probe.open().await?;
            wait_until_healthy(&vault).await?;
            // It is healthy with the first holder's answer, and goes on to hear the others.
            tokio::time::sleep(Duration::from_secs(1)).await;
            let mut nodes = vault.status().await?.nodes.into_iter();
            let status = nodes.find(|status| Some(status.id) == id);
            Ok::<_, anyhow::Error>(status.context("it is no holder")?.compared)
        };
        node.kill()?;
        let crashed = time_to_open(node)?;
        // A start compares logs, so that afterwards only the missed commits are news.
        self.net.start(only)?;
        compared(self).await?;
        node.stop()?;
        let stopped = time_to_open(node)?;
        for _ in 0..MISSED {
            self.write(&self.user.clone())?;
        }
        let start = Instant::now();
        self.net.start(only)?;
        let admitted = start.elapsed();
        let [admitted, stopped, crashed] = [admitted, stopped, crashed].map(table::time);
        let compared = compared(self).await?.to_string();
        (self.restarts).push([size.to_string(), admitted, compared, stopped, crashed]);
        Ok(())
    }

    fn finish(self, note: String) {
        let columns = [
            self.unit,
            "Admitted after",
            "Ids compared",
            "Opening the store",
            "after SIGKILL",
        ];
        table::head(&format!("A holder that missed {MISSED} commits"), &columns);
        self.restarts.iter().for_each(|cells| table::row(cells));
        println!("\n{note}");
    }
}

/// The bytes of all replies to a client that connects and reads one file.
async fn count_read(user: &User, (path, content): (String, Sample)) -> Result<u64> {
    let (vault, mut found) = (user.connect().await?.open("bench").await?, Vec::new());
    let (path, progress) = (VaultPath::parse(path.as_bytes())?, Progress::default());
    (vault.cat(&path, None, 0..u64::MAX, &mut found, &progress)).await?;
    content.check(&found[..])?;
    Ok(vault.session().caller.endpoint.counters().reply_bytes)
}

/// Opens a stopped node's store as the node would. Its key is needed only for shards.
fn time_to_open(node: &Machine) -> Result<Duration> {
    let start = Instant::now();
    let _store = Store::open(&node.data_dir(), Secret::random(), &Default::default())?;
    Ok(start.elapsed())
}
