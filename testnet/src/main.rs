//! The `shardkeep-testnet` command.

mod chaos_command;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Args, CommandFactory, Parser, Subcommand, error::ErrorKind, value_parser};
use shardkeep_program::manual;
use shardkeep_protocol::{file::show, policy::Tier, text};
use shardkeep_testnet::{Machine, Testnet, chaos::Limits, find_program, zones};

/// Runs a Shardkeep network on loopback: real daemons, each with a software TPM of its own.
#[derive(Parser)]
#[command(
    name = "shardkeep-testnet",
    version,
    after_help = "Examples:
  shardkeep-testnet up --dir net
  SHARDKEEP_HOME=net/users/alice shardkeep vault create photos
  shardkeep-testnet kill n0 n1 --dir net
  shardkeep-testnet down --dir net

A NAME is n0, n1, ... or t0, t1, ..., or the start of a node's id."
)]
struct Cli {
    /// The testnet's folder
    #[arg(long, global = true, env = "SHARDKEEP_TESTNET", value_name = "DIR")]
    dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Task,
}

#[derive(Subcommand)]
enum Task {
    #[command(flatten)]
    Operate(Command),
    /// Run clients against a new testnet while its nodes fail, and check what they saw
    ///
    /// Without --dir it uses a temporary folder, which it keeps only if the check fails.
    Chaos {
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// How long to go on causing faults, such as 90s or 10m; 1m unless --faults is given
        #[arg(long, value_parser = duration)]
        duration: Option<Duration>,
        /// Stop after the round that reaches this many faults, or at --duration if that comes first
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
        faults: Option<u64>,
        #[arg(long)]
        json: bool,
    },
    #[command(flatten)]
    Manual(manual::Command),
}

#[derive(Args)]
struct Names {
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
}

/// Each list is dealt out over the nodes in turn.
#[derive(Args)]
struct Kind {
    /// Zones, as names such as oslo,rome,lima or as a count
    #[arg(long, alias = "zone", value_parser = zones)]
    zones: Option<std::vec::Vec<String>>,
    /// Tiers, which take turns within each zone
    #[arg(
        long,
        alias = "tier",
        value_name = "NAME:PRICE:VALUE",
        value_delimiter = ','
    )]
    tiers: Vec<Tier>,
    /// The most that a node stores from its next start on, such as 100MiB
    #[arg(long, value_name = "SIZE", value_delimiter = ',')]
    capacity: Vec<ByteSize>,
}

impl Kind {
    /// Configures `machines`, has `start` boot them, and tells the TTP their terms.
    fn apply(
        &self,
        net: &Testnet,
        machines: &[Machine],
        start: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        for (machine, capacity) in machines.iter().zip(self.capacity.iter().cycle()) {
            machine.configure(|config| config.storage.capacity = Some(*capacity))?;
        }
        start()?;
        match self.zones.as_deref().unwrap_or_default() {
            [] if self.tiers.is_empty() => Ok(()),
            zones => net.set_terms(machines, zones, &self.tiers),
        }
    }
}

#[derive(Subcommand)]
enum Command {
    /// Start a testnet, or what is not running of it, and wait until it is ready
    Up {
        /// Storage nodes; by default 8, or as many as it has
        #[arg(long, value_parser = value_parser!(u16).range(1..=500))]
        nodes: Option<u16>,
        /// TTPs; a testnet that has more keeps them
        #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=7))]
        ttps: u16,
        #[command(flatten)]
        kind: Kind,
    },
    /// Stop every process; the data stays
    Down,
    /// List the storage nodes as the swarm sees them
    Status {
        #[arg(long)]
        json: bool,
    },
    /// Send SIGKILL
    Kill(Names),
    /// Boot again
    Start(Names),
    /// Send SIGSTOP
    Pause(Names),
    /// Send SIGCONT
    Resume(Names),
    /// Add a storage node, and print its name
    Add(Kind),
    /// Kill a node and empty its store
    Wipe(Names),
    /// Damage stored blocks behind a node's back
    Corrupt {
        name: String,
        /// The share of its blocks, from 0 to 1
        #[arg(long, value_parser = fraction)]
        fraction: f64,
    },
    /// Measure an unapproved program into a node's TPM, now and at every later boot
    Tamper(Names),
}

fn fraction(typed: &str) -> Result<f64, &'static str> {
    typed
        .parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("expected a number from 0 to 1")
}

