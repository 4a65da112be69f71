//! Vaults with a standby: the keeper, revocation by switching, and the loss of the primary.

use std::{
    io::{BufRead, BufReader},
    process::Child,
    thread,
};

use serde_json::{Value, json};

use crate::{
    former::{Former, is_stored},
    harness::{Net, User, noise, wait_for, wait_until},
    revocation::while_reading,
};

struct Keeper(Child);

impl Drop for Keeper {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// Runs a keeper with these triggers until the standby is current, and returns its first report.
fn keep(owner: &User, [backlog, delay, idle]: [&str; 3]) -> Value {
    let triggers = [
        "keeper",
        "--json",
        "--backlog",
        backlog,
        "--delay",
        delay,
        "--idle",
        idle,
    ];
    let mut keeper = Keeper(owner.command(&triggers).spawn().unwrap());
    wait_until("the standby is current", || {
        standby_of(owner)["backlog_commits"] == 0
    });
    let mut lines = BufReader::new(keeper.0.stdout.take().unwrap()).lines();
    serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap()
}

fn standby_of(owner: &User) -> Value {
    wait_for("the standby answers", || {
        Some(owner.status("v")["standby"].take()).filter(Value::is_object)
    })
}

#[test]
fn keeper_copies_only_what_is_new_and_the_standby_outlives_the_primary() {
    let net = Net::start(6);
    let alice = net.user("alice");
    alice.ok(&[
        "vault",
        "create",
        "v",
        "--data",
        "2",
        "--parity",
        "1",
        "--standby",
    ]);
    let mut big = noise(1, 3_000_000);
    alice.put("v:big", &big);
    alice.put("v:gone", b"to be pruned");
    assert_eq!(standby_of(&alice)["backlog_commits"], 2);
    assert_eq!(alice.json(&["keeper", "--once"])["bytes"], big.len() + 12);
    assert_eq!(alice.ok(&["keeper", "--once"]), "");

    alice.put("v:more", &noise(2, 200_000));
    let kept = keep(&alice, ["100KiB", "1h", "1h"]);
    assert!(
        kept["trigger"] == "backlog" && kept["bytes"] == 200_000,
        "{kept}"
    );
    alice.ok(&["mv", "v:big", "v:moved"]);
    let kept = keep(&alice, ["1GiB", "1s", "1h"]);
    assert!(kept["trigger"] == "delay" && kept["bytes"] == 0, "{kept}");
    for word in [b"one", b"two"] {
        alice.pipe(&["append", "-", "v:moved"], word);
        big.extend(word);
    }
    let kept = keep(&alice, ["1GiB", "1h", "1s"]);
    assert!(
        kept["trigger"] == "idle" && kept["bytes"].as_u64() < Some(200_000),
        "{kept}"
    );

    alice.put("v:gone", b"replacement");
    alice.ok(&["prune", "v", "--keep", "1"]);
    alice.ok(&["keeper", "--once"]);
    let history = || ["v:gone", "v:moved"].map(|path| alice.json(&["versions", path]));
    let before = history();
    alice.put("v:late", b"never copied");

    for node in net.holders(&alice, "v") {
        node.wipe().unwrap();
    }
    alice.forget_cache();
    assert!(
        alice
            .fails(&["vault", "restore", "v", "--from-standby"])
            .contains("nothing was changed")
    );
    alice.ok(&["vault", "restore", "v", "--from-standby", "--yes"]);
    alice.expect("v:moved", &big);
    assert_eq!(history(), before);
    assert_eq!(alice.ok(&["ls", "v:"]), "gone\nmore\nmoved\n");
    alice.put("v:after", b"writable");
}

#[test]
fn revocations_in_a_row_switch_while_others_read_and_write() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let [bob, carol, dave] = ["bob", "carol", "dave"].map(|name| net.user(name));
    dave.ok(&["init", "--network", "net/network.toml"]);
    let steady = noise(1, 300_000);
    alice.put("v:steady", &steady);
    for (user, right) in [(&bob, "--write"), (&carol, "--write"), (&dave, "--read")] {
        alice.ok(&["share", "v", &user.id(), right]);
    }
    alice.ok(&["vault", "standby", "v", "on"]);
    alice.ok(&["keeper", "--once"]);
    let standby = standby_of(&alice)["id"].take();
    bob.put("v:bob", b"in the backlog");
    let (first, mut written) = (Former::of(&dave), 0);

    let second = while_reading(&carol, &steady, || {
        thread::scope(|scope| {
            let owner = scope.spawn(|| {
                let report = alice.json(&["revoke", "v", &bob.id()]);
                assert!(report["fresh_keys"] == true && report["standby_pending"] == true);
                assert_eq!(alice.status("v")["id"], standby);
                let second = Former::of(&dave);
                let keeper = alice.command(&["keeper", "--once"]).spawn().unwrap();
                assert_eq!(alice.json(&["revoke", "v", &dave.id()])["fresh_keys"], true);
                let kept = keeper.wait_with_output().unwrap();
                assert!(
                    kept.status.success(),
                    "{}",
                    String::from_utf8_lossy(&kept.stderr)
                );
                second
            });
            while !owner.is_finished() {
                carol.put(&format!("v:racing/{written}"), &noise(written, 2000));
                written += 1;
            }
            owner.join().unwrap()
        })
    });
    // The first copy may linger for its readers, and the second revocation must hold there too.
    for former in [&first, &second] {
        let is_closed = |node| former.served_by(node) == [false; 4];
        assert!(former.placement.holders().into_iter().all(is_closed));
    }
    alice.expect("v:bob", b"in the backlog");
    alice.ok(&["get", "v:racing", "racing"]);
    for number in 0..written {
        assert!(
            std::fs::read(net.path(&format!("racing/{number}"))).unwrap() == noise(number, 2000)
        );
    }
    assert!(!alice.ok(&["ls", "v:racing"]).contains("conflict"));

    alice.ok(&["keeper", "--once"]);
    let next = standby_of(&alice)["id"].as_str().unwrap().parse().unwrap();
    assert!(is_stored(&net, next));
    alice.ok(&["vault", "standby", "v", "off"]);
    assert_eq!(alice.status("v")["standby"], json!(null));
    for copy in [first.placement.id(), second.placement.id(), next] {
        wait_until("a copy is erased", || !is_stored(&net, copy));
    }
    for former in [first, second] {
        assert!(former.opens(&alice).iter().all(|(opened, _)| *opened == 0));
    }
}
