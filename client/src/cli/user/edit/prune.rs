//! `prune`, and its undoing.

use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Args, builder::RangedU64ValueParser};
use serde::Serialize;
use shardkeep::{
    Vault,
    prune::{PruneOptions, Pruned, Retention},
};
use shardkeep_protocol::time::Timestamp;

use crate::cli::{
    output::{self, counted},
    user::with_vault,
};

#[derive(Args)]
#[command(
    after_help = "A version stays if --keep or --keep-within says so. With neither, the last 10 versions of each
existing file stay, and so does all that was replaced or removed within the network's trash period.

In an AGE, m means minutes. Write months out, as in 6months.

Examples:
  shardkeep prune photos --dry-run
  shardkeep prune docs --keep 3 --keep-within 90d
  shardkeep prune docs --undo"
)]
pub struct Command {
    vault: String,
    /// Keep the last N versions of each file; a removal counts as one
    #[arg(long, alias = "keep-last", value_name = "N", value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    keep: Option<usize>,
    /// Keep the versions that were current within this time, such as 12h, 30d or 6months
    #[arg(long, value_name = "AGE", value_parser = Age::parse)]
    keep_within: Option<Age>,
    /// Take an unfinished upload to be abandoned after this time, and erase it at once
    #[arg(long, value_name = "AGE", value_parser = Age::parse)]
    abandoned_after: Option<Age>,
    /// Also forget the earlier versions whose data is lost
    #[arg(long)]
    forget_lost: bool,
    /// Bring back what the last prune forgot, within the trash period
    #[arg(long, conflicts_with_all = ["keep", "keep_within", "abandoned_after", "forget_lost"])]
    undo: bool,
    /// Say what would be done, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

/// A span of time as the user gave it.
#[derive(Clone)]
struct Age {
    text: String,
    span: Duration,
}

impl Age {
    fn parse(text: &str) -> Result<Self, humantime::DurationError> {
        let span = humantime::parse_duration(text)?;
        let text = text.trim().to_owned();
        Ok(Self { text, span })
    }

