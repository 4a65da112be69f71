//! Many clients at once.

use std::{sync::Barrier, thread};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::Operator;
use shardkeep_testnet::Testnet;

use crate::{
    sample::Sample,
    table, usage,
    user::{Cost, User},
};

/// Errors, memory and latency with many clients at once
///
/// On six nodes with 4+2 vaults, each client has a home of its own, and runs `put` and then `cat` of
/// a new file again and again with no pause. Every read is checked. Times are of whole commands, so
/// with few cores they are mostly the wait for one. The clients are as many users with a vault each,
/// or one user's machines that share a vault. Any error fails the benchmark.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 64)]
    clients: u64,
    /// The small files that each client writes and reads
    #[arg(long, default_value_t = 10)]
    rounds: u64,
    #[arg(long, default_value = "64KiB")]
    small: ByteSize,
    /// The size of the one large file of each client
    #[arg(long, default_value = "32MiB")]
    large: ByteSize,
}

pub async fn run(net: &Testnet, args: Args) -> Result<()> {
    let (operator, mut owners, mut sharers) = (Operator::connect(&net.dir).await?, vec![], vec![]);
    User::recovered(net)?.create("bench").await?;
    for _ in 0..args.clients {
        let owner = User::register(net, &operator).await?;
        owner.create("bench").await?;
        owners.push(owner);
        sharers.push(User::recovered(net)?);
    }
    let columns = [
        "Files",
        "Commands",
        "Errors",
        "`put` p50, p99",
        "`cat` p50, p99",
        "Largest client",
        "Largest node",
    ];
    table::head(&format!("{} clients at once", args.clients), &columns);
    let mut failures = Vec::new();
    for (phase, (is_common, size, rounds)) in (0..).zip([
        (false, args.small, args.rounds),
        (true, args.small, args.rounds),
        (false, args.large, 1),
    ]) {
        let users = if is_common { &sharers } else { &owners };
        let start = Barrier::new(users.len());
        let work = |number: u64, user: &User| {
            start.wait();
            let round = |round| {
                let seed = (phase * args.clients + number) * args.rounds.max(1) + round;
                let (location, content) = (format!("bench:{seed}"), Sample::new(seed, size.0));
                [
                    user.put(&location, content.clone()),
                    user.cat(&location, content),
                ]
            };
            (0..rounds).map(round).collect::<Vec<_>>()
        };
        let outcomes: Vec<_> = thread::scope(|scope| {
            let spawn = |(number, user)| scope.spawn(move || work(number, user));
            let threads: Vec<_> = (0..).zip(users).map(spawn).collect();
            let ended = threads.into_iter().map(|thread| thread.join());
            let ended = ended.map(|end| end.unwrap_or_else(|p| std::panic::resume_unwind(p)));
            ended.flatten().collect()
        });
        let costs = |command: usize| -> Vec<Cost> {
            let outcomes = outcomes.iter().map(|pair| pair[command].as_ref());
            outcomes.flatten().copied().collect()
        };
        let (puts, cats, commands) = (costs(0), costs(1), 2 * outcomes.len());
        let client = puts.iter().chain(&cats).map(|cost| cost.memory).max();
        let place = if is_common {
            "one vault"
        } else {
            "a vault each"
        };
        table::row(&[
            format!("{size}, {place}"),
            commands.to_string(),
            (commands - puts.len() - cats.len()).to_string(),
            latencies(&puts),
            latencies(&cats),
            table::mib(client.unwrap_or(0)),
            table::mib(usage::largest_node(net, usage::peak)?),
        ]);
        failures.extend(outcomes.into_iter().flatten().filter_map(Result::err));
    }
    ensure!(failures.is_empty(), "the first error: {:#}", failures[0]);
    Ok(())
}

fn latencies(costs: &[Cost]) -> String {
    let times: Vec<_> = costs.iter().map(|cost| cost.time).collect();
    let percentiles = [50, 99].map(|percent| table::time(table::percentile(&times, percent)));
    percentiles.join(", ")
}
