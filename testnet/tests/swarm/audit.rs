//! Audits at the command line, by owners, third parties and the TTP, of disks that really are damaged.

use std::{fs, process::Command, time::Duration};

use bytesize::ByteSize;
use serde_json::{Value, json};
use shardkeep_protocol::{network::Timers, wire::MemberState};
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, noise, wait_until};

/// Runs `audit`, checks that its exit status agrees with its result, and returns that and stderr.
#[track_caller]
fn audit(user: &User, args: &[&str]) -> (Value, String) {
    let output = user.run(&[&["audit", "--json"], args].concat(), b"");
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    let result: Value = serde_json::from_slice(&output.stdout).expect(&stderr);
    let status = i32::from(result["passed"] != true);
    assert_eq!(output.status.code(), Some(status), "{result} {stderr}");
    (result, stderr)
}

#[track_caller]
fn passes(user: &User, args: &[&str]) -> (Value, String) {
    let (result, stderr) = audit(user, args);
    assert_eq!(result["passed"], true, "{result}");
    assert_eq!([&result["failed"], &result["unreachable"]], [&json!([]); 2]);
    (result, stderr)
}

/// Asserts that `machine` alone is listed, under `list`, and returns the finding about it.
#[track_caller]
fn only<'a>(result: &'a Value, list: &str, machine: &Machine) -> &'a Value {
    let id = json!(machine.id().unwrap());
    for key in ["failed", "unreachable"] {
        let expected = Vec::from_iter((key == list).then_some(&id));
        assert_eq!(result[key], json!(expected), "{result}");
    }
    assert_eq!(result["passed"], false);
    let nodes = result["vaults"][0]["nodes"].as_array().unwrap();
    nodes.iter().find(|node| node["id"] == id).unwrap()
}

fn restart_with_repair_rate(net: &Net, machine: &Machine, rate: u64) {
    machine.kill().unwrap();
    let slow = machine.configure(|config| config.storage.repair_rate = ByteSize(rate));
    slow.unwrap();
    net.testnet.start(std::slice::from_ref(machine)).unwrap();
}

#[test]
fn both_methods_name_a_damaged_node_and_see_it_repaired() {
    // Three nodes, so each has two slots.
    let net = Net::start(3);
    let alice = net.alice_with_vault(4, 2);
    passes(&alice, &["v"]);
    let file = noise(1, 17 << 20);
    alice.put("v:file", &file);
    alice.wait_until_healthy("v");
    let (result, _) = passes(&alice, &["v"]);
    assert_eq!(result["vaults"][0]["nodes"][0]["sampled"], 460);
    let received = |result: &Value| result["traffic"]["received"].as_u64().unwrap();
    let by_proof = received(&result);
    assert!(alice.ok(&["audit", "v"]).contains("at most 0.98%"));
    assert!(
        alice
            .fails(&["audit", "v", "--method", "token"])
            .contains("audit-prepare")
    );
    assert_eq!(
        alice.json(&["audit-prepare", "v", "--rounds", "7"])["rounds"],
        7
    );
    let (result, warnings) = passes(&alice, &["v", "--method", "token"]);
    assert_eq!(warnings, "");
    assert!(100 * received(&result) < by_proof, "{result}");

    let holders = net.holders(&alice, "v");
    for (method, victim) in ["proof", "token"].into_iter().zip(&holders) {
        victim.corrupt(0.1).unwrap();
        let (result, _) = audit(&alice, &["v", "--method", method, "--repair-wait", "2m"]);
        let finding = only(&result, "failed", victim);
        assert_eq!(finding["outcome"], "damaged");
        assert_eq!(finding["repair"], "confirmed");
    }
    alice.put("v:more", &noise(2, 100_000));
    alice.wait_until_healthy("v");
    let (_, warnings) = passes(&alice, &["v", "--method", "token"]);
    assert!(warnings.contains("not covered") && warnings.contains("4 rounds left"));

    holders[2].kill().unwrap();
    let (result, _) = audit(&alice, &["v"]);
    assert_eq!(only(&result, "unreachable", &holders[2])["sampled"], 0);
    alice.expect("v:file", &file);
}

