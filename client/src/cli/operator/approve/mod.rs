//! `shardkeep approve`: makes profiles, and orders them.
//!
//! A profile comes either from what a machine booted ([`boot`]) or from an appliance image's file
//! ([`image`]). Only the second can bring a new image into a profile that binds the daemon.

mod allow_list;
mod boot;
mod image;
mod models;
mod source;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgGroup, Args};

use super::OperatorFolder;

#[derive(Args)]
#[command(
    group = ArgGroup::new("files").multiple(true),
    group = ArgGroup::new("machine").args(["node", "like"]),
    after_help = "Examples:
  shardkeep approve --image shardkeep.efi --like 3fa9c1d2 --operator mynet
  shardkeep approve --image next/shardkeep.efi --operator mynet
  shardkeep approve 3fa9c1d2 --name debian-13 --portable --operator mynet
  shardkeep approve 3fa9c1d2 --name debian-13-ima --pcrs 0,2,4,7,8,9 --ima --allow-list image.sha256 --operator mynet"
)]
pub struct Command {
    /// The node's id, or the start of it
    #[arg(required_unless_present_any = ["values", "image"], conflicts_with_all = ["values", "image"])]
    node: Option<String>,
    /// Take the values from this output of `evidence replay` instead; it can name any PCR
    #[arg(long, value_name = "FILE")]
    values: Option<PathBuf>,
    /// Approve this appliance image (shardkeep.efi), for each model that has an image approved
    #[arg(long, value_name = "FILE", conflicts_with_all = ["pcrs", "portable", "empty", "files", "allow_violations", "no_ima"])]
    image: Option<PathBuf>,
    /// Approve the image for the model and firmware of this node
    #[arg(
        long,
        value_name = "NODE",
        requires = "image",
        conflicts_with = "values"
    )]
    like: Option<String>,
    /// A name for the profile; an image's is made from its version by default
    #[arg(long, required_unless_present = "image")]
    name: Option<String>,
    /// The PCRs that the profile fixes; by default 0 to 7, and any that the profile before it fixes
    #[arg(long, value_delimiter = ',')]
    pcrs: Vec<u8>,
    /// Leave out PCRs 1, 3, 5 and 6, which differ between machines of one model, or between boots
    #[arg(long, conflicts_with = "pcrs")]
    portable: bool,
    /// Also demand that nothing was measured into these PCRs, such as 12,13
    #[arg(long, value_name = "PCRS", value_delimiter = ',', value_parser = boot::emptiable)]
    empty: Vec<u8>,
    /// Refuse unless the node still shows this fingerprint, from `shardkeep inspect`
    #[arg(
        long,
        value_name = "FINGERPRINT",
        requires = "machine",
        conflicts_with = "values"
    )]
    expect: Option<String>,
    /// Check IMA, and allow the files that the node's kernel has measured
    #[arg(long, group = "files", conflicts_with = "values")]
    ima: bool,
    /// Check IMA, and allow the files in this output of sha256sum; repeat it for more
    #[arg(long, value_name = "FILE", group = "files")]
    allow_list: Vec<PathBuf>,
    /// Check IMA, and allow the files that the node's nearest profile allows
    #[arg(long, group = "files", conflicts_with = "values")]
    inherit: bool,
    /// Accept IMA violations, each of which hides what one file held
    #[arg(long, requires = "files")]
    allow_violations: bool,
    /// Do not check IMA, though the profile before this one does
    #[arg(long, conflicts_with = "files")]
    no_ima: bool,
    #[command(flatten)]
    operator_folder: OperatorFolder,
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match &command.image {
        Some(path) => image::run(&command, path, json).await,
        None => boot::run(&command, json).await,
    }
}
