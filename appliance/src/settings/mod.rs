//! The operator's files on the boot disk. Nothing measures them, so they reach the other programs
//! only as values that were parsed here, and none of those bears on attestation.

#[cfg(test)]
mod tests;
mod values;

use std::{
    fs::{self, File},
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use shardkeep_protocol::{
    attest::Certificate,
    file::{self, FileError},
    limits::{MAX_ADDRESSES, MAX_TEXT_FILE},
    net::Multiaddr,
    network::NetworkFile,
};

pub use self::values::{Address, Capacity, Fingerprint, Host, Interface};
use crate::kernel::names_in;

const SETTINGS: &str = "settings.toml";
pub const NETWORK: &str = "network.toml";
pub const EK_CERTIFICATE: &str = "ek.pem";
pub const USUAL_TRIAL_TIME: Duration = Duration::from_secs(600);

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub address: Option<Address>,
    pub gateway: Option<IpAddr>,
    pub dns: Option<Vec<IpAddr>>,
    pub interface: Option<Interface>,
    pub time_servers: Option<Vec<Host>>,
    /// It is only ever compared and shown.
    pub disk: Option<String>,
    pub capacity: Option<Capacity>,
    pub advertise: Vec<Multiaddr>,
    pub monitor: Option<SocketAddr>,
    #[serde(with = "humantime_serde")]
    pub trial_time: Option<Duration>,
    pub discard_store: Option<Fingerprint>,
}

impl Settings {
    /// Reads the files in `from`. It leaves the network file and any EK certificate in `to`.
    pub fn load(from: &Path, to: &Path) -> Result<Self> {
        let mut settings: Self = parse(from, to, SETTINGS, file::read_toml)?.unwrap_or_default();
        settings.disk = settings.disk.map(|name| name.trim().to_owned());
        settings.check().context(SETTINGS)?;
        let network = parse(from, to, NETWORK, NetworkFile::load)?.context(
            "network.toml is missing; copy the one that `shardkeep network create` made",
        )?;
        network.save(&to.join(NETWORK))?;
        if let Some(path) = locate(from, EK_CERTIFICATE)? {
            let bytes = file::read_past(&path, MAX_TEXT_FILE as usize).context(EK_CERTIFICATE)?;
            Certificate::parse_all(&bytes).context(EK_CERTIFICATE)?;
            fs::write(to.join(EK_CERTIFICATE), bytes)?;
        }
        Ok(settings)
    }

    fn check(&self) -> Result<()> {
        match (self.address, self.gateway) {
            (None, Some(_)) => bail!("`gateway` needs `address`; without both, DHCP is used"),
            (Some(address), Some(gateway)) => ensure!(
                address.ip.is_ipv4() == gateway.is_ipv4() && address.ip != gateway,
                "`gateway` must be another machine's address, of the same IP version as `address`"
            ),
            _ => {}
        }
        ensure!(
            self.advertise.len() <= MAX_ADDRESSES,
            "`advertise` takes at most {MAX_ADDRESSES} addresses"
        );
        ensure!(
            self.monitor.is_none_or(|at| at.port() >= 1024),
            "`monitor` needs a port from 1024 up, as in \"0.0.0.0:7411\""
        );
        let seconds = self.trial_time.unwrap_or(USUAL_TRIAL_TIME).as_secs();
        ensure!(
            (10..=86400).contains(&seconds),
            "`trial_time` must be from 10 s to 24 h"
        );
        Ok(())
    }
}

/// Finds `name` in any case, and with the ending that an editor may have added unseen.
fn locate(folder: &Path, name: &str) -> Result<Option<PathBuf>> {
    let fits = |found: &String| {
        let found = found.to_ascii_lowercase();
        let ending = found.strip_prefix(name);
        matches!(ending, Some("" | ".txt" | ".toml" | ".rtf"))
    };
    let names: Vec<_> = names_in(folder).into_iter().filter(fits).collect();
    match &names[..] {
        [] => Ok(None),
        [one] => Ok(Some(folder.join(one))),
        [one, another, ..] => bail!("there are both {one} and {another}; delete one"),
    }
}

/// Undoes what editors do to quotes and spaces, and has `read` parse a copy in `scratch`.
fn parse<T>(
    folder: &Path,
    scratch: &Path,
    name: &'static str,
    read: fn(&Path) -> Result<T, FileError>,
) -> Result<Option<T>> {
    let Some(path) = locate(folder, name)? else {
        return Ok(None);
    };
    let text = File::open(path).and_then(file::read_text).context(name)?;
    ensure!(
        !text.starts_with("{\\rtf"),
        "{name} was saved as rich text; save it as plain text"
    );
    let text = text
        .replace(['“', '”', '„', '«', '»'], "\"")
        .replace(['‘', '’', '‚'], "'")
        .replace(['\u{a0}', '\u{202f}', '\u{3000}'], " ")
        .replace(['\u{200b}', '\u{feff}', '\u{1a}'], "");
    let copy = scratch.join("draft.toml");
    fs::write(&copy, text)?;
    let parsed = read(&copy).map_err(|error| anyhow!("{name}: {}", error.cause));
    fs::remove_file(copy)?;
    parsed.map(Some)
}
