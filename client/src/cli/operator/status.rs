//! `status`: the whole swarm on one screen, ending with what needs the operator.

use std::time::Duration;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::Args;
use serde::Serialize;
use shardkeep::operator::overview::{Causes, NodeRow, Overview};
use shardkeep_protocol::{
    attest::Refusal,
    net::clocks::Machine,
    text,
    wire::{
        MemberState, Role,
        added::{appliance::TtpStatus, health::Finding},
    },
};
use tokio::time::{Instant, sleep};

use super::OperatorFolder;
use crate::cli::output::{self, counted};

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
    operator_folder: OperatorFolder,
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
        let looked = async {
            anyhow::Ok(
                command
                    .operator_folder
                    .connect()
                    .await?
                    .overview_with_causes()
                    .await?,
            )
        }
        .await;
        let obstacle = match &looked {
            Ok((overview, _)) => obstacle(overview, &command),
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
                let (overview, causes) = looked?;
                show(&overview, &causes, json)?;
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

fn show(overview: &Overview, causes: &Causes, json: bool) -> Result<()> {
    let attention = &attention(overview, causes);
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
    output::attention::show(attention)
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

/// What can be said of the vaults while no TTP reports.
fn without_ttp(why: &str, causes: &Causes) -> Vec<String> {
    let mut items = vec![format!(
        "No TTP reports ({why}), so the nodes above were asked directly. Until one leads, no node can \
         join, come back from a restart or be replaced, and no vault can be made. Start more than \
         half of the TTPs; if they are lost for good, see `shardkeep network recover`."
    )];
    let Some(reach) = causes.reach else {
        items.push("No admitted node could be asked, so no vault is known to be readable.".into());
        return items;
    };
    for (count, what) in [
        (
            reach.unreadable,
            "cannot be read: too few holders are running and admitted",
        ),
        (
            reach.uncertified,
            "cannot be written: the holders' certificates have expired",
        ),
        (
            reach.read_only,
            "cannot be written: too few holders are running and admitted",
        ),
        (
            reach.writable + reach.uncertified + reach.read_only,
            "can still be read if the running holders have their shards; `shardkeep vault status` checks that",
        ),
        (
            reach.writable,
            "will be read-only when the holders' certificates expire",
        ),
    ] {
        items.extend((count > 0).then(|| format!("{} {what}.", counted(count, "vault"))));
    }
    items
}

fn describe(finding: &Finding) -> String {
    let named: Vec<_> = finding.vaults.iter().map(|vault| vault.short()).collect();
    let subject = match finding.count.saturating_sub(named.len() as u64) {
        0 if named.len() == 1 => format!("Vault {}", named.concat()),
        0 => format!("Vaults {}", named.join(", ")),
        more => format!("Vaults {} and {more} more", named.join(", ")),
    };
    format!("{subject}: {}.", text::line(&finding.text))
}

/// What brings a node back, unless its reason says so.
fn remedy(node: &NodeRow, causes: &Causes) -> String {
    let appliance =
        (causes.appliances.iter()).find(|says| says.id == Some(node.id) && !says.advice.is_empty());
    if let Some(says) = appliance.filter(|_| !node.is_live()) {
        let advice = says
            .advice
            .strip_prefix(node.reason.as_deref().unwrap_or_default());
        let advice = advice.map_or(&*says.advice, |rest| rest.trim_start_matches(['.', ' ']));
        return format!(" Its console says: {}", text::line(advice));
    }
    let (id, reason) = (node.id.short(), node.reason.as_deref().unwrap_or_default());
    match node.state {
        _ if reason.contains("; ") && node.state != MemberState::Refused => String::new(),
        MemberState::Down => {
            " Start it, or run `shardkeep-node doctor` on it; on an appliance, see the console."
                .into()
        }
        MemberState::Refused if reason == Refusal::Banned.to_string() => {
            format!(" `shardkeep node unban {id}` lets it back in.")
        }
        MemberState::Refused if reason.contains("is valid only from") => {
            " Check the TTP's clock; no approval can help.".into()
        }
        MemberState::Refused => format!(
            " If what it runs is as it should be, `shardkeep inspect {id}` shows the change and \
             `shardkeep approve {id}` accepts it; else run `shardkeep-node doctor` on it. For an \
             appliance, use `shardkeep approve --image FILE --like {id}`."
        ),
        _ => String::new(),
    }
}

fn stopped_ttps(causes: &Causes) -> impl Iterator<Item = &TtpStatus> {
    let ttps = causes
        .appliances
        .iter()
        .filter_map(|says| says.ttp.as_ref());
    ttps.filter(|ttp| !ttp.is_running)
}

/// The gravest first.
fn attention(overview: &Overview, causes: &Causes) -> Vec<String> {
    let mut items = Vec::new();
    for skew in causes.clocks.iter().take(NAMED) {
        let effect = match skew.machine {
            Machine::Node(_) => "Repair to and from it",
            _ => "Writes",
        };
        items.push(format!(
            "A clock is wrong: {skew}. {effect} may fail until then."
        ));
    }
    if let Some(why) = &overview.ttp_error {
        items.extend(without_ttp(why, causes));
    } else if overview.vaults.is_none() {
        items.push("The TTP gave no report on the vaults; run this again.".into());
    }
    items.extend(causes.findings.iter().map(describe));
    let vaults = overview.vaults.unwrap_or_default();
    for (count, what) in [
        (
            vaults.unavailable,
            "may not be wholly readable: too few holders are complete",
        ),
        (vaults.at_risk, "cannot lose another node"),
        (
            vaults.degraded,
            "could be safer: a holder is away or incomplete",
        ),
        (
            vaults.unchecked,
            "could not be checked in time; run this again, or `shardkeep vault status` on each",
        ),
    ] {
        items.extend((count > 0).then(|| format!("{} {what}.", counted(count, "vault"))));
    }
    match (causes.repairable, vaults.repair_pending) {
        (Some(0), _) | (None, 0) => {}
        (Some(count), _) => items.push(format!(
            "Repair has {} to rebuild.",
            counted(count, "stripe")
        )),
        (None, count) => items.push(format!(
            "Holders lack shards of {}.",
            counted(count, "stripe")
        )),
    }
    for ttp in overview.ttps.iter().filter(|ttp| !is_serving(ttp.role)) {
        let key = ttp.key.short();
        items.push(match (causes.ttps.get(&ttp.key), ttp.role) {
            (Some(why), _) => format!("TTP {key} stands aside: {why}."),
            (None, None) => match stopped_ttps(causes).find(|says| says.key == Some(ttp.key)) {
                Some(says) => format!(
                    "TTP {key} is down. Its console says: {}",
                    text::line(&says.state)
                ),
                None => format!("TTP {key} is down. Start it."),
            },
            (None, Some(role)) => format!("TTP {key} is {role}."),
        });
    }
    for (ttp, why) in &causes.stores {
        let (key, why) = (ttp.short(), text::line(why));
        items.push(format!("TTP {key} is running, but {why}."));
    }
    for state in &STATES[1..] {
        let mut nodes = overview.nodes.iter().filter(|node| node.state == *state);
        for node in nodes.by_ref().take(NAMED) {
            let why = text::line(node.reason.as_deref().unwrap_or("no reason is known"));
            let (id, remedy) = (node.id.short(), remedy(node, causes));
            items.push(format!("Node {id} is {state}: {why}.{remedy}"));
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
