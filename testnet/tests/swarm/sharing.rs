//! Rights on a vault and on single files, and what the nodes make of them.

use shardkeep::{Client, catalogue::VaultPath, content::Piece};
use shardkeep_protocol::{
    id::{KeyId, StoreId},
    net::CallError,
    wire::{Denial, VaultOp, VaultReply},
};

use crate::{
    former::{Former, log_of},
    harness::{Net, block_on, noise},
};

#[test]
fn each_user_has_exactly_the_right_that_the_owner_last_gave() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.put("v:file", b"first");
    assert!(
        alice
            .fails(&["share", "v", "bob", "--read"])
            .contains("contact list")
    );
    alice.ok(&["contact", "add", "bob", &bob.id()]);
    assert!(
        alice
            .fails(&["contact", "add", "bob", &alice.id()])
            .contains("another id")
    );
    assert!(
        alice
            .fails(&["share", "v", &alice.id(), "--read"])
            .contains("your own id")
    );
    assert!(bob.fails(&["cat", "v:file"]).contains("no vault named"));

    alice.ok(&["share", "v", "bob", "--write"]);
    bob.put("v:file", b"second");
    alice.expect("v:file", b"second");
    assert!(
        bob.fails(&["share", "v", &net.user("carol").id(), "--read"])
            .contains("no right")
    );
    assert!(
        bob.fails(&["vault", "delete", "v", "--yes"])
            .contains("only its owner")
    );

    let laptop = net.user("laptop");
    let recover = ["init", "--network", "net/network.toml", "--recover"];
    laptop.pipe(&recover, bob.ok(&["key", "phrase"]).as_bytes());
    let listed = &laptop.json(&["vault", "list"])["vaults"][0];
    assert!(listed["name"] == "v" && listed["role"] == "write");
    laptop.expect("v:file", b"second");

    let former = Former::of(&bob);
    for (right, served) in [
        ("write", [true; 4]),
        ("read", [true, true, false, false]),
        ("audit", [true, false, false, false]),
    ] {
        alice.ok(&["share", "v", "bob", &format!("--{right}")]);
        let shares = alice.json(&["shares", "v"])["shares"].clone();
        assert_eq!(shares.as_array().unwrap().len(), 1);
        assert!(shares[0]["name"] == "bob" && shares[0]["right"] == right);
        for node in former.placement.holders() {
            assert_eq!(former.served_by(node), served, "{right}");
        }
    }
    assert!(bob.fails(&["ls", "v:"]).contains("no right to read"));
    let [(before, _), _] = former.opens(&alice);
    alice.put("v:file", b"third");
    assert_eq!(
        former.opens(&alice)[0].0,
        before,
        "an auditor's old key opens a new commit"
    );

    // A new grant opens what was written under every earlier key.
    alice.ok(&["share", "v", "bob", "--read"]);
    bob.forget_cache();
    bob.expect("v:file", b"third");
    assert_eq!(
        bob.json(&["versions", "v:file"]),
        alice.json(&["versions", "v:file"])
    );
}

async fn pieces(client: &Client, path: &str) -> Vec<Piece> {
    let catalogue = client.open("v").await.unwrap().catalogue().await.unwrap();
    let entry = catalogue
        .entry(&VaultPath::parse(path.as_bytes()).unwrap(), None)
        .await
        .unwrap();
    let extents = catalogue.vault().extents(entry.content().unwrap()).await;
    extents
        .unwrap()
        .into_iter()
        .map(|extent| extent.piece)
        .collect()
}

