//! If the shards exist, the vault comes back.

use std::time::Duration;

use bytesize::ByteSize;
use shardkeep_protocol::{
    directory::Directory,
    network::Timers,
    wire::{MemberState, Op, Reply},
};
use shardkeep_testnet::{Machine, Testnet};

use crate::harness::{Net, User, block_on, noise, wait_for, wait_until};

/// So slow that a successor stays incomplete for as long as a test runs.
fn crawl(node: &Machine) {
    let slow =
        |config: &mut shardkeep_node::config::Config| config.storage.repair_rate = ByteSize(100);
    node.configure(slow).unwrap();
}

fn impatient() -> Timers {
    Timers {
        replace: Duration::from_secs(4),
        ..Testnet::timers()
    }
}

fn fill(alice: &User) {
    (0..4).for_each(|seed| alice.put(&format!("v:{seed}"), &noise(seed, 200_000)));
    alice.wait_until_healthy("v");
}

fn read_back(alice: &User) {
    alice.forget_cache();
    let is_read = |seed| {
        alice
            .run(&["cat", &format!("v:{seed}")], b"")
            .status
            .success()
    };
    wait_until("the vault reads", || (0..4).all(is_read));
    (0..4).for_each(|seed| alice.expect(&format!("v:{seed}"), &noise(seed, 200_000)));
}

fn names(machines: &[Machine]) -> Vec<&str> {
    machines
        .iter()
        .map(|machine| machine.name.as_str())
        .collect()
}

/// Waits until a node that is not one of `known` has replaced `gone`, and returns it once
/// it has the log.
fn successor_of(net: &Net, alice: &User, gone: &Machine, known: &[Machine]) -> Machine {
    wait_for("a successor has the log", || {
        let status = alice.status("v");
        let nodes = status["nodes"].as_array().unwrap().iter();
        let nodes: Vec<_> = nodes
            .map(|n| (net.machine(n["id"].as_str().unwrap()), n))
            .collect();
        let is_gone = nodes.iter().all(|(machine, _)| machine.name != gone.name);
        let is_new = |machine: &Machine| !names(known).contains(&machine.name.as_str());
        let (new, row) = nodes.into_iter().find(|(machine, _)| is_new(machine))?;
        (is_gone && row["state"] == "repairing").then_some(new)
    })
}

fn evict(net: &Net, node: &Machine) {
    net.control(&["tamper", &node.name]);
    net.wait_for_state(node, MemberState::Refused);
}

fn approve(net: &Net, node: &Machine) {
    net.operate(&[
        "approve",
        &node.id().unwrap().to_string(),
        "--name",
        &node.name,
    ]);
    net.wait_for_state(node, MemberState::Ready);
}

#[test]
fn unapproved_update_that_rolls_through_the_holders_strands_nothing() {
    let net = Net::with(7, impatient(), crawl);
    let alice = net.alice_with_vault(2, 1);
    fill(&alice);
    let holders = net.holders(&alice, "v");
    evict(&net, &holders[0]);
    successor_of(&net, &alice, &holders[0], &holders);

    // The successor is heard from and has the log, but it is empty, so nobody else is replaced.
    evict(&net, &holders[1]);
    std::thread::sleep(2 * impatient().replace);
    evict(&net, &holders[2]);
    assert_eq!(alice.status("v")["epoch"], 2);

    approve(&net, &holders[0]);
    read_back(&alice);
}

#[test]
fn evicted_holder_is_not_trusted_and_keeps_its_slot_through_the_grace_period() {
    let net = Net::start(4);
    let alice = net.alice_with_vault(2, 1);
    fill(&alice);
    let holder = net.holders(&alice, "v").remove(0);
    evict(&net, &holder);
    wait_until("the client knows", || {
        alice.status("v")["nodes"][0]["state"] == "evicted"
    });
    approve(&net, &holder);
    alice.wait_until_healthy("v");
    assert_eq!(alice.status("v")["epoch"], 1);
}

