//! What clients and nodes take at work, and nodes at rest.

use std::time::{Duration, Instant};

use anyhow::Result;
use bytesize::ByteSize;
use shardkeep_testnet::Testnet;

use crate::{
    sample::Sample,
    table, usage,
    user::{User, wait_until_healthy},
};

/// Peak memory as files grow, and what an idle node uses
///
/// On six nodes with a 4+2 vault, it pipes a file of each size into `put` and checks what `cat`
/// gives back. Memory is the kernel's peak of resident pages: for the client in that command, and for
/// the largest node since it started. Idle figures are those of the busiest and the largest node,
/// before the files and after them. The disk needs one and a half times the sum of the sizes.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', default_value = "200MiB,2GiB,20GiB")]
    sizes: Vec<ByteSize>,
    /// How long to watch idle nodes, each time
    #[arg(long, default_value = "30s")]
    idle: humantime::Duration,
}

pub async fn run(net: &Testnet, Args { sizes, idle }: Args) -> Result<()> {
    let user = User::recovered(net)?;
    let vault = user.create("bench").await?;
    let before = rest(net, "with an empty vault", *idle).await?;
    let columns = [
        "File",
        "`put`",
        "`cat`",
        "Largest node",
        "`put` rate",
        "`cat` rate",
    ];
    table::head("Peak memory", &columns);
    for (seed, size) in (0..).zip(&sizes) {
        let (location, content) = (format!("bench:{seed}"), Sample::new(seed, size.0));
        let put = user.put(&location, content.clone())?;
        let cat = user.cat(&location, content)?;
        table::row(&[
            size.to_string(),
            table::mib(put.memory),
            table::mib(cat.memory),
            table::mib(usage::largest_node(net, usage::peak)?),
            table::rate(size.0, put.time),
            table::rate(size.0, cat.time),
        ]);
    }
    wait_until_healthy(&vault).await?;
    let after = rest(net, "after those files", *idle).await?;
    table::head(
        &format!("Idle for {idle}"),
        &["Node", "Of one core", "Resident"],
    );
    [before, after].iter().for_each(|cells| table::row(cells));
    Ok(())
}

async fn rest(net: &Testnet, what: &str, period: Duration) -> Result<[String; 3]> {
    let (start, before) = (Instant::now(), usage::of_nodes(net, usage::processor_time)?);
    tokio::time::sleep(period).await;
    let after = usage::of_nodes(net, usage::processor_time)?.into_iter();
    let busiest = after
        .zip(before)
        .map(|(after, before)| after - before)
        .max();
    let share = busiest
        .unwrap_or_default()
        .div_duration_f64(start.elapsed());
    let resident = table::mib(usage::largest_node(net, usage::resident)?);
    Ok([what.into(), format!("{:.2}%", 100.0 * share), resident])
}
