//! Work that must not grow with a vault. It is counted, never timed.

use shardkeep::{
    Vault,
    catalogue::{Attributes, Entry},
    transfer::Progress,
};
use shardkeep_protocol::audit::report::Method;

use crate::{
    edits::{open, path},
    harness::{Net, User, block_on, noise, wait_for},
};

/// Commits `count` symlinks of 200 bytes, named after `batch`.
async fn add(vault: &Vault, batch: u32, count: u32) {
    let (_, mut change) = vault.begin().await.unwrap();
    for number in 0..count {
        let entry = Entry::Symlink(Attributes::now(0o777), noise(1, 200).into());
        change.set(path(&format!("{batch}-{number}")), None, entry);
    }
    change.commit().await.unwrap();
}

/// The calls and the bytes of replies that a client without a cache needs to read a file, and to
/// write one. The log must end in a checkpoint, so that the write makes none.
async fn cold_cost(user: &User) -> [(u64, u64); 2] {
    let cost = |vault: &Vault| {
        let counters = vault.session().caller.endpoint.counters();
        (counters.calls, counters.reply_bytes)
    };
    let (progress, mut found) = (Progress::default(), Vec::new());
    user.forget_cache();
    let (reader, file) = (open(user).await, path("file"));
    let read = reader.cat(&file, None, 0..u64::MAX, &mut found, &progress);
    read.await.unwrap();
    assert_eq!(found, noise(2, 4096));
    user.forget_cache();
    let (writer, content) = (open(user).await, &mut &noise(3, 100)[..]);
    let written = writer.put_stream(content, &path("new"), &progress).await;
    written.unwrap();
    [cost(&reader), cost(&writer)]
}

#[test]
fn one_file_a_restart_and_an_audit_do_not_pay_for_the_whole_vault() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:file", &noise(2, 4096));
    block_on(async {
        let vault = open(&alice).await;
        add(&vault, 0, 500).await;
        let small = cold_cost(&alice).await;
        // Nearly a megabyte of log, and four of catalogue.
        for batch in 1..=100 {
            add(&vault, batch, 30).await;
        }
        add(&vault, 101, 12_000).await;
        let large = cold_cost(&alice).await;
        for ((calls, _), (later_calls, later_bytes)) in small.into_iter().zip(large) {
            // The tree has gained a level, and a page may straddle two shards.
            assert!(later_calls <= calls + 8, "{small:?} against {large:?}");
            assert!(later_bytes < 300_000, "{small:?} against {large:?}");
        }
    });

    alice.wait_until_healthy("v");
    let [first, second] = block_on(async {
        let vault = open(&alice).await;
        vault.prepare_tokens(2, &Progress::default()).await.unwrap();
        alice.forget_cache();
        let audit = async || {
            let vaults = std::slice::from_ref(&vault);
            let audit = vault.client().audit(vaults, Method::Token).await;
            assert!(audit.report.is_clean(), "{:?}", audit.report);
            audit.traffic().received
        };
        [audit().await, audit().await]
    });
    assert!(first > 600_000 && second < first / 20, "{first}, {second}");

    let node = net.machine("n0");
    let compared = |at_least: u64| {
        wait_for("the node has compared logs", || {
            let status = alice.status("v");
            let mut nodes = status["nodes"].as_array()?.iter();
            let own = nodes.find(|row| row["id"] == node.id().unwrap().to_string())?;
            own["compared"].as_u64().filter(|ids| *ids >= at_least)
        })
    };
    // Each of the two others lists the whole log once.
    compared(2 * block_on(async { open(&alice).await.read_log().await.unwrap().height() }));
    node.stop().unwrap();
    net.testnet.start(std::slice::from_ref(&node)).unwrap();
    alice.put("v:last", b"news");
    assert!(compared(2) < 100);
    assert!(!node.log().contains("checking the whole index"));
}
