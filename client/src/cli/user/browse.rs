//! `ls`, `versions`, `rm` and `mv`.

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::{Value, json};
use shardkeep::{
    Catalogue, Error, Vault,
    catalogue::{Attributes, Entry, Item, VaultPath, Version},
};
use shardkeep_protocol::{text, time::Timestamp};

use super::{location::Location, with_vault};
use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// List a folder
    #[command(
        after_help = "Examples:\n  shardkeep ls photos:\n  shardkeep ls -lR photos:2026\n  shardkeep ls -R --removed photos:"
    )]
    Ls {
        #[arg(value_name = "VAULT:PATH")]
        location: Location,
        /// Show modes, sizes and times
        #[arg(short, long)]
        long: bool,
        /// List subfolders too
        #[arg(short = 'R', short_alias = 'r', long)]
        recursive: bool,
        /// List what was removed and is still kept, for `shardkeep restore`
        #[arg(long)]
        removed: bool,
    },
    /// List the versions of a file, newest first
    #[command(after_help = "Example:\n  shardkeep versions docs:report.pdf")]
    Versions {
        #[arg(value_name = "VAULT:PATH")]
        location: Location,
    },
    /// Remove files or whole folders; their versions stay
    #[command(after_help = "Example:\n  shardkeep rm photos:2019 photos:blurry.jpg")]
    Rm {
        #[arg(value_name = "VAULT:PATH", required = true)]
        locations: Vec<Location>,
        /// Accepted out of habit; folders are always removed whole
        #[arg(short, long)]
        recursive: bool,
    },
    /// Move or rename within a vault
    #[command(
        after_help = "Examples:\n  shardkeep mv docs:draft.txt docs:final.txt\n  shardkeep mv docs:final.txt docs:done/"
    )]
    Mv {
        #[arg(value_name = "VAULT:FROM")]
        from: Location,
        #[arg(value_name = "VAULT:TO")]
        to: Location,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Ls {
            location,
            long,
            recursive,
            removed,
        } => {
            with_vault(&location.vault, async |vault| {
                let (catalogue, path) = (vault.catalogue().await?, &location.path);
                let listing = Listing {
                    long,
                    json,
                    rows: 0,
                };
                match removed {
                    true => ls_removed(&catalogue, path, recursive, listing).await,
                    false => ls(&catalogue, path, recursive, listing).await,
                }
            })
            .await
        }
        Command::Versions { location } => {
            with_vault(&location.vault, async |vault| {
                versions(vault, &location.path, json).await
            })
            .await
        }
        Command::Rm { locations, .. } => {
            let name = &locations[0].vault;
            ensure!(
                locations.iter().all(|location| location.vault == *name),
                "remove from one vault at a time"
            );
            let paths: Vec<_> = locations
                .iter()
                .map(|location| location.path.clone())
                .collect();
            let removed = with_vault(name, async |vault| Ok(vault.remove(&paths).await?)).await?;
            if json {
                output::json(&json!({ "removed": removed }))
            } else {
                Ok(())
            }
        }
        Command::Mv { from, to } => {
            ensure!(
                from.vault == to.vault,
                "`mv` works within one vault; between two, use `get` and `put`"
            );
            let path = if to.inside || to.path.is_root() {
                to.path.join(from.path.name())?
            } else {
                to.path
            };
            with_vault(&from.vault, async |vault| {
                Ok(vault.rename(&from.path, &path).await?)
            })
            .await
        }
    }
}

/// Prints entries as they come, in JSON too, so that a listing of any length takes little memory.
struct Listing {
    long: bool,
    json: bool,
    rows: u64,
}

impl Listing {
    const JSON_START: &str = "{\"entries\": [";

    /// Prints `item` by its path below `base`.
    fn print(&mut self, item: &Item, base: &VaultPath, removed: Option<Timestamp>) -> Result<()> {
        let name = item.path.within(base).unwrap_or_default();
        self.rows += 1;
        if !self.json {
            let when = removed.filter(|_| self.long);
            let when = when.map(|time| format!("  (removed {time})"));
            return output::line(row(item, &name, self.long) + &when.unwrap_or_default());
        }
        let mut object = describe(item, &name);
        if let Some(time) = removed {
            object["removed"] = json!(time);
        }
        match self.rows {
            1 => output::line(format!("{}\n{object}", Self::JSON_START)),
            _ => output::line(format!(",{object}")),
        }
    }

