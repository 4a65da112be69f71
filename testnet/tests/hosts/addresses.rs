//! IPv6 alone, IPv4 alone, and an address that changes under a running node.

use shardkeep_protocol::{directory::Directory, id::NodeId, net::ip_of};
use shardkeep_testnet::hosts::Lan;

use crate::{
    harness::{block_on, noise, wait_until},
    site::{PRIVATE, PUBLIC_V6, Site, address},
};

/// The IP addresses in the advert of `node`.
fn advertised(directory: &Directory, node: NodeId) -> Vec<String> {
    let peer = directory.peer(node);
    let addresses = peer.iter().flat_map(|peer| &peer.advert.addresses);
    let mut ips: Vec<_> = addresses
        .filter_map(ip_of)
        .map(|ip| ip.to_string())
        .collect();
    ips.dedup();
    ips
}

#[test]
fn swarm_with_only_ipv6_stores_a_file_and_advertises_no_link_local_address() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PUBLIC_V6, &["t0", "n0", "n1"]);
    site.run(&desk, |net| {
        let (alice, data) = (net.alice_with_vault(1, 1), noise(1, 3 << 20));
        alice.put("v:file", &data);
        alice.expect("v:file", &data);
        let node = net.machine("n0").id().unwrap();
        let ips = block_on(async { advertised(&alice.client().await.session().directory(), node) });
        assert_eq!(ips, ["2001:db8::2"]);
    });
}

#[test]
fn node_whose_address_changes_serves_at_the_new_one_with_ipv6_off() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PRIVATE, &["t0", "n0", "n1", "n2"]);
    for host in site.hosts().chain([&desk]) {
        host.set("ipv6/conf/all/disable_ipv6", "1").unwrap();
    }
    site.run(&desk, |net| {
        // A write needs all three nodes.
        let (alice, mover) = (net.alice_with_vault(2, 1), net.machine("n0"));
        alice.put("v:before", &noise(1, 300_000));
        let (pid, host) = (mover.pid(), site.host("n0"));
        host.remove_address(&address(PRIVATE, 2)).unwrap();
        host.add_address(&address(PRIVATE, 77)).unwrap();

        for other in ["t0", "n1", "n2"].map(|name| net.machine(name)) {
            wait_until("every node knows the new address", || {
                block_on(async {
                    let client = alice.client().await;
                    let known = client
                        .session()
                        .caller
                        .bootstrap(&other.addresses(), false)
                        .await;
                    known
                        .is_ok_and(|known| advertised(&known, mover.id().unwrap()) == ["10.0.0.77"])
                })
            });
        }
        alice.put("v:after", &noise(2, 300_000));
        alice.wait_until_healthy("v");
        net.machine("n1").kill().unwrap();
        alice.expect("v:before", &noise(1, 300_000));
        alice.expect("v:after", &noise(2, 300_000));
        assert_eq!(mover.pid(), pid);
    });
}
