//! The name servers and time servers that DHCP offers. dhcpcd runs this program as its hook, which
//! writes them down for the supervisor. Only what parses as an address is kept.

use std::{env, fs, net::IpAddr, path::Path};

use anyhow::Result;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::file;

use crate::{kernel::names_in, process::open_plain};

const FOLDER: &str = "/run/dhcpcd";
const ENDING: &str = ".offer";
const MOST_SERVERS: usize = 8;

#[derive(Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub dns: Vec<IpAddr>,
    pub time: Vec<IpAddr>,
}

impl Offer {
    fn from_variables(variables: impl Iterator<Item = (String, String)>) -> Self {
        let mut offer = Self::default();
        for (name, value) in variables {
            let list = match name.as_str() {
                "new_domain_name_servers" | "new_dhcp6_name_servers" => &mut offer.dns,
                "new_ntp_servers" | "new_dhcp6_sntp_servers" => &mut offer.time,
                // From a router's advertisement.
                name if name.contains("_rdnss") && name.ends_with("_servers") => &mut offer.dns,
                _ => continue,
            };
            list.extend(value.split(' ').flat_map(str::parse::<IpAddr>));
        }
        offer
    }

    /// What all the leases offer together.
    pub fn current() -> Self {
        let read = |name: &String| -> Option<Self> {
            let file = open_plain(&Path::new(FOLDER).join(name)).ok()?;
            toml::from_str(&file::read_text(file).ok()?).ok()
        };
        let (names, mut all) = (names_in(FOLDER), Self::default());
        for offer in names.iter().filter(|n| n.ends_with(ENDING)).flat_map(read) {
            for (list, more) in [(&mut all.dns, offer.dns), (&mut all.time, offer.time)] {
                for server in more {
                    // Such an address means nothing without the name of a card.
                    let is_local = matches!(server, IpAddr::V6(ip) if ip.is_unicast_link_local());
                    if !is_local && !list.contains(&server) && list.len() < MOST_SERVERS {
                        list.push(server);
                    }
                }
            }
        }
        all
    }
}

pub fn record_lease() -> Result<()> {
    let variable = |name| env::var(name).unwrap_or_default();
    let name = format!("{}.{}{ENDING}", variable("interface"), variable("protocol"));
    let path = Path::new(FOLDER).join(name);
    if variable("if_up") == "true" {
        let text = |word: std::ffi::OsString| word.to_string_lossy().into_owned();
        let offer = Offer::from_variables(env::vars_os().map(|(k, v)| (text(k), text(v))));
        file::replace(&path, toml::to_string(&offer)?.as_bytes(), 0o644)?;
    } else if variable("if_down") == "true" {
        let _ = fs::remove_file(path);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dhcp_server_can_offer_only_addresses() {
        let variables = [
            ("new_domain_name_servers", "192.0.2.1 x\noptions"),
            ("nd1_rdnss1_servers", "2001:db8::1"),
            ("new_ntp_servers", "192.0.2.2"),
            ("old_ntp_servers", "192.0.2.3"),
        ];
        let offer = Offer::from_variables(variables.into_iter().map(|(k, v)| (k.into(), v.into())));
        assert_eq!(
            format!("{offer:?}"),
            "Offer { dns: [192.0.2.1, 2001:db8::1], time: [192.0.2.2] }"
        );
    }
}
