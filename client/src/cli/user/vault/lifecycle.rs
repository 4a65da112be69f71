//! `vault delete`, `trash`, `restore`, `standby`, `log` and `rollback`.

use std::io::{self, BufRead, Read};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{ArgAction, Subcommand, builder::PossibleValuesParser, builder::TypedValueParser};
use serde_json::json;
use shardkeep::{Vault, catalogue::LogEntry, status::Status};
use shardkeep_protocol::text;

use crate::cli::{
    output,
    user::{connect, location::Location, share::contacts, with_vault},
};

#[derive(Subcommand)]
pub enum Command {
    /// Move a vault to the trash, from which the nodes erase it
    #[command(after_help = "Example:\n  shardkeep vault delete scratch --yes")]
    Delete {
        #[arg(value_name = "NAME")]
        vault: Location,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// List the deleted vaults that can still be restored
    Trash,
    /// Bring a vault back from the trash, or from its standby
    #[command(
        after_help = "Examples:\n  shardkeep vault restore scratch\n  shardkeep vault restore photos --from-standby"
    )]
    Restore {
        #[arg(value_name = "NAME")]
        vault: Location,
        /// Give up a vault that is lost, and let its standby take over
        #[arg(long)]
        from_standby: bool,
        /// Even if the standby was never complete, or has lost data
        #[arg(long, requires = "from_standby")]
        force: bool,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
    /// Start or stop keeping a standby copy
    #[command(
        after_help = "Example:\n  shardkeep vault standby photos on && shardkeep keeper --once"
    )]
    Standby {
        #[arg(value_name = "NAME")]
        vault: Location,
        #[arg(action = ArgAction::Set, value_parser = PossibleValuesParser::new(["on", "off"]).map(|word| word == "on"))]
        state: bool,
    },
    /// List the latest commits, and who made them
    #[command(after_help = "Example:\n  shardkeep vault log photos -n 100")]
    Log {
        #[arg(value_name = "NAME")]
        vault: Location,
        #[arg(short = 'n', long, value_name = "N", default_value_t = 20)]
        limit: usize,
    },
    /// Make a vault what it was after an earlier commit
    #[command(after_help = "Example:\n  shardkeep vault rollback photos 5f0c9a7e")]
    Rollback {
        #[arg(value_name = "NAME")]
        vault: Location,
        /// An id from `shardkeep vault log`
        commit: String,
        /// Do not ask
        #[arg(short, long)]
        yes: bool,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Delete { vault, yes } => {
            let name = vault.whole()?;
            let vault = connect().await?.open(name).await?;
            ensure!(vault.is_own(), "only its owner can delete a vault");
            confirm(
                yes,
                format!("Delete `{}` and every version in it?", text::line(name)),
            )?;
            let vault = vault.delete().await?;
            let text = format!(
                "deleted; `shardkeep vault restore {}` brings it back until {}",
                text::line(&vault.name()),
                deadline(&vault)
            );
            output::either(json, &describe(&vault), text)
        }
        Command::Trash => trash(&connect().await?.trash(), json),
        Command::Restore {
            vault,
            from_standby: false,
            ..
        } => {
            let vault = connect().await?.restore_vault(vault.whole()?).await?;
            let text = format!("restored {}", text::line(&vault.name()));
            output::either(json, &json!({ "id": vault.id() }), text)
        }
        Command::Restore {
            vault, yes, force, ..
        } => {
            let name = vault.whole()?;
            let question = "What the standby lacks is lost, and every share ends";
            confirm(yes, format!("{question}. Give up `{}`?", text::line(name)))?;
            let (vault, copied) = connect().await?.restore_from_standby(name, force).await?;
            let state = copied
                .as_ref()
                .map_or("it was never complete".into(), |time| {
                    format!("it holds the vault as of {time}")
                });
            let text = format!(
                "the standby has taken over; {state}\nshare it again, and run `shardkeep keeper`"
            );
            output::either(json, &json!({ "id": vault.id(), "copied": copied }), text)
        }
        Command::Standby { vault, state } => {
            with_vault(vault.whole()?, async |vault| {
                Ok(vault.set_standby(state).await?)
            })
            .await?;
            let text = match state {
                true => "`shardkeep keeper` fills the standby and keeps it current",
                false => "the vault has no standby now",
            };
            output::either(json, &json!({ "standby": state }), text)
        }
        Command::Log { vault, limit } => {
            with_vault(vault.whole()?, async |vault| log(vault, limit, json).await).await
        }
        Command::Rollback { vault, commit, yes } => {
            let name = vault.whole()?;
            confirm(
                yes,
                format!("Drop every later change to `{}`?", text::line(name)),
            )?;
            with_vault(name, async |vault| Ok(vault.roll_back(&commit).await?)).await
        }
    }
}

pub(super) fn confirm(yes: bool, question: String) -> Result<()> {
    if !yes {
        eprint!("{question} [y/N] ");
        let mut answer = Vec::new();
        io::stdin()
            .lock()
            .take(256)
            .read_until(b'\n', &mut answer)?;
        ensure!(
            matches!(answer.to_ascii_lowercase().trim_ascii(), b"y" | b"yes"),
            "nothing was changed; answer `yes`, or pass --yes"
        );
    }
    Ok(())
}

fn deadline(vault: &Vault) -> String {
    let time = vault.erased_after();
    time.map(|time| time.to_string()).unwrap_or_default()
}

fn describe(vault: &Vault) -> serde_json::Value {
    json!({ "name": vault.name(), "id": vault.id(), "erased_after": vault.erased_after() })
}

fn trash(vaults: &[Vault], json: bool) -> Result<()> {
    if json {
        return output::json(&json!({ "vaults": vaults.iter().map(describe).collect::<Vec<_>>() }));
    }
    let row = |v: &Vault| [text::line(&v.name()), v.id().short(), deadline(v)];
    output::table(["NAME", "ID", "ERASED AFTER"], vaults.iter().map(row))
}

async fn log(vault: &Vault, limit: usize, json: bool) -> Result<()> {
    let (commits, contacts) = (vault.commits(limit).await?, contacts()?);
    if json {
        return output::json(&json!({ "commits": commits }));
    }
    let row = |commit: &LogEntry| {
        let author = match contacts.name_of(commit.author) {
            _ if commit.author == vault.client().keys().id() => "you".into(),
            name => name.map_or(format!("sk1{:?}", commit.author), text::line),
        };
        let note = match (commit.readable, commit.checkpoint) {
            (false, _) => "unreadable",
            (true, true) => "checkpoint",
            (true, false) => "",
        };
        let time = commit.time.map_or("-".into(), |time| time.to_string());
        [
            commit.id.short(),
            time,
            author,
            ByteSize(commit.bytes).to_string(),
            note.into(),
        ]
    };
    output::table(
        ["COMMIT", "WRITTEN", "BY", "ADDED", ""],
        commits.iter().map(row),
    )
}

/// The lines of `vault status` on the copies that the vault has replaced.
pub fn show_copies(status: &Status) -> Result<()> {
    for old in &status.old_copies {
        output::line(format!(
            "old copy {old:?}: to be erased once its readers have finished"
        ))?;
    }
    Ok(())
}
