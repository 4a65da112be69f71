//! Revocations and switches that stopped halfway. The records that they would have left are written
//! by hand, so that each stops at a known step.

use shardkeep::Vault;
use shardkeep_protocol::{
    id::Nonce,
    log::{Access, Handout, Record, RecordBody},
    net::CallError,
    signed::Signed,
    wire::{Denial, VaultOp},
};

use crate::{
    former::Former,
    harness::{Net, User, block_on},
};

async fn open(user: &User) -> Vault {
    let vault = user.client().await.open("v").await.unwrap();
    vault.current().await.unwrap()
}

/// Hands `records` to every holder, and returns what each says.
async fn append(vault: &Vault, records: &[Signed<Record>]) -> Vec<Result<(), CallError>> {
    let (placement, mut outcomes) = (vault.placement(), Vec::new());
    for node in placement.holders() {
        let records = records.to_vec();
        let op = VaultOp::Append { records };
        outcomes.push(vault.session().ask(node, &placement, op).await.map(drop));
    }
    outcomes
}

async fn order(vault: &Vault, access: Access) -> Signed<Record> {
    let record = vault.client().keys().signing.sign(&Record {
        vault: vault.id(),
        body: RecordBody::Access(access),
    });
    let outcomes = append(vault, std::slice::from_ref(&record)).await;
    assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    record
}

#[test]
fn keeper_finishes_on_a_copy_to_which_the_revoked_user_never_had_a_key() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.put("v:file", b"first");
    let user = block_on(async { bob.client().await.keys().id() });
    let is_left_behind = || {
        alice.ok(&["keeper", "--once"]);
        alice.expect("v:file", b"first");
        !block_on(async { open(&alice).await.view().access.ever_read(user) })
    };

    // A switch had repeated Bob's grant, and then his revocation reached only the primary.
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    block_on(async {
        let vault = open(&alice).await;
        let standby = vault.create_standby(vault.code(), None).await.unwrap();
        let grant = vault.view().access.all_grants().next().unwrap().clone();
        order(&vault, Access::Seal).await;
        order(&standby, Access::Grant(grant)).await;
        let revocation = Access::Revoke {
            user,
            salt: Nonce::random(),
            keys: Handout::default(),
            reencrypt: false,
        };
        order(&vault, revocation).await;
    });
    assert!(is_left_behind());

    // Bob is only an auditor now, and a copy had begun.
    alice.ok(&["share", "v:file", &bob.id(), "--read"]);
    alice.ok(&["share", "v", &bob.id(), "--audit"]);
    assert!(bob.fails(&["cat", "v:file"]).contains("no right"));
    assert!(!is_left_behind(), "a lazy revocation must copy nothing");
    block_on(async {
        let vault = open(&alice).await;
        vault.create_standby(vault.code(), None).await.unwrap();
    });
    assert!(is_left_behind());
}

#[test]
fn writer_can_neither_commit_late_nor_keep_a_vault_sealed() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let [bob, carol] = ["bob", "carol"].map(|name| net.user(name));
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    alice.ok(&["share", "v", &carol.id(), "--write"]);
    bob.put("v:file", b"acknowledged");

    // Carol passes on a checkpoint that Bob signs after his revocation.
    let former = Former::of(&bob);
    alice.ok(&["revoke", "v", &bob.id()]);
    block_on(async {
        let (wanted, serial) = (false, 1);
        let stored = order(&open(&alice).await, Access::Standby { wanted, serial }).await;
        let late = former.garbage_record(&bob.client().await, true);
        let outcomes = append(&open(&carol).await, &[late, stored]).await;
        assert!(outcomes.iter().all(Result::is_ok), "{outcomes:?}");
    });
    carol.forget_cache();
    carol.expect("v:file", b"acknowledged");
    carol.put("v:good", b"kept");
    let good = alice.json(&["vault", "log", "v"])["commits"][0]["id"].take();
    carol.put("v:later", b"dropped");
    alice.ok(&["vault", "standby", "v", "on"]);
    let restore = ["vault", "restore", "v", "--from-standby", "--yes"];
    assert!(alice.fails(&restore).contains("--force"));
    alice.ok(&["vault", "standby", "v", "off"]);

    // Her own bad checkpoint lands between the last copy and the seal.
    let writer = Former::of(&carol);
    assert!(writer.commit_garbage(true).iter().all(Result::is_ok));
    block_on(async {
        let seal = order(&open(&alice).await, Access::Seal).await;
        let commit = writer.garbage_record(&carol.client().await, false);
        for outcome in append(&open(&carol).await, &[commit, seal]).await {
            assert!(matches!(outcome, Err(CallError::Denied(Denial::Sealed))));
        }
    });
    alice.fails(&["revoke", "v", &carol.id()]);
    alice.ok(&["vault", "rollback", "v", good.as_str().unwrap(), "--yes"]);
    alice.put("v:after", b"writable");
    assert_eq!(alice.ok(&["ls", "v:"]), "after\nfile\ngood\n");
    alice.expect("v:file", b"acknowledged");
}