#[test]
fn single_file_share_opens_nothing_else_even_in_its_own_stripe() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    let (shared, long) = (noise(1, 5000), noise(3, 600_000));
    std::fs::create_dir(net.path("d")).unwrap();
    std::fs::write(net.path("d/a"), &shared).unwrap();
    std::fs::write(net.path("d/b"), noise(2, 200_000)).unwrap();
    alice.ok(&["put", "d", "v:d"]);
    alice.put("v:cut", &long);
    let uncut = block_on(async { pieces(&alice.client().await, "cut").await });
    alice.pipe(
        &[
            "splice", "-", "v:cut", "--offset", "500000", "--delete", "100000",
        ],
        b"",
    );
    assert!(
        alice
            .fails(&["share", "v:d", &bob.id(), "--read"])
            .contains("is a folder")
    );
    assert!(
        alice
            .fails(&["share", "v:d/a", &bob.id(), "--write"])
            .contains("only with --read")
    );
    alice.ok(&["share", "v:d/a", &bob.id(), "--read"]);
    alice.ok(&["share", "v:cut", &bob.id(), "--read"]);

    bob.expect("v:d/a", &shared);
    bob.expect("v:cut", &long[..500_000]);
    assert_eq!(bob.ok(&["ls", "-R", "v:"]), "cut\nd/\nd/a\n");
    assert!(bob.fails(&["cat", "v:d/b"]).contains("no such file"));
    assert!(bob.fails(&["put", "-", "v:d/a"]).contains("no right"));

    block_on(async {
        let (owner, client) = (alice.client().await, bob.client().await);
        let vault = client.open("v").await.unwrap();
        assert!(vault.key(KeyId::default()).is_err());
        let given = pieces(&client, "cut").await;
        assert!(
            given
                .iter()
                .all(|piece| piece.key.expose() != uncut[0].key.expose())
        );
        let (stripe, placement) = (pieces(&client, "d/a").await[0].stripe, vault.placement());
        assert_eq!(pieces(&owner, "d/b").await[0].stripe, stripe);
        for (slot, place) in (0..).zip(&placement.log_group().slots) {
            let (node, session) = (place.holder.node, client.session());
            let get = |stripe, blocks| session.get_shard(node, &placement, stripe, slot, blocks);
            get(&stripe, 0..1).await.unwrap();
            let (from, after) = (StoreId::default(), 0);
            let refused = [
                get(&stripe, 0..2).await.err(),
                get(&uncut[0].stripe, 0..1).await.err(),
                session
                    .ask(node, &placement, VaultOp::Ids { from, after })
                    .await
                    .err(),
            ];
            assert!(
                refused
                    .iter()
                    .all(|e| matches!(e, Some(CallError::Denied(Denial::Forbidden))))
            );
            let ids = log_of(&owner, &placement, node)
                .await
                .iter()
                .map(|r| r.id)
                .collect();
            let (have, heads) = (vec![], vec![]);
            for op in [VaultOp::Records { ids }, VaultOp::View { have, heads }] {
                let (VaultReply::Records(records) | VaultReply::View { records, .. }) =
                    session.ask(node, &placement, op).await.unwrap().reply
                else {
                    panic!("a wrong reply")
                };
                assert_eq!(records.len(), 2, "more than the two grants");
            }
        }
    });

    // The share stays on its version, through a prune and a switch to fresh keys.
    alice.put("v:d/a", b"later");
    alice.ok(&["prune", "v", "--keep", "1"]);
    let carol = net.user("carol").id();
    alice.ok(&["share", "v", &carol, "--read"]);
    alice.ok(&["revoke", "v", &carol, "--reencrypt"]);
    bob.expect("v:d/a", &shared);
    alice.ok(&["share", "v:d/a", &bob.id(), "--read"]);
    bob.expect("v:d/a", b"later");
    assert_eq!(
        alice.json(&["shares", "v"])["shares"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    net.machine("n0").kill().unwrap();
    bob.expect("v:d/a", b"later");
    bob.expect("v:cut", &long[..500_000]);
}

#[test]
fn owner_gets_the_vault_back_from_a_writer_who_commits_garbage() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.put("v:file", b"first");
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    assert!(
        Former::of(&bob)
            .commit_garbage(false)
            .iter()
            .all(Result::is_ok)
    );
    bob.expect("v:file", b"first");
    alice.put("v:file", b"second");
    alice.ok(&["prune", "v", "--keep", "5"]);

    assert!(
        Former::of(&bob)
            .commit_garbage(true)
            .iter()
            .all(Result::is_ok)
    );
    assert!(alice.fails(&["cat", "v:file"]).contains("vault rollback"));
    let revoke = ["revoke", "v", &bob.id(), "--reencrypt"];
    assert!(alice.fails(&revoke).contains("refuse the user now"));
    let log = alice.json(&["vault", "log", "v"])["commits"].clone();
    assert!(log[0]["readable"] == false && bob.id().contains(log[0]["author"].as_str().unwrap()));
    alice.ok(&[
        "vault",
        "rollback",
        "v",
        log[1]["id"].as_str().unwrap(),
        "--yes",
    ]);
    alice.ok(&revoke);
    alice.expect("v:file", b"second");
    assert_eq!(
        alice.json(&["versions", "v:file"])["versions"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
}
