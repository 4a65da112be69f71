//! Joining, staying and being thrown out, with real daemons. The checks themselves are tested one by
//! one in `attestation.rs`.

use std::{fs, slice};

use bytes::Bytes;
use shardkeep_node::{journal_file, tpm::Tpm};
use shardkeep_protocol::{
    attest::Binding,
    net::{Caller, Endpoint, Options},
    network::NetworkFile,
    wire::{MemberState, Op, Reply, TtpOp, TtpReply},
};
use shardkeep_testnet::vendor::Vendor;

use crate::harness::{Net, block_on, noise, wait_until};

#[test]
fn tampered_node_is_evicted_given_no_shard_and_refused_after_a_reboot() {
    let net = Net::with(3, shardkeep_testnet::Testnet::timers(), |_| {});
    let alice = net.alice_with_vault(1, 1);
    let victim = net.holders(&alice, "v").remove(0);
    alice.put("v:before", b"before");
    net.testnet.firmware.tamper(&victim.tpm().unwrap()).unwrap();
    let reason = net.wait_for_state(&victim, MemberState::Refused).unwrap();
    assert!(reason.contains("differs at PCR 4"), "{reason}");
    assert!(
        alice
            .ok(&["members", "--operator", "net"])
            .contains(&reason)
    );

    let held = victim.shard_files();
    alice.put("v:after", &noise(1, 100_000));
    alice.expect("v:before", b"before");
    assert_eq!(victim.shard_files(), held);
    assert!(
        net.holders(&alice, "v")
            .iter()
            .all(|holder| holder.name != victim.name)
    );

    victim.kill().unwrap();
    net.testnet.start(slice::from_ref(&victim)).unwrap();
    net.wait_for_state(&victim, MemberState::Refused);
    assert_eq!(victim.log().matches("admitted").count(), 1);
}

#[test]
fn tpm_of_an_unknown_vendor_is_listed_with_its_reason() {
    let net = Net::start(1);
    let stranger = net.testnet.install().unwrap();
    Vendor::open(&net.path("other vendor"))
        .unwrap()
        .manufacture(&stranger.dir.join("tpm"))
        .unwrap();
    net.testnet.start(slice::from_ref(&stranger)).unwrap();
    let reason = net.wait_for_state(&stranger, MemberState::Refused).unwrap();
    assert!(reason.contains("root"), "{reason}");
    assert!(!stranger.data_dir().join("shards").exists());
}

#[test]
fn approved_upgrade_opens_the_data_and_a_moved_disk_does_not() {
    let mut net = Net::start(2);
    let alice = net.alice_with_vault(1, 1);
    alice.put("v:file", b"kept");
    let [upgraded, thief] = ["n0", "n1"].map(|name| net.machine(name));
    net.testnet.firmware.release += 1;
    upgraded.kill().unwrap();
    net.testnet.start(slice::from_ref(&upgraded)).unwrap();
    net.wait_for_state(&upgraded, MemberState::Refused);
    alice.ok(&[
        "approve",
        &upgraded.id().unwrap().short(),
        "--name",
        "next",
        "--operator",
        "net",
    ]);
    net.wait_for_state(&upgraded, MemberState::Ready);

    thief.kill().unwrap();
    alice.forget_cache();
    alice.expect("v:file", b"kept");
    fs::copy(
        upgraded.data_dir().join("sealed-key"),
        thief.data_dir().join("sealed-key"),
    )
    .unwrap();
    let error = net
        .testnet
        .start(slice::from_ref(&thief))
        .unwrap_err()
        .to_string();
    assert!(error.contains("the storage key does not open"), "{error}");
}

