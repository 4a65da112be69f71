//! The machine's address, its name servers and its clock.

mod cards;
mod lease;

use std::{
    collections::BTreeSet,
    fs,
    net::IpAddr,
    path::Path,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use shardkeep_protocol::file;

pub use self::lease::record_lease;
use self::{cards::Card, lease::Offer};
use crate::{
    CONFIG,
    console::Console,
    kernel,
    process::{self, Service, User},
    settings::{Address, Host, Settings},
};

/// How long the node's start waits for an address. It can show its id without one.
const WAIT_FOR_ADDRESS: Duration = Duration::from_secs(20);
/// How long the links of several cards have to come up before one of them is chosen.
const WAIT_FOR_LINKS: Duration = Duration::from_secs(8);
const POOL: &str = "2.debian.pool.ntp.org";

/// It names the machine by its MAC address, so that it gets the same lease after a restart.
const DHCPCD: &str = "\
script /sbin/dhcp-hook
duid ll
clientid
slaac hwaddr
nodev
nodelay
noipv4ll
timeout 0
option domain_name_servers, classless_static_routes, interface_mtu, ntp_servers
option dhcp6_name_servers, dhcp6_sntp_servers
require dhcp_server_identifier
";

/// A clock that is far off is stepped whenever that is found, since certificates depend on it.
const CHRONY: &str = "\
makestep 1 -1
rtcsync
cmdport 0
bindcmdaddress /
pidfile /run/chrony/pid
";

pub struct Network {
    settings: Settings,
    console: Console,
    started: Instant,
    /// The cards that have been switched on, and when the last was.
    raised: (BTreeSet<String>, Instant),
    /// The card that has the fixed address.
    fixed: Option<String>,
    addresses: BTreeSet<IpAddr>,
    /// `None` until resolv.conf is written.
    dns: Option<Vec<IpAddr>>,
    time_sources: String,
    dhcpcd: Service,
    chronyd: Service,
}

fn ip(words: &[&str]) -> Result<()> {
    let mut command = Command::new("/sbin/ip");
    command.args(words);
    process::succeed(command).map(drop)
}

fn write_config(name: &str, text: &str) -> Result<std::path::PathBuf> {
    let path = Path::new(CONFIG).join(name);
    file::replace(&path, text.as_bytes(), 0o644)?;
    Ok(path)
}

impl Network {
    pub fn start(settings: &Settings, console: &Console) -> Result<Self> {
        ip(&["link", "set", "lo", "up"])?;
        Ok(Self {
            settings: settings.clone(),
            console: console.clone(),
            started: Instant::now(),
            raised: (BTreeSet::new(), Instant::now()),
            fixed: None,
            addresses: BTreeSet::new(),
            dns: None,
            time_sources: String::new(),
            dhcpcd: Service::new("dhcpcd", console),
            chronyd: Service::new("clock", console),
        })
    }

    pub fn is_ready(&self) -> bool {
        !self.addresses.is_empty() || self.started.elapsed() > WAIT_FOR_ADDRESS
    }

    pub fn name_servers(&self) -> &[IpAddr] {
        self.dns.as_deref().unwrap_or_default()
    }

    pub fn tend(&mut self) -> Result<()> {
        let cards = Card::all();
        let configured = match self.settings.address {
            Some(address) => self.fix(address, &cards),
            None => self.lease(&cards),
        };
        let addresses = cards::addresses();
        // dhcpcd runs its hook just after it adds an address, so that counts from the next turn.
        let settled = addresses.intersection(&self.addresses).next().is_some();
        self.show(&addresses, configured.err(), &cards);
        self.addresses = addresses;

        let offer = Offer::current();
        let dns = self.settings.dns.clone().unwrap_or(offer.dns);
        if self.dns.as_ref() != Some(&dns) {
            let lines: String = dns.iter().map(|ip| format!("nameserver {ip}\n")).collect();
            write_config("resolv.conf", &lines)?;
            self.dns = Some(dns);
        }
        if settled {
            self.keep_time(&offer.time);
        }
        Ok(())
    }

    fn show(&self, addresses: &BTreeSet<IpAddr>, fault: Option<anyhow::Error>, cards: &[Card]) {
        let mut lines: Vec<_> = addresses.iter().map(IpAddr::to_string).collect();
        if fault.is_some() || lines.is_empty() {
            let waiting = "none yet; waiting for DHCP, or set `address` in settings.toml";
            lines.push(fault.map_or(waiting.into(), |why| format!("{why:#}")));
            lines.extend(cards.iter().map(Card::describe));
        }
        self.console.update(|status| status.addresses = lines);
    }

    fn lease(&mut self, cards: &[Card]) -> Result<()> {
        let mut config = DHCPCD.to_owned();
        if self.settings.interface.is_some() || cards.is_empty() {
            let card = cards::choose(cards, self.settings.interface.as_ref());
            config += &format!(
                "allowinterfaces {}\n",
                card.map_err(|why| anyhow!(why))?.name
            );
        }
        self.dhcpcd.keep_running(|| {
            let mut dhcpcd = User::Dhcp.command("/sbin/dhcpcd");
            dhcpcd.args(["--nobackground", "--quiet", "--config"]);
            dhcpcd.arg(write_config("dhcpcd.conf", &config)?);
            Ok(dhcpcd)
        });
        Ok(())
    }

    fn fix(&mut self, address: Address, cards: &[Card]) -> Result<()> {
        let Settings {
            gateway, interface, ..
        } = &self.settings;
        if cards.iter().any(|c| Some(&c.name) == self.fixed.as_ref()) {
            return Ok(());
        }
        self.fixed = None;
        self.raised
            .0
            .retain(|name| cards.iter().any(|c| c.name == *name));
        // A card shows its link only once it is up.
        for Card { name, .. } in cards {
            if self.raised.0.insert(name.clone()) {
                self.raised.1 = Instant::now();
                kernel::set_switch(&format!("net/ipv6/conf/{name}/autoconf"), "0")?;
                ip(&["link", "set", name, "up"])?;
            }
        }
        let is_open = interface.is_none() && cards.len() > 1;
        if is_open && self.raised.1.elapsed() < WAIT_FOR_LINKS {
            return Err(anyhow!("waiting for the cards' links"));
        }
        let card = cards::choose(cards, interface.as_ref()).map_err(|why| anyhow!(why))?;
        let name = &card.name;
        ip(&["address", "replace", &address.to_string(), "dev", name])?;
        if let Some(gateway) = gateway.map(|gateway| gateway.to_string()) {
            // Some hosting networks have the gateway outside the machine's prefix.
            ip(&[
                "route", "replace", "default", "via", &gateway, "dev", name, "onlink",
            ])?;
        }
        self.fixed = Some(name.clone());
        Ok(())
    }

    fn keep_time(&mut self, offered: &[IpAddr]) {
        let sources = time_sources(self.settings.time_servers.as_deref(), offered);
        if sources != self.time_sources {
            self.chronyd.stop(Duration::from_secs(2));
            self.time_sources = sources;
        }
        if !self.time_sources.is_empty() {
            self.chronyd.keep_running(|| {
                let _ = fs::remove_file("/run/chrony/pid");
                let config =
                    write_config("chrony.conf", &format!("{}{CHRONY}", self.time_sources))?;
                let mut chronyd = User::Time.command("/sbin/chronyd");
                // In the foreground, with warnings only, and as the user that it already is.
                chronyd.args(["-d", "-L", "1", "-U", "-u", "time", "-f"]);
                chronyd.arg(config);
                Ok(chronyd)
            });
        }
    }
}

/// Chrony's lines for the servers in the settings, or else DHCP's, or else the pool.
fn time_sources(chosen: Option<&[Host]>, offered: &[IpAddr]) -> String {
    let server = |host: &dyn std::fmt::Display| format!("server {host} iburst\n");
    match chosen {
        Some(hosts) => hosts.iter().map(|Host(host)| server(host)).collect(),
        None if offered.is_empty() => format!("pool {POOL} iburst\n"),
        None => offered.iter().map(|ip| server(ip)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_comes_from_the_settings_then_dhcp_then_the_pool() {
        let (chosen, offered) = ([Host("a.example".into())], [[192, 0, 2, 1].into()]);
        let sources = time_sources(Some(&chosen), &offered);
        assert_eq!(sources, "server a.example iburst\n");
        assert_eq!(time_sources(None, &offered), "server 192.0.2.1 iburst\n");
        assert!(time_sources(None, &[]).starts_with("pool "));
        assert_eq!(time_sources(Some(&[]), &offered), "");
    }
}
