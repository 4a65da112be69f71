//! A testnet with each machine on a host of its own, listening as a node does by default.

use std::collections::BTreeMap;

use shardkeep_protocol::{founding::NETWORK_FILE, network::NetworkFile};
use shardkeep_testnet::{Machine, hosts::Host};

use crate::harness::Net;

/// Machines by name, each with its host and the IP address under which the network file lists it.
#[derive(Default)]
pub struct Site(BTreeMap<String, (Host, Option<String>)>);

impl Site {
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
            let mut network = NetworkFile::load(&path).unwrap();
            network.mdns = self.0.values().all(|(_, listed)| listed.is_none());
            network.save(&path).unwrap();
            net.testnet.up(nodes).unwrap();
            test(&net);
            Ok(())
        };
        desk.enter(work).unwrap();
    }
}
