//! What makes a network, and the file that tells a newcomer where to find it.

use std::path::Path;

use libp2p::Multiaddr;
use serde::{Deserialize, Serialize};
pub use shardkeep_rules::network::*;

use crate::{
    file::{self, FileError},
    id::NetworkId,
};

/// `network.toml`. It holds nothing secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkFile {
    pub version: u32,
    pub root: NetworkId,
    /// Addresses of any nodes. They carry no peer id, because peer keys change at every start.
    #[serde(default)]
    pub bootstrap: Vec<Multiaddr>,
    /// Whether to look for nodes on the local network as well.
    #[serde(default)]
    pub mdns: bool,
}

impl NetworkFile {
    pub const VERSION: u32 = 1;

    pub fn load(path: &Path) -> Result<Self, FileError> {
        let network: Self = file::read_versioned_toml(path, Self::VERSION)?;
        if network.bootstrap.is_empty() && !network.mdns {
            let why =
                "it gives no way to find a node: list `bootstrap` addresses or set `mdns = true`";
            return Err(FileError::invalid(path, why));
        }
        Ok(network)
    }

    pub fn save(&self, path: &Path) -> Result<(), FileError> {
        let text = toml::to_string_pretty(self).map_err(|why| FileError::invalid(path, why))?;
        file::replace(path, text.as_bytes(), 0o644)
    }
}
