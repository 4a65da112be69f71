//! `audit`, and the commands for its tokens and reports.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};
use shardkeep_protocol::{
    audit::report::{Finding, Method, Outcome, Repair, Report, VaultReport},
    codec,
    file::{self, At},
    id::{self, UserId},
    signed::Signed,
    text,
    user::PublicId,
};

use super::{connect, interruptible, share::Who, with_vault};
use crate::cli::output::{self, Meter, counted};

/// With fewer rounds of tokens than this, an audit warns.
const LOW: u64 = 5;
/// A file of tokens or a report.
const MAX_FILE: usize = 256 << 20;

#[derive(Subcommand)]
pub enum Command {
    /// Check that nodes still hold their shards
    #[command(after_help = "Examples:
  shardkeep audit photos
  shardkeep audit --all --method token --report today.report")]
    Audit(AuditArgs),
    /// Make tokens for `audit --method token`; this reads the whole vault once
    #[command(
        name = "audit-prepare",
        after_help = "Examples:
  shardkeep audit-prepare photos --rounds 365
  shardkeep audit-prepare photos --rounds 52 --for sk1... --out photos.tokens"
    )]
    Prepare {
        vault: String,
        /// How many audits the tokens are for
        #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..))]
        rounds: u16,
        /// Make them for this user instead, who must have the right to audit
        #[arg(long = "for", value_name = "USER", requires = "out")]
        user: Option<Who>,
        /// The file to pass on to that user
        #[arg(long, value_name = "FILE", requires = "user")]
        out: Option<PathBuf>,
    },
    /// Take in tokens that a vault's owner made for you
    #[command(name = "audit-import")]
    Import { file: PathBuf },
    /// Check the signature of an audit report and print it, offline
    #[command(name = "audit-verify")]
    Verify {
        file: PathBuf,
        /// Fail unless this user signed it
        #[arg(long, value_name = "USER")]
        signer: Option<Who>,
    },
}

#[derive(Args)]
pub struct AuditArgs {
    #[arg(value_name = "VAULT", required_unless_present = "all")]
    vaults: Vec<String>,
    /// Audit every vault that you own or that is shared with you
    #[arg(long, conflicts_with = "vaults")]
    all: bool,
    #[arg(long, value_enum, default_value_t = MethodArg::Proof)]
    method: MethodArg,
    /// Write a report, signed with your key
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// How long to wait for nodes that failed to mend
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_wait)]
    repair_wait: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodArg {
    /// Sampled data with hash proofs; needs no preparation
    Proof,
    /// One precomputed 16-byte answer for each slot
    Token,
}

fn parse_wait(text: &str) -> Result<Duration> {
    let wait = humantime::parse_duration(text)?;
    ensure!(wait.as_secs() <= 30 * 86_400, "the limit is 30 days");
    Ok(wait)
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Audit(args) => audit(args, json).await,
        Command::Prepare {
            vault,
            rounds,
            user,
            out,
        } => {
            let user = user.as_ref().map(Who::id).transpose()?;
            prepare(&vault, rounds, user.zip(out), json).await
        }
        Command::Import { file } => {
            let (bytes, client) = (read(&file)?, connect().await?);
            let imported = client.import_tokens(&bytes).await;
            let (vault, rounds) = imported.with_context(|| file::show(&file))?;
            print_stock(&vault, rounds, json)
        }
        Command::Verify { file, signer } => {
            verify(&file, signer.as_ref().map(Who::id).transpose()?, json)
        }
    }
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let bytes = file::read_past(path, MAX_FILE).at(path)?;
    let fits = bytes.len() <= MAX_FILE;
    ensure!(fits, "{}: it is larger than 256 MiB", file::show(path));
    Ok(bytes)
}

