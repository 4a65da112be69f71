//! Hosts in network namespaces, for what loopback cannot show. Making them needs root.
//!
//! The switch is in a namespace of its own, so nothing is attached to the machine's network and no
//! packet can leave. Dropping a [`Lan`] ends every process on its hosts and removes them, and so
//! does the end of this process.

mod distance;
mod host;
mod sweeper;

use std::{cell::RefCell, path::Path, process::Child};

use anyhow::{Result, ensure};
use tempfile::TempDir;

pub use self::{distance::Link, host::Host, sweeper::Sweeper};

/// Every host's link to the rest.
pub const INTERFACE: &str = "eth0";
const BRIDGE: &str = "switch";
/// A router's link to the host behind it.
const INSIDE: &str = "inside";

/// How a router chooses the outer port of a connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Nat {
    /// It keeps the inner port, as most home routers do. Holes can be punched.
    KeepsPorts,
    /// It draws a port for each destination, so that no peer can know where to punch.
    RandomPorts,
}

/// One switch and the hosts around it.
pub struct Lan {
    switch: Host,
    hosts: RefCell<Vec<Host>>,
    /// The programs that delay packets, and a folder for their sockets.
    wires: RefCell<Vec<Child>>,
    scratch: TempDir,
    sweeper: Sweeper,
}

impl Lan {
    pub fn new() -> Result<Self> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "only root can make network namespaces"
        );
        let sweeper = Sweeper::new()?;
        let name = format!("shardkeep-{:08x}", rand::random::<u32>());
        let lan = Self {
            scratch: tempfile::tempdir()?,
            switch: Host::create(name)?,
            hosts: RefCell::default(),
            wires: RefCell::default(),
            sweeper,
        };
        lan.sweeper.add_namespace(lan.switch.namespace())?;
        lan.sweeper.add_folder(lan.folder())?;
        lan.add_bridge(BRIDGE)?;
        Ok(lan)
    }

    /// A folder that goes when the hosts do.
    pub fn folder(&self) -> &Path {
        self.scratch.path()
    }

    /// Makes the tap device `name` a port of the switch, for a virtual machine. Returns the host
    /// on which that must run.
    pub fn tap(&self, name: &str) -> Result<Host> {
        self.switch.ip(&format!("tuntap add {name} mode tap"))?;
        self.switch
            .ip(&format!("link set {name} up master {BRIDGE}"))?;
        Ok(self.switch.clone())
    }

    /// A host on the switch. `addresses` are such as `192.0.2.1/24` or `2001:db8::1/64`.
    pub fn host(&self, name: &str, addresses: &[&str]) -> Result<Host> {
        self.host_on(BRIDGE, name, addresses)
    }

    /// A host behind a router of its own, which has the IPv4 address `outer` on the switch and lets
    /// in only answers.
    pub fn host_behind(&self, name: &str, outer: &str, nat: Nat) -> Result<Host> {
        let router = self.host(&format!("{name}-router"), &[outer])?;
        // Each has a subnet of its own, so that one host's address means nothing to another.
        let subnet = format!("10.{}.0", self.hosts.borrow().len());
        let host = self.plug(name, &router, INSIDE, &[&format!("{subnet}.2/24")])?;
        router.ip(&format!("address add {subnet}.1/24 dev {INSIDE}"))?;
        router.set("ipv4/ip_forward", "1")?;
        host.ip(&format!("route add default via {subnet}.1"))?;
        let ports = match nat {
            Nat::KeepsPorts => "",
            Nat::RandomPorts => "fully-random",
        };
        // A stray packet that the router itself took would occupy the port in its table.
        router.nft(&format!(
            "table ip router {{
                chain out {{ type nat hook postrouting priority srcnat; oifname {INTERFACE} masquerade {ports}; }}
                chain across {{ type filter hook forward priority 0; iifname {INTERFACE} ct state new drop; }}
                chain own {{ type filter hook input priority 0; iifname {INTERFACE} drop; }}
            }}"
        ))?;
        Ok(host)
    }

    fn add_bridge(&self, name: &str) -> Result<()> {
        // Nothing here sends the queries that multicast snooping depends on.
        self.switch
            .ip(&format!("link add {name} up type bridge mcast_snooping 0"))
    }

    fn host_on(&self, bridge: &str, name: &str, addresses: &[&str]) -> Result<Host> {
        let port = format!("port{}", self.hosts.borrow().len());
        let host = self.plug(name, &self.switch, &port, addresses)?;
        self.switch
            .ip(&format!("link set {port} master {bridge}"))?;
        Ok(host)
    }

    /// A new host with a cable to the new interface `port` of `other`.
    fn plug(&self, name: &str, other: &Host, port: &str, addresses: &[&str]) -> Result<Host> {
        let host = Host::create(format!("{}-{name}", self.switch.namespace()))?;
        self.hosts.borrow_mut().push(host.clone());
        self.sweeper.add_namespace(host.namespace())?;
        other.ip(&format!(
            "link add {port} up type veth peer name {INTERFACE} netns {}",
            host.namespace()
        ))?;
        host.ip(&format!("link set {INTERFACE} up"))?;
        // For mDNS, since a host has no default route.
        host.ip(&format!("route add 224.0.0.0/4 dev {INTERFACE}"))?;
        for address in addresses {
            host.add_address(address)?;
        }
        Ok(host)
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        for host in self.hosts.get_mut().iter().chain([&self.switch]) {
            // There is nobody to tell, and the others must still go.
            let _ = host.remove();
        }
        for wire in self.wires.get_mut() {
            let _ = wire.kill().and_then(|()| wire.wait());
        }
    }
}
