//! Pruning frees space, loses nothing that is live, and lets nothing deleted come back.

use std::{
    collections::BTreeSet,
    fs,
    io::Write,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use serde_json::Value;
use shardkeep::{Error, transfer::Progress};
use shardkeep_protocol::{
    log::{Access, Grant, Record, RecordBody, Scope},
    network::Timers,
    wire::{MemberState, VaultOp},
};
use shardkeep_testnet::Machine;

use crate::{
    edits::{content_of, open, path, stored},
    former::Former,
    harness::{Net, User, block_on, noise, wait_until},
    versions::{racing, versions},
};

pub fn net_with_trash(nodes: usize, seconds: u64) -> Net {
    let timers = Timers {
        trash: Duration::from_secs(seconds),
        ..Net::steady_timers()
    };
    Net::with(nodes, timers, |_| {})
}

pub fn prune(user: &User) -> Value {
    user.json(&["prune", "v", "--keep", "1"])
}

pub fn stripes_on(node: &Machine) -> BTreeSet<String> {
    let stem = |file: std::path::PathBuf| file.file_stem().unwrap().to_str().unwrap().to_owned();
    node.shard_files().into_iter().map(stem).collect()
}

/// Waits until `nodes` hold all the live stripes and nothing else.
pub fn wait_until_tidy(user: &User, nodes: &[Machine]) {
    wait_until("the nodes hold just the live stripes", || {
        let status = user.status("v");
        let held: Vec<_> = nodes.iter().map(stripes_on).collect();
        held.iter()
            .all(|stripes| *stripes == held[0] && status["stripes"] == stripes.len())
    });
}

#[test]
fn prune_frees_old_versions_sparse_stripes_and_abandoned_uploads() {
    let net = net_with_trash(3, 2);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    assert_eq!(alice.json(&["prune", "v"])["freed"], 0);
    fs::create_dir(net.path("small")).unwrap();
    for n in 0..20 {
        fs::write(net.path(&format!("small/{n}")), noise(n, 50_000)).unwrap();
    }
    alice.ok(&["put", "small", "v:small"]);
    let doomed: Vec<_> = (2..20).map(|n| format!("v:small/{n}")).collect();
    alice.ok(&[vec!["rm"], doomed.iter().map(String::as_str).collect()].concat());
    (0..4).for_each(|n| alice.put("v:file", &noise(100 + n, 500_000)));
    let (before, committed) = (stored(&net), stripes_on(&nodes[0]).len());

    let mut upload = alice.command(&["put", "-", "v:abandoned"]).spawn().unwrap();
    upload
        .stdin
        .as_mut()
        .unwrap()
        .write_all(&noise(9, 3 << 20))
        .unwrap();
    wait_until("a stripe of the upload is stored", || {
        nodes.iter().all(|node| stripes_on(node).len() > committed)
    });
    upload.kill().unwrap();
    upload.wait().unwrap();

    assert_eq!(
        alice.json(&["prune", "v", "--keep-within", "1h", "-n"])["versions"],
        0
    );
    let foreseen = alice.json(&["prune", "v", "--keep", "1", "--dry-run"]);
    assert_eq!(versions(&alice, "v:file").len(), 4);
    let pruned = prune(&alice);
    assert!(
        pruned["versions"] == 3 + 2 * 18 && pruned["repacked"] == 1,
        "{pruned}"
    );
    assert_eq!(pruned, foreseen);
    wait_until_tidy(&alice, &nodes);
    let (freed, said) = (before - stored(&net), pruned["freed"].as_u64().unwrap());
    assert!(
        said > 3_500_000 && freed.abs_diff(said) < said / 20,
        "{freed} against {said}"
    );

    alice.forget_cache();
    alice.expect("v:file", &noise(103, 500_000));
    alice.expect("v:small/1", &noise(1, 50_000));
    assert_eq!(alice.ok(&["ls", "v:small"]), "0\n1\n");
    alice.fails(&["restore", "v:small/2"]);
    assert_eq!(prune(&alice)["stripes"], 0);
    assert!(alice.ok(&["prune", "v"]).contains("freed 0 B"));

    // A writer that is slower than the trash is told so, and leaves no version behind.
    let outcome = block_on(async {
        let meanwhile = || {
            alice.put("v:file", b"replaced");
            prune(&alice);
            wait_until_tidy(&alice, &nodes);
        };
        let (vault, mut source) = (open(&alice).await, racing(meanwhile, b"late"));
        vault
            .append_stream(&mut source, &path("file"), &Progress::default())
            .await
    });
    assert!(matches!(outcome, Err(Error::Erased)), "{outcome:?}");
    assert_eq!(versions(&alice, "v:file").len(), 1);
    alice.wait_until_healthy("v");
}

#[test]
fn commit_that_needs_a_trashed_stripe_brings_it_back() {
    let net = net_with_trash(3, 3600);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    let bytes = noise(1, 3 << 20);
    alice.put("v:file", &bytes);
    let original = stripes_on(&nodes[0]);
    block_on(async {
        let meanwhile = || {
            alice.ok(&["rm", "v:file"]);
            assert_eq!(prune(&alice)["stripes"], 2);
            assert_eq!(alice.status("v")["stripes"], 0);
        };
        let (vault, mut source) = (open(&alice).await, racing(meanwhile, b"more"));
        let appended = vault
            .append_stream(&mut source, &path("file"), &Progress::default())
            .await;
        appended.unwrap();
        assert_eq!(content_of(&vault, "file").await.0.len(), 3);
    });
    // Only what is live is repaired.
    nodes[0].wipe().unwrap();
    net.testnet.start(&nodes[..1]).unwrap();
    wait_until("it is rebuilt", || {
        stripes_on(&nodes[0]).is_superset(&original)
    });
    alice.wait_until_healthy("v");
    assert_eq!(prune(&alice)["stripes"], 0);
    nodes[1].kill().unwrap();
    alice.expect("v:file", &[&bytes[..], b"more"].concat());
}

#[test]
fn success_is_reported_only_for_what_will_last() {
    let net = net_with_trash(3, 3600);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    let log = || alice.json(&["vault", "log", "v"])["commits"].clone();
    let generation =
        || block_on(async { open(&alice).await.read_log().await.unwrap().generation() });
    alice.put("v:file", b"shared");
    let shared = block_on(async { content_of(&open(&alice).await, "file").await });
    alice.put("v:file", b"first");

    // A checkpoint outranks a notice that is built on its own notice.
    assert_eq!(prune(&alice)["stripes"], 1);
    assert_eq!(generation(), 3);

    // The grant of an owner who raced that prune, and died before claiming anything.
    let live = alice.status("v")["stripes"].as_u64().unwrap();
    let to = net.user("bob").id().parse().unwrap();
    block_on(async {
        let client = alice.client().await;
        let placement = client.open("v").await.unwrap().placement();
        let grant = Grant {
            to,
            scope: Scope::File {
                blocks: [(shared.0[0].piece.stripe.id, 0..1)].into(),
                memo: Default::default(),
            },
            after: BTreeSet::new(),
            lockbox: Default::default(),
        };
        let record = client.keys().signing.sign(&Record {
            vault: placement.id(),
            body: RecordBody::Access(Access::Grant(grant)),
        });
        for node in placement.holders() {
            let records = vec![record.clone()];
            let op = VaultOp::Append { records };
            client.session().ask(node, &placement, op).await.unwrap();
        }
    });
    prune(&alice);
    assert_eq!(alice.status("v")["stripes"], live + 1);

    // A rollback outranks a checkpoint that did not know of it, and can itself be undone.
    let first = log()[0]["id"].clone();
    alice.put("v:file", b"second");
    let (second, racer, before) = (log()[0]["id"].clone(), Former::of(&alice), generation());
    alice.ok(&["vault", "rollback", "v", first.as_str().unwrap(), "--yes"]);
    assert!(generation() > before && racer.commit_garbage(true).iter().all(Result::is_ok));
    alice.expect("v:file", b"first");
    alice.ok(&["vault", "rollback", "v", second.as_str().unwrap(), "--yes"]);
    alice.expect("v:file", b"second");

    // With nothing to send, a put still needs a write quorum, and adds no commit.
    fs::write(net.path("local"), "same").unwrap();
    let put = ["put", "local", "v:same"];
    alice.ok(&put);
    let commits = log();
    nodes[0].kill().unwrap();
    assert!(alice.fails(&put).contains("read-only"));
    net.testnet.start(&nodes[..1]).unwrap();
    alice.ok(&put);
    assert_eq!(log(), commits);
}

#[test]
fn prune_that_cannot_read_everything_releases_nothing() {
    let net = Net::start(3);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    alice.put("v:old", b"first");
    alice.put("v:old", b"second");
    let earlier = stripes_on(&nodes[0]);
    fs::create_dir(net.path("many")).unwrap();
    (0..600).for_each(|n| fs::write(net.path(&format!("many/{n}")), "").unwrap());
    alice.ok(&["put", "many", "v:many"]);
    let stripes = alice.status("v")["stripes"].clone();
    for file in nodes.iter().flat_map(Machine::shard_files) {
        if !earlier.contains(file.file_stem().unwrap().to_str().unwrap()) {
            fs::remove_file(file).unwrap();
        }
    }
    assert!(
        alice
            .fails(&["prune", "v", "--keep", "1"])
            .contains("shards")
    );
    assert_eq!(alice.status("v")["stripes"], stripes);
}

#[test]
fn full_nodes_can_still_be_pruned() {
    let net = net_with_trash(3, 1);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    // Too many entries for a catalogue that travels in its commit.
    fs::create_dir(net.path("many")).unwrap();
    (0..600).for_each(|n| fs::write(net.path(&format!("many/{n}")), "").unwrap());
    alice.ok(&["put", "many", "v:many"]);
    alice.put("v:large", &noise(1, 6 << 20));
    for node in &nodes {
        node.kill().unwrap();
        let capacity = Some(bytesize::ByteSize::mib(2));
        node.configure(|config| config.storage.capacity = capacity)
            .unwrap();
    }
    net.testnet.start(&nodes).unwrap();
    nodes
        .iter()
        .for_each(|node| drop(net.wait_for_state(node, MemberState::Full)));
    assert!(alice.fails(&["put", "-", "v:more"]).contains("capacity"));
    alice.ok(&["rm", "v:large"]);
    assert!(prune(&alice)["written"] != 0);
    wait_until_tidy(&alice, &nodes);
    nodes
        .iter()
        .for_each(|node| drop(net.wait_for_state(node, MemberState::Ready)));
    alice.put("v:more", b"room again");
    assert_eq!(alice.ok(&["ls", "v:many"]).lines().count(), 600);
}

#[test]
fn node_that_was_down_through_a_prune_brings_nothing_back() {
    let net = net_with_trash(4, 2);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    alice.put("v:deleted", &noise(1, 300_000));
    let deleted = stripes_on(&nodes[0]);
    alice.put("v:kept", &noise(2, 300_000));
    alice.wait_until_healthy("v");
    nodes[0].kill().unwrap();
    net.wait_for_state(&nodes[0], MemberState::Down);
    alice.ok(&["rm", "v:deleted"]);
    alice.ok(&[
        "splice",
        "/dev/null",
        "v:kept",
        "--offset",
        "0",
        "--delete",
        "200000",
    ]);
    assert_eq!(prune(&alice)["repacked"], 1);
    wait_until_tidy(&alice, &nodes[1..]);
    assert!(stripes_on(&nodes[0]).is_superset(&deleted));

    net.testnet.start(&nodes[..1]).unwrap();
    wait_until_tidy(&alice, &nodes);
    assert!(stripes_on(&nodes[0]).is_disjoint(&deleted));
    alice.wait_until_healthy("v");
    nodes[2..].iter().for_each(|node| node.kill().unwrap());
    alice.forget_cache();
    assert_eq!(alice.ok(&["ls", "v:"]), "kept\n");
    alice.expect("v:kept", &noise(2, 300_000)[200_000..]);
}

#[test]
fn prunes_racing_writers_readers_and_repair_lose_nothing() {
    let net = Net::start(4);
    let (alice, nodes) = (net.alice_with_vault(2, 2), net.testnet.nodes().unwrap());
    let (steady, over) = (noise(7, 400_000), AtomicBool::new(false));
    alice.put("v:steady", &steady);
    // Each step makes the stripes of the last one sparse, so every prune moves data that the next
    // step borrows. A step that outlasts the trash period may fail, and must then change nothing.
    let write = |name: &str| {
        let (mut bytes, mut step) = (noise(0, 100_000), 0);
        alice.put(name, &bytes);
        while !over.load(SeqCst) {
            step += 1;
            let new = noise(step, 40_000);
            let args = [
                "splice",
                "-",
                name,
                "--offset",
                &(step * 25_000 % 60_000).to_string(),
                "--delete",
                "40000",
            ];
            let output = alice.run(&args, &new);
            let stderr = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.success() || stderr.contains("erased"),
                "{stderr}"
            );
            if output.status.success() {
                let at = (step * 25_000 % 60_000) as usize;
                bytes.splice(at..at + 40_000, new);
            }
            alice.expect(name, &bytes);
            alice.expect("v:steady", &steady);
        }
        bytes
    };
    let pruner = |rounds: usize| {
        let mut done = 0;
        wait_until("prunes have freed something", || {
            let output = alice.run(&["prune", "v", "--keep", "1", "--json"], b"");
            let stderr = String::from_utf8_lossy(&output.stderr);
            assert!(
                output.status.success() || stderr.contains("another prune"),
                "{stderr}"
            );
            let pruned = serde_json::from_slice::<Value>(&output.stdout);
            done += usize::from(pruned.is_ok_and(|pruned| pruned["stripes"] != 0));
            done == rounds
        });
    };
    let files = thread::scope(|scope| {
        let writers = ["v:a", "v:b"].map(|name| (name, scope.spawn(move || write(name))));
        let pruners = [6, 2].map(|rounds| scope.spawn(move || pruner(rounds)));
        let rebuilt = nodes[0]
            .wipe()
            .and_then(|()| net.testnet.start(&nodes[..1]));
        let pruned = pruners.map(|pruner| pruner.join());
        over.store(true, SeqCst);
        assert!(rebuilt.is_ok() && pruned.iter().all(Result::is_ok));
        writers.map(|(name, writer)| (name, writer.join().unwrap()))
    });
    prune(&alice);
    wait_until_tidy(&alice, &nodes);
    nodes[2..].iter().for_each(|node| node.kill().unwrap());
    alice.forget_cache();
    files
        .iter()
        .for_each(|(name, bytes)| alice.expect(name, bytes));
    alice.expect("v:steady", &steady);
}