async fn prepare(
    name: &str,
    rounds: u16,
    to: Option<(PublicId, PathBuf)>,
    json: bool,
) -> Result<()> {
    with_vault(name, async |vault| {
        let meter = Meter::start();
        let Some((user, path)) = to else {
            let rounds = interruptible(vault.prepare_tokens(rounds, &meter.progress)).await?;
            drop(meter);
            return print_stock(vault, rounds, json);
        };
        let tokens = interruptible(vault.prepare_tokens_for(user, rounds, &meter.progress)).await?;
        drop(meter);
        file::replace(&path, &codec::encode(&tokens), 0o644)?;
        let (count, path) = (counted(rounds.into(), "round"), file::show(&path));
        output::either(
            json,
            &json!({ "vault": vault.id(), "rounds": rounds }),
            format!("{path} holds {count} of tokens; its user takes them in with `shardkeep audit-import`"),
        )
    })
    .await
}

fn print_stock(vault: &shardkeep::Vault, rounds: u64, json: bool) -> Result<()> {
    let (name, count) = (text::line(&vault.name()), counted(rounds, "round"));
    let value = json!({ "vault": vault.id(), "rounds": rounds });
    output::either(json, &value, format!("{name}: {count} of tokens in hand"))
}

async fn audit(args: AuditArgs, json: bool) -> Result<()> {
    let client = connect().await?;
    let mut vaults = match args.all {
        true => client.vaults().await,
        false => Vec::new(),
    };
    // A share of single files gives no right to audit.
    vaults.retain(|vault| vault.right().is_some());
    for name in &args.vaults {
        let vault = client.open(name).await?;
        if vaults.iter().all(|other| other.id() != vault.id()) {
            vaults.push(vault);
        }
    }
    ensure!(!vaults.is_empty(), "you have no vault to audit");
    let method = match args.method {
        MethodArg::Proof => Method::Proof,
        MethodArg::Token => Method::Token,
    };
    let mut audit = client.audit(&vaults, method).await;
    let (failed, traffic) = (audit.report.failed(), audit.traffic());
    if !failed.is_empty() && !args.repair_wait.is_zero() {
        let (nodes, wait) = (
            id::list(&failed),
            humantime::format_duration(args.repair_wait),
        );
        output::warn(format!(
            "{nodes} failed; waiting up to {wait} for the repair"
        ));
        audit.confirm_repairs(args.repair_wait).await;
    }
    let (report, names) = (&audit.report, vaults.iter().map(shardkeep::Vault::name));
    let names: Vec<_> = names.collect();
    (report.vaults.iter().zip(&names)).for_each(|(vault, name)| warn_of_tokens(vault, name));
    // The result is printed even if its file cannot be written, and the other way round.
    let saved = args.report.as_deref().map(|path| {
        let signed = client.keys().signing.sign(report);
        file::replace(path, &codec::encode(&signed), 0o644)
    });
    print(report, &names, json.then(|| json!({ "traffic": traffic })))?;
    saved.transpose()?;
    if report.is_clean() {
        return Ok(());
    }
    let nodes = [("failed", failed), ("unreachable", report.unreachable())];
    let nodes = nodes.iter().filter(|(_, nodes)| !nodes.is_empty());
    let nodes = nodes.map(|(what, nodes)| format!("{what}: {}", id::list(nodes)));
    let errors = report
        .vaults
        .iter()
        .zip(&names)
        .filter_map(|(vault, name)| {
            Some(format!("{}: {}", text::line(name), vault.error.as_ref()?))
        });
    let causes: Vec<_> = nodes.chain(errors).collect();
    bail!("the audit did not pass ({})", causes.join("; "))
}

fn warn_of_tokens(vault: &VaultReport, name: &str) {
    let (Some(tokens), name) = (vault.tokens, text::line(name)) else {
        return;
    };
    if tokens.uncovered > 0 {
        output::warn(format!(
            "{name}: newer data is not covered by the tokens ({} of {}), and was sampled with proofs; \
             `shardkeep audit-prepare` covers it",
            tokens.uncovered,
            counted(vault.stripes, "stripe"),
        ));
    }
    if tokens.rounds_left < LOW {
        let left = counted(tokens.rounds_left, "round");
        output::warn(format!(
            "{name}: tokens are running low, with {left} left; `shardkeep audit-prepare` makes more"
        ));
    }
}

