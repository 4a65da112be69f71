//! `shardkeep-node doctor`, on a sound machine and on one with each kind of fault.

use std::{
    collections::BTreeMap,
    fs::{self, Permissions},
    net::TcpListener,
    os::unix::fs::PermissionsExt,
    process::Command,
};

use bytesize::ByteSize;
use serde_json::Value;
use shardkeep_protocol::wire::MemberState;
use shardkeep_testnet::{Machine, kernel::Kernel};

use crate::harness::{Net, program};

fn run(machine: &Machine, flags: &[&str]) -> (Option<i32>, String) {
    let mut command = Command::new(program("shardkeep-node"));
    command.arg("doctor").args(flags).arg("--config");
    let output = command.arg(machine.dir.join("node.toml")).output().unwrap();
    (
        output.status.code(),
        String::from_utf8(output.stdout).unwrap(),
    )
}

/// Asserts these findings, each as its check, its status and some of its text, and no other failure.
#[track_caller]
pub fn expect(machine: &Machine, expected: &[(&str, &str, &str)]) {
    let (code, stdout) = run(machine, &["--json"]);
    let report: Value = serde_json::from_str(&stdout).unwrap();
    let checks = report["checks"].as_array().unwrap().iter();
    let mut checks: BTreeMap<_, _> = checks.map(|c| (c["check"].as_str().unwrap(), c)).collect();
    assert!(
        checks
            .values()
            .all(|c| c["advice"].is_null() == (c["status"] == "ok"))
    );
    for (check, status, text) in expected {
        let found = checks.remove(check).unwrap_or(&Value::Null);
        let holds = found["status"] == *status && found.to_string().contains(text);
        assert!(holds, "{check}: {report:#}");
    }
    assert!(
        checks.values().all(|c| c["status"] != "failure"),
        "{report:#}"
    );
    let fails = expected.iter().any(|(_, status, _)| *status == "failure");
    assert_eq!(
        (code, &report["ok"]),
        (Some(fails.into()), &Value::Bool(!fails))
    );
}

#[test]
fn doctor_passes_a_sound_machine_and_names_each_fault_with_its_cure() {
    let mut net = Net::start(1);
    let (node, ttp) = (net.machine("n0"), net.machine("t0"));
    let id = node.id().unwrap();
    let run_before = net.testnet.members().unwrap()[0].peer;
    expect(
        &node,
        &[
            ("tpm", "ok", "swtpm"),
            ("ek", "ok", &id.to_string()),
            ("certificate", "ok", "trusts"),
            ("banks", "ok", "sha256"),
            ("event log", "ok", "replays"),
            ("ima", "ok", "off"),
            ("profile", "ok", "testnet-1"),
            ("sealed key", "ok", "this TPM and this network"),
            ("logs", "ok", ""),
            ("data folder", "ok", ""),
            ("key files", "ok", ""),
            ("mark", "ok", "its node is running"),
            ("space", "ok", "free"),
            ("listen", "ok", "answers"),
            ("bootstrap", "ok", "4 of 4"),
            ("clock", "ok", "agrees"),
            ("ttp", "ok", ""),
        ],
    );
    net.wait_for_state(&node, MemberState::Ready);
    assert_eq!(net.testnet.members().unwrap()[0].peer, run_before);

    let mode = |path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    mode(ttp.data_dir(), 0o755);
    let (code, text) = run(&ttp, &[]);
    assert!(
        code == Some(0) && text.contains("-> set its mode to 700"),
        "{text}"
    );

    node.kill().unwrap();
    let tpm = node.tpm().unwrap();
    net.testnet.firmware.kernel = Some(Kernel::default());
    net.testnet.firmware.release = 2;
    net.testnet.firmware.boot(&tpm).unwrap();
    let port = fs::read_to_string(node.dir.join("port")).unwrap();
    let squatter = TcpListener::bind(format!("127.0.0.1:{port}")).unwrap();
    mode(node.data_dir().join("sealed-key"), 0o644);
    net.operate(&["node", "ban", &id.short()]);
    node.configure(|config| {
        config.tpm = tpm.config().unwrap();
        config.storage.reserve = ByteSize::pib(1);
    })
    .unwrap();
    expect(
        &node,
        &[
            ("certificate", "failure", "node unban"),
            ("ima", "ok", "files: 2"),
            ("profile", "failure", "differs at PCR 4"),
            ("key files", "failure", "mode to 600"),
            ("mark", "ok", "no node is running"),
            ("space", "warning", "lower `reserve`"),
            ("listen", "failure", "in use"),
        ],
    );
    drop(squatter);

    // An unmounted disk, a log that misses an event, and no swarm.
    let log = fs::read(tpm.event_log()).unwrap();
    net.testnet.firmware.measure(&tpm, 5, "unlogged").unwrap();
    fs::write(tpm.event_log(), log).unwrap();
    node.configure(|config| config.data_dir = "unmounted".into())
        .unwrap();
    ttp.kill().unwrap();
    // QUIC hears no refusal, and would be waited for.
    let file = net.testnet.dir.join("network.toml");
    let mut network = shardkeep_protocol::network::NetworkFile::load(&file).unwrap();
    network.bootstrap = ttp.addresses()[..1].to_vec();
    network.save(&file).unwrap();
    let offline = [
        ("mark", "failure", "mount its disk"),
        ("bootstrap", "failure", "refused"),
    ];
    let findings = [
        ("event log", "warning", "PCR 5"),
        ("clock", "warning", "no clock"),
    ];
    expect(&node, &[offline, findings].concat());

    node.configure(|config| {
        config.tpm.tcti = format!("device:{}", net.path("no-tpm").display());
        config.tpm.event_log = "no-log".into();
    })
    .unwrap();
    let findings = [
        ("tpm", "failure", "cannot reach the TPM"),
        ("device", "failure", "turn the TPM on"),
        ("logs", "failure", "securityfs"),
    ];
    expect(&node, &[&offline[..], &findings].concat());
}
