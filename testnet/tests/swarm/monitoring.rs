//! What an operator sees of a swarm: metrics, health and `shardkeep status`.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use serde_json::{Value, json};
use shardkeep_protocol::{time::Timestamp, wire::MemberState};
use shardkeep_testnet::Machine;

use crate::harness::{Net, noise, wait_for, wait_until};

/// Whatever comes back, which is nothing if the node hangs up.
fn send(address: SocketAddr, request: &[u8]) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    let deadline = Some(Duration::from_secs(120));
    stream.set_read_timeout(deadline).unwrap();
    let _ = stream.write_all(request);
    let _ = stream.read_to_string(&mut response);
    response
}

pub fn get(machine: &Machine, path: &str) -> (u16, String) {
    let request = format!("GET {path} HTTP/1.1\r\nHost: node\r\n\r\n");
    let response = send(machine.monitor().unwrap(), request.as_bytes());
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.to_owned())
}

pub fn metric(machine: &Machine, name: &str) -> u64 {
    let (page, start) = (get(machine, "/metrics").1, format!("shardkeep_{name} "));
    let value = page.lines().find_map(|line| line.strip_prefix(&start));
    let value = value.unwrap_or_else(|| panic!("no {name} in\n{page}"));
    value.parse().unwrap()
}

#[test]
fn metrics_and_health_follow_what_happens_to_a_node() {
    let net = Net::start(3);
    let (alice, node) = (net.alice_with_vault(1, 2), net.machine("n0"));
    let listed: Value = serde_json::from_str(&net.control(&["status", "--json"])).unwrap();
    assert_eq!(listed["nodes"][0]["monitor"], json!(node.monitor()));
    wait_until("it is healthy", || get(&node, "/health").0 == 200);
    assert_eq!(get(&net.machine("t0"), "/health"), (200, "ok\n".into()));

    assert_eq!(metric(&net.machine("t0"), "ttp_leads"), 1);

    const SIZE: u64 = 600_000;
    alice.put("v:file", &noise(1, SIZE as usize));
    alice.wait_until_healthy("v");
    assert!(metric(&node, "storage_used_bytes") >= SIZE);
    assert!(metric(&node, "request_bytes_total") >= SIZE);
    assert!(metric(&node, r#"requests_total{kind="put",outcome="ok"}"#) >= 1);
    let expiry = metric(&node, "certificate_expiry_timestamp_seconds");
    assert!(expiry > Timestamp::now().as_millis() / 1000 + 23 * 3600);

    // The manual and its alerts name exactly the metrics that exist.
    let manual = concat!(
        include_str!("../../../docs/reference/monitoring.md"),
        include_str!("../../../docs/guides/watch-a-swarm.md"),
    );
    let pages = get(&node, "/metrics").1 + &get(&net.machine("t0"), "/metrics").1;
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    for line in pages.lines().filter(|line| !line.starts_with('#')) {
        let name = line.split(|c| !is_name(c)).next().unwrap();
        let name = name.strip_prefix("shardkeep_").unwrap();
        assert!(
            manual.contains(&format!("`{name}`")),
            "{name} is not in the manual"
        );
    }
    for name in manual
        .split(|c| !is_name(c))
        .filter(|w| w.starts_with("shardkeep_"))
    {
        assert!(pages.contains(&format!("\n{name}")), "there is no {name}");
    }

    net.control(&["wipe", "n0"]);
    net.control(&["start", "n0"]);
    alice.wait_until_healthy("v");
    wait_until("the rebuilt bytes are counted", || {
        metric(&node, "repair_rebuilt_bytes_total") >= SIZE
    });
    assert_eq!(metric(&node, "repair_backlog_stripes"), 0);

    // Rubbish and idle connections hurt neither the endpoint nor the node.
    let address = node.monitor().unwrap();
    assert!(send(address, b"\x16\x03\x01 rubbish\r\n\r\n").contains(" 400 "));
    assert!(send(address, b"DELETE /metrics HTTP/1.1\r\n\r\n").contains(" 405 "));
    let long = format!("GET /health HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(100_000));
    assert!(!send(address, long.as_bytes()).contains(" 200 "));
    assert_eq!(get(&node, "/../node.toml").0, 404);
    let _idle: Vec<_> = (0..20)
        .map(|_| TcpStream::connect(address).unwrap())
        .collect();

    net.control(&["tamper", "n0"]);
    wait_until("it says that it was refused", || {
        let (status, body) = get(&node, "/health");
        status == 503 && body.contains("not admitted")
    });
    assert_eq!(metric(&node, "admitted") + metric(&node, "healthy"), 0);
    wait_until("the failing job shows", || {
        metric(&node, r#"workers_failing{worker="attest"}"#) == 1
    });
}

#[test]
fn status_names_what_needs_attention_and_still_helps_without_a_ttp() {
    let net = Net::start(3);
    net.alice_with_vault(1, 2).put("v:file", b"bytes");
    let (operator, office) = (net.user("operator"), net.testnet.dir.to_str().unwrap());
    let status = wait_for("all is well", || {
        let status = net.operate(&["status", "--wait", "--nodes", "3"]);
        (status["attention"] == json!([])).then_some(status)
    });
    assert_eq!(status["ttps"][0]["role"], "leader");
    assert_eq!(status["versions"], json!({ env!("CARGO_PKG_VERSION"): 4 }));
    assert_eq!(status["vaults"]["healthy"], 1);
    assert!(status["space"]["free"].as_u64() > Some(0));
    let impatient = [
        "status",
        "--wait",
        "--nodes",
        "4",
        "--timeout",
        "1s",
        "--operator",
        office,
    ];
    assert!(operator.fails(&impatient).contains("of 4 nodes are live"));

    let (dead, refused) = (net.machine("n0"), net.machine("n1"));
    dead.kill().unwrap();
    net.control(&["tamper", "n1"]);
    net.wait_for_state(&dead, MemberState::Down);
    net.wait_for_state(&refused, MemberState::Refused);
    let dead_line = format!("Node {} is down", dead.id().unwrap().short());
    let text = wait_for("the vault is at risk", || {
        let text = operator.ok(&["status", "--operator", office]);
        text.contains("1 vault cannot lose another node")
            .then_some(text)
    });
    for expected in [
        "1 ready, 1 down, 1 refused",
        &dead_line,
        &format!("Node {} is refused", refused.id().unwrap().short()),
    ] {
        assert!(text.contains(expected), "no {expected:?} in\n{text}");
    }

    net.machine("t0").kill().unwrap();
    let output = operator.run(&["status", "--operator", office], b"");
    let text = String::from_utf8(output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    for expected in [
        " ready, 1 down",
        &dead_line,
        "can still be read",
        "Vaults    unknown",
    ] {
        assert!(text.contains(expected), "no {expected:?} in\n{text}");
    }
}