#[test]
fn honest_nodes_pass_both_methods_after_edits_and_pruning() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:kept", &noise(1, 300_000));
    let before = net.machine("n0").shard_files();
    alice.put("v:dropped", &noise(2, 300_000));
    alice.wait_until_healthy("v");
    let mut dropped = net.machine("n0").shard_files();
    dropped.retain(|file| !before.contains(file));
    alice.ok(&["audit-prepare", "v", "--rounds", "3"]);
    alice.pipe(&["append", "-", "v:kept"], &noise(3, 100_000));
    alice.ok(&["rm", "v:dropped"]);
    alice.ok(&["prune", "v", "--keep", "1"]);
    wait_until("a shard that the tokens cover is erased", || {
        dropped.iter().any(|file| !file.exists())
    });
    alice.wait_until_healthy("v");
    passes(&alice, &["v"]);
    let (result, _) = passes(&alice, &["v", "--method", "token"]);
    let vault = &result["vaults"][0];
    let uncovered = vault["tokens"]["uncovered"].as_u64().unwrap();
    assert!((1..vault["stripes"].as_u64().unwrap()).contains(&uncovered));
    assert_eq!(vault["nodes"][0]["sampled"], vault["nodes"][0]["blocks"]);

    alice.ok(&["audit-prepare", "v", "--rounds", "1"]);
    let (result, _) = passes(&alice, &["v", "--method", "token"]);
    assert_eq!(result["vaults"][0]["tokens"]["uncovered"], 0);
}

#[test]
fn node_on_an_old_disk_fails_even_with_tokens_as_old() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:old", &noise(1, 50_000));
    alice.wait_until_healthy("v");
    alice.ok(&["audit-prepare", "v", "--rounds", "1"]);
    let (victim, backup) = (net.machine("n0"), net.path("backup"));
    victim.kill().unwrap();
    let mut copy = Command::new("cp");
    copy.arg("-a").args([&victim.data_dir(), &backup]);
    assert!(copy.status().unwrap().success());
    net.testnet.start(std::slice::from_ref(&victim)).unwrap();
    alice.put("v:new", &noise(2, 5 << 20));

    victim.kill().unwrap();
    fs::remove_dir_all(victim.data_dir()).unwrap();
    fs::rename(backup, victim.data_dir()).unwrap();
    restart_with_repair_rate(&net, &victim, 1);
    for method in ["proof", "token"] {
        let (result, _) = audit(&alice, &["v", "--method", method, "--repair-wait", "1s"]);
        let finding = only(&result, "failed", &victim);
        assert_eq!(finding["outcome"], "lacking");
        assert_eq!(finding["repair"], "pending");
    }
}

#[test]
fn third_party_audits_two_owners_with_their_tokens_and_signs_a_report() {
    let net = Net::start(3);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| net.user(name));
    let auditor = carol.id();
    for (owner, name) in [(&alice, "a"), (&bob, "b")] {
        owner.ok(&["vault", "create", name, "--data", "2", "--parity", "1"]);
        owner.put(&format!("{name}:secret-name"), &noise(1, 300_000));
        owner.wait_until_healthy(name);
        let prepare = [
            "audit-prepare",
            name,
            "--rounds",
            "2",
            "--for",
            &auditor,
            "--out",
            name,
        ];
        assert!(owner.fails(&prepare).contains("may not audit"));
        carol.fails(&["audit", name]);
        owner.ok(&["share", name, &auditor, "--audit"]);
        owner.ok(&prepare);
        assert!(
            owner
                .fails(&["audit-import", name])
                .contains("another user")
        );
        assert_eq!(carol.json(&["audit-import", name])["rounds"], 2);
    }
    carol.fails(&["ls", "a:"]);
    carol.fails(&["cat", "a:secret-name"]);
    carol.fails(&["audit-prepare", "a"]);

    let (result, _) = passes(&carol, &["a", "b", "--report", "report"]);
    let count = |what: &str| result["traffic"][what].as_u64().unwrap();
    assert!(count("messages") < count("requests"), "{result}");
    passes(&carol, &["--all", "--method", "token"]);
    assert!(
        carol
            .fails(&["audit-import", "a"])
            .contains("imported before")
    );
    passes(&carol, &["a", "--method", "token"]);
    // One vault's lack of tokens does not stop the other's audit.
    let (result, stderr) = audit(&carol, &["a", "b", "--method", "token"]);
    assert!(stderr.contains("a: no tokens are left"), "{stderr}");
    assert_eq!(result["vaults"][1]["nodes"][0]["outcome"], "passed");

    let stranger = net.user("nobody");
    let verified = stranger.json(&["audit-verify", "report", "--signer", &auditor]);
    assert_eq!(verified["passed"], true);
    assert_eq!(verified["vaults"].as_array().unwrap().len(), 2);
    let wrong_signer = stranger.fails(&["audit-verify", "report", "--signer", &bob.id()]);
    assert!(wrong_signer.contains("another user"));
    let mut report = fs::read(net.path("report")).unwrap();
    let middle = report.len() / 2;
    report[middle] ^= 1;
    fs::write(net.path("report"), report).unwrap();
    assert!(
        stranger
            .fails(&["audit-verify", "report"])
            .contains("signature is wrong")
    );
    assert!(
        stranger
            .fails(&["audit-verify", "a"])
            .contains("not a valid audit report")
    );
}

