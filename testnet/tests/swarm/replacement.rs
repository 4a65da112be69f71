//! The TTP gives a lost node's slots to another, and only a lost node's.

use std::{thread, time::Duration};

use bytesize::ByteSize;
use shardkeep::{catalogue::VaultPath, transfer::Progress};
use shardkeep_protocol::{
    network::Timers,
    wire::{MemberState, TtpOp},
};
use shardkeep_testnet::{Machine, Testnet};

use crate::harness::{Net, block_on, noise, wait_until};

fn spares(net: &Net, holders: &[Machine]) -> Vec<Machine> {
    let mut nodes = net.testnet.nodes().unwrap();
    nodes.retain(|node| holders.iter().all(|holder| holder.name != node.name));
    nodes
}

#[test]
fn two_holders_die_the_swarm_heals_two_more_die_and_every_byte_reads_back() {
    let net = Net::with(8, Testnet::timers(), |_| {});
    let alice = net.alice_with_vault(4, 2);
    let files = [(1, 9_000_000), (2, 70_000), (3, 1)]
        .map(|(seed, len)| (format!("v:{seed}"), noise(seed, len)));
    files.iter().for_each(|(name, data)| alice.put(name, data));
    alice.wait_until_healthy("v");
    let holders = net.holders(&alice, "v");
    let (spares, stripes) = (spares(&net, &holders), holders[0].shard_files().len());

    holders[..2].iter().for_each(|node| node.kill().unwrap());
    // No client runs until it is over.
    wait_until("the spares hold every stripe", || {
        spares
            .iter()
            .all(|node| node.shard_files().len() == stripes)
    });
    alice.wait_until_healthy("v");
    assert_eq!(alice.status("v")["losses_tolerated"], 2);

    holders[2..4].iter().for_each(|node| node.kill().unwrap());
    alice.forget_cache();
    files
        .iter()
        .for_each(|(name, data)| alice.expect(name, data));
}

#[test]
fn write_waits_for_the_restore_and_the_replaced_node_keeps_its_shards_until_that_is_done() {
    let net = Net::with(4, Testnet::timers(), |node| {
        let slow = ByteSize(10_000);
        node.configure(|config| config.storage.repair_rate = slow)
            .unwrap();
    });
    let alice = net.alice_with_vault(2, 1);
    (0..9).for_each(|seed| alice.put(&format!("v:{seed}"), &noise(seed, 20_000)));
    let holders = net.holders(&alice, "v");
    let (old, new) = (&holders[0], &spares(&net, &holders)[0]);

    block_on(async {
        let vault = alice.client().await.open("v").await.unwrap();
        let put = async |name: &[u8]| {
            let path = VaultPath::parse(name).unwrap();
            vault
                .put_stream(&mut &b"text"[..], &path, &Progress::default())
                .await
                .unwrap();
        };
        // Connected first, so that the write is under way to a node that will never answer.
        put(b"before").await;
        old.pause().unwrap();
        alice.expect("v:0", &noise(0, 20_000));
        put(b"during").await;
        assert_eq!(vault.placement().epoch, 2);
    });
    old.resume().unwrap();
    wait_until("the replaced node has given up its shards", || {
        let (kept, taken) = (old.shard_files().len(), new.shard_files().len());
        assert!(
            kept >= 10 || taken >= 11,
            "{kept} kept, and only {taken} taken over"
        );
        kept == 0
    });

    holders[1].kill().unwrap();
    alice.forget_cache();
    (0..9).for_each(|seed| alice.expect(&format!("v:{seed}"), &noise(seed, 20_000)));
    alice.expect("v:during", b"text");
}

#[test]
fn ttp_that_was_frozen_or_heard_nobody_replaces_nobody() {
    let net = Net::with(4, Testnet::timers(), |_| {});
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:file", b"kept");
    let nodes = net.testnet.nodes().unwrap();
    // The last holder is heard from again well after the rest, which gives the TTP its chance.
    let late = net.holders(&alice, "v").remove(0);
    let ttp = net.machine("t0");
    for absent in [&[ttp, late.clone()][..], &nodes] {
        absent.iter().for_each(|machine| machine.pause().unwrap());
        thread::sleep(Testnet::timers().replace + Duration::from_secs(1));
        let early = absent.iter().filter(|machine| machine.name != late.name);
        early.for_each(|machine| machine.resume().unwrap());
        thread::sleep(Duration::from_millis(1500));
        late.resume().unwrap();
        for node in &nodes {
            net.wait_for_state(node, MemberState::Ready);
        }
        alice.wait_until_healthy("v");
        assert_eq!(alice.status("v")["epoch"], 1);
    }
}

#[test]
fn reports_make_the_ttp_look_for_itself_and_replace_nobody_early() {
    // Without a report, the TTP would not notice a death within this test.
    let offline = Duration::from_secs(1200);
    let timers = Timers {
        offline,
        ..Net::steady_timers()
    };
    let net = Net::with(4, timers, |_| {});
    let alice = net.alice_with_vault(2, 1);
    let holders = net.holders(&alice, "v");
    block_on(async {
        let vault = alice.client().await.open("v").await.unwrap();
        for _ in 0..5 {
            let nodes = holders.iter().filter_map(Machine::id).collect();
            let slander = TtpOp::Report {
                vault: vault.id(),
                nodes,
            };
            vault.session().ask_ttp(slander).await.unwrap();
        }
    });
    holders[0].kill().unwrap();
    wait_until("the dead node is off the ready list", || {
        alice.fails(&["put", "-", "v:file"]);
        let rows = net.testnet.status().unwrap();
        let down = rows.iter().filter(|row| row.state != MemberState::Ready);
        down.map(|row| &row.name).eq([&holders[0].name])
    });
    assert_eq!(alice.status("v")["epoch"], 1);
}
