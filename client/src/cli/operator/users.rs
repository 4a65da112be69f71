//! The operator's commands: `user` and `members`.

use anyhow::Result;
use bytesize::ByteSize;
use clap::Subcommand;
use serde_json::json;
use shardkeep_protocol::user::PublicId;

use super::{OperatorFolder, members, network};
use crate::cli::output;

#[derive(Subcommand)]
pub enum Command {
    /// Operator: create a network, or recover one
    #[command(subcommand)]
    Network(network::Command),
    /// Operator: register users
    #[command(subcommand)]
    User(UserCommand),
    /// Operator: list the nodes, with what each proves or why it was refused
    #[command(after_help = "Example:\n  shardkeep members --operator mynet")]
    Members(OperatorFolder),
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Let a user store data
    #[command(after_help = "Example:\n  shardkeep user add sk1... --operator mynet")]
    Add {
        /// Their id, as their `shardkeep whoami` prints it
        user: PublicId,
        /// The most that their vaults may take, parity included
        #[arg(long, value_name = "SIZE")]
        quota: Option<ByteSize>,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
    /// Set or lift a user's quota
    #[command(after_help = "Example:\n  shardkeep user quota sk1... 500GiB --operator mynet")]
    Quota {
        user: PublicId,
        /// The most that their vaults may take, parity included
        #[arg(value_name = "SIZE", required_unless_present = "none")]
        limit: Option<ByteSize>,
        /// Lift the quota
        #[arg(long, conflicts_with = "limit")]
        none: bool,
        #[command(flatten)]
        operator_folder: OperatorFolder,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Network(command) => network::run(command, json).await,
        Command::User(UserCommand::Quota {
            user,
            limit,
            operator_folder,
            ..
        }) => {
            let bytes = limit.map(|limit| limit.0);
            operator_folder
                .connect()
                .await?
                .set_quota(user.user, bytes)
                .await?;
            let text = limit.map_or("no quota".into(), |limit| format!("the quota is {limit}"));
            output::either(json, &json!({ "quota": bytes }), text)
        }
        Command::User(UserCommand::Add {
            user,
            quota,
            operator_folder,
        }) => {
            let operator = operator_folder.connect().await?;
            operator.register(user.user).await?;
            if let Some(quota) = quota {
                operator.set_quota(user.user, Some(quota.0)).await?;
            }
            output::either(
                json,
                &json!({ "registered": user.to_string() }),
                "registered",
            )
        }
        Command::Members(operator_folder) => {
            members::list(&operator_folder.connect().await?, json).await
        }
    }
}
