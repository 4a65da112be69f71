//! `network create` and `network recover`, which make the keys of TTPs and an operator.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::{ArgGroup, Args, Subcommand, value_parser};
use serde_json::json;
use shardkeep::operator::ttps;
use shardkeep_protocol::{
    file::show,
    founding::{self, NETWORK_FILE, OPERATOR_KEY, ROOT_KEY, ttp_folder},
    limits::MAX_TTPS,
    net::Multiaddr,
    network::{NetworkFile, Timers},
};

use crate::cli::output;

#[derive(Args)]
pub struct Keys {
    /// The folder to make them in
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The number of TTPs; three outlast the loss of one, and five of two
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=MAX_TTPS as i64))]
    ttps: u8,
}

impl Keys {
    fn path(&self, name: &str) -> String {
        show(&self.folder.join(name))
    }

    /// Where each part goes.
    fn directions(&self) -> String {
        let ttps = (1..=self.ttps.into()).map(|number| {
            let path = self.path(&ttp_folder(number));
            format!("  {path}: move it to the machine of a TTP\n")
        });
        let (ttps, operator) = (ttps.collect::<String>(), self.path(OPERATOR_KEY));
        format!("{ttps}  {operator}: keep it, to register users and approve nodes")
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Make the keys and the network file of a new network
    #[command(
        group = ArgGroup::new("finding").required(true).multiple(true),
        after_help = "Example:\n  shardkeep network create mynet --bootstrap /dns4/ttp.example.org/tcp/7410"
    )]
    Create {
        #[command(flatten)]
        keys: Keys,
        /// An address at which a node will listen; repeat it for more
        #[arg(long, value_name = "ADDRESS", group = "finding")]
        bootstrap: Vec<Multiaddr>,
        /// Find nodes on the local network
        #[arg(long, group = "finding")]
        mdns: bool,
        /// A TOML file of periods that differ from the defaults, such as `replace = "6h"`
        #[arg(long, value_name = "FILE")]
        timers: Option<PathBuf>,
    },
    /// Replace TTPs that are lost for good, and the operator's key, with new ones
    #[command(
        after_help = "Example:\n  shardkeep network recover mynet-recovered --network network.toml --root-key root.key"
    )]
    Recover {
        #[command(flatten)]
        keys: Keys,
        /// The network file, with the address of at least one surviving node
        #[arg(long, value_name = "FILE")]
        network: PathBuf,
        /// The file with the root's recovery phrase
        #[arg(long, value_name = "FILE")]
        root_key: PathBuf,
        /// Replace the TTPs even if one of them still leads
        #[arg(long)]
        force: bool,
    },
}

pub async fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Create {
            keys,
            bootstrap,
            mdns,
            timers,
        } => {
            let timers = timers.map_or(Ok(Timers::default()), |path| Timers::load(&path))?;
            let network = founding::found(&keys.folder, bootstrap, mdns, timers, keys.ttps.into())?;
            let text = format!(
                "Created the network {}.\n  {}: give it to every node and user\n{}\n  \
                 {}: the root's recovery phrase; take it offline",
                network.root.short(),
                keys.path(NETWORK_FILE),
                keys.directions(),
                keys.path(ROOT_KEY),
            );
            output::either(json, &json!({ "network": network.root }), text)
        }
        Command::Recover {
            keys,
            network,
            root_key,
            force,
        } => recover(&keys, &network, &root_key, force, json).await,
    }
}

async fn recover(keys: &Keys, network: &Path, root: &Path, force: bool, json: bool) -> Result<()> {
    let network = NetworkFile::load(network)?;
    let (id, root) = (network.root, ttps::read_root(root, network.root)?);
    ttps::recover(network, &root, &keys.folder, keys.ttps.into(), force).await?;
    let text = format!(
        "The old TTPs of the network {} are removed.\n{}\n\
         Start the new TTPs and every surviving node, then run `shardkeep ttp resume`.",
        id.short(),
        keys.directions(),
    );
    output::either(json, &json!({ "network": id }), text)
}
