//! `append`, `splice`, `restore` and `prune`.

mod prune;

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use shardkeep_protocol::{
    file::{At, show},
    id::VersionId,
};

use super::{location::Location, with_vault};
use crate::cli::output::{self, Meter, counted};

#[derive(Subcommand)]
pub enum Command {
    /// Add to the end of a file, which is made if need be
    #[command(after_help = "Example:\n  date | shardkeep append - logs:app.log")]
    Append {
        /// A file, or - for stdin
        #[arg(value_name = "SRC")]
        source: PathBuf,
        #[arg(value_name = "VAULT:PATH")]
        target: Location,
    },
    /// Replace a range of a file: overwrite, insert or cut
    #[command(after_help = "Examples:
  printf X | shardkeep splice - disks:vm.img --offset 1MiB --delete 1
  shardkeep splice preface.txt docs:book.txt --offset 0 --delete 0
  shardkeep splice /dev/null logs:app.log --offset 0 --delete 1GiB")]
    Splice {
        /// What takes the range's place: a file, or - for stdin
        #[arg(value_name = "SRC")]
        source: PathBuf,
        #[arg(value_name = "VAULT:PATH")]
        target: Location,
        /// Where the range starts
        #[arg(long, value_name = "N")]
        offset: ByteSize,
        /// Its length; it is cut short at the end of the file
        #[arg(long, value_name = "N", default_value = "0")]
        delete: ByteSize,
    },
    /// Undo the removal of a file or the latest one in a folder, or go back to an earlier version
    #[command(after_help = "Examples:
  shardkeep ls -R --removed photos:
  shardkeep restore photos:2019
  shardkeep restore docs:report.pdf --version 5f0c9a7e41d2b8036e1a44c7")]
    Restore {
        #[arg(value_name = "VAULT:PATH")]
        location: Location,
        /// An id from `shardkeep versions`
        #[arg(long, value_name = "V")]
        version: Option<VersionId>,
    },
    /// Forget old versions and give their space back
    Prune(prune::Command),
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Append { source, target } => edit(&source, &target, None, json).await,
        Command::Splice {
            source,
            target,
            offset,
            delete,
        } => edit(&source, &target, Some((offset.0, delete.0)), json).await,
        Command::Restore { location, version } => {
            let path = &location.path;
            let restored = with_vault(&location.vault, async |vault| match version {
                Some(version) => Ok(vault.restore_version(path, version).await.map(|()| 1)?),
                None => Ok(vault.undo_removal(path).await?),
            })
            .await?;
            let text = format!("restored {}", counted(restored, "item"));
            output::either(json, &json!({ "restored": restored }), text)
        }
        Command::Prune(command) => prune::run(command, json).await,
    }
}

async fn edit(
    source: &Path,
    target: &Location,
    range: Option<(u64, u64)>,
    json: bool,
) -> Result<()> {
    let mut size = 0;
    let mut input: Box<dyn Read> = if source.as_os_str() == "-" {
        Box::new(io::stdin())
    } else {
        ensure!(!source.is_dir(), "{} is a folder, not a file", show(source));
        let file = File::open(source).at(source)?;
        size = file.metadata().at(source)?.len();
        Box::new(file)
    };
    let totals = with_vault(&target.vault, async |vault| {
        let (meter, path) = (Meter::start(), &target.path);
        let progress = &meter.progress;
        // A single stripe fails as soon, and leaves nothing behind.
        if size > vault.code().capacity() as u64 {
            vault.current().await?.check_space(size).await?;
        }
        match range {
            Some((offset, delete)) => {
                vault
                    .splice(&mut input, path, offset, delete, progress)
                    .await?
            }
            None => vault.append_stream(&mut input, path, progress).await?,
        }
        Ok(progress.totals())
    })
    .await?;
    if json { output::json(&totals) } else { Ok(()) }
}
