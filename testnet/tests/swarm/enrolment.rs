//! The operator's orders on who may join: profiles, upgrades, IMA and bans.

use std::{
    fs, slice,
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use bytes::Bytes;
use serde_json::{Value, json};
use shardkeep::Operator;
use shardkeep_protocol::{
    attest::{Bank, MAX_ALLOW_LIST, MAX_IMA_LOG},
    directory::News,
    limits::MAX_GOSSIP,
    membership::NotMember,
    wire::{MemberState, Op, Reply},
};
use shardkeep_testnet::{
    Machine,
    kernel::{DAEMON, Entry, Kernel},
};

use crate::harness::{Net, User, block_on, noise, wait_until};

/// An operator on another machine, which holds a key and the network file and nothing else.
struct Laptop(User);

impl Laptop {
    fn with_key(net: &Net, name: &str, key: &str) -> Laptop {
        let laptop = net.user(name);
        fs::create_dir_all(&laptop.home).unwrap();
        for (from, to) in [(key, "operator.key"), ("network.toml", "network.toml")] {
            fs::copy(net.testnet.dir.join(from), laptop.home.join(to)).unwrap();
        }
        Laptop(laptop)
    }

    fn new(net: &Net) -> Laptop {
        Laptop::with_key(net, "laptop", "operator.key")
    }

    fn words<'a>(&'a self, order: &'a str) -> Vec<&'a str> {
        let office = ["--operator", self.0.home.to_str().unwrap()];
        order.split(' ').chain(office).collect()
    }

    #[track_caller]
    fn orders(&self, order: &str) -> Value {
        self.0.json(&self.words(order))
    }

    #[track_caller]
    fn reads(&self, order: &str) -> String {
        self.0.ok(&self.words(order))
    }

    #[track_caller]
    fn is_told(&self, order: &str, why: &str) {
        let error = self.0.fails(&self.words(order));
        assert!(error.contains(why), "{order}: {error}");
    }

    /// Each profile's name, its nodes, and those that have no other.
    fn usage(&self) -> Value {
        let listed = self.orders("profile list");
        let profiles = listed["profiles"].as_array().unwrap().iter();
        profiles
            .map(|p| json!([p["name"], p["nodes"], p["dependants"]]))
            .collect()
    }
}

fn reboot(net: &Net, machine: &Machine) {
    machine.kill().unwrap();
    net.testnet.start(slice::from_ref(machine)).unwrap();
}

fn short(machine: &Machine) -> String {
    machine.id().unwrap().short()
}

/// Ends the reader even if the test fails, which would otherwise wait for it.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn rolling_upgrade_loses_nothing_fails_no_read_and_shuts_the_old_boot_out() {
    let mut net = Net::start(3);
    let (alice, operator) = (net.alice_with_vault(2, 1), Laptop::new(&net));
    let (nodes, content) = (net.testnet.nodes().unwrap(), noise(1, 300_000));
    alice.put("v:file", &content);
    alice.wait_until_healthy("v");
    let on_disk = |node: &Machine| {
        let mut files = node.shard_files();
        files.sort();
        files.push(node.data_dir().join("sealed-key"));
        files
            .iter()
            .map(|file| fs::read(file).unwrap())
            .collect::<Vec<_>>()
    };
    let before: Vec<_> = nodes.iter().map(on_disk).collect();

    let (done, reads) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let _stop = Stop(&done);
        let reader = scope.spawn(|| {
            while !done.load(Relaxed) {
                alice.expect("v:file", &content);
                reads.fetch_add(1, Relaxed);
            }
        });
        let read_twice = || {
            let enough = reads.load(Relaxed) + 2;
            wait_until("it reads", || {
                reader.is_finished() || reads.load(Relaxed) >= enough
            });
        };
        net.testnet.firmware.release = 2;
        for (upgraded, node) in nodes.iter().enumerate() {
            node.kill().unwrap();
            read_twice();
            reboot(&net, node);
            if upgraded == 0 {
                let (id, new) = (short(node), net.testnet.firmware.profile().unwrap());
                net.wait_for_state(node, MemberState::Refused);
                let shown = operator.orders(&format!("inspect {id}"));
                let old = &operator.orders("profile list")["profiles"][0]["pcrs"]["4"];
                let differing = json!([{ "pcr": 4, "shown": new.pcrs()[&4], "approved": old }]);
                assert_eq!(
                    (&shown["nearest"], &shown["differing"]),
                    (&json!("testnet-1"), &differing)
                );
                assert!(
                    operator
                        .reads(&format!("inspect {id}"))
                        .contains("PCR 4 (boot loader")
                );
                operator.is_told(&format!("approve {id} --name testnet-1"), "has that name");
                operator.is_told(&format!("approve {id} --name a\x1bb"), "control characters");
                operator.orders(&format!("approve {id} --name next"));
            }
            net.wait_for_state(node, MemberState::Ready);
            alice.wait_until_healthy("v");
            let (new, old) = (upgraded + 1, 2 - upgraded);
            assert_eq!(
                operator.usage(),
                json!([["testnet-1", old, old], ["next", new, new]])
            );
            if old == 1 {
                operator.is_told("profile withdraw testnet-1", &short(&nodes[2]));
            }
        }
        operator.orders("profile withdraw testnet-1");
        operator.is_told("profile withdraw testnet-1", "no profile has that name");
        read_twice();
        // Each shard is the one that was written, under a key that was never sealed again.
        assert!(nodes.iter().map(on_disk).eq(before));

        net.testnet.firmware.release = 1;
        reboot(&net, &nodes[0]);
        let reason = net.wait_for_state(&nodes[0], MemberState::Refused).unwrap();
        assert!(reason.contains("\"next\", differs at PCR 4"), "{reason}");
        read_twice();
    });
    alice.forget_cache();
    alice.expect("v:file", &content);

    operator.orders("profile withdraw next --force");
    net.wait_for_state(&nodes[1], MemberState::Refused);
}

