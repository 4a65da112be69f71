//! The network cards, and the addresses that the machine has.

use std::{
    collections::BTreeSet,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
};

use crate::{
    kernel::{attribute, names_in},
    settings::Interface,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card {
    pub name: String,
    pub mac: String,
    pub has_link: bool,
}

impl Card {
    pub fn all() -> Vec<Self> {
        let read = |name: String| {
            let folder = Path::new("/sys/class/net").join(&name);
            // Hyper-V puts a fast card under its own, with the same address.
            let is_own = folder.join("device").exists() && !folder.join("master").exists();
            Some(Self {
                name,
                mac: attribute(folder.join("address")).filter(|_| is_own)?,
                has_link: attribute(folder.join("carrier")).as_deref() == Some("1"),
            })
        };
        let names = names_in("/sys/class/net");
        names.into_iter().filter_map(read).collect()
    }

    pub fn describe(&self) -> String {
        let link = if self.has_link { "link" } else { "no link" };
        format!("{}, {}: {link}", self.name, self.mac)
    }
}

/// The card that `interface` names, or else the only one that could be meant.
pub fn choose<'a>(cards: &'a [Card], named: Option<&Interface>) -> Result<&'a Card, String> {
    if let Some(Interface(name)) = named {
        let found = cards.iter().find(|c| c.name == *name || c.mac == *name);
        return found.ok_or(format!(
            "no card is {name}; correct `interface` in settings.toml"
        ));
    }
    let linked: Vec<_> = cards.iter().filter(|card| card.has_link).collect();
    match (cards, &linked[..]) {
        ([only], _) | (_, &[only]) => Ok(only),
        ([], _) => Err("the image has no driver for any card here".into()),
        (_, []) => Err("no card has a link; check the cable".into()),
        _ => Err("several cards have a link; name one with `interface` in settings.toml".into()),
    }
}

/// The addresses at which others could reach this machine.
pub fn addresses() -> BTreeSet<IpAddr> {
    let read = |name| fs::read_to_string(Path::new("/proc/net").join(name)).unwrap_or_default();
    parse_addresses(&read("fib_trie"), &read("if_inet6"))
}

fn parse_addresses(fib_trie: &str, if_inet6: &str) -> BTreeSet<IpAddr> {
    let (mut found, mut leaf) = (BTreeSet::new(), None::<Ipv4Addr>);
    for line in fib_trie.lines().map(str::trim) {
        if let Some(address) = line.strip_prefix("|-- ") {
            leaf = address.parse().ok();
        } else if line == "/32 host LOCAL" {
            found.extend(leaf.map(IpAddr::from));
        }
    }
    let v6 = if_inet6
        .lines()
        .filter_map(|line| u128::from_str_radix(line.get(..32)?, 16).ok())
        .map(Ipv6Addr::from)
        .filter(|address| !address.is_unicast_link_local());
    found.extend(v6.map(IpAddr::from));
    found.retain(|address| !address.is_loopback());
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_address_goes_to_the_one_card_that_can_be_meant() {
        let pick = |links: &[bool], named: Option<&str>| {
            let card = |(n, &has_link)| Card {
                name: format!("eth{n}"),
                mac: format!("mac{n}"),
                has_link,
            };
            let cards: Vec<_> = links.iter().enumerate().map(card).collect();
            let named = named.map(|name| Interface(name.into()));
            choose(&cards, named.as_ref()).map_or_else(|why| why, |card| card.name.clone())
        };
        assert_eq!(pick(&[false], None), "eth0");
        assert_eq!(pick(&[false, true], None), "eth1");
        assert_eq!(pick(&[true, true], Some("mac1")), "eth1");
        assert!(pick(&[true, true], None).contains("name one"));
        assert!(pick(&[true], Some("eth7")).contains("no card is eth7"));
    }
}
