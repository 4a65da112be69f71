//! `status`: the whole swarm on one screen, ending with what needs the operator.

use std::time::Duration;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::Args;
use serde::Serialize;
use shardkeep::overview::{NodeRow, Overview};
use shardkeep_protocol::{
    text,
    wire::{MemberState, Role},
};
use tokio::time::{Instant, sleep};

use super::{
    operator::Office,
    output::{self, counted},
};

/// The nodes in one state that are named. `members` lists them all.
const NAMED: usize = 5;

#[derive(Args)]
#[command(after_help = "Examples:
  shardkeep status --operator mynet
  shardkeep status --wait --nodes 3     # before upgrading the next machine")]
pub struct Command {
    /// First wait until every TTP answers and every vault is healthy
    #[arg(long)]
    wait: bool,
    /// Also wait until this many nodes are live
    #[arg(long, value_name = "N", requires = "wait", default_value_t = 0)]
    nodes: usize,
    /// Fail after waiting this long
    #[arg(long, requires = "wait", default_value = "5m", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    office: Office,
}

#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    overview: &'a Overview,
    attention: &'a [String],
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let (start, mut told) = (Instant::now(), None);
    loop {
        let looked = async { anyhow::Ok(command.office.connect().await?.overview().await?) }.await;
        let obstacle = match &looked {
            Ok(overview) => obstacle(overview, &command),
            Err(error) => match error.downcast_ref() {
                Some(shardkeep::Error::Unreachable(_)) => Some("no node answers".into()),
                _ => None,
            },
        };
        match obstacle {
            Some(why) if command.wait && start.elapsed() < command.timeout => {
                if told.as_ref() != Some(&why) {
                    output::note(format!("waiting: {why}"));
                }
                told = Some(why);
                sleep(Duration::from_secs(1)).await;
            }
            obstacle => {
                show(&looked?, json)?;
                return obstacle.map_or(Ok(()), |why| bail!(why));
            }
        }
    }
}

fn is_serving(role: Option<Role>) -> bool {
    role.is_some_and(Role::is_serving)
}

/// Why the command cannot succeed yet.
fn obstacle(overview: &Overview, command: &Command) -> Option<String> {
    let live = overview.nodes.iter().filter(|node| node.is_live()).count();
    let is_whole = overview
        .vaults
        .is_some_and(|v| v.degraded + v.at_risk + v.unavailable == 0);
    if overview.ttp_error.is_some() {
        Some("no TTP gives a report".into())
    } else if !command.wait {
        None
    } else if !overview.ttps.iter().all(|ttp| is_serving(ttp.role)) {
        Some("a TTP is down, or has no vote yet".into())
    } else if live < command.nodes {
        Some(format!("{live} of {} nodes are live", command.nodes))
    } else {
        (!is_whole).then(|| "not every vault is healthy".into())
    }
}

fn show(overview: &Overview, json: bool) -> Result<()> {
    let attention = &attention(overview);
    if json {
        return output::json(&Report {
            overview,
            attention,
        });
    }
    let row = |name: &str, text: String| output::line(format!("{name:9} {text}"));
    row("Network", overview.network.short())?;
    for (index, ttp) in overview.ttps.iter().enumerate() {
        let role = ttp.state();
        let address = ttp.address.as_ref().map(|a| text::line(&a.to_string()));
        let address = address.unwrap_or("has not announced itself".into());
        let name = if index == 0 { "TTPs" } else { "" };
        row(name, format!("{}  {role:8}  {address}", ttp.key.short()))?;
    }
    let count = |is: &dyn Fn(&NodeRow) -> bool| overview.nodes.iter().filter(|n| is(n)).count();
    let states = STATES.map(|state| (count(&|n| n.state == state) as u64, state.to_string()));
    let draining = (count(&|node| node.draining) as u64, "draining".into());
    row("Nodes", counts(states.into_iter().chain([draining])))?;
    let (free, size) = (ByteSize(overview.space.free), ByteSize(overview.space.size));
    row("Space", format!("{free} free of {size}"))?;
    let versions = overview.versions.iter();
    let versions = versions.map(|(name, n)| (*n as u64, format!("on {}", text::line(name))));
    row("Versions", counts(versions))?;
    let vaults = overview.vaults.map(|v| {
        counts([
            (v.healthy, "healthy"),
            (v.degraded, "degraded"),
            (v.at_risk, "at risk"),
            (v.unavailable, "unavailable"),
            (v.unchecked, "not checked"),
        ])
    });
    row("Vaults", vaults.unwrap_or("unknown".into()))?;
    if attention.is_empty() {
        return output::line("\nNothing needs attention.");
    }
    output::line("\nNeeds attention:")?;
    attention
        .iter()
        .try_for_each(|item| output::line(format!("- {item}")))
}

const STATES: [MemberState; 4] = [
    MemberState::Ready,
    MemberState::Full,
    MemberState::Down,
    MemberState::Refused,
];

/// Such as `7 ready, 1 down`.
fn counts(all: impl IntoIterator<Item = (u64, impl std::fmt::Display)>) -> String {
    let present = all.into_iter().filter(|(count, _)| *count > 0);
    let parts: Vec<_> = present.map(|(n, what)| format!("{n} {what}")).collect();
    match parts.is_empty() {
        true => "none".into(),
        false => parts.join(", "),
    }
}

/// The gravest first.
fn attention(overview: &Overview) -> Vec<String> {
    let mut items = Vec::new();
    if let Some(why) = &overview.ttp_error {
        items.push(format!(
            "{why}. The nodes above were asked directly. Vaults can still be read, and written until \
             certificates expire, but no node can join or be replaced and no vault can be made."
        ));
    }
    let vaults = overview.vaults.unwrap_or_default();
    for (count, what) in [
        (vaults.unavailable, "may not be readable until nodes return"),
        (vaults.at_risk, "cannot lose another node"),
        (
            vaults.degraded,
            "could be safer: a holder is away or incomplete",
        ),
    ] {
        items.extend((count > 0).then(|| format!("{} {what}.", counted(count, "vault"))));
    }
    if vaults.repair_pending > 0 {
        let stripes = counted(vaults.repair_pending, "stripe");
        items.push(format!("Repair has {stripes} to rebuild."));
    }
    for ttp in overview.ttps.iter().filter(|ttp| !is_serving(ttp.role)) {
        let role = ttp.state();
        items.push(format!("TTP {} is {role}.", ttp.key.short()));
    }
    for state in &STATES[1..] {
        let mut nodes = overview.nodes.iter().filter(|node| node.state == *state);
        for node in nodes.by_ref().take(NAMED) {
            let why = text::line(node.reason.as_deref().unwrap_or("no reason is known"));
            items.push(format!("Node {} is {state}: {why}.", node.id.short()));
        }
        let more = nodes.count();
        items.extend(
            (more > 0).then(|| format!("{more} more {state}; `shardkeep members` lists them.")),
        );
    }
    let space = overview.space;
    if space.free < space.size / 10 {
        items.push("Less than a tenth of the space is free; add nodes.".into());
    }
    if overview.versions.len() > 1 {
        items.push("Several versions are running; finish the upgrade.".into());
    }
    if overview.nodes.is_empty() && overview.ttp_error.is_none() {
        items.push("No node has asked to join yet.".into());
    }
    items
}