fn duration(typed: &str) -> Result<Duration, humantime::DurationError> {
    let seconds = typed.parse().map(Duration::from_secs);
    seconds.or_else(|_| humantime::parse_duration(typed))
}

fn main() -> ExitCode {
    let Cli { dir, command } = Cli::parse();
    let outcome = match (dir, command) {
        (
            dir,
            Task::Chaos {
                seed,
                duration,
                faults,
                json,
            },
        ) => {
            let duration = duration.or(faults.is_none().then_some(Duration::from_secs(60)));
            chaos_command::run(dir, seed, Limits::new(duration, faults), json)
        }
        (_, Task::Manual(command)) => manual::run::<Cli>(command),
        (Some(dir), Task::Operate(command)) => run(dir, command),
        (None, _) => Cli::command()
            .error(ErrorKind::MissingRequiredArgument, "--dir DIR is required")
            .exit(),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shardkeep-testnet: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(dir: PathBuf, command: Command) -> Result<()> {
    let starts = matches!(
        command,
        Command::Up { .. } | Command::Start(_) | Command::Add(_)
    );
    let program = if starts {
        find_program("shardkeep-node")?
    } else {
        PathBuf::new()
    };
    let net = match command {
        Command::Up { ttps, .. } => {
            Testnet::create_with_ttps(&dir, program, Testnet::timers(), ttps.into())?
        }
        _ => Testnet::open(&dir, program)?,
    };
    let named = |Names { names }| {
        names
            .iter()
            .map(|name| net.machine(name))
            .collect::<Result<Vec<_>>>()
    };
    match command {
        Command::Up { nodes, ttps, kind } => up(&net, nodes, ttps, &kind),
        Command::Down => net.down(),
        Command::Status { json } => status(&net, json),
        Command::Kill(names) => named(names)?.iter().try_for_each(Machine::kill),
        Command::Start(names) => net.start(&named(names)?),
        Command::Pause(names) => named(names)?.iter().try_for_each(Machine::pause),
        Command::Resume(names) => named(names)?.iter().try_for_each(Machine::resume),
        Command::Wipe(names) => named(names)?.iter().try_for_each(Machine::wipe),
        Command::Tamper(names) => named(names)?
            .iter()
            .try_for_each(|machine| net.firmware.tamper(&machine.tpm()?)),
        Command::Add(kind) => {
            let added = [net.install()?];
            kind.apply(&net, &added, || net.start(&added))?;
            println!("{}", added[0].name);
            Ok(())
        }
        Command::Corrupt { name, fraction } => {
            let machine = net.machine(&name)?;
            ensure!(
                !machine.is_ttp(),
                "{} is a TTP, and stores no shards",
                machine.name
            );
            println!("damaged {} blocks", machine.corrupt(fraction)?);
            Ok(())
        }
    }
}

fn up(net: &Testnet, nodes: Option<u16>, ttps: u16, kind: &Kind) -> Result<()> {
    let was_down = net
        .machines()?
        .iter()
        .all(|machine| machine.pid().is_none());
    let default = if net.nodes()?.is_empty() { 8 } else { 0 };
    let count = nodes.unwrap_or(default).into();
    while net.nodes()?.len() < count {
        net.install()?;
    }
    if let Err(error) = kind.apply(net, &net.nodes()?, || net.up(count)) {
        if was_down {
            net.down()?;
        }
        return Err(error);
    }
    while net.ttps()?.len() < ttps.into() {
        net.add_ttp()?;
    }
    eprintln!(
        "{} nodes are up; use SHARDKEEP_HOME={}",
        net.nodes()?.len(),
        show(&net.home("alice"))
    );
    Ok(())
}

fn status(net: &Testnet, json: bool) -> Result<()> {
    use std::io::Write;
    let (rows, mut out) = (net.status()?, std::io::stdout().lock());
    if json {
        return Ok(writeln!(out, "{}", serde_json::json!({ "nodes": rows }))?);
    }
    writeln!(out, "NAME  ID        PID      STATE")?;
    for row in rows {
        let id = row.id.map_or("-".into(), |id| id.short());
        let pid = row.pid.map_or("-".into(), |pid| pid.to_string());
        let reason = row
            .reason
            .map(|why| format!(": {}", text::line(&why)))
            .unwrap_or_default();
        writeln!(out, "{:5} {id:9} {pid:8} {}{reason}", row.name, row.state)?;
    }
    Ok(())
}
