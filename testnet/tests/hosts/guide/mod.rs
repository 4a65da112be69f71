//! The operator's guide, followed word for word with the package: a workstation and three machines.

mod reader;
mod server;

use std::{
    fs::File,
    path::{Path, PathBuf},
    process::Command,
};

use serde_json::Value;
use shardkeep_testnet::{firmware::Firmware, hosts::Lan, vendor::Vendor};

use self::{
    reader::{ROOT, output_of, page, script_of},
    server::{SCRIPTS, Server},
};
use crate::harness::program;

/// In seconds. Generous, because it only bounds a failure.
const DEADLINE: u32 = 1200;

/// Runs `script` as the operator, and returns what it printed.
fn follow(workstation: &Server, script: &str, by_hand: impl FnMut(&str)) -> String {
    let shell = |script: &str| workstation.shell("you", script);
    reader::follow(shell, script, DEADLINE, by_hand)
}

fn build_package() -> PathBuf {
    let programs = program("shardkeep").with_file_name("");
    output_of(Command::new(format!("{ROOT}/packaging/build-deb.sh")).arg(programs)).into()
}

/// It takes a minute to make, so it is kept.
fn build_image(package: &Path, stock: &Path) -> PathBuf {
    let depends = output_of(
        Command::new("dpkg-deb")
            .arg("--field")
            .arg(package)
            .arg("Depends"),
    );
    let image = stock.join("bare-machine");
    output_of(
        Command::new(format!("{SCRIPTS}/image.sh"))
            .arg(&image)
            .arg(depends),
    );
    image
}

fn status(workstation: &Server) -> Value {
    serde_json::from_str(&workstation.run("shardkeep status --json --operator ~you/mynet")).unwrap()
}

#[test]
fn guide_gives_a_swarm_that_survives_its_leader_and_an_upgrade() {
    let (package, stock) = (build_package(), Path::new(env!("CARGO_TARGET_TMPDIR")));
    let (image, scratch) = (
        build_image(&package, stock),
        tempfile::tempdir_in(stock).unwrap(),
    );
    let (lan, vendor) = (
        Lan::new().unwrap(),
        Vendor::open(&scratch.path().join("vendor")).unwrap(),
    );
    let build = |number: u32, hardware| {
        let name = format!("machine{number}");
        let host = lan.host(&name, &[&format!("192.0.2.{number}/24")]).unwrap();
        Server::new(host, &image, scratch.path().join(name), hardware)
    };
    // Two of them boot the same, and one does not.
    let mut servers = [1, 2, 3].map(|number| {
        let tpm = vendor.manufacture(&scratch.path().join(format!("tpm{number}")));
        let firmware = Firmware {
            release: number.min(2),
            ..Firmware::default()
        };
        build(number, Some((tpm.unwrap(), firmware)))
    });
    let workstation = build(9, None);
    let name = package.file_name().unwrap().to_str().unwrap();
    let mut copy = workstation.shell("you", &format!("cat > {name}"));
    output_of(copy.stdin(File::open(&package).unwrap()));

    // The rolling upgrade follows in the same shell, with the same package as the new one.
    let guide = script_of(&page("guides/install-package"));
    let manual = page("guides/upgrade");
    let upgrade = manual
        .split("\n## ")
        .find(|part| part.starts_with("Upgrade the package"));
    let upgrade = script_of(&format!(
        "<!-- test: note the processes -->\n{}",
        upgrade.unwrap()
    ));
    assert!(!guide.contains("shardkeep-testnet"));
    let process =
        |server: &Server| server.run("systemctl show --value -p InvocationID shardkeep-node");
    let (mut lost, mut before) = (None, vec![]);
    let transcript = follow(&workstation, &(guide + &upgrade), |step| match step {
        "cut the leader's power" => {
            let status = status(&workstation);
            let ttps = status["ttps"].as_array().unwrap();
            assert_eq!(ttps.len(), 3);
            let leader = ttps.iter().find(|ttp| ttp["role"] == "leader").unwrap();
            let address = leader["address"].as_str().unwrap();
            lost = (0..3).find(|at| address.contains(&format!("/192.0.2.{}/", at + 1)));
            servers[lost.unwrap()].cut_power();
        }
        "switch it on" => servers[lost.unwrap()].switch_on(),
        "note the processes" => before = servers.iter().map(process).collect(),
        other => panic!("the guide asks for {other:?}"),
    });
    assert!(
        transcript.contains("\nstill here\n") && transcript.contains("Nothing needs attention")
    );
    assert!(
        servers
            .iter()
            .zip(before)
            .all(|(server, before)| process(server) != before)
    );
    let kept = "shardkeep cat first:program | cmp /usr/bin/shardkeep; shardkeep cat first:note";
    assert!(follow(&workstation, kept, |_| {}).ends_with("\nwhole again\n"));

    is_confined(&servers[0]);
    purge_stops_the_node_and_keeps_its_shards(&servers[0]);
}

fn is_confined(server: &Server) {
    assert_eq!(
        server.run("systemd-analyze verify --man=no shardkeep-node.service"),
        ""
    );
    server.run("systemd-analyze security --offline=true --threshold=20 shardkeep-node.service");
    assert_eq!(
        server.run("systemctl show --value -p NRestarts shardkeep-node"),
        "0"
    );
    let process = "pid=$(systemctl show --value -p MainPID shardkeep-node)";
    let status = server.run(&format!("{process}; cat /proc/$pid/status"));
    for line in ["NoNewPrivs:\t1", "Seccomp:\t2", "CapBnd:\t0000000000000000"] {
        assert!(status.contains(line), "no {line:?} in\n{status}");
    }
    let user = server.run("id -u shardkeep");
    assert!(user != "0" && status.contains(&format!("Uid:\t{user}\t")));
    let write = format!("{process}; nsenter --mount --target $pid touch /etc/shardkeep/new");
    assert!(server.try_run(&write).unwrap_err().contains("Read-only"));
    let ask =
        r"exec 4<>/dev/tcp/127.0.0.1/7411; printf 'GET /health HTTP/1.0\r\n\r\n' >&4; cat <&4";
    assert!(server.run(ask).ends_with("\nok"));
    assert!(
        server
            .try_run(&ask.replace("127.0.0.1", "192.0.2.1"))
            .is_err()
    );
}

fn purge_stops_the_node_and_keeps_its_shards(server: &Server) {
    let list = "find /var/lib/shardkeep/shards /etc/shardkeep/ttp -type f | sort";
    let before = server.run(list);
    assert!(before.lines().count() > 5, "{before}");
    let said = server.run("apt-get purge -y shardkeep");
    assert!(said.contains("keeping /var/lib/shardkeep"), "{said}");
    assert_eq!(server.run(list), before);
    let log = server.run("journalctl --unit shardkeep-node --lines 5");
    assert!(log.contains("Deactivated successfully"), "{log}");
}
