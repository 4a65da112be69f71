//! The commands of an operator, who has the network's folder and runs the swarm.

pub mod appliance;
mod approve;
pub mod enrolment;
pub mod evidence;
mod inspect;
mod members;
mod network;
pub mod nodes;
mod pcrs;
mod profiles;
pub mod status;
pub mod ttp;
pub mod users;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::Args;
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::image::MAX_IMAGE,
    file::{self, At},
    wire::MemberReport,
};

#[derive(Args)]
pub struct OperatorFolder {
    /// The folder with network.toml and operator.key
    #[arg(
        long,
        value_name = "DIR",
        env = "SHARDKEEP_OPERATOR",
        default_value = "."
    )]
    pub operator: PathBuf,
}

impl OperatorFolder {
    pub async fn connect(&self) -> Result<Operator> {
        Ok(Operator::connect(&self.operator).await?)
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

/// Reads an appliance image, or enough of a larger file to tell that it is none.
fn read_image(path: &Path) -> Result<Vec<u8>> {
    Ok(file::read_past(path, MAX_IMAGE).at(path)?)
}
