//! Benchmarks of the whole system, each on a testnet of its own. Run one with `./dev bench NAME`.

mod audit;
mod ceilings;
mod clients;
mod degraded;
mod distance;
mod edit;
mod garage;
mod growth;
mod latency;
mod memory;
mod nodes;
mod revoke;
mod sample;
mod simulate;
mod stragglers;
mod table;
mod usage;
mod user;
mod versus;

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{CommandFactory, Parser, Subcommand};
use shardkeep_protocol::network::Timers;
use shardkeep_testnet::Testnet;

/// Benchmarks of the whole system. `./dev bench NAME --help` gives the method of each.
#[derive(Parser)]
#[command(bin_name = "./dev bench")]
struct Cli {
    /// Cargo passes this to every benchmark
    #[arg(long, global = true, hide = true)]
    bench: bool,
    #[command(subcommand)]
    benchmark: Option<Benchmark>,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Each of the others in turn, at its default size
    All {
        /// Those to leave out
        #[arg(long, value_name = "NAMES", value_delimiter = ',')]
        except: Vec<String>,
    },
    Garage(versus::Args),
    Latency(latency::Args),
    Degraded(degraded::Args),
    Files(growth::FileArgs),
    Commits(growth::CommitArgs),
    Clients(clients::Args),
    Nodes(nodes::Args),
    Simulate(simulate::Args),
    Memory(memory::Args),
    /// The bytes and time of each audit method
    Audit(audit::Args),
    /// Round trips, and how busy a long link is kept (needs root)
    Distance(distance::Args),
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
    run(Cli::parse())
}

fn run(cli: Cli) -> Result<()> {
    use Benchmark::*;
    // Short timers are for those that wait for the swarm to heal or erase.
    let (real, short) = (Timers::default(), Testnet::timers());
    match cli.benchmark {
        Some(All { except }) => all(&except),
        Some(Garage(args)) => on_testnet(7, real, async |net| versus::run(net, args).await),
        Some(Latency(args)) => on_testnet(6, real, async |net| latency::run(net, args).await),
        Some(Degraded(args)) => on_testnet(6, real, async |net| degraded::run(net, args).await),
        Some(Files(args)) => on_testnet(6, real, async |net| growth::files(net, args).await),
        Some(Commits(args)) => on_testnet(6, real, async |net| growth::commits(net, args).await),
        Some(Clients(args)) => on_testnet(6, real, async |net| clients::run(net, args).await),
        Some(Nodes(args)) => on_testnet(0, args.timers(), async |net| nodes::run(net, args).await),
        Some(Simulate(args)) => simulate::run(args),
        Some(Memory(args)) => on_testnet(6, real, async |net| memory::run(net, args).await),
        Some(Audit(args)) => on_testnet(6, real, async |net| audit::run(net, args).await),
        Some(Distance(args)) => distance::run(args),
        Some(Splice(args)) => on_testnet(6, real, async |net| edit::splice(net, args).await),
        Some(Appends(args)) => on_testnet(6, real, async |net| edit::appends(net, args).await),
        Some(Stragglers(args)) => {
            on_testnet(6, short, async |net| stragglers::run(net, args).await)
        }
        Some(Revoke(args)) => on_testnet(8, short, async |net| revoke::run(net, args).await),
        None => {
            eprintln!("name a benchmark; `./dev bench --help` lists them");
            Ok(())
        }
    }
}

/// One that fails does not stop the rest.
fn all(except: &[String]) -> Result<()> {
    let (command, mut failed) = (Cli::command(), Vec::new());
    for name in except {
        ensure!(
            command.find_subcommand(name).is_some(),
            "there is no benchmark {name:?}"
        );
    }
    let names = command.get_subcommands().map(clap::Command::get_name);
    for name in names.filter(|name| *name != "all" && except.iter().all(|other| other != name)) {
        println!("\n## {name}");
        let start = Instant::now();
        if let Err(error) = run(Cli::try_parse_from(["bench", name])?) {
            eprintln!("{name} failed: {error:#}");
            failed.push(name);
        }
        eprintln!("{name} took {}", table::time(start.elapsed()));
    }
    ensure!(failed.is_empty(), "these failed: {}", failed.join(", "));
    Ok(())
}

/// Runs `work` on a new testnet of `nodes`, and stops that whatever the outcome.
fn on_testnet(
    nodes: usize,
    timers: Timers,
    work: impl AsyncFnOnce(&Testnet) -> Result<()>,
) -> Result<()> {
    let (scratch, runtime) = (tempfile::tempdir()?, tokio::runtime::Runtime::new()?);
    let net = Testnet::create(
        &scratch.path().join("net"),
        user::program("shardkeep-node"),
        timers,
    )?;
    let outcome = net.up(nodes).and_then(|()| runtime.block_on(work(&net)));
    outcome.and(net.down())
}
