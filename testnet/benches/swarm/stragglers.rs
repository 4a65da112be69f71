//! What a frozen or slow holder adds to a whole command, on a 4+2 vault. Each holder takes a turn,
//! and is struck just before the command, so that the ready list gives no warning.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use shardkeep::{Client, Home};
use shardkeep_protocol::id::NodeId;
use shardkeep_testnet::{Machine, Testnet};

/// A slow node runs for the first of these, and then stands still for the second.
const SLOW: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(380)];

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "64MiB")]
    size: ByteSize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Condition {
    Healthy,
    Slow,
    Frozen,
}

pub async fn run(net: &Testnet, Args { size }: Args) -> Result<()> {
    let client = Client::connect(Home::at(&net.home("alice"))).await?;
    let vault = client
        .create_vault("bench", Default::default(), None)
        .await?;
    let mut content = vec![0; size.0.try_into()?];
    blake3::Hasher::new().finalize_xof().fill(&mut content);
    fs::write(net.dir.join("source"), content)?;
    let (holders, mut written) = (net.nodes()?, 0);
    for action in ["put", "cat"] {
        for condition in [Condition::Healthy, Condition::Slow, Condition::Frozen] {
            let mut times = Vec::new();
            for holder in &holders {
                written += 1;
                let target = format!("bench:{written}");
                let args = match action {
                    "put" => &["put", "source", &target][..],
                    _ => &["cat", "bench:1"],
                };
                times.push(time(net, args, holder, condition)?);
                let start = Instant::now();
                while !vault.status().await?.healthy
                    || !holder.id().is_some_and(|id| is_listed(net, id))
                {
                    ensure!(start.elapsed().as_secs() < 600, "the vault does not heal");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
            times.sort();
            let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
            println!("{action} {size}, {condition:?}: median {median:.2?}, worst {worst:.2?}");
        }
    }
    Ok(())
}

fn is_listed(net: &Testnet, id: NodeId) -> bool {
    let mut members = net.members().into_iter().flatten();
    members.any(|member| member.id == id && member.peer.is_some())
}

fn time(net: &Testnet, args: &[&str], holder: &Machine, condition: Condition) -> Result<Duration> {
    let program = Path::new(env!("CARGO_BIN_EXE_shardkeep-testnet")).with_file_name("shardkeep");
    let mut command = Command::new(program);
    command
        .args(args)
        .current_dir(&net.dir)
        .env("SHARDKEEP_HOME", net.home("alice"));
    command.stdout(Stdio::null());
    if condition != Condition::Healthy {
        holder.pause()?;
    }
    let start = Instant::now();
    let running = thread::spawn(move || command.output().map(|output| (output, start.elapsed())));
    while condition == Condition::Slow && !running.is_finished() {
        holder.resume()?;
        thread::sleep(SLOW[0]);
        holder.pause()?;
        thread::sleep(SLOW[1]);
    }
    let outcome = running
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    holder.resume()?;
    let (output, took) = outcome?;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(took)
}
