//! A larger real swarm: how long it takes to admit, how fast news spreads, and what gossip costs.

use std::{
    io::{self, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use futures::future::try_join_all;
use shardkeep::Operator;
use shardkeep_protocol::{
    directory::Directory,
    id::{NodeId, PeerKey},
    net::Caller,
    network::Timers,
};
use shardkeep_testnet::{Machine, Testnet, vendor::Vendor};

use crate::{table, usage};

/// Admission, the spread of a change, and gossip, on a testnet of 50
///
/// The TPMs are made beforehand. Admission runs from switching all machines on until the TTP lists
/// the last. A change is one node's restart: its time runs from when the TTP first answers with the
/// new ready list until every other node does, each being asked every 10 ms. Gossip is what each node
/// counts in its metrics: every copy of every message, without gossipsub's framing and control.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(2..))]
    nodes: u16,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    changes: u8,
    /// How long to watch the swarm at rest
    #[arg(long, default_value = "30s")]
    idle: humantime::Duration,
    /// Use the testnet's short timers instead of a network's defaults
    #[arg(long)]
    short_timers: bool,
}

impl Args {
    pub fn timers(&self) -> Timers {
        match self.short_timers {
            true => Testnet::timers(),
            false => Timers::default(),
        }
    }
}

pub async fn run(net: &Testnet, args: Args) -> Result<()> {
    let nodes = (0..args.nodes).map(|_| net.install());
    let nodes = nodes.collect::<Result<Vec<_>>>()?;
    make_tpms(net, &nodes)?;
    let (offline, reattest) = (args.timers().offline, args.timers().reattest);
    let title = format!(
        "{} nodes, with `offline` {offline:?} and `reattest` {reattest:?}",
        args.nodes
    );
    table::head(&title, &["What", "Median (worst)"]);
    let row = |what: &str, figure| table::row(&[what.into(), figure]);
    let start = Instant::now();
    net.start(&nodes)?;
    row("Admitting all", table::time(start.elapsed()));

    // Links for gossip are made at heartbeats, of which there are four in this time.
    tokio::time::sleep(offline / 2).await;
    let joined = gossip(&nodes)?;
    row(
        "Gossip for a node until then, in and out",
        spread(&joined, &[], 1),
    );
    tokio::time::sleep(*args.idle).await;
    let rested = gossip(&nodes)?;
    row(
        "Gossip for a node in a second at rest",
        spread(&rested, &joined, args.idle.as_secs()),
    );
    row(
        "Largest node",
        table::mib(usage::largest_node(net, usage::peak)?),
    );

    let operator = Operator::connect(&net.dir).await?;
    let (caller, mut times) = (&operator.session().caller, Vec::new());
    for _ in 0..args.changes {
        times.push(change(net, caller, &nodes[0], &nodes[1..]).await?);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    row("A change reaching every ready list", table::spread(&times));
    let changed = spread(&gossip(&nodes[1..])?, &rested[1..], args.changes.into());
    row("Gossip for a node for each change", changed);
    Ok(())
}

fn make_tpms(net: &Testnet, nodes: &[Machine]) -> Result<()> {
    let vendor = &Vendor::open(&net.dir.join("vendor"))?;
    let cores = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let make = move |node: &Machine| vendor.manufacture(&node.dir.join("tpm")).map(drop);
        let shares = nodes.chunks(nodes.len().div_ceil(cores));
        let spawn = |share| scope.spawn(move || <[Machine]>::iter(share).try_for_each(make));
        let threads: Vec<_> = shares.map(spawn).collect();
        (threads.into_iter()).try_for_each(|thread| {
            thread
                .join()
                .unwrap_or_else(|p| std::panic::resume_unwind(p))
        })
    })
}

/// Restarts `node`, and returns how long the TTP's word of that takes to reach all `others`.
async fn change(
    net: &Testnet,
    caller: &Caller,
    node: &Machine,
    others: &[Machine],
) -> Result<Duration> {
    let (ttp, id) = (net.machine("t0")?, node.id().context("it has no id")?);
    let before = listed(caller, &ttp, id).await?;
    let has_heard = async |machine: &Machine, pause| {
        let start = Instant::now();
        while [None, before].contains(&listed(caller, machine, id).await?) {
            ensure!(
                start.elapsed().as_secs() < 300,
                "{} never hears of it",
                machine.name
            );
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
        Ok(Instant::now())
    };
    // So that no handshake falls into the measurement.
    try_join_all(others.iter().map(|other| listed(caller, other, id))).await?;
    node.stop()?;
    net.boot(std::slice::from_ref(node))?;
    let published = has_heard(&ttp, 2).await?;
    try_join_all(others.iter().map(|other| has_heard(other, 10))).await?;
    Ok(published.elapsed())
}

/// The run of the node `id` that is on the ready list of `machine`.
async fn listed(caller: &Caller, machine: &Machine, id: NodeId) -> Result<Option<PeerKey>> {
    let address = machine.addresses().into_iter().next();
    let news = caller
        .lookup(&address.context("it has no address")?, &[])
        .await?;
    let directory = Directory::from_news(caller.network, news).context("it has no charter")?;
    let listing = directory
        .ready_list()
        .and_then(|list| list.members.get(&id));
    Ok(listing.map(|listing| listing.peer))
}

/// The gossip that each node has received and sent.
fn gossip(nodes: &[Machine]) -> Result<Vec<u64>> {
    let names = ["gossip_received_bytes_total", "gossip_sent_bytes_total"];
    let total = |node: &Machine| names.iter().map(|name| metric(node, name)).sum();
    nodes.iter().map(total).collect()
}

fn metric(node: &Machine, name: &str) -> Result<u64> {
    let mut stream = TcpStream::connect(node.monitor().context("it has no address")?)?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let (page, start) = (io::read_to_string(stream)?, format!("shardkeep_{name} "));
    let value = page.lines().find_map(|line| line.strip_prefix(&start));
    Ok(value
        .with_context(|| format!("no metric {name}"))?
        .parse()?)
}

fn spread(now: &[u64], before: &[u64], divisor: u64) -> String {
    let before = before.iter().chain(std::iter::repeat(&0));
    let gains = now.iter().zip(before).map(|(now, before)| now - before);
    let gains: Vec<_> = gains.map(|gain| gain / divisor.max(1)).collect();
    let [median, worst] = [50, 100].map(|percent| ByteSize(table::percentile(&gains, percent)));
    format!("{median} ({worst})")
}
