//! `vault create`, `vault list`, `vault use` and `vault status`.

mod lifecycle;
mod replan;
mod salvage;
mod standby;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use shardkeep::{
    Vault,
    status::{Diagnosis, Durability, NodeState, NodeStatus, Status},
};
use shardkeep_protocol::text;

use self::standby::StandbyReport;
use super::{connect, estimate::Assume, location::Location, plan::Wants, with_vault};
use crate::cli::output::{self, counted};

#[derive(Subcommand)]
pub enum Command {
    /// Create a vault
    #[command(after_help = "Examples:
  shardkeep vault create photos
  shardkeep vault create archive --data 10 --parity 4
  shardkeep vault create ledger --tolerate 2 --tolerate-zones 1 --budget 400")]
    Create {
        name: String,
        #[command(flatten)]
        wants: Wants,
        /// Keep a second copy ready, which makes revoking with fresh keys quick
        #[arg(long)]
        standby: bool,
    },
    /// Move a vault to another plan; it stays readable
    #[command(after_help = "Examples:
  shardkeep vault replan photos --budget 500
  shardkeep vault replan photos --tolerate 2 --no-budget

What is not given stays as it is, but for the parity and the number of nodes.")]
    Replan {
        #[arg(value_name = "NAME")]
        vault: Location,
        #[command(flatten)]
        wants: Wants,
        /// Drop the vault's budget
        #[arg(long, conflicts_with = "budget")]
        no_budget: bool,
    },
    /// List your vaults and those shared with you
    List,
    /// Make the name of a shared vault mean that vault, in place of another owner's
    #[command(
        after_help = "A name stays with the owner whose vault it first meant on this machine.

Example:
  shardkeep vault use 5f0c9a7e"
    )]
    Use {
        /// Its id, from `shardkeep vault list`
        id: String,
    },
    /// Show where a vault is, and how healthy
    #[command(after_help = "Example:\n  shardkeep vault status photos --json")]
    Status {
        #[arg(value_name = "NAME")]
        vault: Location,
        #[command(flatten)]
        assume: Assume,
    },
    Salvage(salvage::Command),
    #[command(flatten)]
    Lifecycle(lifecycle::Command),
}

#[derive(serde::Serialize)]
struct Report {
    #[serde(flatten)]
    status: Status,
    #[serde(flatten)]
    durability: Durability,
    #[serde(skip)]
    standby: Option<StandbyReport>,
    #[serde(flatten)]
    diagnosis: Diagnosis,
}

impl Report {
    /// A `Value` sorts its keys, and scripts without a parser rely on their order in `nodes`.
    fn print_json(&self) -> Result<()> {
        #[derive(serde::Serialize)]
        struct Ordered<'a> {
            #[serde(flatten)]
            rest: serde_json::Map<String, serde_json::Value>,
            nodes: &'a [NodeStatus],
        }
        let mut rest: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(self)?)?;
        let standby = self.standby.as_ref().map(StandbyReport::json);
        rest.insert("standby".into(), standby.into());
        rest.remove("nodes");
        let nodes = &self.status.nodes;
        output::json(&Ordered { rest, nodes })
    }
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Create {
            name,
            wants,
            standby,
        } => {
            let client = connect().await?;
            let (code, policy) = wants.settle(&client).await?;
            let vault = client.create_vault(&name, code, policy).await?;
            if standby {
                let outcome = vault.set_standby(true).await;
                outcome.context(
                    "the vault was created without a standby; try `shardkeep vault standby`",
                )?;
            }
            let nodes = counted(vault.placement().holders().len() as u64, "node");
            output::either(
                json,
                &describe(&vault),
                format!("created {name}: {} on {nodes}", vault.code()),
            )
        }
        Command::Lifecycle(command) => lifecycle::run(command, json).await,
        Command::Salvage(command) => salvage::run(command, json).await,
        Command::List => list(&connect().await?.vaults().await, json),
        Command::Use { id } => {
            let vault = connect().await?.use_vault(&id).await?;
            let (name, id) = (text::line(&vault.name()), vault.id());
            let text = format!("`{name}` now means {id:?}, of {}", owner(&vault));
            output::either(json, &describe(&vault), text)
        }
        Command::Replan {
            vault,
            wants,
            no_budget,
        } => {
            with_vault(&vault.vault, async |vault| {
                replan::run(vault, &wants, no_budget, json).await
            })
            .await
        }
        Command::Status { vault, assume } => {
            let report = with_vault(&vault.vault, async |vault| {
                let mut status = vault.status().await?;
                let standby = StandbyReport::of(vault, status.standby.take()).await;
                status.standby = standby.as_ref().and_then(StandbyReport::if_readable);
                let durability = vault.durability(
                    &status,
                    assume.assumptions(vault.session().timers().replace),
                    assume.backlog.map(|size| size.0),
                );
                let diagnosis = vault.diagnose(&status).await;
                status.standby = None;
                Ok(Report {
                    status,
                    durability,
                    standby,
                    diagnosis,
                })
            })
            .await?;
            if json {
                return report.print_json();
            }
            let is_blocked = report.diagnosis.repair_blocked;
            show(&report.status, report.standby.as_ref(), is_blocked)?;
            replan::show(&report.durability)?;
            output::attention::show(&report.diagnosis.attention)
        }
    }
}

