//! What a vault's name and id mean, whatever other users create, share and delete.

use std::{
    fs,
    time::{Duration, Instant},
};

use shardkeep_protocol::{stripe::Code, wire::TtpOp};

use crate::harness::{Net, User, block_on, wait_until};

/// Makes a vault whose file `owner` holds `mark`, lets `user` write to it, and returns its id.
fn share(owner: &User, name: &str, mark: &[u8], user: &User) -> String {
    let made = owner.json(&["vault", "create", name, "--data", "2", "--parity", "1"]);
    let id = made["id"].as_str().unwrap();
    owner.put(&format!("{id}:owner"), mark);
    owner.ok(&["share", id, &user.id(), "--write"]);
    id.to_owned()
}

fn recovered(net: &Net, user: &User, home: &str) -> User {
    let recover = ["init", "--network", "net/network.toml", "--recover"];
    let laptop = net.user(home);
    laptop.pipe(&recover, user.ok(&["key", "phrase"]).as_bytes());
    laptop
}

#[test]
fn name_stays_with_its_owner_until_the_user_says_otherwise() {
    let net = Net::start(3);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.user(name));
    share(&alice, "team", b"alice", &bob);
    bob.expect("team:owner", b"alice");
    let carols = share(&carol, "team", b"carol", &bob);
    bob.forget_cache();
    bob.expect("team:owner", b"alice");
    let unsure = recovered(&net, &bob, "laptop");
    assert!(
        unsure
            .fails(&["put", "-", "team:x"])
            .contains("several vaults")
    );

    // A switch gives the vault another id, and the same owner.
    alice.ok(&["share", "team", &carol.id(), "--read"]);
    alice.ok(&["revoke", "team", &carol.id(), "--reencrypt"]);
    bob.expect("team:owner", b"alice");

    let is_refused = |user: &User| {
        let error = user.fails(&["put", "-", "team:secret"]);
        assert!(
            error.contains(&format!("vault use {}", &carols[..8])),
            "{error}"
        );
    };
    alice.ok(&["revoke", "team", &bob.id()]);
    is_refused(&bob);
    is_refused(&unsure);
    alice.ok(&["vault", "delete", "team", "--yes"]);
    bob.forget_cache();
    is_refused(&bob);
    is_refused(&recovered(&net, &bob, "desktop"));
    assert_eq!(carol.ok(&["ls", "team:"]), "owner\n");

    bob.expect(&format!("{}:owner", &carols[..8]), b"carol");
    assert!(bob.fails(&["vault", "use", "team"]).contains("not the id"));
    bob.ok(&["vault", "use", &carols[..8]]);
    bob.expect("team:owner", b"carol");
}

#[test]
fn stranger_takes_neither_an_id_nor_the_name_of_a_deleted_vault() {
    let net = Net::start(3);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.user(name));
    let (alices, own) = (
        share(&alice, "team", b"alice", &bob),
        share(&bob, "mine", b"bob", &alice),
    );
    for name in [&alices, &alices[..8], &own[..8], "mine"] {
        share(&carol, name, b"carol", &bob);
    }
    for (name, mark) in [
        (&alices[..], "alice"),
        (&alices[..8], "alice"),
        (&own[..8], "bob"),
    ] {
        bob.expect(&format!("{name}:owner"), mark.as_bytes());
    }
    alice.ok(&["vault", "delete", "team", "--yes"]);
    bob.ok(&["vault", "delete", "mine", "--yes"]);
    for user in [&bob, &recovered(&net, &bob, "laptop")] {
        for name in [&alices, &alices[..8], &own[..8], "mine"] {
            let error = user.fails(&["put", "-", &format!("{name}:secret")]);
            assert!(error.contains("no vault named"), "{error}");
        }
    }

    // A record that cannot be read stops shared names, and not the user's own.
    fs::write(bob.home.join("names.toml"), "garbage").unwrap();
    assert!(bob.fails(&["ls", "mine:"]).contains("names.toml"));
    bob.ok(&["vault", "create", "new"]);
    bob.put("new:file", b"own");
}

#[test]
fn strangers_silent_vault_holds_up_no_known_name() {
    let net = Net::start(6);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.user(name));
    share(&alice, "team", b"alice", &bob);
    share(&carol, "junk", b"carol", &bob);
    let (needed, mut silent) = (net.holders(&alice, "team"), net.holders(&carol, "junk"));
    silent.retain(|node| needed.iter().all(|other| other.name != node.name));
    assert!(silent.len() >= 2, "the two vaults share their nodes");
    silent.iter().for_each(|node| node.pause().unwrap());
    let takes = || {
        let start = Instant::now();
        bob.expect("team:owner", b"alice");
        start.elapsed()
    };
    // Asking the silent nodes until they time out takes 16 s.
    assert!(takes() < Duration::from_secs(12));
    wait_until("the name is quick", || takes() < Duration::from_secs(2));
    silent.iter().for_each(|node| node.resume().unwrap());
}

#[test]
fn stranger_cannot_use_up_a_users_invitations() {
    let net = Net::start(3);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.user(name));
    block_on(async {
        let (client, user) = (carol.client().await, bob.client().await.keys().id());
        for number in 0..256 {
            let (name, code) = (format!("junk {number}"), Code::new(1, 1).unwrap());
            let vault = client.create_vault(&name, code, None).await.unwrap().id();
            let invite = TtpOp::Invite { vault, user };
            client.session().ask_ttp(invite).await.unwrap();
        }
    });
    share(&alice, "team", b"alice", &bob);
    bob.expect("team:owner", b"alice");
}
