//! Several TTPs: losing some, changing them, and recovering from the loss of all.

use std::fs;

use bytes::Bytes;
use shardkeep_node::config::TtpConfig;
use shardkeep_protocol::{
    directory::News,
    fact::{Fact, FactBody},
    founding::ttp_folder,
    net::CallError,
    wire::{Denial, MemberState, Op},
};
use shardkeep_testnet::{Machine, Testnet, chaos::Placements};

use crate::harness::{Net, User, block_on, noise, wait_for, wait_until};

fn epoch(user: &User) -> u64 {
    user.status("v")["epoch"].as_u64().unwrap()
}

/// Ends a TTP for good.
fn destroy(ttp: &Machine) {
    ttp.kill().unwrap();
    fs::remove_dir_all(&ttp.dir).unwrap();
}

#[test]
fn any_minority_of_ttps_can_die_and_a_minority_decides_nothing() {
    let net = Net::with_ttps(5, 3, Testnet::timers(), |_| {});
    let (alice, data) = (net.alice_with_vault(1, 1), noise(1, 100_000));
    alice.put("v:file", &data);

    // The first leader is frozen, so that it wakes up believing that it still leads.
    let frozen = net.testnet.leader().unwrap();
    let mut others = net.testnet.ttps().unwrap();
    others.retain(|ttp| ttp.name != frozen.name);
    frozen.pause().unwrap();
    others[0].kill().unwrap();
    net.holders(&alice, "v")[0].kill().unwrap();
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
    wait_until("the holder is replaced", || epoch(&alice) > 1);
    alice.wait_until_healthy("v");

    others[1].kill().unwrap();
    others[2].kill().unwrap();
    frozen.resume().unwrap();
    let refusal = alice.fails(&["vault", "create", "x", "--data", "1", "--parity", "1"]);
    assert!(refusal.contains("more than half"), "{refusal}");
    alice.put("v:more", b"with two TTPs of five");
    alice.expect("v:file", &data);

    // One comes back as it was, and one without its journal.
    fs::remove_dir_all(others[0].data_dir()).unwrap();
    net.testnet.boot(&others[..2]).unwrap();
    net.testnet.leader().unwrap();
    frozen.kill().unwrap();
    alice.ok(&["vault", "create", "y", "--data", "1", "--parity", "1"]);

    let voters = [&others[0], &others[1], &others[3]].map(|ttp| ttp.addresses().remove(0));
    block_on(async {
        let network = alice.client().await.session().caller.network;
        let mut placements = Placements::new(network).unwrap();
        placements.await_agreement(&voters, 3).await.unwrap();
    });
}

#[test]
fn root_adds_and_removes_ttps_and_a_withdrawn_key_signs_nothing() {
    let net = Net::start(2);
    let (alice, data) = (net.alice_with_vault(1, 1), noise(2, 100_000));
    alice.put("v:file", &data);
    let first = net.machine("t0");
    let stolen = net.testnet.ttp_keys(&first).unwrap().signing;
    let key = net.testnet.ttp_key(&first).unwrap().to_string();
    let dir = net.testnet.dir.to_str().unwrap();
    let refusal = |args: &[&str]| {
        net.user("operator")
            .fails(&[args, &["--operator", dir]].concat())
    };
    assert!(refusal(&["ttp", "remove", &key]).contains("the last TTP"));
    let not_root = format!("{dir}/operator.key");
    assert!(refusal(&["ttp", "add", "--root-key", &not_root]).contains("not the root key"));

    // A TTP that was never started has no vote, so it cannot take over.
    let unborn = net.operate(&["ttp", "add"]);
    assert!(refusal(&["ttp", "remove", &key]).contains("add or start others first"));
    net.operate(&["ttp", "withdraw", unborn["key"].as_str().unwrap()]);

    net.testnet.add_ttp().unwrap();
    net.testnet.add_ttp().unwrap();
    net.operate(&["ttp", "remove", &key[..8]]);
    wait_until("the removed TTP stops", || first.pid().is_none());
    destroy(&first);
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
    assert_eq!(net.operate(&["ttp", "list"])["removed"][0], key.as_str());

    let mallory = net.user("mallory");
    mallory.ok(&["init", "--network", &format!("{dir}/network.toml")]);
    let node = net.machine("n0").addresses().remove(0);
    // Hands the node a forged registration if asked to, and says whether it holds one.
    let forge = |tell: bool| {
        block_on(async {
            let client = mallory.client().await;
            let (caller, user) = (&client.session().caller, client.keys().id());
            let (serial, body) = (1 << 60, FactBody::Registration { user });
            let forged = News::Fact(stolen.sign(&Fact { serial, body }));
            let link = caller.endpoint.dial(&node).await?;
            if tell {
                caller
                    .call(&link, Op::Learn(vec![forged]), Bytes::new())
                    .await?;
            }
            let news = caller.lookup(&node, &[]).await?;
            Ok::<_, CallError>(news.iter().any(|item| matches!(item, News::Fact(_))))
        })
    };
    assert!(forge(true).unwrap());
    net.operate(&["ttp", "withdraw", &key]);
    wait_until("the forgery is dropped", || !forge(false).unwrap());
    let again = forge(true).unwrap_err();
    assert!(matches!(again, CallError::Denied(Denial::Malformed(_))));

    // All that the first TTP had decided stands, under the others' keys.
    alice.forget_cache();
    wait_until("the file reads", || {
        alice.run(&["cat", "v:file"], b"").stdout == data
    });
    alice.wait_until_healthy("v");
    alice.put("v:after", b"written");
}

