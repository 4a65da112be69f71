//! The `shardkeep-node` command.

use std::{io::IsTerminal, path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};
use shardkeep_node::{config::Config, store, tpm::Tpm};
use shardkeep_protocol::file::show;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Runs one node of a Shardkeep network.
#[derive(Parser)]
#[command(
    name = "shardkeep-node",
    version,
    after_help = "Examples:
  shardkeep-node init --config /etc/shardkeep/node.toml
  shardkeep-node run --config /etc/shardkeep/node.toml

SHARDKEEP_LOG sets the log level, for example to `debug`."
)]
struct Cli {
    /// The node's configuration
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = "/etc/shardkeep/node.toml"
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Mark the data folder as this node's; do it once, with the disk mounted
    Init,
    /// Check the configuration and print it with its defaults filled in
    Check,
    /// Print this machine's node id, which is the hash of its TPM's endorsement key
    Id,
    /// Join the swarm and serve until stopped
    Run,
}

fn main() -> ExitCode {
    match dispatch(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shardkeep-node: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(cli: Cli) -> Result<()> {
    let config = Config::load(&cli.config)?;
    match cli.command {
        Command::Init => {
            store::Folder::mark(&config.data_dir)?;
            println!("{} is ready", show(&config.data_dir));
        }
        Command::Check => print!("{}", toml::to_string_pretty(&config)?),
        Command::Id => {
            let identity =
                tokio::runtime::Runtime::new()?.block_on(Tpm::open(&config.tpm)?.identity())?;
            println!("{}", identity.node_id()?);
        }
        Command::Run => run(config)?,
    }
    Ok(())
}

fn run(config: Config) -> Result<()> {
    let filter =
        EnvFilter::try_from_env("SHARDKEEP_LOG").unwrap_or_else(|_| "error,shardkeep=info".into());
    let colour = std::io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(colour)
        .with_writer(std::io::stderr)
        .init();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(32)
        .build()?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            outcome = shardkeep_node::run(config) => outcome,
            _ = terminate.recv() => Ok(()),
            _ = tokio::signal::ctrl_c() => Ok(()),
        }
    });
    runtime.shutdown_timeout(std::time::Duration::from_secs(5));
    outcome
}
