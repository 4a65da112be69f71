//! The operator's commands on nodes: `node set`, `node drain`, `node ban` and `rebalance`.

use anyhow::{Context, Result};
use clap::{ArgGroup, Subcommand};
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::{
    id::NodeId,
    policy::{Tier, check_label},
    text,
    wire::Drained,
};

use super::{OperatorFolder, enrolment, pick};
use crate::cli::output::{
    self, counted,
    moves::{follow, pause},
};

#[derive(Subcommand)]
pub enum Command {
    /// Operator: give nodes zones and tiers, and drain or ban them
    #[command(subcommand)]
    Node(NodeCommand),
    /// Operator: move slots from fuller nodes to emptier ones
    #[command(after_help = "Example:\n  shardkeep rebalance --operator mynet")]
    Rebalance(OperatorFolder),
}

#[derive(Subcommand)]
pub enum NodeCommand {
    /// Say where nodes are, and what they cost
    #[command(
        group = ArgGroup::new("terms").required(true).multiple(true),
        after_help = "Example:\n  shardkeep node set 3fa9c1d2 77b20e41 --zone oslo --tier gold:100:5 --operator mynet"
    )]
    Set {
        /// Their ids, or the starts of them
        #[arg(value_name = "NODE", required = true)]
        nodes: Vec<String>,
        /// Nodes of one zone may fail together
        #[arg(long, group = "terms", value_parser = |typed: &str| check_label(typed).map(|()| typed.to_owned()))]
        zone: Option<String>,
        /// The price of a slot, and how good the tier is [at first: standard:1:1]
        #[arg(long, value_name = "NAME:PRICE:VALUE", group = "terms")]
        tier: Option<Tier>,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Copy a node's shards to others, and wait until it is safe to switch off
    #[command(after_help = "Example:\n  shardkeep node drain 3fa9c1d2 --operator mynet")]
    Drain {
        /// Its id, or the start of it
        node: String,
        /// Say how far it has got, and return; the drain goes on
        #[arg(long)]
        no_wait: bool,
        /// Let the node take slots again
        #[arg(long, conflicts_with = "no_wait")]
        cancel: bool,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Evict a node at once, and refuse it whatever it boots
    #[command(after_help = "Example:\n  shardkeep node ban 3fa9c1d2 --operator mynet")]
    Ban {
        /// Its id, or the start of it
        node: String,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Let a banned node attest again
    #[command(after_help = "Example:\n  shardkeep node unban 3fa9c1d2 --operator mynet")]
    Unban {
        /// Its id, or the start of it
        node: String,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Node(NodeCommand::Set {
            nodes,
            zone,
            tier,
            operator_folder,
        }) => set(&operator_folder.connect().await?, &nodes, zone, tier, json).await,
        Command::Node(NodeCommand::Drain {
            node,
            no_wait,
            cancel,
            operator_folder,
        }) => {
            let operator = operator_folder.connect().await?;
            let node = pick(operator.members().await?, &node)?.id;
            operator.drain(node, !cancel).await?;
            if cancel {
                let text = format!("{} takes slots again", node.short());
                return output::either(json, &json!({ "draining": false }), text);
            }
            watch_drain(&operator, node, !no_wait, json).await
        }
        Command::Node(NodeCommand::Ban {
            node,
            operator_folder,
        }) => enrolment::ban(&operator_folder.connect().await?, &node, true, json).await,
        Command::Node(NodeCommand::Unban {
            node,
            operator_folder,
        }) => enrolment::ban(&operator_folder.connect().await?, &node, false, json).await,
        Command::Rebalance(operator_folder) => {
            let operator = operator_folder.connect().await?;
            let moved = follow(async || operator.rebalance().await).await?;
            let text = format!("balanced; moved {}", counted(moved, "slot"));
            output::either(json, &json!({ "moved": moved }), text)
        }
    }
}

async fn set(
    operator: &Operator,
    typed: &[String],
    zone: Option<String>,
    tier: Option<Tier>,
    json: bool,
) -> Result<()> {
    let (members, mut orders) = (operator.members().await?, Vec::new());
    for typed in typed {
        let member = pick(members.clone(), typed)?;
        let before = member.terms.as_ref();
        let zone = zone.as_ref().or(before.map(|terms| &terms.zone));
        let zone =
            zone.with_context(|| format!("{} has no zone yet; add --zone", member.id.short()))?;
        let tier = tier.clone().or(before.map(Tier::of)).unwrap_or_default();
        orders.push((member.id, tier.in_zone(zone)));
    }
    for (node, terms) in &orders {
        operator.set_terms(*node, terms.clone()).await?;
    }
    let ids: Vec<_> = orders.iter().map(|(node, _)| node).collect();
    let text = format!("set the terms of {}", counted(ids.len() as u64, "node"));
    output::either(json, &json!({ "set": ids }), text)
}

async fn watch_drain(operator: &Operator, node: NodeId, wait: bool, json: bool) -> Result<()> {
    let (mut shown, mut round) = (None, 0);
    loop {
        let report = operator.drained(node).await?;
        let text = format!("{}: {}", node.short(), describe(&report));
        if report.safe || !wait {
            return output::either(json, &report, text);
        }
        if shown.replace(report.clone()) != Some(report) {
            output::note(text);
        }
        pause(round).await;
        round += 1;
    }
}

fn describe(report: &Drained) -> String {
    let moved = format!(
        "{} of {} moved",
        report.moved,
        counted(report.slots, "slot")
    );
    match &report.obstacle {
        _ if report.safe => format!("{moved}; it is safe to switch off"),
        Some(obstacle) => format!("{moved}; keep it running: {}", text::line(obstacle)),
        None => {
            let stripes = counted(report.stripes_to_copy, "stripe");
            format!("{moved}, {stripes} being copied; keep it running")
        }
    }
}
