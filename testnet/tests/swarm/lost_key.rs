//! A cleared TPM, a swapped disk or a damaged sealed key, and starting afresh with `reset`.

use std::{fs, path::PathBuf, process::Command, slice};

use shardkeep_protocol::wire::MemberState;
use shardkeep_testnet::{
    Machine,
    tpm_proxy::{TpmProxy, code, message},
};

use crate::{
    doctor::expect,
    harness::{Net, noise, program, wait_for, wait_until},
    monitoring::get,
};

/// Asserts the exit code of `reset`, and some of its text. Returns all of that.
#[track_caller]
fn reset(machine: &Machine, flags: &[&str], code: i32, text: &str) -> String {
    let mut command = Command::new(program("shardkeep-node"));
    command.arg("reset").args(flags).arg("--config");
    let output = command.arg(machine.config_file()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        output.status.code() == Some(code) && said.contains(text),
        "{said}"
    );
    said
}

#[track_caller]
fn fingerprint(machine: &Machine) -> String {
    let said = reset(machine, &[], 1, "--yes");
    said.split_once("storage key ").unwrap().1[..8].to_owned()
}

fn sealed_key(machine: &Machine) -> PathBuf {
    machine.data_dir().join("sealed-key")
}

fn start(net: &Net, machine: &Machine) {
    net.testnet.start(slice::from_ref(machine)).unwrap();
}

/// A swarm of `machines` with TPMs, all of which store shards. The first `ttps` are TTPs too.
fn with_storing_ttps(ttps: usize, machines: usize) -> Net {
    let net = Net::laid_out(ttps, machines, Net::steady_timers());
    let donors = net.testnet.nodes().unwrap().into_iter().rev();
    for (ttp, donor) in net.testnet.ttps().unwrap().into_iter().zip(donors) {
        fs::rename(donor.dir.join("tpm"), ttp.dir.join("tpm")).unwrap();
        fs::remove_dir_all(donor.dir).unwrap();
        (ttp.configure(|config| config.storage.enabled = true)).unwrap();
    }
    net.testnet.up(0).unwrap();
    wait_for_ready(&net, machines);
    net
}

fn wait_for_ready(net: &Net, count: usize) {
    wait_until(&format!("{count} nodes are ready"), || {
        net.testnet.members().is_ok_and(|all| {
            let ready = all.iter().filter(|one| one.state == MemberState::Ready);
            ready.count() == count
        })
    });
}

#[track_caller]
fn wait_for_fault(machine: &Machine, text: &str) -> String {
    wait_for(&format!("{} reports {text:?}", machine.name), || {
        std::net::TcpStream::connect(machine.monitor()?).ok()?;
        let (status, body) = get(machine, "/health");
        (status == 503 && body.contains(text)).then_some(body)
    })
}

fn swap_disks(net: &Net, one: &Machine, other: &Machine) {
    let spare = net.path("disk");
    one.kill().and(other.kill()).unwrap();
    fs::rename(one.data_dir(), &spare).unwrap();
    fs::rename(other.data_dir(), one.data_dir()).unwrap();
    fs::rename(spare, other.data_dir()).unwrap();
    net.testnet.boot(&[one.clone(), other.clone()]).unwrap();
}

