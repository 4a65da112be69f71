//! The same files through Shardkeep and through Garage.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use bytesize::ByteSize;
use shardkeep_testnet::Testnet;

use crate::{garage::Garage, sample::Sample, table, user::User};

/// A large file and many small ones, against Garage (needs `garage` and `rclone` on PATH)
///
/// Both survive two lost disks: Shardkeep with a 4+2 vault among seven nodes, and Garage with three
/// copies, fsync on, 10 MiB blocks and no compression. rclone runs 16 transfers and no checksums. The
/// two take turns, with new content in each run. Times are of whole commands, each after a sync, and
/// what comes back is checked once the clock has stopped. The figures are medians.
#[derive(clap::Args)]
pub struct Args {
    /// The large file
    #[arg(long, default_value = "1GiB")]
    size: ByteSize,
    /// The files of 1 to 16 KiB, in 20 folders
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(1..))]
    files: u64,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
}

/// Files by their path in a folder, or one file with an empty path.
struct Workload(Vec<(PathBuf, Sample)>);

impl Workload {
    fn below(&self, top: &Path) -> impl Iterator<Item = (PathBuf, Sample)> {
        let place = move |path: &PathBuf| top.iter().chain(path).collect();
        (self.0.iter()).map(move |(path, content)| (place(path), content.clone()))
    }

    /// The times of a put and a get by Shardkeep, and then by Garage.
    fn time(&self, user: &User, garage: &Garage, name: &str) -> Result<[Duration; 4]> {
        let scratch = tempfile::tempdir()?;
        let source = scratch.path().join("source");
        for (path, content) in self.below(&source) {
            path.parent().map(fs::create_dir_all).transpose()?;
            content.write_to(&mut File::create(path)?)?;
        }
        let both_ways = |stored: &str, label, copy: &dyn Fn(&str, &str, &str) -> Result<_>| {
            let back = scratch.path().join(label);
            rustix::fs::sync();
            let put = copy("put", &source.to_string_lossy(), stored)?;
            rustix::fs::sync();
            let get = copy("get", stored, &back.to_string_lossy())?;
            for (path, content) in self.below(&back) {
                content.check(File::open(path)?)?;
            }
            anyhow::Ok([put, get])
        };
        let ours = |verb: &str, from: &str, to: &str| Ok(user.run(&[verb, from, to])?.time);
        let theirs = |_: &str, from: &str, to: &str| garage.copy(from, to);
        let [put, get] = both_ways(&format!("bench:{name}"), "ours", &ours)?;
        let [their_put, their_get] = both_ways(&Garage::location(name), "theirs", &theirs)?;
        Ok([put, get, their_put, their_get])
    }
}

pub async fn run(net: &Testnet, Args { size, files, runs }: Args) -> Result<()> {
    let garage = Garage::start(&net.dir.join("garage"))?;
    let user = User::recovered(net)?;
    user.create("bench").await?;
    let large = |run| Workload(vec![(PathBuf::new(), Sample::new(run, size.0))]);
    let small = |run| {
        let file = |number: u64| {
            let content = Sample::new(runs + run * files + number, (1 + number % 16) << 10);
            (format!("{}/{number}", number % 20).into(), content)
        };
        Workload((0..files).map(file).collect())
    };
    let bytes = |time| table::rate(size.0, time);
    let count = |time: Duration| format!("{:.0} files/s", files as f64 / time.as_secs_f64());
    let compare = |name, workload: &dyn Fn(u64) -> Workload, rate: &dyn Fn(Duration) -> String| {
        let once = |run| workload(run).time(&user, &garage, &format!("{name}-{run}"));
        let times = (0..runs).map(once).collect::<Result<Vec<_>>>()?;
        let median = |column: usize| {
            table::percentile(&times.iter().map(|run| run[column]).collect::<Vec<_>>(), 50)
        };
        for (column, verb) in ["put", "get"].into_iter().enumerate() {
            let (ours, theirs) = (median(column), median(column + 2));
            let ratio = format!("{:.2}", theirs.div_duration_f64(ours));
            table::row(&[format!("`{verb}`, {name}"), rate(ours), rate(theirs), ratio]);
        }
        anyhow::Ok(())
    };
    let title = format!("One large file of {size}, and {files} small ones");
    table::head(&title, &["Workload", "Shardkeep", "Garage", "Ratio"]);
    compare("large", &large, &bytes)?;
    compare("small", &small, &count)
}
