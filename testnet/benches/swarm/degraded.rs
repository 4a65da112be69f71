//! Reading with holders dead, and rebuilding what they held.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use shardkeep_protocol::wire::{VaultOp, VaultReply};
use shardkeep_testnet::{Machine, Testnet};

use crate::{
    sample::Sample,
    table,
    user::{User, wait_until_healthy},
};

/// `get` with two holders dead, and the rate of repair
///
/// On six nodes with one file in a 4+2 vault, it times whole `get` commands into a local file, which
/// is then checked. The first after the kill has to find the dead for itself; the other rates are
/// medians. Then holders are wiped and started with no limit on repair. Their rate is the shard bytes
/// that they store, from the first to the last, each of which takes four from other nodes. At the end
/// the file is read through the rebuilt shards.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "2GiB")]
    size: ByteSize,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
}

pub async fn run(net: &Testnet, Args { size, runs }: Args) -> Result<()> {
    let (user, nodes) = (User::recovered(net)?, net.nodes()?);
    let (vault, content) = (user.create("bench").await?, Sample::new(1, size.0));
    user.put("bench:file", content.clone())?;
    wait_until_healthy(&vault).await?;
    let get = |runs| -> Result<Duration> {
        let once = |_| {
            Ok(user
                .get("bench:file", &net.dir.join("got"), content.clone())?
                .time)
        };
        let times: Vec<_> = (0..runs).map(once).collect::<Result<_>>()?;
        Ok(table::percentile(&times, 50))
    };
    let healthy = get(runs)?;
    nodes[..2].iter().try_for_each(Machine::kill)?;
    let (surprised, dead) = (get(1)?, get(runs)?);
    table::head(
        &format!("`get` of {size}"),
        &["Holders", "Rate", "Of healthy"],
    );
    for (what, time) in [
        ("all six up", healthy),
        ("two just killed", surprised),
        ("two dead", dead),
    ] {
        let share = format!("{:.0}%", 100.0 * healthy.div_duration_f64(time));
        table::row(&[what.into(), table::rate(size.0, time), share]);
    }

    let columns = [
        "Holders wiped",
        "Rebuilt",
        "Rate",
        "From admission to whole",
    ];
    table::head("Repair, with no limit", &columns);
    net.start(&nodes[..2])?;
    for wiped in [&nodes[..1], &nodes[..2]] {
        wait_until_healthy(&user.connect().await?.open("bench").await?).await?;
        for node in wiped {
            node.wipe()?;
            node.configure(|config| config.storage.repair_rate = ByteSize(0))?;
        }
        net.start(wiped)?;
        watch_repair(&user, wiped).await?;
    }
    nodes[2..4].iter().try_for_each(Machine::kill)?;
    user.cat("bench:file", content).map(drop)
}

async fn watch_repair(user: &User, wiped: &[Machine]) -> Result<()> {
    let (start, mut first) = (Instant::now(), None);
    let vault = user.connect().await?.open("bench").await?;
    let heads = vault.read_log().await?.heads();
    loop {
        let (mut written, mut is_whole) = (0, true);
        for node in wiped {
            let (id, heads) = (node.id().context("it has no id")?, heads.clone());
            let (session, placement) = (vault.session(), vault.placement());
            match session.ask(id, &placement, VaultOp::Status { heads }).await {
                Ok(answer) => {
                    let VaultReply::Status(status) = answer.reply else {
                        bail!("{} gave no status", node.name)
                    };
                    written += status.repair_written;
                    is_whole &= status.current && status.lacking == 0 && status.bytes > 0;
                }
                Err(_) => is_whole = vault.status().await.map(|_| false)?,
            }
        }
        first = first.or((written > 0).then(|| (Instant::now(), written)));
        if let Some((since, before)) = first.filter(|_| is_whole) {
            table::row(&[
                wiped.len().to_string(),
                table::mib(written),
                table::rate(written - before, since.elapsed()),
                table::time(start.elapsed()),
            ]);
            return Ok(());
        }
        ensure!(start.elapsed().as_secs() < 3600, "repair does not end");
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}
