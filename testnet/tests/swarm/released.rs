//! What a release has stored opens with today's programs. `../released/make.sh` made the archives.

use std::{fs, path::Path, process::Command};

use crate::harness::{Net, User};

fn succeeds(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

fn fetches_every_file(net: &Net, user: &User, into: &str) {
    user.ok(&["get", "kept:", into]);
    let mut check = Command::new("sha256sum");
    succeeds(
        check
            .args(["--strict", "--check", "../sums"])
            .current_dir(net.path(into)),
    );
    let link = fs::read_link(net.path(into).join("link")).unwrap();
    assert_eq!(link, Path::new("large"));
}

#[test]
fn stores_and_vault_of_format_1_open_whole() {
    let archive = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/released/format-1.tar.gz"
    );
    let net =
        Net::unpacked(|into| succeeds(Command::new("tar").args(["-xf", archive, "-C"]).arg(into)));
    let alice = net.user("alice");
    alice.wait_until_healthy("kept");
    fetches_every_file(&net, &alice, "cached");

    // The nodes use what they had: a rebuilt index would have made a new holder.
    let status = alice.status("kept");
    assert_eq!(status["epoch"], 1);
    for node in status["nodes"].as_array().unwrap() {
        assert_eq!(node["repair_written"], 0, "{node}");
    }
    for method in ["proof", "token"] {
        alice.ok(&["audit", "kept", "--method", method]);
    }
    let versions = alice.json(&["versions", "kept:edited"]);
    let first = versions["versions"][40]["id"].as_str().unwrap();
    let old = alice.ok(&["get", "kept:edited", "-", "--version", first]);
    assert_eq!(old, "first version\n");
    fetches_every_file(&net, &net.user("bob"), "shared");
    net.user("carol").fails(&["cat", "kept:large"]);
    alice.put("kept:new", b"today");

    let (recovered, phrase) = (net.user("recovered"), alice.ok(&["key", "phrase"]));
    let init = ["init", "--network", "net/network.toml", "--recover"];
    recovered.pipe(&init, phrase.as_bytes());
    // With each holder gone in turn, the parity is read too.
    for node in net.testnet.nodes().unwrap() {
        node.pause().unwrap();
        fetches_every_file(&net, &recovered, &node.name);
        node.resume().unwrap();
    }
}
