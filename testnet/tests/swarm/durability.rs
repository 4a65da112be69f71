//! What was acknowledged stays, whatever is killed or damaged.

use std::{
    collections::HashSet,
    fs,
    io::Write,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
};

use shardkeep::catalogue::VaultPath;
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, block_on, noise, wait_until};

#[test]
fn acknowledged_files_survive_sigkill_of_every_node_in_the_middle_of_writes() {
    let net = Net::start(6);
    let alice = net.alice_with_vault(4, 2);
    let content = |seed: u64| noise(seed, [300, 70_000, 5_000_000][seed as usize % 3]);
    let mut acknowledged = Vec::new();
    for round in 0..2 {
        let (stop, count) = (AtomicBool::new(false), AtomicUsize::new(0));
        let write = |writer: u64| {
            let seeds = (0..200)
                .map(|n| (round * 3 + writer) * 1000 + n)
                .take_while(|_| !stop.load(SeqCst));
            let put = |seed: &u64| {
                alice
                    .run(&["put", "-", &format!("v:{seed}")], &content(*seed))
                    .status
                    .success()
            };
            seeds
                .filter(put)
                .inspect(|_| _ = count.fetch_add(1, SeqCst))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let writers: Vec<_> = (0..3)
                .map(|writer| scope.spawn(move || write(writer)))
                .collect();
            wait_until("writes are under way", || count.load(SeqCst) >= 10);
            net.testnet.down().unwrap();
            stop.store(true, SeqCst);
            acknowledged.extend(
                writers
                    .into_iter()
                    .flat_map(|writer| writer.join().unwrap()),
            );
        });
        net.testnet.up(6).unwrap();
        alice.forget_cache();
        let listed: Vec<u64> = alice
            .ok(&["ls", "v:"])
            .lines()
            .map(|name| name.parse().unwrap())
            .collect();
        assert!(acknowledged.iter().all(|seed| listed.contains(seed)));
        // A write that was cut off may be there too, but then it is whole.
        listed
            .into_iter()
            .for_each(|seed| alice.expect(&format!("v:{seed}"), &content(seed)));
    }
    alice.wait_until_healthy("v");
}

#[test]
fn reads_survive_m_bad_shards_and_name_the_nodes_beyond_that() {
    let net = Net::start(6);
    let (alice, data) = (net.alice_with_vault(4, 2), noise(1, 13_000_000));
    alice.put("v:file", &data);
    alice.wait_until_healthy("v");
    let holders = net.holders(&alice, "v");
    holders[0].kill().unwrap();
    holders[1].corrupt(1.0).unwrap();
    alice.expect("v:file", &data);

    holders[1].kill().unwrap();
    alice.expect("v:file", &data);
    let refusal = alice.fails(&["put", "-", "v:more"]);
    assert!(
        refusal.contains("read-only: only 4 of the 5 slots"),
        "{refusal}"
    );

    holders[2].corrupt(1.0).unwrap();
    fs::write(net.path("copy"), "older").unwrap();
    let error = alice.fails(&["get", "v:file", "copy"]);
    assert!(error.contains("only 3 of the 4 shards"), "{error}");
    assert!(
        holders[..3]
            .iter()
            .all(|holder| error.contains(&holder.id().unwrap().short())),
        "{error}"
    );
    assert_eq!(fs::read(net.path("copy")).unwrap(), b"older");
    assert_eq!(fs::read_dir(net.path(".")).unwrap().count(), 2);
}

/// Each piece's key, with the hash of what it encrypts.
fn keys_of(user: &User, name: &str) -> HashSet<([u8; 32], String)> {
    block_on(async {
        let vault = user.client().await.open("v").await.unwrap();
        let item = vault
            .catalogue()
            .await
            .unwrap()
            .require(&VaultPath::parse(name.as_bytes()).unwrap())
            .await
            .unwrap();
        let extents = vault
            .extents(item.entry().content().unwrap())
            .await
            .unwrap();
        extents
            .iter()
            .map(|extent| (*extent.piece.key.expose(), extent.piece.hash.to_string()))
            .collect()
    })
}

#[test]
fn interrupted_put_keeps_the_old_state_and_resumes_without_reusing_a_key() {
    let net = Net::start(3);
    let (alice, mut data) = (net.alice_with_vault(2, 1), noise(1, 40 << 20));
    alice.put("v:file", b"old");
    let mut put = alice.command(&["put", "-", "v:file"]).spawn().unwrap();
    put.stdin
        .as_mut()
        .unwrap()
        .write_all(&data[..30 << 20])
        .unwrap();
    wait_until("most is stored", || {
        net.testnet
            .nodes()
            .unwrap()
            .iter()
            .all(|node| node.shard_files().len() >= 15)
    });
    put.kill().unwrap();
    put.wait().unwrap();
    alice.expect("v:file", b"old");

    data[100] ^= 1;
    fs::write(net.path("source"), &data).unwrap();
    let sent = alice.json(&["put", "source", "v:file"])["sent"]
        .as_u64()
        .unwrap();
    assert!((12 << 20..38 << 20).contains(&sent), "{sent}");
    alice.expect("v:file", &data);

    let before = keys_of(&alice, "file");
    data[100] ^= 2;
    alice.put("v:file", &data);
    let pairs = &before | &keys_of(&alice, "file");
    let keys: HashSet<_> = pairs.iter().map(|(key, _)| key).collect();
    assert!(pairs.len() > before.len() && keys.len() == pairs.len());
}

#[test]
fn client_never_goes_back_to_an_older_state() {
    let net = Net::start(3);
    let (alice, nodes) = (net.alice_with_vault(2, 1), net.testnet.nodes().unwrap());
    let index = |node: &Machine| node.data_dir().join("index.redb");
    alice.put("v:file", b"older");
    net.testnet.down().unwrap();
    let backups: Vec<_> = nodes
        .iter()
        .map(|node| fs::read(index(node)).unwrap())
        .collect();
    net.testnet.up(3).unwrap();
    alice.put("v:file", b"newer");
    net.testnet.down().unwrap();
    nodes
        .iter()
        .zip(backups)
        .for_each(|(node, backup)| fs::write(index(node), backup).unwrap());
    net.testnet.up(3).unwrap();

    alice.expect("v:file", b"newer");
    alice.forget_cache();
    alice.expect("v:file", b"older");
}

#[test]
fn nodes_and_the_ttp_store_no_name_and_no_content() {
    let net = Net::start(3);
    let alice = net.user("alice");
    alice.ok(&[
        "vault",
        "create",
        "TELLTALE vault",
        "--data",
        "1",
        "--parity",
        "1",
    ]);
    alice.put(
        "TELLTALE vault:TELLTALE folder/TELLTALE file",
        &b"TELLTALE".repeat(10_000),
    );
    let (mut waiting, mut seen) = (vec![net.path("net/machines")], 0);
    while let Some(path) = waiting.pop() {
        if path.is_dir() {
            waiting.extend(
                fs::read_dir(path)
                    .unwrap()
                    .map(|entry| entry.unwrap().path()),
            );
        } else if !path.ends_with("ballast") {
            let bytes = fs::read(&path).unwrap_or_default();
            assert!(
                !String::from_utf8_lossy(&bytes).contains("TELLTALE"),
                "{path:?}"
            );
            seen += bytes.len();
        }
    }
    assert!(seen > 160_000);
}
