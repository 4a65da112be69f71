//! The operator's commands: `user` and `members`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::json;
use shardkeep::Operator;
use shardkeep_protocol::{user::PublicId, wire::MemberReport};

use super::{members, network, output};

#[derive(Args)]
pub struct Office {
    /// The folder with network.toml and operator.key
    #[arg(
        long,
        value_name = "DIR",
        env = "SHARDKEEP_OPERATOR",
        default_value = "."
    )]
    pub operator: PathBuf,
}

impl Office {
    pub async fn connect(&self) -> Result<Operator> {
        Ok(Operator::connect(&self.operator).await?)
    }
}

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
    Members(Office),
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
        office: Office,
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
        office: Office,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Network(command) => network::run(command, json).await,
        Command::User(UserCommand::Quota {
            user,
            limit,
            office,
            ..
        }) => {
            let bytes = limit.map(|limit| limit.0);
            office.connect().await?.set_quota(user.user, bytes).await?;
            let text = limit.map_or("no quota".into(), |limit| format!("the quota is {limit}"));
            output::either(json, &json!({ "quota": bytes }), text)
        }
        Command::User(UserCommand::Add {
            user,
            quota,
            office,
        }) => {
            let operator = office.connect().await?;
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
        Command::Members(office) => members::list(&office.connect().await?, json).await,
    }
}

/// The one of `all` whose id starts with `typed`. `lister` is the command that lists them.
pub fn by_prefix<T>(
    all: impl IntoIterator<Item = T>,
    id: impl Fn(&T) -> String,
    typed: &str,
    noun: &str,
    lister: &str,
) -> Result<T> {
    let typed = typed.trim().to_lowercase();
    let mut matching = all.into_iter().filter(|one| id(one).starts_with(&typed));
    match (matching.next(), matching.next()) {
        (Some(one), None) if !typed.is_empty() => Ok(one),
        (None, _) => bail!("no {noun}'s id starts with {typed:?}; `shardkeep {lister}` lists them"),
        _ => bail!(
            "several {noun}s' ids start with {typed:?}; `shardkeep {lister} --json` has them in full"
        ),
    }
}

/// The one member whose id starts with `typed`.
pub fn pick(members: Vec<MemberReport>, typed: &str) -> Result<MemberReport> {
    by_prefix(members, |one| one.id.to_string(), typed, "node", "members")
}
