//! The commands, their arguments, and all that they print: a user's in `user/`, an operator's in
//! `operator/`, and what both use in `output/`.

mod operator;
pub mod output;
mod user;

use anyhow::Result;
use clap::{Parser, Subcommand};
use shardkeep_program::{dumps, log, manual};

use self::{
    operator::{appliance, enrolment, evidence, nodes, status, ttp, users},
    user::{audit, browse, edit, identity, keeper, plan, share, transfer, vault},
};

/// Stores files, encrypted and erasure-coded, on a swarm of attested nodes.
#[derive(Parser)]
#[command(
    name = "shardkeep",
    version,
    after_help = "Examples:
  shardkeep init --network network.toml
  shardkeep vault create photos
  shardkeep put ~/Pictures photos:2026
  shardkeep get photos:2026 restored

VAULT:PATH names a file or folder in a vault. State lives in $SHARDKEEP_HOME, or else in the XDG folders."
)]
pub struct Cli {
    /// Print results as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Identity(identity::Command),
    /// Create, inspect and delete vaults
    #[command(subcommand)]
    Vault(vault::Command),
    /// Chart the cost and durability of storing on more or fewer nodes
    Plan(plan::Command),
    #[command(flatten)]
    Transfer(transfer::Command),
    #[command(flatten)]
    Browse(browse::Command),
    #[command(flatten)]
    Edit(edit::Command),
    #[command(flatten)]
    Share(share::Command),
    /// Keep the standby copies of your vaults current
    Keeper(keeper::Command),
    #[command(flatten)]
    Audit(audit::Command),
    /// Operator: show the whole swarm at a glance
    Status(status::Command),
    #[command(flatten)]
    Users(users::Command),
    #[command(flatten)]
    Enrolment(enrolment::Command),
    #[command(flatten)]
    Nodes(nodes::Command),
    /// Operator: list, add and remove TTPs
    #[command(subcommand)]
    Ttp(ttp::Command),
    /// Operator: set up and upgrade machines that run the appliance image
    #[command(subcommand)]
    Appliance(appliance::Command),
    /// Check TPM evidence offline, with the TTP's own code
    #[command(subcommand)]
    Evidence(evidence::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

pub fn run(Cli { json, command }: Cli) -> Result<()> {
    dumps::forbid()?;
    if log::asked_for().is_some() {
        log::start(log::LogConfig::default())?;
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Identity(command) => identity::run(command, json),
            Command::Status(command) => status::run(command, json).await,
            Command::Manual(command) => manual::run::<Cli>(command),
            Command::Vault(command) => vault::run(command, json).await,
            Command::Ttp(command) => ttp::run(command, json).await,
            Command::Appliance(command) => appliance::run(command, json).await,
            Command::Plan(command) => plan::run(command, json).await,
            Command::Nodes(command) => nodes::run(command, json).await,
            Command::Transfer(command) => transfer::run(command, json).await,
            Command::Browse(command) => browse::run(command, json).await,
            Command::Edit(command) => edit::run(command, json).await,
            Command::Evidence(command) => evidence::run(command, json),
            Command::Enrolment(command) => enrolment::run(command, json).await,
            Command::Share(command) => share::run(command, json).await,
            Command::Keeper(command) => keeper::run(command, json).await,
            Command::Audit(command) => audit::run(command, json).await,
            Command::Users(command) => users::run(command, json).await,
        }
    });
    // Requests to slow nodes may still be open, and nothing depends on them.
    runtime.shutdown_background();
    outcome
}