fn verify(path: &Path, expected: Option<PublicId>, json: bool) -> Result<()> {
    let context = || format!("{}: not a valid audit report", file::show(path));
    let signed: Signed<Report> = codec::decode(&read(path)?).with_context(context)?;
    let report = signed.verify().with_context(context)?;
    let signer: UserId = report.signer();
    ensure!(
        expected.is_none_or(|expected| expected.user == signer),
        "{}: it is signed by another user, whose id starts with sk1{signer}",
        file::show(path)
    );
    if !json {
        let (time, network) = (report.time, report.network.short());
        output::line(format!(
            "Signed by sk1{signer}..., on network {network}, at {time}\n"
        ))?;
    }
    let names: Vec<_> = report.vaults.iter().map(|v| v.id.to_string()).collect();
    print(&report, &names, json.then(|| json!({ "signer": signer })))
}

/// Prints `report` for a person, or as JSON with the keys of `json` added.
fn print(report: &Report, names: &[String], json: Option<Value>) -> Result<()> {
    if let Some(mut value) = json {
        let mut vaults = Vec::new();
        for (vault, name) in report.vaults.iter().zip(names) {
            let mut vault = serde_json::to_value(vault)?;
            vault["name"] = json!(name);
            vaults.push(vault);
        }
        let fields = BTreeMap::from([
            ("passed", json!(report.is_clean())),
            ("failed", json!(report.failed())),
            ("unreachable", json!(report.unreachable())),
            ("method", json!(report.method)),
            ("network", json!(report.network)),
            ("time", json!(report.time)),
            ("vaults", json!(vaults)),
        ]);
        fields
            .into_iter()
            .for_each(|(key, field)| value[key] = field);
        return output::json(&value);
    }
    for (vault, name) in report.vaults.iter().zip(names) {
        let error = vault.error.as_deref().map(text::line);
        let summary = error.unwrap_or_else(|| counted(vault.stripes, "stripe"));
        output::line(format!("{}: {summary}", text::line(name)))?;
        if !vault.nodes.is_empty() {
            output::table(["NODE", "BLOCKS", "RESULT"], vault.nodes.iter().map(row))?;
        }
        let passed = vault.nodes.iter().filter(|n| n.outcome == Outcome::Passed);
        match passed.map(|node| node.miss_chance).reduce(f64::max) {
            Some(0.0) => output::line("On the nodes that passed, every block was sampled.")?,
            Some(chance) => output::line(format!(
                "On a node that passed, damage to 1% of the blocks would be missed at most {:.2}% \
                 of the time, and to 0.1% at most {:.0}%.",
                100.0 * chance,
                (100.0 * chance.powf(0.999_f64.log(0.99))).ceil(),
            ))?,
            None => {}
        }
    }
    Ok(())
}

fn row(node: &Finding) -> [String; 3] {
    let outcome = match node.outcome {
        Outcome::Passed => "passed",
        Outcome::Unreachable => "unreachable",
        Outcome::Stale => "FAILED, stale",
        Outcome::Lacking => "FAILED, lacks data",
        Outcome::Damaged => "FAILED, damaged",
        Outcome::Wrong => "FAILED, wrong answer",
    };
    let reason = node.reason.as_deref().map(text::line);
    let reason = reason.map(|why| format!(" ({why})")).unwrap_or_default();
    let repair = match node.repair {
        Some(Repair::Confirmed) => "; repaired since, and checked",
        Some(Repair::Replaced) => "; replaced since",
        Some(Repair::Pending) => "; not repaired yet",
        None => "",
    };
    let blocks = format!("{} of {}", node.sampled, node.blocks);
    [
        node.id.short(),
        blocks,
        format!("{outcome}{reason}{repair}"),
    ]
}
