//! The kinds of value that the settings take. None can hold a space or a line break, so none can
//! add a word to a command or a line to another program's file.

use std::{fmt, net::IpAddr};

use bytesize::ByteSize;
use serde::Deserialize;

fn is_word(text: &str, longest: usize, marks: &str) -> bool {
    text.len() <= longest
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && (text.chars()).all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
}

/// An address with the length of its prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    pub ip: IpAddr,
    prefix: u8,
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = || {
            let (ip, prefix) = text.split_once('/')?;
            let (ip, prefix): (IpAddr, u8) = (ip.trim().parse().ok()?, prefix.trim().parse().ok()?);
            let longest = if ip.is_ipv4() { 32 } else { 128 };
            let is_host = !(ip.is_unspecified() || ip.is_multicast() || ip.is_loopback());
            (is_host && (1..=longest).contains(&prefix)).then_some(Self { ip, prefix })
        };
        parse().ok_or("give this machine's address and its prefix length, as in \"192.0.2.10/24\"")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.ip, self.prefix)
    }
}

/// A network card's name, or its MAC address as the kernel spells it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Interface(pub String);

impl TryFrom<String> for Interface {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase();
        let octets: Vec<_> = text.split([':', '-']).collect();
        let is_octet = |part: &&str| part.len() == 2 && part.chars().all(|c| c.is_ascii_hexdigit());
        match octets.len() == 6 && octets.iter().all(is_octet) {
            true => Ok(Self(octets.join(":"))),
            false if is_word(&text, 15, "") => Ok(Self(text)),
            false => {
                Err("give a MAC address such as \"52:54:00:12:34:56\", or a name such as \"eth0\"")
            }
        }
    }
}

/// A host's name or address.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Host(pub String);

impl TryFrom<String> for Host {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        match text.parse::<IpAddr>().is_ok() || is_word(text, 253, ".-") {
            true => Ok(Self(text.into())),
            false => Err("give a host's name or address, such as \"ntp.example.org\""),
        }
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Capacity(pub u64);

impl TryFrom<toml::Value> for Capacity {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        // A tiny size is one whose unit was forgotten.
        let size = ByteSize::deserialize(value)
            .ok()
            .filter(|size| *size >= ByteSize::mb(1));
        size.map(|size| Self(size.0))
            .ok_or("give a size of at least 1 MB with a unit, such as \"1.5 TB\"")
    }
}

/// The fingerprint of a sealed key.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Fingerprint(pub String);

impl TryFrom<String> for Fingerprint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase();
        match text.len() == 8 && text.chars().all(|c| c.is_ascii_hexdigit()) {
            true => Ok(Self(text)),
            false => Err("give the sealed key's fingerprint, the 8 digits that the console shows"),
        }
    }
}