#[test]
fn former_holder_that_no_placement_names_still_serves_readers_and_repair() {
    let net = Net::with(7, impatient(), crawl);
    let alice = net.alice_with_vault(2, 1);
    fill(&alice);
    let mut known = net.holders(&alice, "v");
    let (first, dead) = (known[0].clone(), known[1].clone());
    first.kill().unwrap();
    let second = successor_of(&net, &alice, &first, &known);
    second.kill().unwrap();
    known.push(second.clone());
    let third = successor_of(&net, &alice, &second, &known);

    // Only the first holder and one other now have the shards.
    dead.kill().unwrap();
    alice.fails(&["get", "v:", "out"]);
    net.testnet.start(std::slice::from_ref(&first)).unwrap();
    read_back(&alice);

    let mut live = net.testnet.nodes().unwrap();
    live.retain(|node| {
        ![&second, &dead, &known[2]]
            .iter()
            .any(|n| n.name == node.name)
    });
    assert!(names(&live).contains(&third.name.as_str()));
    for node in &live {
        node.kill().unwrap();
        node.configure(|config| config.storage.repair_rate = ByteSize::mib(64))
            .unwrap();
    }
    net.testnet.start(&live).unwrap();
    alice.wait_until_healthy("v");
    wait_until("the first holder has handed over", || {
        first.shard_files().is_empty()
            || names(&net.holders(&alice, "v")).contains(&first.name.as_str())
    });
    known[2].kill().unwrap();
    read_back(&alice);
}

#[test]
fn group_that_doubled_up_regains_its_tolerance_when_the_machine_is_back() {
    let net = Net::with(4, impatient(), |_| {});
    let alice = net.alice_with_vault(2, 2);
    fill(&alice);
    let tolerates = |losses: u64| {
        wait_until(&format!("it is healthy and can lose {losses}"), || {
            let status = alice.status("v");
            status["healthy"] == true && status["losses_tolerated"] == losses
        });
    };
    let late = [net.machine("n0")];
    late[0].kill().unwrap();
    tolerates(1);
    net.testnet.start(&late).unwrap();
    tolerates(2);
    ["n1", "n2"]
        .iter()
        .for_each(|name| net.machine(name).kill().unwrap());
    read_back(&alice);
}

#[test]
fn prune_can_be_undone_after_every_slot_has_moved() {
    let timers = Timers {
        trash: Duration::from_secs(3600),
        ..Net::steady_timers()
    };
    let net = Net::with(4, timers, |_| {});
    let alice = net.alice_with_vault(1, 1);
    alice.put("v:gone", &noise(1, 200_000));
    alice.ok(&["rm", "v:gone"]);
    alice.ok(&["prune", "v", "--keep", "1"]);
    for old in net.holders(&alice, "v") {
        net.operate(&["node", "drain", &old.id().unwrap().to_string()]);
        wait_until("it has handed over", || {
            old.log().contains("gave up shards")
        });
    }
    alice.ok(&["prune", "v", "--undo"]);
    alice.ok(&["restore", "v:gone"]);
    alice.expect("v:gone", &noise(1, 200_000));
    alice.wait_until_healthy("v");
}

#[test]
fn swarm_hears_of_a_node_whose_ban_was_lifted_before_it_noticed() {
    let net = Net::start(2);
    let (node, other) = (net.machine("n0"), net.machine("n1").id().unwrap());
    let id = node.id().unwrap();
    node.pause().unwrap();
    net.operate(&["node", "ban", &id.to_string()]);
    net.operate(&["node", "unban", &id.to_string()]);
    node.resume().unwrap();
    let other_trusts_it = async || {
        let client = net.user("alice").client().await;
        let session = client.session();
        let ttp = session.directory().ttps().next()?.clone();
        session.pull_news(&ttp, Op::Nodes(vec![other])).await.ok()?;
        let peer = session.directory().peer(other).ok()?;
        let asked = session.call(&peer, Op::Nodes(vec![id]), Default::default());
        let (Reply::News(news), _) = asked.await.ok()? else {
            return None;
        };
        let mut its_view = Directory::new(session.directory().network().clone());
        its_view.learn_all(news);
        its_view.fact(shardkeep_protocol::fact::Subject::Ban(id))?;
        its_view.peer(id).ok()
    };
    wait_for("the other node trusts it", || block_on(other_trusts_it()));
}
