//! The operator's commands on who may join: `inspect`, `profile`, `node ban` and `node unban`.

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::id::NodeId;

use super::{OperatorFolder, approve, inspect, pick, profiles};
use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// Operator: show how a refused node differs from the nearest profile
    #[command(after_help = "Example:\n  shardkeep inspect 3fa9c1d2 --operator mynet")]
    Inspect {
        /// The node's id, or the start of it
        node: String,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Operator: approve an appliance image, or what a refused node booted
    Approve(approve::Command),
    /// Operator: list and withdraw profiles
    #[command(subcommand)]
    Profile(ProfileCommand),
}

#[derive(Subcommand)]
pub enum ProfileCommand {
    /// List the profiles, with what each binds and the number of nodes that use it
    #[command(after_help = "Example:\n  shardkeep profile list --operator mynet")]
    List(OperatorFolder),
    /// Stop admitting nodes by a profile
    #[command(after_help = "Example:\n  shardkeep profile withdraw debian-12 --operator mynet")]
    Withdraw {
        name: String,
        /// Go ahead though some nodes have no other profile; they are evicted when they next attest
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Inspect {
            node,
            operator_folder,
        } => {
            let operator = operator_folder.connect().await?;
            let node = pick(operator.members().await?, &node)?.id;
            inspect::show(node, &operator.inspect(node).await?, json)
        }
        Command::Approve(command) => approve::run(command, json).await,
        Command::Profile(ProfileCommand::List(operator_folder)) => {
            profiles::list(&operator_folder.connect().await?.profiles().await?, json)
        }
        Command::Profile(ProfileCommand::Withdraw {
            name,
            force,
            operator_folder,
        }) => {
            let operator = operator_folder.connect().await?;
            operator.withdraw(name.clone(), force).await?;
            output::either(json, &json!({ "withdrawn": [name] }), "withdrawn")
        }
    }
}

/// A whole id needs no match, so a machine can be banned before it first knocks.
pub async fn ban(operator: &Operator, typed: &str, banned: bool, json: bool) -> Result<()> {
    let node: NodeId = match typed.trim().parse() {
        Ok(node) => node,
        Err(_) => pick(operator.members().await?, typed)?.id,
    };
    operator.ban(node, banned).await?;
    let text = match banned {
        true => format!("{} is banned; its slots go to other nodes", node.short()),
        false => format!("{} is not banned, and can attest", node.short()),
    };
    output::either(json, &json!({ "node": node, "banned": banned }), text)
}