    /// Other backup programs read `6m` as six months.
    fn has_bare_m(&self) -> bool {
        let mut units = self.text.split(|c: char| !c.is_alphabetic());
        units.any(|unit| unit == "m")
    }
}

/// How a span was read.
#[derive(Serialize)]
struct Reading {
    seconds: f64,
    cutoff: Timestamp,
    #[serde(skip)]
    words: String,
}

impl Reading {
    fn of(span: Duration, now: Timestamp) -> Self {
        let millis = span.as_millis().try_into().unwrap_or(u64::MAX);
        Self {
            seconds: span.as_secs_f64(),
            cutoff: Timestamp::from_millis(now.as_millis().saturating_sub(millis)),
            words: in_words(span),
        }
    }
}

fn in_words(span: Duration) -> String {
    let seconds = span.as_secs();
    let parts = [
        (seconds / 86_400, "day"),
        (seconds / 3600 % 24, "hour"),
        (seconds / 60 % 60, "minute"),
        (seconds % 60, "second"),
        (span.subsec_millis().into(), "millisecond"),
    ];
    let parts = parts.into_iter().filter(|(count, _)| *count > 0);
    let words: Vec<_> = parts.map(|(count, unit)| counted(count, unit)).collect();
    match words.is_empty() {
        true => counted(0, "second"),
        false => words.join(" "),
    }
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    pruned: Pruned,
    abandoned: u64,
    keep_within: Option<Reading>,
    abandoned_after: Option<Reading>,
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    let ages = [
        ("--keep-within", &command.keep_within),
        ("--abandoned-after", &command.abandoned_after),
    ];
    for (flag, age) in ages {
        if let Some(age) = age.as_ref().filter(|age| age.has_bare_m()) {
            output::warn(format!(
                "`m` means minutes, not months, so {flag} {} is {}; write months out, as in 6months",
                age.text,
                in_words(age.span)
            ));
        }
    }
    with_vault(&command.vault, async |vault| match command.undo {
        true => undo(vault, command.dry_run, json).await,
        false => prune(vault, &command, json).await,
    })
    .await
}

async fn prune(vault: &Vault, command: &Command, json: bool) -> Result<()> {
    let rule = Retention {
        last: command.keep,
        within: command.keep_within.as_ref().map(|age| age.span),
        abandoned_after: command.abandoned_after.as_ref().map(|age| age.span),
    };
    let mut options = PruneOptions::default();
    (options.dry_run, options.forget_lost) = (command.dry_run, command.forget_lost);
    let outcome = vault.prune_with(&rule, options).await?;
    outcome.warnings.iter().for_each(output::warn);
    let trash = vault.session().timers().trash;
    let read = |span| Reading::of(span, outcome.now);
    let report = Report {
        pruned: outcome.pruned,
        abandoned: outcome.abandoned,
        keep_within: rule.span(trash).map(read),
        abandoned_after: rule.abandoned_after.map(read),
    };
    output::either(json, &report, describe(&report, command, trash))
}

fn describe(report: &Report, command: &Command, trash: Duration) -> String {
    let (forget, repack, free, erase) = match command.dry_run {
        true => ("would forget", "repack", "free", "would erase"),
        false => ("forgot", "repacked", "freed", "erased"),
    };
    let pruned = &report.pruned;
    let mut lines = vec![format!(
        "{forget} {}, {repack} {} and {free} {}",
        counted(pruned.versions, "version"),
        counted(pruned.repacked, "stripe"),
        ByteSize(pruned.freed),
    )];
    if let Some(Reading { words, cutoff, .. }) = &report.keep_within {
        let source = match &command.keep_within {
            Some(age) => format!("--keep-within {}", age.text),
            None => "the trash period".into(),
        };
        lines.push(format!(
            "{source} is {words}: every version that was current since {cutoff} stays"
        ));
    }
    if let Some((age, reading)) =
        (command.abandoned_after.as_ref()).zip(report.abandoned_after.as_ref())
    {
        lines.push(format!(
            "--abandoned-after {} is {}: {erase} {} of unfinished uploads from before {}",
            age.text,
            reading.words,
            counted(report.abandoned, "stripe"),
            reading.cutoff,
        ));
    }
    if !command.dry_run {
        lines.push(format!(
            "after {} in the trash, the nodes erase {} and any abandoned uploads",
            in_words(trash),
            counted(pruned.stripes, "stripe"),
        ));
        if pruned.versions > 0 {
            lines.push("until then, `prune` with --undo brings the versions back".into());
        }
    }
    lines.join("\n")
}

async fn undo(vault: &Vault, dry_run: bool, json: bool) -> Result<()> {
    let undone = vault.undo_prune(dry_run).await?;
    let text = format!(
        "{} back {} that the {} forgot",
        if dry_run { "would bring" } else { "brought" },
        counted(undone.versions, "version"),
        (undone.pruned_at).map_or("last prune".into(), |time| format!("prune at {time}")),
    );
    output::either(json, &undone, text)?;
    ensure!(
        undone.lost == 0,
        "the nodes no longer have the data of {} more",
        counted(undone.lost, "version")
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_are_spelt_out_and_only_a_bare_m_is_in_doubt() {
        for (text, words, in_doubt) in [
            ("6m", "6 minutes", true),
            ("1y 6m", "365 days 6 hours 6 minutes", true),
            ("90min", "1 hour 30 minutes", false),
            ("1M", "30 days 10 hours 33 minutes 36 seconds", false),
            ("5ms", "5 milliseconds", false),
            ("0s", "0 seconds", false),
        ] {
            let age = Age::parse(text).unwrap();
            assert_eq!((&*in_words(age.span), age.has_bare_m()), (words, in_doubt));
        }
    }
}
