//! `share`.

use anyhow::Result;
use clap::{ArgGroup, Subcommand};
use serde_json::json;
use shardkeep_protocol::{log::Right, user::PublicId};

use super::{output, with_vault};

#[derive(Subcommand)]
pub enum Command {
    /// Give another user a right on a vault
    #[command(
        group = ArgGroup::new("right").required(true),
        after_help = "Example:\n  shardkeep share photos sk1... --audit"
    )]
    Share {
        vault: String,
        /// Their id, as their `shardkeep whoami` prints it
        user: PublicId,
        /// Let them read
        #[arg(long, group = "right")]
        read: bool,
        /// Let them read and write
        #[arg(long, group = "right")]
        write: bool,
        /// Let them check that the data is whole, and nothing else
        #[arg(long, group = "right")]
        audit: bool,
    },
}

pub async fn run(
    Command::Share {
        vault,
        user,
        read,
        write,
        ..
    }: Command,
    json: bool,
) -> Result<()> {
    let right = match (write, read) {
        (true, _) => Right::Write,
        (_, true) => Right::Read,
        _ => Right::Audit,
    };
    with_vault(&vault, async |vault| Ok(vault.share(user, right).await?)).await?;
    if json {
        output::json(&json!({ "user": user.to_string(), "right": right }))
    } else {
        Ok(())
    }
}
