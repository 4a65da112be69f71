//! Lazy and active revocation, tried with a user who does not go quietly.

use std::{
    io::Write,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use shardkeep::{Reader, catalogue::VaultPath};
use shardkeep_protocol::{net::CallError, wire::Denial};

use crate::{
    former::{Former, is_stored},
    harness::{Net, User, block_on, noise, wait_until},
};

/// Sets the flag when the test ends, however it does.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Runs `work` while `reader` reads `v:steady` over and over, and fails if one read does.
pub fn while_reading<T>(reader: &User, steady: &[u8], work: impl FnOnce() -> T) -> T {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                reader.expect("v:steady", steady);
                thread::sleep(Duration::from_millis(20));
            }
            reader.expect("v:steady", steady);
        });
        let _stop = Stop(&done);
        work()
    })
}

#[test]
fn revoked_user_is_refused_by_a_node_that_missed_the_revocation() {
    let net = Net::start(4);
    let (alice, bob, carol) = (
        net.alice_with_vault(2, 2),
        net.user("bob"),
        net.user("carol"),
    );
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    alice.ok(&["share", "v", &carol.id(), "--write"]);
    bob.put("v:bob", b"acknowledged");
    let (former, carol_before) = (Former::of(&bob), Former::of(&carol));
    let mut others = net.testnet.nodes().unwrap();
    let absent = others.pop().unwrap();
    assert_eq!(former.served_by(absent.id().unwrap()), [true; 4]);

    let ttp = net.machine("t0");
    absent.kill().unwrap();
    ttp.kill().unwrap();
    let began = Instant::now();
    let report = alice.json(&["revoke", "v", &bob.id()]);
    assert_eq!(report["unconfirmed"][0], absent.id().unwrap().to_string());
    assert!(
        began.elapsed() >= Net::steady_timers().lease,
        "it did not wait for the lease"
    );
    for node in &others {
        assert_eq!(former.served_by(node.id().unwrap()), [false; 4]);
    }

    // It comes back with the grant in its log, and nobody to tell it of the revocation.
    others.iter().for_each(|node| node.kill().unwrap());
    net.testnet.start(&[ttp, absent.clone()]).unwrap();
    assert_eq!(former.served_by(absent.id().unwrap()), [false; 4]);
    net.testnet.start(&others).unwrap();

    alice.wait_until_healthy("v");
    carol.expect("v:bob", b"acknowledged");
    assert_eq!(
        bob.json(&["vault", "list"])["vaults"],
        serde_json::json!([])
    );
    let [(commits, _), pieces] = former.opens(&alice);
    assert_eq!(pieces, (1, 1));
    carol.put("v:carol", b"under a new key");
    let [(still, _), pieces] = former.opens(&alice);
    assert_eq!((still, pieces), (commits, (1, 2)));
    let is_stale = |outcome| matches!(outcome, Err(CallError::Denied(Denial::StaleKey)));
    assert!(carol_before.commit_garbage(false).into_iter().all(is_stale));

    // This time it is cut off while it holds a lease.
    let former = Former::of(&carol);
    assert_eq!(former.served_by(absent.id().unwrap()), [true; 4]);
    absent.pause().unwrap();
    alice.ok(&["revoke", "v", &carol.id()]);
    others.iter().for_each(|node| node.kill().unwrap());
    absent.resume().unwrap();
    assert_eq!(former.served_by(absent.id().unwrap()), [false; 4]);
}

#[test]
fn racing_revocations_leave_a_key_that_only_the_remaining_user_has() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let [bob, carol, dave] = ["bob", "carol", "dave"].map(|name| net.user(name));
    dave.ok(&["init", "--network", "net/network.toml"]);
    alice.put("v:file", b"before");
    for user in [&bob, &carol, &dave] {
        alice.ok(&["share", "v", &user.id(), "--read"]);
    }
    block_on(async {
        let ids = [
            bob.client().await.keys().id(),
            carol.client().await.keys().id(),
        ];
        let client = alice.client().await;
        let [one, other] = [
            client.open("v").await.unwrap(),
            client.open("v").await.unwrap(),
        ];
        tokio::try_join!(one.revoke(ids[0], false), other.revoke(ids[1], false)).unwrap();
        let access = &one.read_log().await.unwrap().access;
        let current = access.handouts().filter(|h| h.key == access.current_key());
        let given: Vec<_> = current.flat_map(|h| h.lockboxes.keys()).collect();
        assert!(!given.is_empty() && ids.iter().all(|id| !given.contains(&id)));
    });
    alice.put("v:file", b"after");
    dave.expect("v:file", b"after");
    assert_eq!(
        dave.json(&["versions", "v:file"]),
        alice.json(&["versions", "v:file"])
    );
}