#[test]
fn banned_node_is_out_at_once_and_until_an_operator_lifts_the_ban() {
    let net = Net::start(3);
    let (alice, operator) = (net.alice_with_vault(1, 1), Laptop::new(&net));
    alice.put("v:before", b"before");
    let victim = net.holders(&alice, "v").remove(0);
    let (id, ttp) = (victim.id().unwrap(), net.machine("t0"));

    let user = Laptop::with_key(&net, "bob's laptop", "users/bob/user.key");
    let values = net.path("values");
    fs::write(&values, format!("sha256 0 {}", "ab".repeat(32))).unwrap();
    for order in [
        &format!("node ban {id}"),
        &format!("node unban {id}"),
        "approve --values values --pcrs 0 --name mine",
        "profile withdraw testnet-1 --force",
        "profile list",
        "members",
    ] {
        user.is_told(order, "no right to do that");
    }
    block_on(async {
        let user = Operator::connect(&user.0.home).await.unwrap();
        let mut profile = net.testnet.firmware.profile().unwrap();
        profile.name = "mine".into();
        for error in [
            user.approve(profile).await.err(),
            user.inspect(id).await.err(),
        ] {
            assert!(error.unwrap().to_string().contains("no right to do that"));
        }
    });
    assert_eq!(operator.usage(), json!([["testnet-1", 3, 3]]));

    // Frozen, it cannot drop its certificate: only the ban can void that.
    victim.pause().unwrap();
    operator.orders(&format!("node ban {}", id.short()));
    block_on(async {
        let client = Operator::connect(&operator.0.home).await.unwrap();
        let session = client.session();
        let ttp = session.directory().ttps().next().unwrap().clone();
        session.pull_adverts(&ttp).await.unwrap();
        let (Reply::Facts { news, .. }, _) = session
            .call(&ttp, Op::Facts { after: 0 }, Bytes::new())
            .await
            .unwrap()
        else {
            panic!("no facts")
        };
        session.learn_all(news);
        assert_eq!(session.member(id).err(), Some(NotMember::Evicted));
    });
    victim.resume().unwrap();
    wait_until("its slot has moved", || {
        net.holders(&alice, "v")
            .iter()
            .all(|holder| holder.name != victim.name)
    });
    alice.wait_until_healthy("v");
    let held = victim.shard_files();
    alice.put("v:after", &noise(1, 100_000));
    alice.expect("v:before", b"before");
    assert!(victim.shard_files().iter().all(|file| held.contains(file)));

    reboot(&net, &ttp);
    reboot(&net, &victim);
    let reason = net.wait_for_state(&victim, MemberState::Refused).unwrap();
    assert!(reason.contains("banned"), "{reason}");
    operator.orders(&format!("node unban {}", id.short()));
    net.wait_for_state(&victim, MemberState::Ready);
}

