//! `shardkeep appliance`: the operator's way into machines that have no login.

mod host;
mod machine;
mod ttp_keys;
mod upgrade;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use shardkeep_protocol::{text, wire::added::appliance::ApplianceStatus};

use self::{
    host::Host,
    machine::{Keys, Machine},
};
use super::{OperatorFolder, read_image};
use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// Print a machine's node id; compare it with the one on its console
    #[command(after_help = "Example:\n  shardkeep appliance id 192.0.2.1 --operator mynet")]
    Id {
        /// Its address or name, with :PORT if that is not 7410
        host: Host,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Show what a machine's console shows
    #[command(after_help = "Example:\n  shardkeep appliance status 192.0.2.1 --operator mynet")]
    Status {
        /// Its address or name, with :PORT if that is not 7410
        host: Host,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    #[command(flatten)]
    TtpKeys(ttp_keys::Command),
    /// Send an approved image to the nodes, and restart them on it one at a time
    Upgrade(upgrade::Command),
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Id {
            host,
            operator_folder,
        } => {
            let keys = Keys::load(&operator_folder)?;
            let id = Machine::at(&keys.caller()?, &host).await?.id().await?;
            output::either(json, &json!({ "id": id }), id)
        }
        Command::Status {
            host,
            operator_folder,
        } => {
            let keys = Keys::load(&operator_folder)?;
            let machine = Machine::at(&keys.caller()?, &host).await?;
            print_status(&machine.status().await?, json)
        }
        Command::TtpKeys(command) => ttp_keys::run(command, json).await,
        Command::Upgrade(command) => upgrade::run(command, json).await,
    }
}

fn print_status(status: &ApplianceStatus, json: bool) -> Result<()> {
    if json {
        return output::json(&json!({
            "id": status.id,
            "state": status.state,
            "advice": status.advice,
            "ttp": status.ttp,
            "on_trial": status.on_trial,
            "upgrade_failure": status.upgrade_failure,
        }));
    }
    let trial = "on trial; a restart goes back to the one before";
    let lines = [
        ("Node", status.id.map(|id| id.to_string())),
        ("State", Some(status.state.clone())),
        ("", Some(status.advice.clone())),
        ("TTP", status.ttp.as_ref().map(|ttp| ttp.state.clone())),
        ("Image", status.on_trial.then(|| trial.into())),
        (
            "Upgrade",
            (status.upgrade_failure.as_ref()).map(|why| format!("the last one failed: {why}")),
        ),
    ];
    for (label, value) in lines {
        if let Some(value) = value.filter(|value| !value.is_empty()) {
            output::line(format!("{label:9}{}", text::line(&value)))?;
        }
    }
    Ok(())
}
