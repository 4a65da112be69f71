//! A machine's place, as an operator types it.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use shardkeep_protocol::{net::Multiaddr, text};

const PORT: u16 = 7410;

#[derive(Clone, Debug)]
pub struct Host {
    typed: String,
    pub address: Multiaddr,
}

impl FromStr for Host {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        let typed = typed.trim();
        let address = spell(typed).and_then(|address| address.parse().ok());
        Ok(Self {
            typed: typed.into(),
            address: address.ok_or(
                "write an address or a name, such as 192.0.2.1, [2001:db8::1]:7410 or a.example.org",
            )?,
        })
    }
}

/// As a multiaddress.
fn spell(typed: &str) -> Option<String> {
    let at = |ip: IpAddr, port| format!("{}/tcp/{port}", Multiaddr::from(ip));
    if typed.starts_with('/') {
        return Some(typed.into());
    } else if let Ok(socket) = typed.parse::<SocketAddr>() {
        return Some(at(socket.ip(), socket.port()));
    } else if let Ok(ip) = typed.trim_matches(['[', ']']).parse() {
        return Some(at(ip, PORT));
    }
    let (name, port) = match typed.split_once(':') {
        Some((name, port)) => (name, port.parse().ok()?),
        None => (typed, PORT),
    };
    let is_name = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    // Digits and dots alone are a mistyped address.
    (is_name && name.contains(char::is_alphabetic)).then(|| format!("/dns/{name}/tcp/{port}"))
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&text::line(&self.typed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_is_read_in_each_usual_spelling() {
        let read = |typed: &str| {
            typed
                .parse::<Host>()
                .map(|host| host.address.to_string())
                .ok()
        };
        for (typed, meant) in [
            (" 192.0.2.1", "/ip4/192.0.2.1/tcp/7410"),
            ("192.0.2.1:99", "/ip4/192.0.2.1/tcp/99"),
            ("2001:db8::1", "/ip6/2001:db8::1/tcp/7410"),
            ("[2001:db8::1]", "/ip6/2001:db8::1/tcp/7410"),
            ("[2001:db8::1]:99", "/ip6/2001:db8::1/tcp/99"),
            ("a.example.org:99", "/dns/a.example.org/tcp/99"),
            (
                "/ip4/192.0.2.1/udp/9/quic-v1",
                "/ip4/192.0.2.1/udp/9/quic-v1",
            ),
        ] {
            assert_eq!(read(typed).as_deref(), Some(meant));
        }
        for typed in [
            "",
            "192.0.2",
            "192.0.2.1/24",
            "a:b",
            "a:99999",
            "http://a",
            "/ip4/a",
        ] {
            assert_eq!(read(typed), None, "{typed}");
        }
    }
}
