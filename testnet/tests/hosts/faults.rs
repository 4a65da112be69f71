//! Networks that lose packets, or block one of the two transports.

use shardkeep_testnet::hosts::{Host, Lan};

use crate::{
    harness::{noise, wait_until},
    site::{PRIVATE, PUBLIC, Site},
};

const MACHINES: [&str; 5] = ["t0", "n0", "n1", "n2", "n3"];

/// Makes every host drop what `matches`, runs `work`, and returns the packets dropped meanwhile.
fn dropping(site: &Site, desk: &Host, matches: &[&str], work: impl FnOnce()) -> u64 {
    let hosts = || site.hosts().chain([desk]);
    hosts().for_each(|host| host.drop_arriving(matches).unwrap());
    work();
    hosts().map(|host| host.dropped().unwrap()).sum()
}

/// The `other` transport is blocked, so that it cannot stand in.
fn survives_loss(subnet: &str, other: &str) {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, subnet, &MACHINES);
    let other = format!("meta l4proto {other}");
    site.hosts()
        .for_each(|host| host.drop_arriving(&[&other]).unwrap());
    site.run(&desk, |net| {
        let alice = net.alice_with_vault(2, 2);
        dropping(&site, &desk, &["numgen random mod 100 < 5", &other], || {
            for seed in 0..3 {
                let (location, data) = (format!("v:{seed}"), noise(seed, 4 << 20));
                alice.put(&location, &data);
                alice.expect(&location, &data);
            }
            alice.wait_until_healthy("v");
        });
        assert!(desk.dropped().unwrap() > 0);
    });
}

#[test]
fn quic_stores_and_reads_while_one_packet_in_twenty_is_lost() {
    survives_loss(PUBLIC, "tcp");
}

#[test]
fn tcp_stores_and_reads_while_one_packet_in_twenty_is_lost() {
    survives_loss(PRIVATE, "udp");
}

#[test]
fn large_shards_go_by_tcp_and_return_to_quic_if_it_stalls() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PUBLIC, &MACHINES[..4]);
    site.run(&desk, |net| {
        let (alice, data) = (net.alice_with_vault(2, 1), noise(1, 3 << 20));
        // A handshake gets through, and a shard does not.
        let dropped = dropping(&site, &desk, &["meta l4proto tcp ct bytes > 50000"], || {
            alice.put("v:file", &data);
            alice.expect("v:file", &data);
        });
        assert!(dropped > 0, "no shard went by TCP");
    });
}

#[test]
fn tcp_takes_over_when_udp_is_blocked() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PUBLIC, &MACHINES[..4]);
    site.run(&desk, |net| {
        let (alice, data) = (net.alice_with_vault(2, 1), noise(1, 3 << 20));
        alice.put("v:before", &data);
        let dropped = dropping(&site, &desk, &["meta l4proto udp"], || {
            alice.expect("v:before", &data);
            // A node can attest only once the TTP is within its reach again.
            let node = [net.machine("n0")];
            node[0].kill().unwrap();
            net.testnet.start(&node).unwrap();
            wait_until("the nodes have given up their QUIC connections", || {
                alice.run(&["put", "-", "v:after"], &data).status.success()
            });
            alice.wait_until_healthy("v");
            alice.expect("v:after", &data);
        });
        assert!(dropped > 0, "nobody tried QUIC");
    });
}