#[test]
fn ttp_outlives_its_cleared_tpm_and_is_refilled_after_a_reset() {
    let net = with_storing_ttps(1, 3);
    let (alice, ttp) = (net.alice_with_vault(1, 2), net.machine("t0"));
    let file = noise(1, 300_000);
    alice.put("v:file", &file);
    alice.wait_until_healthy("v");
    let shards = ttp.shard_files().len();

    ttp.kill().unwrap();
    ttp.tpm().unwrap().clear().unwrap();
    start(&net, &ttp);
    let health = wait_for_fault(&ttp, "has been cleared");
    assert!(health.contains("shardkeep-node reset"), "{health}");
    wait_for_ready(&net, 2);
    let attention = net.operate(&["status"])["attention"].to_string();
    assert!(attention.contains("has been cleared"), "{attention}");
    assert!(ttp.log().contains("has been cleared"));
    assert_eq!(alice.status("v")["healthy"], false);
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
    expect(
        &ttp,
        &[
            ("sealed key", "failure", "has been cleared"),
            ("trust", "warning", "loose chip"),
        ],
    );

    reset(&ttp, &["--yes"], 1, "the node is running");
    ttp.stop().unwrap();
    reset(&ttp, &[], 1, "put it back there");
    reset(
        &ttp,
        &["--yes", "--expect", "00000000"],
        0,
        "nothing was changed",
    );
    assert_eq!(ttp.shard_files().len(), shards);
    let key = fingerprint(&ttp);
    let discard = ["--yes", "--erase", "--expect", &key];
    // As an interrupted run leaves it.
    fs::remove_file(ttp.data_dir().join("index.redb")).unwrap();
    reset(&ttp, &discard, 0, "is deleted");
    assert!(ttp.shard_files().is_empty());
    reset(&ttp, &["--yes"], 0, "no store");

    start(&net, &ttp);
    wait_for_ready(&net, 3);
    alice.wait_until_healthy("v");
    ttp.stop().unwrap();
    reset(&ttp, &discard, 0, "nothing was changed");
    start(&net, &ttp);
    wait_until("it is healthy", || get(&ttp, "/health").0 == 200);
    for node in net.testnet.nodes().unwrap() {
        node.kill().unwrap();
    }
    alice.forget_cache();
    alice.expect("v:file", &file);
}

#[test]
fn reset_acts_only_on_proof_and_what_it_sets_aside_can_be_put_back() {
    let net = Net::start(2);
    let (alice, node) = (net.alice_with_vault(1, 1), net.machine("n0"));
    alice.put("v:file", b"kept");
    alice.wait_until_healthy("v");
    node.stop().unwrap();
    let (tpm, whole) = (node.tpm().unwrap(), fs::read(sealed_key(&node)).unwrap());
    let erase = ["--yes", "--erase"];

    net.testnet.firmware.measure(&tpm, 4, "unapproved").unwrap();
    reset(&node, &erase, 1, "belongs to this TPM");
    // Busy, out of memory, a vendor's own code, and an unknown one about a parameter.
    for refusal in [0x922, 0x902, 0x57f, 0x1ff] {
        const LOAD: u32 = 0x157;
        let tpm = tpm.clone();
        let proxy = TpmProxy::start(move |command| match code(command) {
            LOAD => Ok(message(refusal, &[])),
            _ => tpm.send(command),
        });
        let proxy = proxy.unwrap();
        (node.configure(|config| config.tpm.tcti = proxy.tcti())).unwrap();
        reset(&node, &erase, 1, "may still open");
    }
    (node.configure(|config| config.tpm.tcti = format!("device:{}", net.path("none").display())))
        .unwrap();
    reset(&node, &erase, 1, "cannot reach the TPM");
    (node.configure(|config| config.tpm = tpm.config().unwrap())).unwrap();
    let later = [&[2], &whole[1..]].concat();
    fs::write(sealed_key(&node), later).unwrap();
    reset(&node, &erase, 1, "later version");
    reset(&node, &["--expect", "../x"], 2, "8 hexadecimal digits");

    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    for damaged in [&flipped, &whole[..50], &[]] {
        fs::write(sealed_key(&node), damaged).unwrap();
        reset(&node, &[], 1, "is damaged");
    }
    fs::remove_file(sealed_key(&node)).unwrap();
    expect(
        &node,
        &[
            ("sealed key", "failure", "is missing"),
            ("profile", "failure", "PCR 4"),
        ],
    );
    let aside = node
        .data_dir()
        .join(format!("set-aside-{}", fingerprint(&node)));
    reset(&node, &["--yes"], 0, "set-aside-");
    assert!(node.shard_files().is_empty());

    for part in ["shards", "index.redb"] {
        fs::rename(aside.join(part), node.data_dir().join(part)).unwrap();
    }
    fs::write(sealed_key(&node), whole).unwrap();
    net.machine("n1").kill().unwrap();
    start(&net, &node);
    alice.forget_cache();
    alice.expect("v:file", b"kept");
}

