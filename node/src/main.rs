//! The `shardkeep-node` command.

use std::{
    env,
    io::{self, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{self, ExitCode},
    time::Duration,
};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use shardkeep_node::{
    Restart,
    config::Config,
    doctor,
    setup::{self, Reset, SAMPLE, Setup},
    tpm::{self, Tpm, TpmConfig},
};
use shardkeep_program::{dumps, log, manual};
use shardkeep_protocol::{file::show, id::NodeId};
use tokio::signal::unix::{SignalKind, signal};

/// How long a stopping node waits for the writes that are under way.
const LAST_WRITES: Duration = Duration::from_secs(20);
const USUAL_CONFIG: &str = "/etc/shardkeep/node.toml";

/// Runs one node of a Shardkeep network.
#[derive(Parser)]
#[command(
    name = "shardkeep-node",
    version,
    after_help = "Examples:
  shardkeep-node init --network network.toml
  shardkeep-node run

SHARDKEEP_LOG overrides the configured log levels, for example with `shardkeep=debug`."
)]
struct Cli {
    /// The node's configuration
    #[arg(
        long,
        global = true,
        value_name = "FILE",
        default_value = USUAL_CONFIG
    )]
    config: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Set this machine up: write the configuration, and mark the data folder as this node's
    ///
    /// Do it with the disk mounted. Run again, it changes only the keys that its options name. Run
    /// as root, it gives what it makes to the user `shardkeep`, if there is one.
    #[command(after_help = "Examples:
  shardkeep-node init --network network.toml --capacity 4TB
  shardkeep-node init --network network.toml --ttp ttp1 --pinned ids")]
    Init(Setup),
    /// Print a commented configuration with every key and its default
    SampleConfig,
    /// Check the configuration and print it with its defaults filled in
    Check,
    /// Print this machine's node id, which is the hash of its TPM's endorsement key
    Id,
    /// Check the TPM, sealed key, permissions, disk, clock and network, and say what to mend
    Doctor {
        /// Print the findings as JSON
        #[arg(long)]
        json: bool,
    },
    /// Start afresh with an empty store, when the sealed key can never open in this TPM
    ///
    /// It is for a cleared or replaced TPM, and for a sealed key that is damaged or lost. A disk
    /// from another machine should go back there instead. Stop the node first. A TTP keeps its
    /// journal and its keys.
    #[command(after_help = "Examples:
  shardkeep-node reset          # says what it would do
  shardkeep-node reset --yes")]
    Reset(Reset),
    /// Join the swarm and serve until stopped
    Run {
        /// The folder shared with the appliance image's init
        #[arg(long, value_name = "DIR", hide = true)]
        appliance: Option<PathBuf>,
    },
    #[command(flatten)]
    Manual(manual::Command),
}

#[global_allocator]
static ALLOCATOR: shardkeep_program::Allocator = shardkeep_program::Allocator;

fn main() -> ExitCode {
    dispatch(Cli::parse()).unwrap_or_else(|error| {
        let _ = writeln!(io::stderr(), "shardkeep-node: {error:#}");
        ExitCode::FAILURE
    })
}

fn dispatch(Cli { config, command }: Cli) -> Result<ExitCode> {
    tpm::silence_library().context("cannot run itself with the TPM library silenced")?;
    dumps::forbid()?;
    let mut out = io::stdout();
    match command {
        Command::Init(setup) => {
            let made = setup.apply(&config)?;
            writeln!(
                out,
                "{} and {} are ready",
                show(&config),
                show(&made.data_dir)
            )?;
            if let Some((risk, advice)) = setup::trust_warning(&made) {
                writeln!(io::stderr(), "warning: {risk}; {advice}")?;
            }
        }
        Command::Reset(reset) => {
            let config = Config::load(&config)?;
            let done = tokio::runtime::Runtime::new()?.block_on(reset.apply(&config))?;
            writeln!(out, "{done}")?;
        }
        Command::SampleConfig => write!(out, "{SAMPLE}")?,
        Command::Check => write!(out, "{}", toml::to_string_pretty(&Config::load(&config)?)?)?,
        Command::Id => writeln!(out, "{}", id(&config)?)?,
        Command::Doctor { json } => {
            let config = Config::load(&config)?;
            let report = tokio::runtime::Runtime::new()?.block_on(doctor::examine(&config));
            match json {
                true => writeln!(out, "{}", serde_json::to_string(&report)?)?,
                false => write!(out, "{report}")?,
            }
            anyhow::ensure!(report.ok, "some checks failed");
        }
        Command::Run { appliance } => return run(Config::load(&config)?, appliance),
        Command::Manual(command) => manual::run::<Cli>(command)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn id(path: &Path) -> Result<NodeId> {
    let config = match Config::load(path) {
        // The id is wanted before the machine is set up.
        Err(error) if error.is_missing() && path == USUAL_CONFIG => TpmConfig::default(),
        config => config?.tpm,
    };
    let identity = tokio::runtime::Runtime::new()?.block_on(Tpm::open(&config)?.identity())?;
    Ok(identity.node_id()?)
}

fn run(config: Config, appliance: Option<PathBuf>) -> Result<ExitCode> {
    let format = config.log.format;
    log::start(config.log)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .max_blocking_threads(32)
        // A thread holds on to memory for as long as it lives, and an idle node has a little work
        // for each in turn.
        .thread_keep_alive(std::time::Duration::from_millis(200))
        .build()?;
    let outcome = runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "starting");
        let node = async {
            match &appliance {
                Some(shared) => shardkeep_node::run_appliance(config, shared).await,
                None => shardkeep_node::run(config).await,
            }
        };
        tokio::select! {
            outcome = node => outcome,
            _ = terminate.recv() => Ok(()),
            _ = interrupt.recv() => Ok(()),
        }
    });
    // This drops the node with its last task, which closes its databases.
    runtime.shutdown_timeout(LAST_WRITES);
    match outcome {
        Ok(()) => tracing::info!("stopped"),
        Err(error) if error.is::<Restart>() => {
            tracing::warn!("{error}; starting again");
            let mut again = process::Command::new(env::current_exe()?);
            return Err(again.args(env::args_os().skip(1)).exec()).context("cannot start again");
        }
        // The last words belong in the log's format too.
        Err(error) if format == log::Format::Json && tracing::enabled!(tracing::Level::ERROR) => {
            tracing::error!("{error:#}");
            return Ok(ExitCode::FAILURE);
        }
        Err(error) => return Err(error),
    }
    Ok(ExitCode::SUCCESS)
}
