//! `put`, `get` and `cat`.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    ops::Range,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::{Path, PathBuf},
    sync::atomic::Ordering::Relaxed,
};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use shardkeep::{
    Error,
    catalogue::VaultPath,
    transfer::{self, Progress, PutOptions, Step, Totals},
};
use shardkeep_protocol::{file::At, id::VersionId};

use super::{browse::add_bytes, interruptible, location::Location, with_vault};
use crate::cli::output::{self, Meter, counted};

#[derive(Subcommand)]
pub enum Command {
    /// Store a file or folder; only what changed is sent
    #[command(after_help = "The target becomes the source, unless it ends in `/`.

Examples:
  shardkeep put report.pdf docs:2026/
  shardkeep put ~/Pictures photos:home
  shardkeep put src backups:src --delete --exclude '*.o' --exclude /target/
  tar c src | shardkeep put - backups:src.tar")]
    Put {
        /// A file or folder, or - for stdin
        #[arg(value_name = "SRC")]
        source: PathBuf,
        #[arg(value_name = "VAULT:PATH")]
        target: Location,
        /// Remove what the target folder has and the source does not; without it, nothing is removed
        #[arg(long)]
        delete: bool,
        /// List what would be stored and removed, and change nothing
        #[arg(short = 'n', long)]
        dry_run: bool,
        /// Neither store nor remove what matches, by rsync's rules
        #[arg(long, value_name = "PATTERN")]
        exclude: Vec<String>,
    },
    /// Fetch a file or folder
    #[command(
        after_help = "The target becomes the source, unless it ends in `/` or is an existing folder.

Examples:
  shardkeep get photos:home restored
  shardkeep get docs:report.pdf old.pdf --version 5f0c9a7e41d2b8036e1a44c7"
    )]
    Get {
        #[arg(value_name = "VAULT:PATH")]
        source: Location,
        /// A file or folder, or - for stdout
        #[arg(value_name = "DEST")]
        target: PathBuf,
        /// An id from `shardkeep versions`
        #[arg(long, value_name = "V")]
        version: Option<VersionId>,
    },
    /// Print a file, or a range of it
    #[command(after_help = "Example:\n  shardkeep cat logs:app.log --offset 1GiB --length 4096")]
    Cat {
        #[arg(value_name = "VAULT:PATH")]
        source: Location,
        #[arg(long, value_name = "N", default_value = "0")]
        offset: ByteSize,
        #[arg(long, value_name = "N")]
        length: Option<ByteSize>,
        /// An id from `shardkeep versions`
        #[arg(long, value_name = "V")]
        version: Option<VersionId>,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Put {
            source,
            target,
            delete,
            dry_run,
            exclude,
        } => {
            let mut options = PutOptions {
                delete,
                dry_run,
                ..PutOptions::default()
            };
            for pattern in &exclude {
                options.excludes.add(pattern)?;
            }
            let (totals, steps) = put(&source, &target, &options).await?;
            report_put(totals, dry_run.then_some(&steps[..]), json)
        }
        Command::Get {
            source,
            target,
            version,
        } if target.as_os_str() == "-" => cat(&source, version, 0..u64::MAX).await,
        Command::Get {
            source,
            target,
            version,
        } => {
            let totals = get(&source, &target, version).await?;
            conclude(
                totals,
                format!(
                    "fetched {} ({})",
                    counted(totals.files, "file"),
                    ByteSize(totals.bytes)
                ),
                json,
            )
        }
        Command::Cat {
            source,
            offset,
            length,
            version,
        } => {
            cat(
                &source,
                version,
                offset.0..length.map_or(u64::MAX, |length| offset.0.saturating_add(length.0)),
            )
            .await
        }
    }
}

