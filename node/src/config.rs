//! A node's configuration file. Unknown keys are errors, and relative paths start at the file.
//! Every key is also in `node.toml`, the commented sample, and a test keeps the two in step.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    num::NonZeroU32,
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use serde::{Deserialize, Serialize, Serializer};
use shardkeep_program::log::LogConfig;
use shardkeep_protocol::{
    file::{self, FileError},
    id::NodeId,
    limits::MAX_ADDRESSES,
    net::{self, Multiaddr},
};

use crate::tpm::TpmConfig;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The network file.
    pub network: PathBuf,
    pub data_dir: PathBuf,
    #[serde(default = "every_interface")]
    pub listen: Vec<Multiaddr>,
    /// What others should dial, if not the addresses listened on.
    #[serde(default)]
    pub advertise: Vec<Multiaddr>,
    /// The requests a second that one client may make, if not the default.
    pub request_rate: Option<NonZeroU32>,
    #[serde(default)]
    pub storage: StorageConfig,
    #[serde(default)]
    pub tpm: TpmConfig,
    #[serde(default)]
    pub log: LogConfig,
    #[serde(default)]
    pub monitor: MonitorConfig,
    /// Present on the node that is the TTP.
    pub ttp: Option<TtpConfig>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StorageConfig {
    /// A TTP may store nothing, and then needs no TPM.
    pub enabled: bool,
    /// The most that shards may take. By default, the disk decides.
    #[serde(serialize_with = "write_exactly")]
    pub capacity: Option<ByteSize>,
    /// Free space that shards leave alone, so that the log can still record deletions.
    pub reserve: ByteSize,
    /// The most that repair may rebuild in a second. Zero means no limit.
    pub repair_rate: ByteSize,
    /// The most that the scrub may read in a second. Zero means no limit.
    pub scrub_rate: ByteSize,
}

/// A size's usual spelling, unless that is rounded.
pub(crate) fn spell_exactly(size: ByteSize) -> String {
    let usual = [size.display().iec(), size.display().si()].map(|text| text.to_string());
    let exact = usual.into_iter().find(|text| text.parse() == Ok(size));
    exact.unwrap_or_else(|| format!("{} B", size.0))
}

fn write_exactly<S: Serializer>(size: &Option<ByteSize>, to: S) -> Result<S::Ok, S::Error> {
    size.map(spell_exactly).serialize(to)
}

impl Default for StorageConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            capacity: None,
            reserve: ByteSize::mib(256),
            repair_rate: ByteSize::mib(64),
            scrub_rate: ByteSize::mib(16),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TtpConfig {
    /// The folder that `shardkeep network create` made for this TTP.
    pub keys: PathBuf,
    /// A folder of the TPM vendors' root certificates.
    pub vendor_roots: Option<PathBuf>,
    /// Nodes whose TPMs are trusted without a certificate.
    #[serde(default)]
    pub pinned: Vec<NodeId>,
    #[serde(default)]
    pub allow_sha1: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MonitorConfig {
    pub enabled: bool,
    pub listen: SocketAddr,
}

impl Default for MonitorConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            listen: (Ipv4Addr::LOCALHOST, 7411).into(),
        }
    }
}

/// The default for TCP and for UDP.
pub const PORT: u16 = 7410;

pub fn every_interface() -> Vec<Multiaddr> {
    let wildcards = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    wildcards.map(|ip| net::addresses_at(ip, PORT)).concat()
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        file::read_toml::<Self>(path)?.checked(path)
    }

    /// Checks what was read from `path`, and makes its relative paths start there.
    pub(crate) fn checked(self, path: &Path) -> Result<Self, FileError> {
        let mut config = self;
        let fault = if config.data_dir.as_os_str().is_empty() {
            Some("`data_dir` is empty; name the folder for the shards")
        } else if config.listen.is_empty() {
            Some("`listen` needs at least one address")
        } else if config.advertise.len() > MAX_ADDRESSES {
            Some("`advertise` takes at most 16 addresses")
        } else if !config.storage.enabled && config.ttp.is_none() {
            Some("with storage off and no [ttp] section, the node has nothing to do")
        } else {
            None
        };
        if let Some(why) = fault {
            return Err(FileError::invalid(path, why));
        }
        let Self {
            network,
            data_dir,
            tpm,
            ttp,
            ..
        } = &mut config;
        let of_ttp = ttp
            .iter_mut()
            .flat_map(|ttp| ttp.vendor_roots.iter_mut().chain([&mut ttp.keys]));
        let of_tpm = tpm
            .intermediates
            .iter_mut()
            .chain(&mut tpm.ek_certificate)
            .chain([&mut tpm.event_log, &mut tpm.ima_log]);
        for relative in [network, data_dir].into_iter().chain(of_ttp).chain(of_tpm) {
            *relative = path.with_file_name("").join(&relative);
        }
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &[u8]) -> Result<Config, String> {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("node.toml");
        std::fs::write(&path, text).unwrap();
        Config::load(&path).map_err(|error| error.to_string())
    }

    #[test]
    fn config_saved_on_windows_loads() {
        let text =
            "\u{feff}network = 'n.toml'\r\ndata_dir = '/d'\r\n[storage]\r\ncapacity = '1.5 TB'\r\n";
        let config = load(text.as_bytes()).unwrap();
        assert_eq!(config.storage.capacity, Some(ByteSize::gb(1500)));
        assert!(toml::to_string(&config).unwrap().contains("1.5 TB"));
        assert!(config.network.is_absolute() && config.network.ends_with("n.toml"));
        assert_eq!(config.tpm.tcti, "device:/dev/tpmrm0");
    }

    #[test]
    fn bad_config_is_refused_with_its_line_and_cause() {
        let error = load(b"network = 'n'\ndata_dir = 'd'\nlisen = []\n").unwrap_err();
        assert!(
            error.contains("line 3") && error.contains("lisen"),
            "{error}"
        );
        assert!(
            load(b"[storage]\ncapacity = 'lots'")
                .unwrap_err()
                .contains("line 2, `capacity`")
        );
        assert!(
            load(b"network = 'n'\ndata_dir = ''")
                .unwrap_err()
                .contains("`data_dir` is empty")
        );
        assert!(load(b"network = 'n").unwrap_err().contains("line 1"));
        assert!(
            load(&vec![b'#'; 2 << 20])
                .unwrap_err()
                .contains("limit of 1 MiB")
        );
    }
}