#[test]
fn ima_profile_admits_listed_files_and_evicts_for_another() {
    let mut net = Net::start(1);
    let (node, operator, kernel) = (net.machine("n0"), Laptop::new(&net), Kernel::default());
    let id = short(&node);
    net.testnet.firmware.release = 2;
    net.testnet.firmware.kernel = Some(kernel);
    reboot(&net, &node);
    net.wait_for_state(&node, MemberState::Refused);
    let approve = format!("approve {id} --name ima --ima");
    operator.is_told(&approve, "give --pcrs");
    let seen = operator.orders(&format!("inspect {id}"));
    assert_eq!(seen["unlisted"].as_array().unwrap().len(), 2);
    let approve = format!("{approve} --pcrs 0,1,2,3,4,5,6,7 --expect");
    operator.is_told(&format!("{approve} 00"), "inspect it again");
    let fingerprint = seen["fingerprint"].as_str().unwrap();
    assert_eq!(
        operator.orders(&format!("{approve} {fingerprint}"))["files"],
        2
    );
    net.wait_for_state(&node, MemberState::Ready);

    let load = |entries: &[Entry]| {
        net.testnet
            .firmware
            .load(&node.tpm().unwrap(), entries)
            .unwrap()
    };
    let tool = kernel.file("/usr/bin/tool", "tool");
    load(slice::from_ref(&tool));
    let reason = net.wait_for_state(&node, MemberState::Refused).unwrap();
    assert!(
        reason.ends_with("not on the allow-list: /usr/bin/tool"),
        "{reason}"
    );
    let line = format!("{}  /usr/bin/tool\n", hex::encode(tool.digest.unwrap()));
    assert!(operator.reads(&format!("inspect {id}")).ends_with(&line));
    operator.is_told(&format!("approve {id} --name lax"), "checks IMA");

    // The same check offline, on the values that the node showed.
    let shown = operator.orders(&format!("inspect {id}"));
    let pcrs = shown["measurements"]["pcrs"].as_object().unwrap().iter();
    let pcrs = pcrs.map(|(pcr, value)| format!("sha256 {pcr} {}\n", value.as_str().unwrap()));
    fs::write(net.path("pcrs"), pcrs.collect::<String>()).unwrap();
    let log = node.tpm().unwrap().ima_log();
    let offline = ["evidence", "ima", log.to_str().unwrap(), "--pcrs", "pcrs"];
    fs::write(net.path("all"), operator.0.ok(&offline)).unwrap();
    fs::write(net.path("tool"), &line).unwrap();
    let with = |list| [&offline[..], &["--allow-list", list]].concat();
    assert_eq!(operator.0.json(&with("all"))["files"][1]["name"], DAEMON);
    assert!(operator.0.fails(&with("tool")).contains(DAEMON));

    // The longest list, in a fact that is too large to gossip, and a log close to its limit.
    let filler = (3..MAX_ALLOW_LIST / 32).map(|n| Bank::Sha256.hash(&[&n.to_le_bytes()]));
    let filler: String = filler
        .map(|digest| hex::encode(digest) + "  filler\n")
        .collect();
    fs::write(net.path("long"), line + &filler).unwrap();
    let long = kernel.file([b'x'; 4000], "tool");
    load(&vec![
        long.clone();
        MAX_IMA_LOG / kernel.log_entry(&long).len() - 1
    ]);
    let approved = operator.orders(&format!(
        "approve {id} --name long --inherit --allow-list long"
    ));
    assert_eq!(approved["files"], 32_768);
    net.wait_for_state(&node, MemberState::Ready);
    let client = tokio::runtime::Runtime::new().unwrap();
    let link = client
        .block_on(Operator::connect(&operator.0.home))
        .unwrap();
    let caller = &link.session().caller;
    let to = client
        .block_on(caller.endpoint.dial(&node.addresses()[0]))
        .unwrap();
    wait_until("the node has pulled the profile", || {
        let page = client.block_on(caller.call(&to, Op::Facts { after: 0 }, Bytes::new()));
        let is_long = |news: &News| matches!(news, News::Fact(fact) if fact.size() > MAX_GOSSIP);
        matches!(page, Ok((Reply::Facts { news, .. }, _)) if news.iter().any(is_long))
    });
    assert_eq!(
        operator.orders("members")["members"][0]["binds"],
        "listed_files"
    );
    assert_eq!(
        operator.usage(),
        json!([["testnet-1", 0, 0], ["ima", 0, 0], ["long", 1, 1]])
    );

    // The largest answer: that list, and all those files.
    let busy = kernel.file("/var/log/busy", "");
    load(&[Entry {
        digest: None,
        ..busy
    }]);
    net.wait_for_state(&node, MemberState::Refused);
    wait_until("the refusal is the latest", || {
        operator.orders(&format!("inspect {id}"))["violations"] == json!(["/var/log/busy"])
    });
    operator.is_told(
        &format!("approve {id} --name busy --ima"),
        "--allow-violations",
    );
    let approve = format!("approve {id} --name busy --ima --allow-violations");
    let warnings = operator.0.run(&operator.words(&approve), b"").stderr;
    assert!(String::from_utf8_lossy(&warnings).contains("tmpfs"));
    net.wait_for_state(&node, MemberState::Ready);
}
