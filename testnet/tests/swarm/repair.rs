//! A node makes its own slots whole again, with no key and no client.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    slice,
    time::{Duration, SystemTime},
};

use bytesize::ByteSize;
use serde_json::Value;
use shardkeep_node::store::{INDEX, stored_blocks};
use shardkeep_protocol::{network::Timers, time::Timestamp};
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, noise, wait_for, wait_until};

/// What `vault status` says of `machine`.
pub fn row(user: &User, machine: &Machine) -> Value {
    let (status, id) = (user.status("v"), machine.id().unwrap().to_string());
    let mut nodes = status["nodes"].as_array().unwrap().iter();
    nodes.find(|node| node["id"] == id).unwrap().clone()
}

fn wait_until_whole(user: &User, machine: &Machine) -> Value {
    wait_for(&format!("{} is healthy", machine.name), || {
        Some(row(user, machine)).filter(|row| row["state"] == "healthy")
    })
}

fn wait_for_scrub(user: &User, machine: &Machine) -> Value {
    let since = serde_json::json!(Timestamp::now());
    wait_for("a scrub has run and its finds are mended", || {
        let row = row(user, machine);
        (row["scrubbed"].as_str() > since.as_str() && row["state"] == "healthy").then_some(row)
    })
}

/// A shard that is written again gets another inode, or at least another time.
fn files(machine: &Machine) -> BTreeSet<(PathBuf, u64, SystemTime)> {
    let describe = |path: PathBuf| {
        let file = fs::metadata(&path).unwrap();
        (path, file.ino(), file.modified().unwrap())
    };
    machine.shard_files().into_iter().map(describe).collect()
}

fn start(net: &Net, machine: &Machine) {
    net.testnet.start(slice::from_ref(machine)).unwrap();
}

#[test]
fn node_that_was_down_wiped_rotten_or_without_an_index_is_made_whole() {
    let scrub = Duration::from_secs(2);
    let net = Net::with(
        4,
        Timers {
            scrub,
            ..Net::steady_timers()
        },
        |_| {},
    );
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    let (first, second) = (noise(1, 3_000_000), noise(2, 200_000));
    alice.put("v:first", &first);
    alice.wait_until_healthy("v");

    // Down: it rebuilds what it missed, and nothing else.
    let before = files(&nodes[0]);
    nodes[0].kill().unwrap();
    alice.put("v:second", &second);
    start(&net, &nodes[0]);
    wait_until_whole(&alice, &nodes[0]);
    let after = files(&nodes[0]);
    assert!(after.is_superset(&before) && after.len() == before.len() + 1);
    assert_eq!(alice.status("v")["epoch"], 1);

    // Wiped: it reads k shards for each that it writes.
    nodes[0].wipe().unwrap();
    start(&net, &nodes[0]);
    wait_until_whole(&alice, &nodes[0]);
    let refilled = wait_for_scrub(&alice, &nodes[0]);
    let [read, written] =
        ["repair_read", "repair_written"].map(|key| refilled[key].as_u64().unwrap());
    assert!((1_600_000..1_700_000).contains(&written), "{written}");
    assert!((written..=2 * written).contains(&read), "{read}");

    // Rotten: nobody reads, and the scrub finds it.
    nodes[1].corrupt(0.05).unwrap();
    assert!(wait_for_scrub(&alice, &nodes[1])["damaged"].as_u64() > Some(0));

    // A lost index and a damaged one: the shards stay as they are.
    let before = files(&nodes[1]);
    let harms: [fn(&Path); 2] = [
        |index| fs::remove_file(index).unwrap(),
        |index| {
            let mut bytes = fs::read(index).unwrap();
            bytes[4096..]
                .iter_mut()
                .step_by(97)
                .for_each(|byte| *byte ^= 0x55);
            fs::write(index, bytes).unwrap();
        },
    ];
    for harm in harms {
        nodes[1].kill().unwrap();
        harm(&nodes[1].data_dir().join(INDEX));
        start(&net, &nodes[1]);
        assert_eq!(wait_until_whole(&alice, &nodes[1])["repair_written"], 0);
        assert_eq!(files(&nodes[1]), before);
    }

    // Well: scrubs and comparisons go on, and no data moves.
    let moved = || -> Vec<_> {
        let of_node = |node| (files(node), row(&alice, node)["repair_read"].clone());
        nodes.iter().map(of_node).collect()
    };
    let before = moved();
    nodes[..2]
        .iter()
        .for_each(|node| drop(wait_for_scrub(&alice, node)));
    assert_eq!(moved(), before);

    nodes[2..].iter().for_each(|node| node.kill().unwrap());
    alice.forget_cache();
    alice.expect("v:first", &first);
    alice.expect("v:second", &second);
}

