//! What each kind of revocation takes on a 4+2 vault of one file, and what a standby costs a writer.

use std::{
    io::Read,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::{
    Client, Home, Vault,
    catalogue::VaultPath,
    keeper::{Keeper, Triggers},
    transfer::Progress,
};
use shardkeep_protocol::{log::Right, user::PublicId};
use shardkeep_testnet::Testnet;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "1GiB")]
    size: ByteSize,
    /// The size that the standby revocation is compared at
    #[arg(long, default_value = "10MiB")]
    small: ByteSize,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
}

struct Bench<'a> {
    net: &'a Testnet,
    owner: Client,
    /// The first is revoked, and the second stays.
    users: [PublicId; 2],
}

pub async fn run(net: &Testnet, Args { size, small, runs }: Args) -> Result<()> {
    let id = |name| Home::at(&net.home(name)).keys().map(|keys| keys.public());
    let bench = Bench {
        net,
        owner: Client::connect(Home::at(&net.home("alice"))).await?,
        users: [id("bob")?, id("carol")?],
    };
    let mut samples = Vec::new();
    for _ in 0..runs {
        let (plain, active) = bench.measure(size, false).await?;
        let (write, large) = bench.measure(size, true).await?;
        let (_, small) = bench.measure(small, true).await?;
        samples.push([plain, write, active, large, small]);
    }
    let [plain, write, active, large, little] = std::array::from_fn(|column| {
        let mut times: Vec<_> = samples.iter().map(|sample| sample[column]).collect();
        times.sort();
        times[times.len() / 2]
    });
    println!("medians of {runs}");
    println!(
        "put of {size}: {plain:.2?} plain, {write:.2?} with a standby ({:.2} times)",
        write.div_duration_f64(plain)
    );
    println!("standby revocation: {little:.2?} on {small}, {large:.2?} on {size}");
    println!(
        "active revocation: {active:.2?} on {size} ({:.1} times the standby's)",
        active.div_duration_f64(large)
    );
    Ok(())
}

impl Bench<'_> {
    /// The time to put `size` into a new vault, and to revoke a user of it with fresh keys.
    async fn measure(&self, size: ByteSize, standby: bool) -> Result<(Duration, Duration)> {
        let vault = self
            .owner
            .create_vault("bench", Default::default(), None)
            .await?;
        vault.set_standby(standby).await?;
        for user in self.users {
            vault.share(user, Right::Write).await?;
        }
        let write = put(&vault, "file", size.0).await?;
        for (_, outcome) in Keeper::new(self.owner.clone(), Triggers::NOW).round().await {
            outcome?;
        }
        // A standby is seldom quite current.
        put(&vault, "backlog", 64 << 10).await?;
        let start = Instant::now();
        ensure!(vault.revoke(self.users[0].user, true).await?.fresh_keys);
        let revocation = start.elapsed();

        // Erasing must not run into the next measurement.
        vault.delete().await?;
        let nodes = self.net.nodes()?;
        while nodes.iter().any(|node| !node.shard_files().is_empty()) {
            ensure!(start.elapsed().as_secs() < 3600, "the vault is not erased");
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
        Ok((write, revocation))
    }
}

async fn put(vault: &Vault, path: &str, size: u64) -> Result<Duration> {
    let mut content = blake3::Hasher::new().finalize_xof().take(size);
    let (path, start) = (VaultPath::parse(path.as_bytes())?, Instant::now());
    vault
        .put_stream(&mut content, &path, &Progress::default())
        .await?;
    Ok(start.elapsed())
}
