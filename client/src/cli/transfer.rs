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
use shardkeep::{
    catalogue::VaultPath,
    transfer::{self, Progress, Totals},
};
use shardkeep_protocol::{file::At, id::VersionId};

use super::{
    interruptible,
    location::Location,
    output::{self, Meter, counted},
    with_vault,
};

#[derive(Subcommand)]
pub enum Command {
    /// Store a file or folder; only what changed is sent
    #[command(after_help = "The target becomes the source, unless it ends in `/`.

Examples:
  shardkeep put report.pdf docs:2026/
  shardkeep put ~/Pictures photos:home
  tar c src | shardkeep put - backups:src.tar")]
    Put {
        /// A file or folder, or - for stdin
        #[arg(value_name = "SRC")]
        source: PathBuf,
        #[arg(value_name = "VAULT:PATH")]
        target: Location,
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
        Command::Put { source, target } => {
            let totals = put(&source, &target).await?;
            let Totals {
                files,
                bytes,
                unchanged,
                sent,
                ..
            } = totals;
            let text = format!(
                "stored {} ({}); sent {}, {unchanged} unchanged",
                counted(files, "file"),
                ByteSize(bytes),
                ByteSize(sent)
            );
            conclude(totals, text, json)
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

fn conclude(totals: Totals, text: String, json: bool) -> Result<()> {
    if json {
        output::json(&totals)?;
    } else {
        eprintln!("{text}");
    }
    ensure!(
        totals.failed == 0,
        "{} could not be transferred; see above",
        counted(totals.failed, "item")
    );
    Ok(())
}

async fn put(source: &Path, target: &Location) -> Result<Totals> {
    let path = put_target(source, target)?;
    with_vault(&target.vault, async |vault| {
        let meter = Meter::start();
        if source.as_os_str() == "-" {
            vault
                .put_stream(&mut io::stdin(), &path, &meter.progress)
                .await?;
            return Ok(meter.progress.totals());
        }
        if meter.is_shown() {
            let (source, progress) = (source.to_owned(), meter.progress.clone());
            std::thread::spawn(move || progress.total.store(transfer::size_of(&source), Relaxed));
        }
        vault.put(source, &path, &meter.progress).await?;
        Ok(meter.progress.totals())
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
        interruptible(vault.get(&source.path, version, &local, &meter.progress)).await?;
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