#[test]
fn init_warns_of_loose_chips_when_given_vendor_roots() {
    let net = Net::start(1);
    let mut init = Command::new(program("shardkeep-node"));
    init.current_dir(&net.testnet.dir)
        .args(["init", "--network", "network.toml", "--ttp", "ttp1"])
        .args(["--config", "new/node.toml", "--data-dir", "new/data"]);
    let warns = |init: &mut Command| {
        let output = init.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stderr).contains("loose chip")
    };
    fs::write(net.path("ids"), "ab".repeat(32)).unwrap();
    assert!(!warns(init.arg("--pinned").arg(net.path("ids"))));
    assert!(warns(init.args(["--vendor-roots", "vendor/roots"])));
}

#[test]
fn key_of_another_network_is_named_and_never_discarded() {
    let (net, other) = (Net::start(1), Net::start(0));
    let node = net.machine("n0");
    node.stop().unwrap();
    (node.configure(|config| config.network = other.testnet.dir.join("network.toml"))).unwrap();
    expect(&node, &[("sealed key", "failure", "another network")]);
    reset(&node, &["--yes"], 1, "belongs to this TPM");
}

#[test]
fn tpm_that_is_cleared_under_a_running_node_costs_no_data() {
    let net = Net::start(2);
    let (alice, node) = (net.alice_with_vault(1, 1), net.machine("n0"));
    alice.put("v:file", b"kept");
    alice.wait_until_healthy("v");
    node.tpm().unwrap().clear().unwrap();
    wait_until("the key is sealed again", || {
        node.log().contains("has been sealed again")
    });
    wait_until("it is healthy", || get(&node, "/health").0 == 200);
    node.kill().and(net.machine("n1").kill()).unwrap();
    start(&net, &node);
    alice.forget_cache();
    alice.expect("v:file", b"kept");
}

#[test]
fn ttp_serves_while_its_tpm_hangs_or_is_gone_and_stores_again_by_itself() {
    let net = with_storing_ttps(1, 1);
    let ttp = net.machine("t0");
    let tpm = ttp.tpm().unwrap();
    ttp.stop().unwrap();
    let hang = tpm.connect().unwrap();
    ttp.run(&program("shardkeep-node")).unwrap();
    net.testnet.leader().unwrap();
    wait_for_ready(&net, 0);
    assert_eq!(get(&ttp, "/health").0, 503);

    tpm.stop().unwrap();
    drop(hang);
    wait_for_fault(&ttp, "cannot reach the TPM");
    let whole = fs::read(sealed_key(&ttp)).unwrap();
    fs::write(sealed_key(&ttp), "noise").unwrap();
    net.testnet.firmware.boot(&tpm).unwrap();
    wait_for_fault(&ttp, "is damaged");
    fs::write(sealed_key(&ttp), whole).unwrap();
    wait_until("it is healthy", || get(&ttp, "/health").0 == 200);
}

#[test]
fn ttps_with_swapped_disks_use_no_journal_but_their_own_and_recover_when_swapped_back() {
    let net = with_storing_ttps(3, 3);
    let alice = net.alice_with_vault(1, 2);
    alice.put("v:file", b"kept");
    alice.wait_until_healthy("v");
    let [one, other] = ["t0", "t1"].map(|name| net.machine(name));

    swap_disks(&net, &one, &other);
    for ttp in [&one, &other] {
        wait_for_fault(ttp, "put a swapped disk back");
    }
    // Two blank journals must not outvote the one that knows.
    let roles = net.testnet.roles().unwrap();
    let mut swapped = roles.iter().filter(|(ttp, _)| ttp.name != "t2");
    assert!(swapped.all(|(_, role)| !role.is_some_and(|role| role.is_serving())));

    swap_disks(&net, &one, &other);
    wait_for_ready(&net, 3);
    alice.wait_until_healthy("v");
    alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);
    alice.expect("v:file", b"kept");
}