#[test]
fn node_leaves_the_ready_list_when_full_gone_or_no_longer_attesting() {
    let net = Net::with(4, Net::steady_timers(), |machine| {
        machine
            .configure(|config| config.storage.capacity = Some(bytesize::ByteSize::mib(3)))
            .unwrap();
    });
    let alice = net.alice_with_vault(1, 1);
    let holders = net.holders(&alice, "v");
    let mut others = net.testnet.nodes().unwrap();
    others.retain(|node| holders.iter().all(|holder| holder.name != node.name));
    others[0].kill().unwrap();
    others[1].tpm().unwrap().stop().unwrap();
    // Until then the vault could grow onto them.
    net.wait_for_state(&others[0], MemberState::Down);
    net.wait_for_state(&others[1], MemberState::Down);
    assert!(others[1].pid().is_some());

    alice.put("v:fits", &noise(1, 5 << 19));
    let refused = alice.run(&["put", "-", "v:too much"], &noise(2, 2 << 20));
    let stderr = String::from_utf8_lossy(&refused.stderr);
    assert!(
        !refused.status.success() && stderr.contains("reached its capacity"),
        "{stderr}"
    );
    net.wait_for_state(&holders[0], MemberState::Full);
    alice.expect("v:fits", &noise(1, 5 << 19));
    alice.ok(&["rm", "v:fits"]);

    assert!(
        alice
            .fails(&["vault", "create", "w"])
            .contains("the swarm has 0")
    );
}

#[test]
fn vaults_work_while_the_ttp_is_down_and_it_remembers_everything() {
    let net = Net::start(3);
    let (alice, ttp) = (net.alice_with_vault(2, 1), net.machine("t0"));
    alice.put("v:before", b"before");
    ttp.kill().unwrap();
    alice.forget_cache();
    alice.put("v:during", b"during");
    alice.expect("v:before", b"before");
    assert!(
        alice
            .fails(&["vault", "create", "w"])
            .contains("the TTP cannot be reached")
    );

    net.testnet.up(3).unwrap();
    assert!(
        alice
            .fails(&["vault", "create", "v"])
            .contains("vault of that name")
    );
    wait_until("a vault can be made", || {
        alice.run(&["vault", "create", "w"], b"").status.success()
    });
    assert_eq!(alice.status("v")["epoch"], 1);
}

#[test]
fn ttp_with_an_outdated_journal_stops() {
    let net = Net::start(2);
    let ttp = net.machine("t0");
    let journal = journal_file(&ttp.data_dir(), net.testnet.ttp_key(&ttp).unwrap());
    ttp.kill().unwrap();
    let backup = fs::read(&journal).unwrap();
    net.testnet.up(2).unwrap();
    let alice = net.alice_with_vault(1, 1);
    alice.put("v:file", b"kept");
    ttp.kill().unwrap();
    fs::write(&journal, backup).unwrap();
    net.testnet.boot(slice::from_ref(&ttp)).unwrap();
    wait_until("the TTP stops", || ttp.pid().is_none());
    assert!(ttp.log().contains("its journal lacks"), "{}", ttp.log());
    alice.expect("v:file", b"kept");
}

#[test]
fn quote_held_back_from_before_an_eviction_does_not_undo_it() {
    let net = Net::start(1);
    let node = net.machine("n0");
    node.kill().unwrap();
    let tpm = node.tpm().unwrap();
    let network = NetworkFile::load(&net.path("net/network.toml")).unwrap();
    let ttp = net.machine("t0").addresses().remove(0);
    block_on(async {
        let chip = Tpm::open(&tpm.config().unwrap()).unwrap();
        let quote = async || {
            let endpoint = Endpoint::start(&Options::default()).unwrap();
            let binding = Binding {
                network: network.root,
                peer: endpoint.peer(),
            };
            let link = endpoint.dial(&ttp).await.unwrap();
            let caller = Caller {
                key: endpoint.key().clone(),
                network: network.root,
                endpoint,
            };
            let identify = Op::Ttp(TtpOp::Identify(chip.identity().await.unwrap().into()));
            let (Reply::Ttp(TtpReply::Challenge(challenge)), _) =
                caller.call(&link, identify, Bytes::new()).await.unwrap()
            else {
                panic!("no challenge")
            };
            let proof = Op::Ttp(TtpOp::Prove(
                chip.answer(&challenge, binding).await.unwrap().into(),
            ));
            async move || {
                caller
                    .call(&link, proof.clone(), Bytes::new())
                    .await
                    .unwrap_err()
                    .to_string()
            }
        };
        let held_back = quote().await;
        net.testnet.firmware.tamper(&tpm).unwrap();
        let tampered = quote().await;
        assert!(tampered().await.contains("unapproved"));
        assert!(held_back().await.contains("evicted after that challenge"));
        assert!(held_back().await.contains("no challenge is open"));
    });
    net.wait_for_state(&node, MemberState::Refused);
}
