//! The commands, their arguments, and all that they print.

mod appliance;
mod approve;
mod attention;
mod audit;
mod browse;
mod edit;
mod enrolment;
mod estate;
mod estimate;
mod evidence;
mod identity;
mod inspect;
mod keeper;
mod lifecycle;
mod location;
mod members;
mod network;
mod operator;
pub mod output;
mod pcrs;
mod plan;
mod profiles;
mod replan;
mod share;
mod status;
mod transfer;
mod ttp;
mod vault;

use anyhow::{Context, Result, bail};
use clap::{Parser, Subcommand};
use shardkeep::{Client, Home, Vault};
use shardkeep_program::{dumps, log, manual};
use shardkeep_protocol::{id, text};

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
    Operator(operator::Command),
    #[command(flatten)]
    Enrolment(enrolment::Command),
    #[command(flatten)]
    Estate(estate::Command),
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
            Command::Estate(command) => estate::run(command, json).await,
            Command::Transfer(command) => transfer::run(command, json).await,
            Command::Browse(command) => browse::run(command, json).await,
            Command::Edit(command) => edit::run(command, json).await,
            Command::Evidence(command) => evidence::run(command, json),
            Command::Enrolment(command) => enrolment::run(command, json).await,
            Command::Share(command) => share::run(command, json).await,
            Command::Keeper(command) => keeper::run(command, json).await,
            Command::Audit(command) => audit::run(command, json).await,
            Command::Operator(command) => operator::run(command, json).await,
        }
    });
    // Requests to slow nodes may still be open, and nothing depends on them.
    runtime.shutdown_background();
    outcome
}

async fn connect() -> Result<Client> {
    Ok(Client::connect(Home::locate()?).await?)
}

/// Runs `work` on the vault `name`. Errors get its name, and faulty nodes are reported.
async fn with_vault<T>(name: &str, work: impl AsyncFnOnce(&Vault) -> Result<T>) -> Result<T> {
    let client = Client::connect_for(Home::locate()?, Some(name)).await?;
    let is_known = client.knows_name(name);
    let vault = client.open(name).await?;
    if !is_known && !vault.is_own() && vault.name() == name {
        let owner = client.describe_user(vault.descriptor().owner);
        output::warn(format!(
            "`{}` is not your vault: it belongs to {owner}, who can read all that you put there",
            text::line(name)
        ));
    }
    let outcome = work(&vault).await;
    let skipped = vault.take_skipped();
    if !skipped.is_empty() {
        output::warn(format!(
            "written safely, but not yet to {}; the swarm will make up for it",
            id::list(&skipped)
        ));
    }
    vault.report_faults().await;
    outcome.with_context(|| text::line(name))
}

/// Runs `work` until it ends or the user interrupts it, so that it can clean up after itself.
async fn interruptible<T>(work: impl Future<Output = shardkeep::Result<T>>) -> Result<T> {
    let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
    tokio::select! {
        outcome = work => Ok(outcome?),
        _ = tokio::signal::ctrl_c() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}
