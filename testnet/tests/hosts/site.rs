//! A testnet with each machine on a host of its own, listening as a node does by default.

use std::collections::BTreeMap;

use shardkeep_protocol::{file, founding::NETWORK_FILE, network::NetworkFile};
use shardkeep_testnet::{
    Machine,
    hosts::{Host, Lan},
};

use crate::harness::Net;

/// The starts of addresses. Callers try QUIC first for the public ones, and TCP for the private.
pub const PUBLIC: &str = "192.0.2.";
pub const PUBLIC_V6: &str = "2001:db8::";
pub const PRIVATE: &str = "10.0.0.";

/// The address `number` of `subnet`, with its prefix length.
pub fn address(subnet: &str, number: u8) -> String {
    let length = if subnet.contains(':') { 64 } else { 24 };
    format!("{subnet}{number}/{length}")
}

/// Machines by name, each with its host and the IP address under which the network file lists it.
#[derive(Default)]
pub struct Site(BTreeMap<String, (Host, Option<String>)>);

impl Site {
    /// Listed machines at the first addresses of `subnet`, and a desk at its hundredth.
    pub fn on(lan: &Lan, subnet: &str, names: &[&str]) -> (Self, Host) {
        let mut site = Self::default();
        for (number, name) in (1..).zip(names) {
            let host = lan.host(name, &[&address(subnet, number)]).unwrap();
            site.add(name, host, Some(&format!("{subnet}{number}")));
        }
        (site, lan.host("desk", &[&address(subnet, 100)]).unwrap())
    }

    pub fn host(&self, name: &str) -> &Host {
        &self.0[name].0
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.0.values().map(|(host, _)| host)
    }

    pub fn add(&mut self, name: &str, host: Host, listed: Option<&str>) {
        self.0
            .insert(name.to_owned(), (host, listed.map(str::to_owned)));
    }

    /// Starts the machines, and runs `test` on the host `desk`, as its users and its operator.
    /// If no machine is listed, they are found by mDNS.
    pub fn run(&self, desk: &Host, test: impl FnOnce(&Net) + Send) {
        let nodes = self.0.keys().filter(|name| name.starts_with('n')).count();
        let place = |machine: &Machine| {
            let (host, listed) = &self.0[&machine.name];
            let listed = listed.as_ref().map(|ip| ip.parse().unwrap());
            machine.place(host, listed).unwrap();
        };
        let work = || {
            let net = Net::laid_out(self.0.len() - nodes, nodes, Net::steady_timers());
            net.testnet.machines().unwrap().iter().for_each(place);
            let path = net.testnet.dir.join(NETWORK_FILE);
            let mut network: NetworkFile = file::read_toml(&path).unwrap();
            network.mdns = self.0.values().all(|(_, listed)| listed.is_none());
            network.save(&path).unwrap();
            net.testnet.up(nodes).unwrap();
            test(&net);
            Ok(())
        };
        desk.enter(work).unwrap();
    }
}