#[test]
fn root_phrase_and_the_nodes_bring_back_a_network_that_lost_every_ttp() {
    let net = Net::start(4);
    let (alice, bob, data) = (
        net.alice_with_vault(2, 2),
        net.user("bob"),
        noise(3, 3 << 20),
    );
    alice.put("v:file", &data);
    alice.ok(&["share", "v", &bob.id(), "--read"]);
    alice.ok(&["vault", "create", "old", "--data", "1", "--parity", "1"]);
    net.operate(&["user", "quota", &alice.id(), "1GiB"]);
    let (dir, nodes) = (&net.testnet.dir, net.testnet.nodes().unwrap());
    let phrase = fs::read_to_string(dir.join("root.key")).unwrap();
    let typed = phrase.lines().next_back().unwrap().to_uppercase();
    fs::write(net.path("phrase.txt"), typed).unwrap();
    let (operator, file) = (net.user("operator"), "net/network.toml");
    let recover = [
        "network",
        "recover",
        "new",
        "--network",
        file,
        "--root-key",
        "phrase.txt",
    ];
    assert!(operator.fails(&recover).contains("still leads"));

    // A power cut takes every TTP, and every key but the phrase. No node can open its store.
    let before = epoch(&alice);
    wait_until("the nodes have the quota on disk", || {
        let has_quota = |node: &Machine| {
            let facts = fs::read(node.data_dir().join("facts.redb")).unwrap_or_default();
            facts.windows(5).any(|word| word == b"Quota")
        };
        nodes.iter().all(has_quota)
    });
    net.testnet.down().unwrap();
    destroy(&net.machine("t0"));
    fs::remove_dir_all(dir.join(ttp_folder(1))).unwrap();
    for key in ["operator.key", "root.key"] {
        fs::remove_file(dir.join(key)).unwrap();
    }
    net.testnet.boot(&nodes[..1]).unwrap();
    wait_until("a node answers", || {
        operator.run(&recover, b"").status.success()
    });

    for name in ["operator.key", &ttp_folder(1)] {
        fs::rename(net.path("new").join(name), dir.join(name)).unwrap();
    }
    fs::create_dir(dir.join("machines/t0")).unwrap();
    net.testnet.boot(&[net.machine("t0")]).unwrap();
    net.testnet.leader().unwrap();

    let too_few = wait_for("the node testifies", || {
        let refusal = operator.fails(&["ttp", "resume", "--operator", "net"]);
        refusal.contains("1 node handed").then_some(refusal)
    });
    assert!(too_few.contains("in doubt"), "{too_few}");
    let lost = net.operate(&["ttp", "list"])["removed"][0].clone();
    let withdraw = [
        "ttp",
        "withdraw",
        lost.as_str().unwrap(),
        "--root-key",
        "phrase.txt",
    ];
    let early = operator.fails(&[&withdraw[..], &["--operator", "net"]].concat());
    assert!(early.contains("being recovered"), "{early}");
    net.testnet.boot(&nodes[1..]).unwrap();
    let resumed = wait_for("the recovery ends", || {
        let output = operator.run(&["ttp", "resume", "--operator", "net"], b"");
        output.status.success().then_some(output.stdout)
    });
    assert!(String::from_utf8_lossy(&resumed).contains("3 users and 2 vaults"));

    // The approved profile is back, so the nodes are admitted and their TPMs release their keys.
    for node in &nodes {
        net.wait_for_state(node, MemberState::Ready);
    }
    alice.wait_until_healthy("v");
    bob.expect("v:file", &data);
    alice.forget_cache();
    alice.put("v:after", b"recovered");
    assert!(epoch(&alice) > before);
    let again = alice.fails(&["vault", "create", "old", "--data", "1", "--parity", "1"]);
    assert!(again.contains("of that name"), "{again}");

    net.operate(&withdraw);
    net.testnet.down().unwrap();
    net.testnet.up(4).unwrap();
    alice.wait_until_healthy("v");
    alice.expect("v:file", &data);
    alice.expect("v:after", b"recovered");
}

#[test]
fn ttp_that_also_stores_takes_over_when_the_leaders_key_is_withdrawn_at_once() {
    let net = Net::start(2);
    let alice = net.alice_with_vault(1, 1);
    alice.put("v:file", b"kept");
    let (first, node) = (net.machine("t0"), net.machine("n0"));
    let keys = net.operate(&["ttp", "add"])["folder"]
        .as_str()
        .unwrap()
        .into();
    let mut office = None;
    first
        .configure(|config| office = config.ttp.clone())
        .unwrap();
    let office = office.map(|office| TtpConfig { keys, ..office });
    node.configure(|config| config.ttp = office).unwrap();
    node.kill().unwrap();
    net.testnet.start(&[node]).unwrap();
    wait_until("it has a vote", || {
        net.operate(&["ttp", "list"])["ttps"][1]["role"] == "follower"
    });

    let key = net.testnet.ttp_key(&first).unwrap().to_string();
    net.operate(&["ttp", "withdraw", &key]);
    wait_until("the first TTP stops", || first.pid().is_none());
    wait_until("the file reads again", || {
        alice.run(&["cat", "v:file"], b"").stdout == b"kept"
    });
    alice.wait_until_healthy("v");
    alice.put("v:after", b"written");
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
}
