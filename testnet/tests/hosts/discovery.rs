//! Finding the swarm with no address to start from.

use shardkeep_testnet::hosts::Lan;

use crate::site::Site;

#[test]
fn nodes_and_clients_find_each_other_by_mdns_alone() {
    let (lan, mut site) = (Lan::new().unwrap(), Site::default());
    for (number, name) in (1..).zip(["t0", "n0", "n1"]) {
        let host = lan.host(name, &[&format!("192.0.2.{number}/24")]);
        site.add(name, host.unwrap(), None);
    }
    site.run(&lan.host("desk", &["192.0.2.100/24"]).unwrap(), |net| {
        let alice = net.alice_with_vault(1, 1);
        alice.put("v:file", b"found");
        alice.forget_cache();
        alice.expect("v:file", b"found");
    });
}
