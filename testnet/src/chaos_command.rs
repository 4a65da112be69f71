//! `shardkeep-testnet chaos`: a testnet of its own for one run, and the report of that run.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result, ensure};
use shardkeep_protocol::file::show;
use shardkeep_testnet::{
    Testnet,
    chaos::{self, Limits, Outcome},
    find_program,
};
use tokio::signal::unix::{SignalKind, signal};

pub fn run(dir: Option<PathBuf>, seed: u64, limits: Limits, json: bool) -> Result<()> {
    let (program, is_temporary) = (find_program("shardkeep-node")?, dir.is_none());
    let dir = match dir {
        Some(dir) => dir,
        None => tempfile::tempdir()?.keep(),
    };
    ensure!(
        !fs::read_dir(&dir).is_ok_and(|mut entries| entries.next().is_some()),
        "{} is not empty; chaos destroys data, so it needs a folder of its own",
        show(&dir)
    );
    perform(&dir, program, seed, limits)
        .and_then(|outcome| print(&outcome, json).and_then(|()| outcome.verdict()))
        .with_context(|| {
            format!(
                "seed {seed} failed; its history and logs are in {}",
                show(&dir)
            )
        })?;
    if is_temporary {
        fs::remove_dir_all(&dir)?;
    }
    Ok(())
}

fn perform(dir: &Path, program: PathBuf, seed: u64, limits: Limits) -> Result<Outcome> {
    // The daemons outlive this program, so a signal must end the run and not the process.
    let (signals, interrupted) = (
        tokio::runtime::Runtime::new()?,
        Arc::new(AtomicBool::new(false)),
    );
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (_context, interrupted) = (signals.enter(), interrupted.clone());
        let mut signal = signal(kind)?;
        signals.spawn(async move {
            signal.recv().await;
            eprintln!("stopping after this round");
            interrupted.store(true, Relaxed);
        });
    }
    let net = Testnet::create_with_ttps(dir, program, chaos::timers(), chaos::TTPS)?;
    let outcome = net
        .up(chaos::NODES)
        .and_then(|()| chaos::run_within(&net, seed, limits, &interrupted));
    net.down().and(outcome)
}

fn print(outcome: &Outcome, json: bool) -> Result<()> {
    let (mut out, report) = (std::io::stdout().lock(), &outcome.report);
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string(outcome)?)?);
    }
    let kinds = report
        .faults
        .iter()
        .map(|(fault, count)| format!("{fault:?} {count}"));
    let (kinds, faults) = (
        Vec::from_iter(kinds).join(", "),
        report.faults.values().sum::<u64>(),
    );
    writeln!(out, "faults      {faults} ({kinds})")?;
    writeln!(out, "placements  {}", report.placements)?;
    writeln!(
        out,
        "writes      {} acknowledged, {} failed",
        report.writes, report.failed_writes
    )?;
    writeln!(
        out,
        "reads       {} answered, {} failed",
        report.reads, report.failed_reads
    )?;
    writeln!(out, "pruned      {} stripes", report.pruned)?;
    writeln!(out, "revocations {}", report.revocations)?;
    let (checked, unchecked) = (outcome.checked_claims, outcome.unchecked_claims);
    writeln!(
        out,
        "health      {checked} claims checked, {unchecked} unchecked"
    )?;
    writeln!(out, "failures    {}", outcome.failures.len())?;
    for (cause, count) in &outcome.causes {
        writeln!(out, "  {count:>9} {cause:?}")?;
    }
    for failure in outcome.unexplained() {
        writeln!(out, "{}", serde_json::to_string(failure)?)?;
    }
    writeln!(out, "findings    {}", outcome.findings.len())?;
    for finding in &outcome.findings {
        writeln!(out, "{}", serde_json::to_string(finding)?)?;
    }
    writeln!(out, "violations  {}", report.violations.len())?;
    for violation in &report.violations {
        writeln!(out, "{}", serde_json::to_string(violation)?)?;
    }
    Ok(())
}