#[test]
fn active_revocation_disturbs_nobody_else_and_leaves_old_keys_nothing_to_open() {
    let net = Net::start(3);
    let (alice, bob, carol) = (
        net.alice_with_vault(2, 1),
        net.user("bob"),
        net.user("carol"),
    );
    let (steady, racing) = (noise(1, 2_500_000), noise(2, 3_000_000));
    alice.put("v:steady", &steady);
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    alice.ok(&["share", "v", &carol.id(), "--write"]);
    bob.put("v:notes", b"one");
    bob.pipe(&["append", "-", "v:notes"], b" two");
    bob.ok(&["mv", "v:notes", "v:moved"]);
    let history = || ["v:notes", "v:moved"].map(|path| alice.json(&["versions", path]));
    let (former, before) = (Former::of(&bob), history());
    let old = former.placement.id();
    assert!(
        former
            .opens(&alice)
            .iter()
            .all(|(opened, all)| opened == all && *all > 0)
    );

    // A write and a read that begin before the switch and end long after it.
    let mut writer = carol.command(&["put", "-", "v:racing"]).spawn().unwrap();
    let mut input = writer.stdin.take().unwrap();
    input.write_all(&racing[..2_500_000]).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let catalogue = runtime.block_on(async {
        let vault = carol.client().await.open("v").await.unwrap();
        vault.catalogue().await.unwrap()
    });

    let revoke = || alice.json(&["revoke", "v", &bob.id(), "--reencrypt"]);
    let report = while_reading(&carol, &steady, revoke);
    assert!(report["fresh_keys"] == true && report["old_copies"][0] == old.to_string());
    assert_eq!(history(), before);
    for node in former.placement.holders() {
        assert_eq!(former.served_by(node), [false; 4]);
    }
    assert!(bob.fails(&["cat", "v:moved"]).contains("no vault named"));

    thread::sleep(Net::steady_timers().quiet() + Duration::from_secs(3));
    input.write_all(&racing[2_500_000..]).unwrap();
    drop(input);
    let written = writer.wait_with_output().unwrap();
    assert!(
        written.status.success(),
        "{}",
        String::from_utf8_lossy(&written.stderr)
    );
    alice.expect("v:racing", &racing);
    runtime.block_on(async {
        let entry = catalogue
            .entry(&VaultPath::parse(b"moved").unwrap(), None)
            .await
            .unwrap();
        let mut reader = Reader::new(catalogue.vault().clone());
        reader.push(entry.content().unwrap().clone());
        assert_eq!(&reader.take(3).await.unwrap()[..], b"one");
    });
    let stale = catalogue.vault().clone();
    drop(catalogue);

    while_reading(&carol, &steady, || {
        wait_until("the old copy is erased", || !is_stored(&net, old));
    });
    assert_eq!(alice.status("v")["old_copies"], serde_json::json!([]));
    assert!(
        former
            .opens(&alice)
            .iter()
            .all(|(opened, all)| *opened == 0 && *all > 0)
    );
    let followed = runtime.block_on(stale.current()).unwrap();
    assert_eq!(alice.status("v")["id"], followed.id().to_string());
}

#[test]
fn revocation_that_is_killed_again_and_again_is_finished_by_running_it_again() {
    let net = Net::start(3);
    let (alice, bob, carol) = (
        net.alice_with_vault(2, 1),
        net.user("bob"),
        net.user("carol"),
    );
    let steady = noise(1, 100_000);
    alice.put("v:steady", &steady);
    alice.ok(&["share", "v", &bob.id(), "--read"]);
    alice.ok(&["share", "v", &carol.id(), "--write"]);
    alice.ok(&["share", "v:steady", &carol.id(), "--read"]);
    let (former, bob) = (Former::of(&bob), bob.id());
    let (mut life, mut kills) = (Duration::from_millis(30), 0);
    loop {
        let mut revoke = alice
            .command(&["revoke", "v", &bob, "--reencrypt"])
            .spawn()
            .unwrap();
        thread::sleep(life);
        revoke.kill().unwrap();
        let ended = revoke.wait_with_output().unwrap();
        carol.expect("v:steady", &steady);
        match ended.status.code() {
            None => (life, kills) = (life.mul_f64(1.15), kills + 1),
            Some(0) => break,
            Some(_) => panic!("{}", String::from_utf8_lossy(&ended.stderr)),
        }
        let _ = std::fs::remove_dir_all(alice.home.join("cache"));
    }
    assert!(kills > 0);
    carol.put("v:after", b"writable again");
    alice.expect("v:after", b"writable again");
    assert_eq!(
        alice.json(&["shares", "v"])["shares"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        alice.json(&["vault", "list"])["vaults"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    wait_until("the old copy is erased", || {
        !is_stored(&net, former.placement.id())
    });
    assert!(former.opens(&alice).iter().all(|(opened, _)| *opened == 0));
}
