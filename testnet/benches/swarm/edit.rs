//! What an edit moves, and how a file reads after many appends, on a 4+2 vault.
//!
//! Bytes are those that the loopback interface carried, the nodes' own talk included, so they are an
//! upper bound and need a quiet machine. Each measurement connects anew, as a command does.

use std::{
    fs,
    io::{self, Read},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::{Client, Home, Vault, catalogue::VaultPath, transfer::Progress};
use shardkeep_testnet::Testnet;

const RUNS: u64 = 9;

#[derive(clap::Args)]
pub struct SpliceArgs {
    #[arg(long, default_value = "1GiB")]
    size: ByteSize,
}

#[derive(clap::Args)]
pub struct AppendArgs {
    #[arg(long, default_value_t = 10_000)]
    appends: u64,
    /// The size of each
    #[arg(long, default_value = "1KiB")]
    size: ByteSize,
}

fn noise() -> impl Read {
    blake3::Hasher::new().finalize_xof()
}

fn loopback_bytes() -> Result<u64> {
    let counter = fs::read_to_string("/sys/class/net/lo/statistics/tx_bytes")?;
    Ok(counter.trim().parse()?)
}

async fn connect(net: &Testnet) -> Result<Client> {
    Ok(Client::connect(Home::at(&net.home("alice"))).await?)
}

/// Prints the median time, and the median and most bytes, of `work`, which is given the run's number.
async fn measure(
    net: &Testnet,
    what: &str,
    work: impl AsyncFn(&Vault, u64) -> Result<()>,
) -> Result<()> {
    let (mut times, mut moved) = (Vec::<Duration>::new(), Vec::new());
    for run in 0..RUNS {
        let (start, before) = (Instant::now(), loopback_bytes()?);
        work(&connect(net).await?.open("bench").await?, run).await?;
        times.push(start.elapsed());
        moved.push(ByteSize(loopback_bytes()? - before));
    }
    times.sort();
    moved.sort();
    let (middle, last) = (times.len() / 2, times.len() - 1);
    println!(
        "{what}: {:.1?}, {} moved (at most {})",
        times[middle], moved[middle], moved[last]
    );
    Ok(())
}

pub async fn splice(net: &Testnet, SpliceArgs { size }: SpliceArgs) -> Result<()> {
    let vault = connect(net)
        .await?
        .create_vault("bench", Default::default(), None)
        .await?;
    let (path, progress) = (VaultPath::parse(b"file")?, Progress::default());
    vault
        .put_stream(&mut noise().take(size.0), &path, &progress)
        .await?;
    measure(
        net,
        &format!("one byte changed in {size}"),
        async |vault, run| {
            let offset = size.0 / (RUNS + 1) * (run + 1);
            Ok(vault
                .splice(&mut &b"x"[..], &path, offset, 1, &progress)
                .await?)
        },
    )
    .await?;
    measure(
        net,
        &format!("one byte appended to {size}"),
        async |vault, _| {
            Ok(vault
                .append_stream(&mut &b"x"[..], &path, &progress)
                .await?)
        },
    )
    .await
}

pub async fn appends(net: &Testnet, AppendArgs { appends, size }: AppendArgs) -> Result<()> {
    let vault = connect(net)
        .await?
        .create_vault("bench", Default::default(), None)
        .await?;
    let (grown, whole) = (VaultPath::parse(b"grown")?, VaultPath::parse(b"whole")?);
    let (progress, total) = (Progress::default(), appends * size.0);
    let (mut source, start) = (noise(), Instant::now());
    for _ in 0..appends {
        let mut line = (&mut source).take(size.0);
        vault.append_stream(&mut line, &grown, &progress).await?;
    }
    let (time, sent) = (start.elapsed(), ByteSize(progress.totals().sent));
    println!("{appends} appends of {size}: {time:.1?}, {sent} of file data sent");
    vault
        .put_stream(&mut noise().take(total), &whole, &progress)
        .await?;
    let mut expected = blake3::Hasher::new();
    io::copy(&mut noise().take(total), &mut expected)?;
    for (what, path) in [
        ("reading it", &grown),
        ("reading the same from one put", &whole),
    ] {
        measure(net, what, async |vault, _| {
            let mut found = blake3::Hasher::new();
            vault
                .cat(path, None, 0..u64::MAX, &mut found, &progress)
                .await?;
            ensure!(
                found.finalize() == expected.finalize(),
                "{path} has other bytes"
            );
            Ok(())
        })
        .await?;
    }
    Ok(())
}