fn role(vault: &Vault) -> String {
    match vault.right() {
        _ if vault.is_own() => "owner".into(),
        right => right.map_or("files".into(), |right| format!("{right:?}").to_lowercase()),
    }
}

fn owner(vault: &Vault) -> String {
    match vault.is_own() {
        true => "you".into(),
        false => vault.client().describe_user(vault.descriptor().owner),
    }
}

fn describe(vault: &Vault) -> serde_json::Value {
    let code = vault.code();
    json!({ "name": vault.name(), "id": vault.id(), "data": code.data(), "parity": code.parity(), "role": role(vault), "owner": vault.descriptor().owner })
}

fn list(vaults: &[Vault], json: bool) -> Result<()> {
    if json {
        return output::json(&json!({ "vaults": vaults.iter().map(describe).collect::<Vec<_>>() }));
    }
    let row = |v: &Vault| {
        [
            text::escape(v.name().as_bytes()),
            v.id().short(),
            v.code().to_string(),
            role(v),
            owner(v),
        ]
    };
    output::table(
        ["NAME", "ID", "CODE", "ROLE", "OWNER"],
        vaults.iter().map(row),
    )
}

fn show(status: &Status, standby: Option<&StandbyReport>, repair_blocked: bool) -> Result<()> {
    let Status {
        data,
        parity,
        epoch,
        ..
    } = status;
    let health = match (status.healthy, status.writable) {
        (true, true) => "healthy",
        (true, false) => "whole but read-only",
        (false, true) => "degraded",
        (false, false) => "degraded and read-only",
    };
    let margin = match status.losses_tolerated {
        Some(count) => format!("it can lose {}", counted(count as u64, "more node")),
        None => "some data may be out of reach".into(),
    };
    output::line(format!(
        "{}: {health}; {margin}",
        text::escape(status.name.as_bytes())
    ))?;
    standby.map(output::line).transpose()?;
    lifecycle::show_copies(status)?;
    output::line(format!(
        "{data}+{parity}, {}, placement epoch {epoch}\n",
        counted(status.stripes, "stripe")
    ))?;
    let row = |node: &NodeStatus| {
        let slots: Vec<_> = node
            .slots
            .iter()
            .map(|number| format!("{}.{}", number.group, number.slot))
            .collect();
        let state = match node.state {
            NodeState::Healthy => "healthy".into(),
            NodeState::CatchingUp => "catching up with the log, or checking its files".into(),
            NodeState::Repairing if repair_blocked => format!(
                "lacks {} of {}",
                node.lacking,
                counted(status.stripes, "stripe")
            ),
            NodeState::Repairing => format!(
                "repairing: {} of {} to go",
                node.lacking,
                counted(status.stripes, "stripe")
            ),
            NodeState::Evicted => "evicted".into(),
            NodeState::Unreachable => format!(
                "unreachable: {}",
                node.reason.as_deref().unwrap_or_default()
            ),
        };
        let state = match &node.full {
            Some(why) if node.reason.is_none() => format!("{state}; {}", text::line(why)),
            _ => state,
        };
        let stored = if node.reason.is_some() {
            "-".into()
        } else {
            ByteSize(node.bytes).to_string()
        };
        let [zone, tier] = output::terms(node.terms.as_ref());
        [node.id.short(), zone, tier, slots.join(" "), stored, state]
    };
    output::table(
        ["NODE", "ZONE", "TIER", "SLOTS", "STORED", "STATE"],
        status.nodes.iter().map(row),
    )
}
