//! What each audit method costs on a 4+2 vault of one file.

use std::{io::Read, time::Instant};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::{Client, Home, catalogue::VaultPath, transfer::Progress};
use shardkeep_protocol::audit::report::Method;
use shardkeep_testnet::Testnet;

const RUNS: usize = 9;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "1GiB")]
    size: ByteSize,
    /// The rounds of tokens to prepare
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(RUNS as i64..))]
    rounds: u16,
}

pub async fn run(net: &Testnet, Args { size, rounds }: Args) -> Result<()> {
    let client = Client::connect(Home::at(&net.home("alice"))).await?;
    let vault = client
        .create_vault("bench", Default::default(), None)
        .await?;
    let (path, progress) = (VaultPath::parse(b"file")?, Progress::default());
    let mut content = blake3::Hasher::new().finalize_xof().take(size.0);
    vault.put_stream(&mut content, &path, &progress).await?;
    let start = Instant::now();
    while !vault.status().await?.healthy {
        ensure!(start.elapsed().as_secs() < 600, "the vault is not healthy");
        tokio::time::sleep(std::time::Duration::from_millis(250)).await;
    }

    let start = Instant::now();
    vault.prepare_tokens(rounds, &progress).await?;
    println!(
        "preparing {rounds} rounds over {size}: {:.2?}",
        start.elapsed()
    );
    for method in [Method::Proof, Method::Token] {
        let mut runs = Vec::new();
        for _ in 0..RUNS {
            let start = Instant::now();
            let audit = client.audit(std::slice::from_ref(&vault), method).await;
            runs.push((start.elapsed(), audit.traffic()));
            ensure!(audit.report.is_clean(), "{:?}", audit.report);
        }
        runs.sort_by_key(|(time, _)| *time);
        let (time, traffic) = runs[RUNS / 2];
        println!(
            "{method:?}, median of {RUNS}: {time:.1?}; {} bytes sent and {} received in {} messages, the log included",
            traffic.sent, traffic.received, traffic.messages
        );
    }
    Ok(())
}