/// `steps` are those of a dry run.
fn report_put(totals: Totals, steps: Option<&[Step]>, json: bool) -> Result<()> {
    let mut text = format!(
        "stored {} ({}); sent {}, {} unchanged",
        counted(totals.files, "file"),
        ByteSize(totals.bytes),
        ByteSize(totals.sent),
        totals.unchanged
    );
    if totals.deleted > 0 {
        text += &format!(", {} removed", totals.deleted);
    }
    let Some(steps) = steps else {
        return conclude(totals, text, json);
    };
    let action = |step: &Step| if step.removes { "delete" } else { "put" };
    if json {
        let describe = |step: &Step| {
            let mut object = json!({ "action": action(step) });
            add_bytes(&mut object, "path", step.path.as_bytes());
            object
        };
        let mut report = json!(totals);
        report["changes"] = steps.iter().map(describe).collect();
        output::json(&report)?;
        return check(totals);
    }
    for step in steps {
        let suffix = if step.is_folder { "/" } else { "" };
        output::line(format!("{} {}{suffix}", action(step), step.path))?;
    }
    conclude(totals, format!("dry run: would have {text}"), false)
}

fn conclude(totals: Totals, text: String, json: bool) -> Result<()> {
    if json {
        output::json(&totals)?;
    } else {
        output::note(text);
    }
    check(totals)
}

fn check(totals: Totals) -> Result<()> {
    ensure!(
        totals.failed == 0,
        "{} could not be transferred; see above",
        counted(totals.failed, "item")
    );
    Ok(())
}

async fn put(
    source: &Path,
    target: &Location,
    options: &PutOptions,
) -> Result<(Totals, Vec<Step>)> {
    let path = put_target(source, target)?;
    ensure!(
        !options.dry_run || source.as_os_str() != "-",
        "a dry run cannot read stdin"
    );
    with_vault(&target.vault, async |vault| {
        let meter = Meter::start();
        if source.as_os_str() == "-" {
            vault
                .put_stream(&mut io::stdin(), &path, &meter.progress)
                .await?;
            return Ok((meter.progress.totals(), vec![]));
        }
        if meter.is_shown() {
            let (source, progress) = (source.to_owned(), meter.progress.clone());
            let excludes = options.excludes.clone();
            std::thread::spawn(move || {
                progress
                    .total
                    .store(transfer::size_of(&source, &excludes), Relaxed)
            });
        }
        let steps = vault
            .put_with(source, &path, options, &meter.progress)
            .await?;
        Ok((meter.progress.totals(), steps))
    })
    .await
}

/// A file cannot become the root, so there it goes inside as well.
fn put_target(source: &Path, target: &Location) -> Result<VaultPath> {
    if !target.inside && (!target.path.is_root() || source.is_dir()) {
        return Ok(target.path.clone());
    }
    ensure!(
        source.as_os_str() != "-",
        "stdin has no name; give one, as in {}:name",
        target.vault.escape_debug()
    );
    let real = || {
        Ok::<_, anyhow::Error>(
            source
                .canonicalize()
                .at(source)?
                .file_name()
                .context("the source has no name")?
                .to_owned(),
        )
    };
    let name = source
        .file_name()
        .map_or_else(real, |name| Ok(name.to_owned()))?;
    Ok(target.path.join(name.as_bytes())?)
}

async fn get(source: &Location, target: &Path, version: Option<VersionId>) -> Result<Totals> {
    let local = if target.is_dir() || target.as_os_str().as_bytes().ends_with(b"/") {
        target.join(OsStr::from_bytes(source.path.name()))
    } else {
        // As with `cp`, a symlink that is named outright is written through.
        target.canonicalize().unwrap_or_else(|_| target.to_owned())
    };
    with_vault(&source.vault, async |vault| {
        let meter = Meter::start();
        let fetched = interruptible(vault.get(&source.path, version, &local, &meter.progress));
        fetched.await.map_err(|error| match error.downcast_ref() {
            Some(Error::Shortfall(_) | Error::Corrupt(_)) => {
                error.context(format!("{}: cannot be read", source.path))
            }
            _ => error,
        })?;
        Ok(meter.progress.totals())
    })
    .await
}

async fn cat(source: &Location, version: Option<VersionId>, range: Range<u64>) -> Result<()> {
    // Rust's own stdout would search every byte for a newline.
    let mut stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let progress = Progress::default();
    with_vault(&source.vault, async |vault| {
        Ok(vault
            .cat(&source.path, version, range, &mut stdout, &progress)
            .await?)
    })
    .await
}
