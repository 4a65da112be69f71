//! Finding the swarm by mDNS alone. Multicast needs more than loopback, so the test runs itself again
//! in a network namespace of its own, which has one link that leads nowhere.

use std::{
    env,
    process::{Child, Command},
};

use shardkeep_protocol::network::NetworkFile;

use crate::harness::{Net, program, wait_until};

const INSIDE: &str = "SHARDKEEP_TEST_NAMESPACE";
const SET_UP: &str = r#"PATH=$PATH:/usr/sbin:/sbin && ip link set lo up &&
    ip link add near type veth peer name far && ip address add 192.0.2.1/24 dev near &&
    ip link set near up && ip link set far up && ip route add default dev near && exec "$@""#;

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

fn in_namespace() -> Command {
    let mut command = Command::new("unshare");
    command
        .args(["--net", "--map-root-user", "sh", "-c", SET_UP, "sh"])
        .env(INSIDE, "1");
    command
}

#[test]
fn nodes_and_clients_find_each_other_by_mdns_alone() {
    if env::var_os(INSIDE).is_none() {
        if !in_namespace()
            .arg("true")
            .status()
            .is_ok_and(|status| status.success())
        {
            return eprintln!("skipped: this user may not make a network namespace");
        }
        let name = "discovery::nodes_and_clients_find_each_other_by_mdns_alone";
        let inner = in_namespace()
            .arg(env::current_exe().unwrap())
            .args(["--exact", name])
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&inner.stdout);
        return assert!(
            inner.status.success() && report.contains("1 passed"),
            "{report}"
        );
    }
    let net = Net::start(2);
    let (alice, path) = (net.user("alice"), net.path("net/network.toml"));
    let network = NetworkFile {
        bootstrap: vec![],
        mdns: true,
        ..NetworkFile::load(&path).unwrap()
    };
    network.save(&path).unwrap();
    network.save(&alice.home.join("network.toml")).unwrap();
    let mut daemons = Vec::new();
    for machine in net.testnet.machines().unwrap() {
        machine.kill().unwrap();
        machine
            .configure(|config| config.listen = vec!["/ip4/0.0.0.0/tcp/0".parse().unwrap()])
            .unwrap();
        let mut node = Command::new(program("shardkeep-node"));
        daemons.push(Daemon(
            node.args(["run", "--config"])
                .arg(machine.dir.join("node.toml"))
                .spawn()
                .unwrap(),
        ));
    }
    let create = ["vault", "create", "v", "--data", "1", "--parity", "1"];
    wait_until("both nodes are admitted", || {
        alice.run(&create, b"").status.success()
    });
    alice.forget_cache();
    alice.put("v:file", b"found");
    alice.expect("v:file", b"found");
}
