//! Vaults whose logs are lost on too many holders.

use std::fs;

use serde_json::json;
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, noise, wait_until};

/// All at once, so that none can get its log back from another of them.
fn lose_logs(net: &Net, nodes: &[Machine]) {
    for node in nodes {
        node.kill().unwrap();
        fs::remove_file(node.data_dir().join("index.redb")).unwrap();
    }
    net.testnet.start(nodes).unwrap();
}

fn fill(alice: &User, files: u64) {
    (0..files).for_each(|seed| alice.put(&format!("v:{seed}"), &noise(seed, 50_000)));
    alice.wait_until_healthy("v");
}

fn is_whole_again(alice: &User, files: u64) {
    alice.forget_cache();
    (0..files).for_each(|seed| alice.expect(&format!("v:{seed}"), &noise(seed, 50_000)));
    alice.put("v:after", b"after");
    alice.wait_until_healthy("v");
}

#[test]
fn owner_salvages_a_vault_from_the_logs_that_are_left_and_hears_what_may_be_missing() {
    let net = Net::start(5);
    let (alice, bob) = (net.alice_with_vault(3, 2), net.user("bob"));
    fill(&alice, 3);
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    bob.expect("v:0", &noise(0, 50_000));
    assert!(
        bob.fails(&["vault", "salvage", "v", "--yes"])
            .contains("salvage")
    );
    assert_eq!(alice.json(&["vault", "salvage", "v"])["salvaged"], false);

    let holders = net.holders(&alice, "v");
    lose_logs(&net, &holders[..3]);
    alice.forget_cache();
    alice.fails(&["cat", "v:0"]);
    assert!(
        alice
            .fails(&["vault", "salvage", "v"])
            .contains("nothing was changed")
    );
    alice.fails(&["cat", "v:0"]);
    let report = alice.json(&["vault", "salvage", "v", "--yes"]);
    assert_eq!(
        (&report["logs"], &report["complete"]),
        (&json!(2), &json!(true))
    );
    is_whole_again(&alice, 3);
    bob.expect("v:after", b"after");

    // One log cannot vouch for every write.
    lose_logs(&net, &holders[1..]);
    let said = alice.ok(&["vault", "salvage", "v", "--yes"]);
    assert!(said.contains("changes may be missing"), "{said}");
    is_whole_again(&alice, 3);
}

#[test]
fn vault_with_no_log_left_comes_back_from_the_cache_and_is_left_alone_without_one() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    // Past a checkpoint, so that the cache no longer reaches back to the first commit.
    fill(&alice, 40);
    let (cache, aside) = (alice.home.join("cache"), net.path("cache"));
    lose_logs(&net, &net.holders(&alice, "v"));

    fs::rename(&cache, &aside).unwrap();
    let refusal = alice.fails(&["vault", "salvage", "v", "--yes"]);
    assert!(refusal.contains("its cache"), "{refusal}");
    alice.fails(&["ls", "v:"]);

    alice.forget_cache();
    fs::rename(&aside, &cache).unwrap();
    assert_eq!(
        alice.json(&["vault", "salvage", "v", "--yes"])["copied"],
        true
    );
    is_whole_again(&alice, 40);
}

#[test]
fn salvage_with_holders_away_names_the_files_out_of_reach_and_loses_nothing() {
    let net = Net::start(5);
    let alice = net.alice_with_vault(2, 1);
    fill(&alice, 2);
    let away = &net.holders(&alice, "v")[..2];
    for node in away {
        node.kill().unwrap();
        net.wait_for_state(node, shardkeep_protocol::wire::MemberState::Down);
    }
    let report = alice.json(&["vault", "salvage", "v", "--yes"]);
    assert_eq!(report["unreadable"], json!(["0", "1"]));
    assert_eq!(report["absent"].as_array().unwrap().len(), 2);
    alice.put("v:meanwhile", b"meanwhile");

    net.testnet.start(away).unwrap();
    wait_until("the old holders have handed over", || {
        away.iter().all(|node| node.shard_files().is_empty())
    });
    is_whole_again(&alice, 2);
    alice.expect("v:meanwhile", b"meanwhile");
}
