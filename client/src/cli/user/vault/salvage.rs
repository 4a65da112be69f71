//! `vault salvage`.

use anyhow::Result;
use serde_json::json;
use shardkeep::{
    Vault,
    recovery::{Remains, Salvaged},
};
use shardkeep_protocol::text;

use super::lifecycle::confirm;
use crate::cli::{
    output::{self, counted},
    user::{location::Location, with_vault},
};

/// Make a vault readable from whatever logs and shards are left
#[derive(clap::Args)]
#[command(after_help = "Example:
  shardkeep vault salvage photos

Use it when too many holders have lost their logs for good. Machines that are only down or refused
need no salvage: bring them back, and the vault heals by itself.")]
pub struct Command {
    #[arg(value_name = "NAME")]
    vault: Location,
    /// Do not ask
    #[arg(short, long)]
    yes: bool,
}

pub async fn run(Command { vault, yes }: Command, json: bool) -> Result<()> {
    with_vault(vault.whole()?, async |vault| {
        salvage(vault, yes, json).await
    })
    .await
}

async fn salvage(vault: &Vault, yes: bool, json: bool) -> Result<()> {
    let remains = vault.log_remains().await?;
    remains.check()?;
    if !remains.is_readable {
        output::note(situation(vault, &remains));
        confirm(
            yes,
            format!("Salvage `{}` from what is left?", text::line(&vault.name())),
        )?;
    }
    let (vault, salvaged) = vault.salvage(&remains).await?;
    if !json {
        return show(&remains, &salvaged);
    }
    let paths = salvaged.unreadable.iter().map(ToString::to_string);
    output::json(&json!({
        "id": vault.id(),
        "salvaged": !remains.is_readable,
        "copied": remains.needs_copy,
        "logs": remains.logs,
        "complete": is_complete(&remains),
        "last_change": salvaged.last_change,
        "lost_pages": salvaged.lost_pages,
        "unnamed_shards": remains.unnamed_shards,
        "absent": Vec::from_iter(remains.absent.0.keys()),
        "unreadable": Vec::from_iter(paths),
    }))
}

fn is_complete(remains: &Remains) -> bool {
    remains.is_complete && !remains.needs_copy
}

fn situation(vault: &Vault, remains: &Remains) -> String {
    let (code, logs) = (vault.code(), remains.logs);
    let mut text = format!(
        "the log is on {logs} of the {} slots, and reading it takes {}",
        code.width(),
        code.data()
    );
    if !remains.absent.0.is_empty() {
        text += &format!(
            "\nsome holders do not answer ({}); if they can be brought back, do that first",
            remains.absent
        );
    }
    if remains.needs_copy {
        text += "\nthis machine has seen more than the holders have left, so the vault will be copied anew from that, and every share will end";
    }
    text
}

fn show(remains: &Remains, salvaged: &Salvaged) -> Result<()> {
    output::line(match remains.is_readable {
        true => "the log can be read, so it needed no salvage",
        false => "salvaged; the swarm now rebuilds what its holders lack",
    })?;
    if is_complete(remains) {
        output::line("no acknowledged change is missing from the log")?;
    } else {
        output::line(match salvaged.last_change {
            Some(time) => format!("changes may be missing, above all those after {time}"),
            None => "every change may be missing".into(),
        })?;
        if remains.needs_copy {
            output::line("every share has ended; the old copy is in the trash")?;
        } else {
            output::line("so may revocations: check `shardkeep shares`")?;
        }
        if remains.unnamed_shards > 0 && !remains.needs_copy {
            output::line(format!(
                "a holder has {} that no surviving commit names, from lost changes or unfinished uploads; run this on any other machine that wrote to the vault before you prune",
                counted(remains.unnamed_shards, "shard")
            ))?;
        }
    }
    if salvaged.lost_pages > 0 {
        let pages = counted(salvaged.lost_pages as u64, "page");
        output::line(format!(
            "the catalogue has lost {pages}, so files may be missing from it"
        ))?;
    }
    if salvaged.unreadable.is_empty() {
        return output::line("the nodes list enough shards for every file");
    }
    let files = counted(salvaged.unreadable.len() as u64, "file");
    output::line(format!(
        "too few shards are in reach for {files}; put these again:"
    ))?;
    (salvaged.unreadable.iter()).try_for_each(|path| output::line(format!("  {path}")))
}
