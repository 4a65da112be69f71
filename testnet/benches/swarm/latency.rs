//! How long a small read takes.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep_testnet::Testnet;

use crate::{
    sample::Sample,
    table,
    user::{User, wait_until_healthy},
};

const SMALL: u64 = 4096;

/// A whole `cat` of 4 KiB
///
/// On six nodes with a 4+2 vault, it times the process from start to end and checks its output. Each
/// read of the huge file is at another offset near its middle. A recovered client is a new home with
/// only the key and the network file. It gives the median, and the worst in brackets.
#[derive(clap::Args)]
pub struct Args {
    /// The size of the huge file
    #[arg(long, default_value = "2GiB")]
    size: ByteSize,
    #[arg(long, default_value_t = 51)]
    runs: u64,
}

pub async fn run(net: &Testnet, Args { size, runs }: Args) -> Result<()> {
    ensure!(size.0 >= 4 * SMALL, "the size must be 16 KiB or more");
    let user = User::recovered(net)?;
    let vault = user.create("bench").await?;
    user.put("bench:small", Sample::new(1, SMALL))?;
    user.put("bench:huge", Sample::new(2, size.0))?;
    wait_until_healthy(&vault).await?;
    let small = |_| Sample::new(1, SMALL);
    let middle = |run: u64| {
        let start = size.0 / 2 + run * 5_000_011 % (size.0 / 4);
        let range = start..start + SMALL;
        Sample { seed: 2, range }
    };
    let reads: [(_, _, &dyn Fn(u64) -> Sample); 2] = [
        ("a file of 4 KiB".into(), "bench:small", &small),
        (
            format!("4 KiB from the middle of {size}"),
            "bench:huge",
            &middle,
        ),
    ];
    let columns = ["`cat` of", "With a cache", "Recovered"];
    table::head(&format!("Small reads, {runs} of each"), &columns);
    for (what, location, sample) in reads {
        let (mut warm, mut cold) = (Vec::new(), Vec::new());
        for run in 0..runs {
            warm.push(user.cat(location, sample(2 * run))?.time);
            cold.push(
                User::recovered(net)?
                    .cat(location, sample(2 * run + 1))?
                    .time,
            );
        }
        table::row(&[what, table::spread(&warm), table::spread(&cold)]);
    }
    Ok(())
}