#[test]
fn stripe_with_every_shard_damaged_in_another_block_is_read_and_mended() {
    let net = Net::start(3);
    let (alice, data) = (net.alice_with_vault(2, 1), noise(1, 300_000));
    alice.put("v:file", &data);
    let nodes = net.testnet.nodes().unwrap();
    let damage = |(number, node): (usize, &Machine)| {
        let [path] = &node.shard_files()[..] else {
            panic!("expected one stripe")
        };
        let file = File::options().read(true).write(true).open(path).unwrap();
        let at = stored_blocks(&file).unwrap()[3 * number + 1].start;
        file.write_all_at(b"rot in one block", at).unwrap();
        files(node)
    };
    let damaged: Vec<_> = nodes.iter().enumerate().map(damage).collect();
    alice.expect("v:file", &data);
    wait_until("every shard is replaced", || {
        nodes
            .iter()
            .zip(&damaged)
            .all(|(node, damaged)| files(node) != *damaged)
    });
    alice.wait_until_healthy("v");
    nodes[0].kill().unwrap();
    alice.expect("v:file", &data);
}

#[test]
fn repair_takes_the_weakest_first_keeps_its_rate_and_survives_a_crash_and_a_second_failure() {
    const SHARD: u64 = 20_000;
    let net = Net::start(4);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    let [wiped, full, second, _] = &nodes[..] else {
        panic!("expected four nodes")
    };
    let content = |seed| noise(seed, 2 * SHARD as usize);
    (0..12).for_each(|seed| alice.put(&format!("v:{seed}"), &content(seed)));
    alice.wait_until_healthy("v");
    let strong: BTreeSet<_> = wiped.shard_files().into_iter().collect();
    full.kill().unwrap();
    full.configure(|config| config.storage.capacity = Some(ByteSize(1)))
        .unwrap();
    start(&net, full);
    (12..17).for_each(|seed| alice.put(&format!("v:{seed}"), &content(seed)));

    wiped.wipe().unwrap();
    wiped
        .configure(|config| config.storage.repair_rate = ByteSize(2 * SHARD))
        .unwrap();
    let began = SystemTime::now();
    start(&net, wiped);
    wait_until("half is rebuilt", || wiped.shard_files().len() >= 9);
    wiped.kill().unwrap();
    let mut early = Vec::from_iter(files(wiped));
    early.sort_by_key(|(.., written)| *written);
    let weak = early[..9]
        .iter()
        .filter(|(path, ..)| !strong.contains(path));
    assert_eq!(weak.count(), 5);
    assert!(early[8].2 >= began + Duration::from_secs(4));

    second.kill().unwrap();
    wiped
        .configure(|config| config.storage.repair_rate = ByteSize(0))
        .unwrap();
    start(&net, wiped);
    let written = wait_until_whole(&alice, wiped)["repair_written"]
        .as_u64()
        .unwrap();
    assert!(written < 12 * SHARD, "it began again: {written}");
    full.kill().unwrap();
    (0..17).for_each(|seed| alice.expect(&format!("v:{seed}"), &content(seed)));
}

#[test]
fn frozen_node_stops_nothing_and_status_says_what_is_left() {
    let net = Net::start(4);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    let (data, frozen) = (noise(1, 5_000_000), nodes[0].id().unwrap().short());
    let shows = |text: &str| {
        wait_until(text, || alice.ok(&["vault", "status", "v"]).contains(text));
    };
    alice.put("v:before", &data);
    shows("v: healthy; it can lose 2 more nodes");

    nodes[0].pause().unwrap();
    alice.expect("v:before", &data);
    let put = alice.run(&["put", "-", "v:during"], &data);
    let warning = String::from_utf8_lossy(&put.stderr);
    assert!(
        put.status.success() && warning.contains(&frozen),
        "{warning}"
    );
    shows("v: degraded; it can lose 1 more node");

    nodes[1].kill().unwrap();
    alice.expect("v:during", &data);
    let status = alice.status("v");
    assert_eq!(
        (&status["writable"], &status["losses_tolerated"]),
        (&false.into(), &0.into())
    );
    nodes[0].kill().unwrap();
    let refusal = alice.fails(&["put", "-", "v:after"]);
    let parts = [
        "read-only: only 2 of the 3 slots",
        &frozen,
        "this change was not made",
    ];
    assert!(parts.iter().all(|part| refusal.contains(part)), "{refusal}");

    nodes[0]
        .configure(|config| config.storage.repair_rate = ByteSize(1))
        .unwrap();
    start(&net, &nodes[0]);
    shows("repairing: 2 of 6 stripes to go");
}
