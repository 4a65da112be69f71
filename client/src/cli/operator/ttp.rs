//! `ttp`: listing the TTPs, changing them with the root's key, and ending a recovery.

use std::{
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;
use shardkeep::{Operator, operator::ttps};
use shardkeep_protocol::{
    file::show,
    founding::{ROOT_KEY, ttp_folder},
    id::{self, TtpKey},
    network::Root,
    text,
    wire::Recovery,
};

use super::{OperatorFolder, by_prefix};
use crate::cli::output;

#[derive(Args)]
pub struct Authority {
    /// The file with the root's recovery phrase; by default root.key in the operator's folder
    #[arg(long, value_name = "FILE")]
    root_key: Option<PathBuf>,
    #[command(flatten)]
    operator_folder: OperatorFolder,
}

impl Authority {
    async fn connect(&self) -> Result<(Operator, Root)> {
        let operator = self.operator_folder.connect().await?;
        let beside = self.operator_folder.operator.join(ROOT_KEY);
        let path = self.root_key.as_ref().unwrap_or(&beside);
        let root = ttps::read_root(path, operator.session().caller.network);
        let root = root.context("this takes the root's recovery phrase; see --root-key")?;
        Ok((operator, root))
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// List the TTPs, and which of them leads
    #[command(after_help = "Example:\n  shardkeep ttp list --operator mynet")]
    List(OperatorFolder),
    /// Make the keys of one more TTP; it gets its vote once it runs and has caught up
    #[command(
        after_help = "Example:\n  shardkeep ttp add --operator mynet --root-key /media/usb/root.key"
    )]
    Add(Authority),
    /// Take a TTP's vote and office away; what it signed stays good
    #[command(after_help = "Example:\n  shardkeep ttp remove 5be1a0c4 --operator mynet")]
    Remove {
        /// The TTP's key, or the start of it
        key: String,
        #[command(flatten)]
        authority: Authority,
    },
    /// Make a TTP's key worthless; the others sign again what it signed
    #[command(after_help = "Example:\n  shardkeep ttp withdraw 5be1a0c4 --operator mynet")]
    Withdraw {
        /// The TTP's key, or the start of it
        key: String,
        #[command(flatten)]
        authority: Authority,
    },
    /// End a recovery, once the nodes have handed their facts to the new TTPs
    #[command(after_help = "Example:\n  shardkeep ttp resume --operator mynet-recovered")]
    Resume {
        /// Go on although too few nodes have been heard from; what only the others know is lost
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::List(operator_folder) => list(&operator_folder.connect().await?, json).await,
        Command::Add(authority) => {
            let (operator, root) = authority.connect().await?;
            let charter = operator.charter();
            let numbers = charter.ttps.len() + charter.removed.len() + 1..;
            let mut folders =
                numbers.map(|n| authority.operator_folder.operator.join(ttp_folder(n)));
            let folder = folders.find(|folder| !folder.exists()).unwrap_or_default();
            let key = operator.add_ttp(&root, &folder).await?;
            let (short, folder) = (key.short(), show(&folder));
            let text = format!("added the TTP {short}; move {folder} to its machine and start it");
            output::either(json, &json!({ "key": key, "folder": folder }), text)
        }
        Command::Remove { key, authority } => {
            let (operator, root) = authority.connect().await?;
            let key = pick(&operator, &key)?;
            operator.remove_ttp(&root, key).await?;
            let text = format!(
                "removed; once the nodes have attested again, run `shardkeep ttp withdraw {}`",
                key.short()
            );
            output::either(json, &json!({ "removed": [key] }), text)
        }
        Command::Withdraw { key, authority } => {
            let (operator, root) = authority.connect().await?;
            let key = pick(&operator, &key)?;
            operator.withdraw_ttp(&root, key).await?;
            output::either(json, &json!({ "withdrawn": [key] }), "withdrawn")
        }
        Command::Resume {
            force,
            operator_folder,
        } => resume(&operator_folder.connect().await?, force, json).await,
    }
}

/// The one serving or removed TTP whose key starts with `typed`.
fn pick(operator: &Operator, typed: &str) -> Result<TtpKey> {
    let charter = operator.charter();
    let keys = charter.ttps.into_iter().chain(charter.removed);
    by_prefix(keys, TtpKey::to_string, typed, "TTP", "ttp list")
}

async fn list(operator: &Operator, json: bool) -> Result<()> {
    let (serving, removed) = (operator.ttps().await, operator.charter().removed);
    if json {
        return output::json(&json!({ "ttps": serving, "removed": removed }));
    }
    let serving = serving.iter().map(|ttp| {
        let address = ttp.address.as_ref().map(ToString::to_string);
        [
            ttp.key.short(),
            ttp.state(),
            text::line(&address.unwrap_or_default()),
        ]
    });
    let removed = removed.iter();
    let removed = removed.map(|key| [key.short(), "removed".into(), String::new()]);
    output::table(["TTP", "ROLE", "ADDRESS"], serving.chain(removed))
}

async fn resume(operator: &Operator, force: bool, json: bool) -> Result<()> {
    // Nodes look for the new TTPs about this often.
    let max_wait = 3 * operator.session().timers().offline;
    let start = Instant::now();
    let mut recovery = operator.resume(false).await?;
    while !recovery.resumed && start.elapsed() < max_wait {
        tokio::time::sleep(Duration::from_millis(500)).await;
        recovery = operator
            .resume(force && start.elapsed() >= max_wait)
            .await?;
    }
    let Recovery {
        witnesses,
        users,
        vaults,
        doubtful,
        missing,
        ..
    } = &recovery;
    let [witnesses, users, vaults] = [(witnesses, "node"), (users, "user"), (vaults, "vault")]
        .map(|(count, noun)| output::counted(*count, noun));
    let silent = match missing.is_empty() {
        true => String::new(),
        false => format!("; not heard from: {}", id::list(missing)),
    };
    ensure!(
        recovery.resumed,
        "{witnesses} handed in facts, which leaves {doubtful} of {vaults} in doubt{silent}; \
         start more nodes, or use --force"
    );
    let text = format!("the network runs, with {users} and {vaults}{silent}");
    output::either(json, &recovery, text)
}