#[test]
fn ttp_replaces_a_node_that_does_not_mend_and_spares_one_that_does() {
    let seconds = Duration::from_secs;
    let timers = Timers {
        audit: seconds(2),
        replace: seconds(8),
        ..Net::steady_timers()
    };
    let net = Net::with(5, timers, |machine| {
        let slow = machine.configure(|config| config.storage.repair_rate = ByteSize::kib(96));
        slow.unwrap();
    });
    let alice = net.alice_with_vault(2, 2);
    for n in 0..8 {
        alice.put(&format!("v:{n}"), &noise(n, 600_000));
    }
    alice.wait_until_healthy("v");
    let holders = net.holders(&alice, "v");
    let (stuck, honest) = (&holders[0], &holders[1]);
    let holds = |machine: &Machine| {
        net.holders(&alice, "v")
            .iter()
            .any(|m| m.name == machine.name)
    };
    restart_with_repair_rate(&net, stuck, 1);
    // The honest one needs 22 s, and one that makes no progress is given 16.
    honest.corrupt(1.0).unwrap();
    stuck.corrupt(1.0).unwrap();

    let reason = net.wait_for_state(stuck, MemberState::Full);
    assert!(reason.unwrap().contains("failing audits"));
    wait_until("the node is replaced", || !holds(stuck));
    wait_until("the other has mended", || {
        let (status, id) = (alice.status("v"), json!(honest.id()));
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        nodes.any(|node| node["id"] == id && node["state"] == "healthy")
    });
    net.wait_for_state(honest, MemberState::Ready);
    assert!(holds(honest));
    alice.expect("v:7", &noise(7, 600_000));
}

#[test]
fn full_node_keeps_its_slot_while_no_other_has_room_for_it() {
    let timers = Timers {
        audit: Duration::from_secs(1),
        replace: Duration::from_secs(8),
        ..Net::steady_timers()
    };
    let net = Net::with(4, timers, |_| {});
    let (alice, full) = (net.alice_with_vault(2, 2), net.machine("n0"));
    full.kill().unwrap();
    let cramped = full.configure(|config| config.storage.capacity = Some(ByteSize::kib(1)));
    cramped.unwrap();
    net.testnet.start(std::slice::from_ref(&full)).unwrap();
    net.wait_for_state(&full, MemberState::Full);
    alice.put("v:file", &noise(1, 100_000));

    let ttp = net.machine("t0");
    let audits = || ttp.log().matches("audited").count();
    // They are a second apart or more, and a node that rebuilds nothing is given 16.
    for _ in 0..20 {
        let before = audits();
        wait_until("the TTP audits again", || audits() > before);
    }
    assert!(!ttp.log().contains("struck out"));
    assert_eq!(net.holders(&alice, "v").len(), 4);
}