    fn end(self) -> Result<()> {
        match (self.json, self.rows) {
            (false, _) => Ok(()),
            (true, 0) => output::line(format!("{}\n]}}", Self::JSON_START)),
            (true, _) => output::line("]}"),
        }
    }
}

async fn ls(
    catalogue: &Catalogue,
    path: &VaultPath,
    recursive: bool,
    mut listing: Listing,
) -> Result<()> {
    let top = catalogue.require(path).await?;
    if !top.entry().is_folder() {
        listing.print(&top, &path.parent(), None)?;
        return listing.end();
    }
    let mut walk = catalogue.walk(path, recursive);
    while let Some(items) = walk.next().await? {
        for item in items {
            listing.print(&item, path, None)?;
        }
    }
    listing.end()
}

/// `path` may itself have been removed, or be a file now where a folder was.
async fn ls_removed(
    catalogue: &Catalogue,
    path: &VaultPath,
    recursive: bool,
    mut listing: Listing,
) -> Result<()> {
    let is_known = path.is_root() || catalogue.current(path).await?.is_some();
    ensure!(is_known, Error::NotFound(path.clone()));
    let top = catalogue.removed(path).await?;
    if let Some(file) = top.filter(|top| !top.item.entry().is_folder()) {
        listing.print(&file.item, &path.parent(), Some(file.time))?;
    }
    let mut removals = catalogue.removals(path, recursive);
    while let Some(batch) = removals.next().await? {
        for removed in batch {
            listing.print(&removed.item, path, Some(removed.time))?;
        }
    }
    listing.end()
}

/// Adds `bytes` under `key`. JSON cannot hold what is not UTF-8, so that also comes as hexadecimal.
pub(super) fn add_bytes(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        object[format!("{key}_hex")] = hex::encode(bytes).into();
    }
}

fn describe(item: &Item, name: &VaultPath) -> Value {
    let entry = item.entry();
    let mut object = json!({ "kind": entry.kind(), "size": entry.size(), "version": item.version.id, "conflict": item.is_conflict() });
    add_bytes(&mut object, "name", name.as_bytes());
    if let Some(Attributes(mode, seconds, nanos)) = entry.attributes() {
        (object["mode"], object["mtime"], object["mtime_nanos"]) =
            (mode.into(), seconds.into(), nanos.into());
    }
    if let Entry::Symlink(_, to) = entry {
        add_bytes(&mut object, "target", to);
    }
    object
}

fn row(item: &Item, name: &VaultPath, long: bool) -> String {
    let suffix = match item.entry() {
        Entry::Folder(_) => "/".into(),
        Entry::Symlink(_, to) if long => format!(" -> {}", text::escape(to)),
        _ => String::new(),
    };
    let conflict = if item.is_conflict() {
        "  (conflict)"
    } else {
        ""
    };
    let details = item
        .entry()
        .attributes()
        .filter(|_| long)
        .map(|Attributes(mode, seconds, _)| {
            let time = Timestamp::from_millis((seconds.max(0) as u64).saturating_mul(1000));
            format!("{mode:04o} {:>12} {time} ", item.entry().size())
        });
    format!("{}{name}{suffix}{conflict}", details.unwrap_or_default())
}

async fn versions(vault: &Vault, path: &VaultPath, json: bool) -> Result<()> {
    let (current, replaced) = vault.catalogue().await?.versions(path).await?;
    ensure!(!current.is_empty(), Error::NotFound(path.clone()));
    let state = |index: usize| match index {
        0 => "current",
        _ if current.get(index).is_some_and(Version::conflicts) => "conflict",
        _ => "",
    };
    let all = current.iter().chain(&replaced).enumerate();
    if json {
        let describe = |(index, Version { id, time, entry }): (usize, &Version)| {
            let (current, conflict) = (state(index) == "current", state(index) == "conflict");
            json!({ "id": id, "size": entry.size(), "kind": entry.kind(), "time": time, "current": current, "conflict": conflict })
        };
        return output::json(&json!({ "versions": all.map(describe).collect::<Vec<_>>() }));
    }
    let row = |(index, Version { id, time, entry }): (usize, &Version)| {
        let size = entry.content().map_or(entry.kind().into(), |content| {
            ByteSize(content.size()).to_string()
        });
        [id.to_string(), time.to_string(), size, state(index).into()]
    };
    output::table(["VERSION", "WRITTEN", "SIZE", ""], all.map(row))
}
