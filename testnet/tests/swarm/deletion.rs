//! Deleting whole vaults: the trash, and who can make a node erase.

use std::{thread, time::Duration};

use bytes::Bytes;
use shardkeep_protocol::{
    directory::News,
    fact::{Fact, FactBody},
    log::{Access, Ending, Record, RecordBody},
    network::Timers,
    time::Timestamp,
    wire::Op,
};

use crate::{
    former::{is_stored, log_of},
    harness::{Net, block_on, wait_until},
};

#[test]
fn only_the_owners_standing_order_erases_and_only_after_the_trash_period() {
    let trash = Duration::from_secs(10);
    let net = Net::with(
        3,
        Timers {
            trash,
            ..Net::steady_timers()
        },
        |_| {},
    );
    let (alice, bob) = (net.user("alice"), net.user("bob"));
    let [restored, deleted, forged, control] = ["v", "w", "x", "y"].map(|name| {
        let made = alice.json(&["vault", "create", name, "--data", "2", "--parity", "1"]);
        alice.put(&format!("{name}:file"), b"precious");
        made["id"].as_str().unwrap().parse().unwrap()
    });
    alice.ok(&["share", "v", &bob.id(), "--read"]);

    assert!(
        alice
            .fails(&["vault", "delete", "v"])
            .contains("nothing was changed")
    );
    assert!(
        alice
            .fails(&["vault", "delete", "v:file", "--yes"])
            .contains("whole vault")
    );
    alice.pipe(&["vault", "delete", "v"], b"Yes\n");
    assert!(bob.fails(&["cat", "v:file"]).contains("no vault named"));
    assert_eq!(alice.json(&["vault", "trash"])["vaults"][0]["name"], "v");
    alice.ok(&["vault", "restore", "v"]);
    bob.expect("v:file", b"precious");

    let absent = net.machine("n0");
    absent.kill().unwrap();
    let began = Timestamp::now();
    alice.ok(&["vault", "delete", "w", "--yes"]);
    let folder = net
        .machine("n1")
        .data_dir()
        .join(format!("shards/{deleted}"));
    wait_until("the vault is erased", || !folder.exists());
    assert!(Timestamp::now().since(began) >= trash);
    assert!(
        alice
            .fails(&["vault", "restore", "w"])
            .contains("erased already")
    );
    net.testnet.start(&[absent]).unwrap();
    wait_until("the absent node has erased it too", || {
        !is_stored(&net, deleted)
    });
    alice.ok(&["vault", "create", "w", "--data", "2", "--parity", "1"]);
    assert_eq!(alice.ok(&["ls", "w:"]), "");
    alice.put("v:more", b"still here");

    // The TTP's key buries three vaults: by an order that was undone, by its own, and by a true one.
    block_on(async {
        let client = alice.client().await;
        let session = client.session();
        let ttp = net.testnet.ttp_keys(&net.machine("t0")).unwrap();
        let placement = |vault| session.directory().placement(vault).unwrap();
        let nodes = placement(restored).holders();
        let log = log_of(&client, &placement(restored), *nodes.first().unwrap()).await;
        let undone = log
            .iter()
            .find(|record| record.closing().is_some())
            .unwrap();
        let (ending, time) = (Ending::Replaced(restored), Timestamp::now());
        let order = |vault| Record {
            vault,
            body: RecordBody::Access(Access::Close { ending, time }),
        };
        let orders = [
            (restored, undone.signed().clone()),
            (forged, ttp.signing.sign(&order(forged))),
            (control, client.keys().signing.sign(&order(control))),
        ];
        let bury = |(serial, (vault, order))| {
            let body = FactBody::Burial {
                vault: placement(vault).vault.clone(),
                order,
            };
            News::Fact(ttp.signing.sign(&Fact { serial, body }))
        };
        let news: Vec<_> = (1000..).zip(orders).map(bury).collect();
        for node in nodes {
            let peer = session.directory().peer(node).unwrap();
            session
                .call(&peer, Op::Learn(news.clone()), Bytes::new())
                .await
                .unwrap();
        }
    });
    wait_until("the true order is carried out", || {
        !is_stored(&net, control)
    });
    thread::sleep(Duration::from_secs(1));
    for node in net.testnet.nodes().unwrap() {
        let has = |vault| node.data_dir().join(format!("shards/{vault}")).exists();
        assert!(has(restored) && has(forged));
    }
}
