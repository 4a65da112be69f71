//! Benchmarks of the whole system, each on a testnet of its own. Run one with `./dev bench NAME`.

mod audit;
mod edit;
mod revoke;
mod stragglers;

use std::path::Path;

use anyhow::Result;
use clap::{Parser, Subcommand};
use shardkeep_testnet::Testnet;

#[derive(Parser)]
struct Cli {
    /// Cargo passes this to every benchmark
    #[arg(long, global = true, hide = true)]
    bench: bool,
    #[command(subcommand)]
    benchmark: Option<Benchmark>,
}

#[derive(Subcommand)]
enum Benchmark {
    /// The bytes and time of each audit method
    Audit(audit::Args),
    /// The bytes and time of a one-byte edit of a large file
    Splice(edit::SpliceArgs),
    /// Reading a file that was made by many appends
    Appends(edit::AppendArgs),
    /// What a frozen or slow holder adds to a command
    Stragglers(stragglers::Args),
    /// Active against standby revocation, and what a standby costs a write
    Revoke(revoke::Args),
}

fn main() -> Result<()> {
    match Cli::parse().benchmark {
        Some(Benchmark::Audit(args)) => on_testnet(6, async |net| audit::run(net, args).await),
        Some(Benchmark::Stragglers(args)) => {
            on_testnet(6, async |net| stragglers::run(net, args).await)
        }
        Some(Benchmark::Splice(args)) => on_testnet(6, async |net| edit::splice(net, args).await),
        Some(Benchmark::Appends(args)) => on_testnet(6, async |net| edit::appends(net, args).await),
        Some(Benchmark::Revoke(args)) => on_testnet(8, async |net| revoke::run(net, args).await),
        None => {
            eprintln!("name a benchmark; `./dev bench --help` lists them");
            Ok(())
        }
    }
}

/// Runs `work` on a new testnet of `nodes`, and stops that whatever the outcome.
fn on_testnet(nodes: usize, work: impl AsyncFnOnce(&Testnet) -> Result<()>) -> Result<()> {
    let (scratch, runtime) = (tempfile::tempdir()?, tokio::runtime::Runtime::new()?);
    let node = Path::new(env!("CARGO_BIN_EXE_shardkeep-testnet")).with_file_name("shardkeep-node");
    let net = Testnet::create(&scratch.path().join("net"), node, Testnet::timers())?;
    let outcome = net.up(nodes).and_then(|()| runtime.block_on(work(&net)));
    outcome.and(net.down())
}
