//! Health is checked, not remembered: a node notices what happens to its data folder, and `status`
//! names the cause and the remedy.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    slice, thread,
    time::Duration,
};

use serde_json::Value;
use shardkeep_node::{
    journal_file,
    store::{Folder, INDEX, SEALED_KEY, SHARDS},
};
use shardkeep_protocol::{network::Timers, wire::MemberState};
use shardkeep_testnet::Machine;

use crate::{
    harness::{Net, User, noise, program, wait_for, wait_until},
    monitoring::get,
    repair::row,
};

/// Four stripes under a code of 2+1.
fn data() -> Vec<u8> {
    noise(1, 7 << 20)
}

fn net_with_data() -> (Net, User) {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:file", &data());
    alice.wait_until_healthy("v");
    (net, alice)
}

fn start(net: &Net, machine: &Machine) {
    net.testnet.start(slice::from_ref(machine)).unwrap();
}

fn copy(from: &Path, to: &Path) {
    let copied = Command::new("cp").arg("-aT").args([from, to]).status();
    assert!(copied.unwrap().success());
}

fn overwrite(path: &Path, at: u64, bytes: &[u8]) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, at).unwrap();
}

fn attention(report: &Value) -> String {
    let items = report["attention"].as_array().unwrap().iter();
    Vec::from_iter(items.map(|item| item.as_str().unwrap())).join("\n")
}

/// What `shardkeep status` asks attention for, once that includes all of `parts`.
#[track_caller]
pub fn wait_for_attention(net: &Net, parts: &[&str]) -> String {
    let office = net.testnet.dir.to_str().unwrap();
    wait_for(&format!("status says {parts:?}"), || {
        let output = (net.user("operator")).run(&["status", "--json", "--operator", office], b"");
        let text = attention(&serde_json::from_slice(&output.stdout).ok()?);
        parts.iter().all(|part| text.contains(part)).then_some(text)
    })
}

#[track_caller]
fn wait_for_fault(machine: &Machine, part: &str) {
    wait_until(&format!("/health says {part:?}"), || {
        let (status, body) = get(machine, "/health");
        status == 503 && body.contains(part)
    });
}

#[track_caller]
fn wait_until_mended(alice: &User, node: &Machine, damaged: usize) {
    wait_until(&format!("{damaged} shards are found and rebuilt"), || {
        let row = row(alice, node);
        row["damaged"] == damaged && row["state"] == "healthy"
    });
}

/// Deletes one shard, cuts one short, and overwrites part of one.
fn harm_three(node: &Machine) {
    let files = node.shard_files();
    fs::remove_file(&files[0]).unwrap();
    let second = File::options().write(true).open(&files[1]).unwrap();
    second.set_len(5000).unwrap();
    overwrite(&files[2], 100_000, b"something else");
}

#[test]
fn shard_files_harmed_while_a_node_runs_or_is_stopped_are_rebuilt_with_no_reader() {
    let (net, alice) = net_with_data();
    let [running, stopped, other] = ["n0", "n1", "n2"].map(|name| net.machine(name));
    let count = running.shard_files().len();
    stopped.stop().unwrap();
    harm_three(&stopped);
    start(&net, &stopped);
    wait_until_mended(&alice, &stopped, 3);

    harm_three(&running);
    wait_until_mended(&alice, &running, 3);
    let (shards, aside) = (running.data_dir().join(SHARDS), net.path("aside"));
    fs::rename(shards, aside).unwrap();
    wait_until_mended(&alice, &running, 3 + count);

    assert_eq!(alice.status("v")["epoch"], 1);
    other.kill().unwrap();
    alice.expect("v:file", &data());
}

#[test]
fn node_writes_nothing_to_a_folder_without_its_mark_and_resumes_when_its_own_is_back() {
    let (net, alice) = net_with_data();
    let node = net.machine("n0");
    let (folder, aside) = (node.data_dir(), net.path("aside"));
    fs::rename(&folder, &aside).unwrap();
    fs::create_dir(&folder).unwrap();
    assert!(alice.fails(&["put", "-", "v:more"]).contains("read-only"));
    // A new fact, which it would keep on disk.
    net.operate(&["user", "quota", &alice.id(), "1GB"]);
    wait_for_fault(&node, "mount its disk");
    wait_for_attention(&net, &["is down: an unmarked folder", "no spare node"]);
    assert_eq!(alice.status("v")["losses_tolerated"], 0);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);

    fs::rename(&aside, &folder).unwrap();
    wait_until_mended(&alice, &node, 0);

    // Emptied, it stays empty until it is marked, and then all comes back with no restart.
    let (count, pid) = (node.shard_files().len(), node.pid());
    node.pause().unwrap();
    for entry in fs::read_dir(&folder).unwrap() {
        let path = entry.unwrap().path();
        (fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path))).unwrap();
    }
    node.resume().unwrap();
    wait_for_fault(&node, "lost its mark");
    net.wait_for_state(&node, MemberState::Down);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    Folder::mark(&folder).unwrap();
    wait_until("it is refilled", || node.shard_files().len() == count);
    alice.wait_until_healthy("v");
    assert_eq!((node.pid(), &alice.status("v")["epoch"]), (pid, &1.into()));
}

#[test]
fn files_deleted_or_replaced_under_a_node_and_a_ttp_are_put_back() {
    let (net, alice) = net_with_data();
    let (nodes, ttp) = (net.testnet.nodes().unwrap(), net.machine("t0"));
    let journal = journal_file(&ttp.data_dir(), net.testnet.ttp_key(&ttp).unwrap());
    let names = [INDEX, SEALED_KEY, "shards/store-id", "facts.redb"];
    let of_node = |node: &Machine| names.map(|name| node.data_dir().join(name));
    let files: Vec<PathBuf> = nodes.iter().flat_map(of_node).chain([journal]).collect();
    for (number, file) in files.iter().enumerate() {
        fs::write(net.path("rubbish"), "rubbish").unwrap();
        match number % 3 {
            0 => fs::remove_file(file).unwrap(),
            _ => fs::rename(net.path("rubbish"), file).unwrap(),
        }
    }
    let is_back = |file: &PathBuf| fs::metadata(file).is_ok_and(|found| found.len() > 7);
    wait_until("all are back", || files.iter().all(is_back));
    alice.put("v:after", b"kept");

    net.testnet.down().unwrap();
    net.testnet.up(3).unwrap();
    alice.forget_cache();
    alice.expect("v:file", &data());
    alice.expect("v:after", b"kept");
    assert_eq!(alice.status("v")["epoch"], 1);
}

#[test]
fn node_whose_folder_or_index_is_swapped_for_an_older_copy_catches_up() {
    let (net, alice) = net_with_data();
    let (node, older) = (net.machine("n0"), net.path("older"));
    node.stop().unwrap();
    copy(&node.data_dir(), &older);
    start(&net, &node);
    let older_index = fs::read(older.join(INDEX)).unwrap();
    alice.put("v:new", b"later");
    alice.wait_until_healthy("v");
    let count = node.shard_files().len();

    fs::rename(node.data_dir(), net.path("newer")).unwrap();
    fs::rename(&older, node.data_dir()).unwrap();
    wait_until("it has all again", || node.shard_files().len() == count);
    alice.wait_until_healthy("v");

    fs::write(node.data_dir().join(INDEX), older_index).unwrap();
    wait_until("it counts as a new holder", || {
        let status = alice.status("v");
        status["epoch"] != 1 && status["healthy"] == true
    });
    net.machine("n1").kill().unwrap();
    alice.forget_cache();
    alice.expect("v:new", b"later");
}

#[test]
fn what_a_later_version_wrote_is_refused_by_name_and_kept() {
    let (net, alice) = net_with_data();
    let node = net.machine("n0");
    let shard = node.shard_files().remove(0);
    node.stop().unwrap();
    overwrite(&shard, 3, &[2]);
    let inode = fs::metadata(&shard).unwrap().ino();
    start(&net, &node);
    wait_for_fault(&node, "later version");
    wait_for_attention(&net, &["later version"]);
    alice.expect("v:file", &data());
    assert_eq!(alice.status("v")["healthy"], false);
    assert_eq!(fs::metadata(&shard).unwrap().ino(), inode);
    fs::remove_file(&shard).unwrap();
    wait_until_mended(&alice, &node, 1);

    node.stop().unwrap();
    let facts = node.data_dir().join("facts.redb");
    {
        let database = redb::Database::open(&facts).unwrap();
        let change = database.begin_write().unwrap();
        let news = redb::TableDefinition::<u64, &[u8]>::new("news");
        (change.open_table(news).unwrap().insert(9999, &[2, 0][..])).unwrap();
        change.commit().unwrap();
    }
    let before = fs::read(&facts).unwrap();
    let refusal = net.testnet.start(slice::from_ref(&node)).unwrap_err();
    assert!(refusal.to_string().contains("a later version"), "{refusal}");
    assert!(fs::read(&facts).unwrap() == before);
}

#[test]
fn status_promises_no_repair_of_lost_data_and_names_salvage_for_lost_logs() {
    let (net, alice) = net_with_data();
    let nodes = net.testnet.nodes().unwrap();
    let first = |node: &Machine| node.shard_files().into_iter().min().unwrap();
    let (lost, aside) = (first(&nodes[0]), net.path("aside"));
    nodes[1].pause().unwrap();
    fs::remove_file(first(&nodes[1])).unwrap();
    fs::rename(&lost, &aside).unwrap();
    nodes[1].resume().unwrap();
    let text = wait_for_attention(&net, &["beyond repair"]);
    assert!(!text.contains("Repair has"), "{text}");
    let text = alice.ok(&["vault", "status", "v"]);
    assert!(text.contains("beyond repair"), "{text}");
    assert!(!text.contains("repairing"), "{text}");
    // A file that comes back is taken up again.
    fs::rename(&aside, &lost).unwrap();
    alice.wait_until_healthy("v");

    for node in &nodes[..2] {
        node.kill().unwrap();
    }
    wait_for_attention(&net, &["too few holders of the log answer", "Start it"]);
    for node in &nodes[..2] {
        fs::remove_file(node.data_dir().join(INDEX)).unwrap();
    }
    net.testnet.start(&nodes).unwrap();
    wait_for_attention(&net, &["have lost the log", "vault salvage NAME"]);
    assert!(attention(&alice.status("v")).contains("shardkeep vault salvage v"));
}

#[test]
fn status_names_doubled_slots_refused_holders_and_vaults_that_a_missing_ttp_strands() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 2);
    alice.put("v:file", b"bytes");
    assert!(attention(&alice.status("v")).contains("only 1 of them, not 2"));
    // No node can take a second slot of this one, so it keeps its holders.
    alice.ok(&["vault", "create", "w", "--data", "2", "--parity", "1"]);

    let [banned, tampered, last] = ["n0", "n1", "n2"].map(|name| net.machine(name));
    let [first, second] = [&banned, &tampered].map(|node| node.id().unwrap().short());
    net.operate(&["node", "ban", &first]);
    net.control(&["tamper", "n1"]);
    let remedies = [format!("node unban {first}"), format!("approve {second}")];
    wait_for_attention(&net, &[&remedies[0], &remedies[1], "no spare node"]);
    wait_until("vault status names both", || {
        let text = attention(&alice.status("w"));
        text.contains(&format!("unban`: {first}")) && text.contains(&format!("approve`: {second}"))
    });

    net.machine("t0").kill().unwrap();
    last.kill().unwrap();
    start(&net, &last);
    let text = wait_for_attention(
        &net,
        &["No TTP reports", "no vault is known to be readable"],
    );
    assert!(!text.contains("can still be read"), "{text}");
}

/// Gives `command` a clock that is `offset` off, such as `+1h`.
fn with_clock(mut command: Command, offset: &str) -> Command {
    let libraries = fs::read_dir("/usr/lib").unwrap().map(|e| e.unwrap().path());
    let mut candidates = libraries.map(|folder| folder.join("faketime/libfaketimeMT.so.1"));
    let library = candidates.find(|path| path.exists());
    command.env("LD_PRELOAD", library.expect("faketime is not installed"));
    command.envs([("FAKETIME", offset), ("FAKETIME_DONT_FAKE_MONOTONIC", "1")]);
    command.env("NO_FAKE_STAT", "1");
    command
}

fn daemon(machine: &Machine, action: &str) -> Command {
    let mut command = Command::new(program("shardkeep-node"));
    command
        .args([action, "--config"])
        .arg(machine.config_file());
    command.envs([shardkeep_node::tpm::QUIET]);
    command
}

fn restart_with_clock(machine: &Machine, offset: &str) {
    machine.stop().unwrap();
    let log = File::options().append(true).open(machine.dir.join("log"));
    let mut command = with_clock(daemon(machine, "run"), offset);
    command.stdin(Stdio::null()).stdout(Stdio::null());
    let mut child = command.stderr(log.unwrap()).spawn().unwrap();
    fs::write(machine.dir.join("pid"), child.id().to_string()).unwrap();
    thread::spawn(move || child.wait());
    wait_until("it listens", || {
        std::net::TcpStream::connect(machine.monitor().unwrap()).is_ok()
    });
}

#[test]
fn clock_error_blames_the_clock_that_is_out_of_step() {
    let timers = Timers {
        certificate: Duration::from_secs(600),
        ..Net::steady_timers()
    };
    let net = Net::with(4, timers, |_| {});
    let (alice, node, ttp) = (
        net.alice_with_vault(2, 2),
        net.machine("n0"),
        net.machine("t0"),
    );
    fs::write(net.path("file"), "text").unwrap();
    let put = ["put", "file", "v:file"];
    let stderr =
        |mut command: Command| String::from_utf8(command.output().unwrap().stderr).unwrap();
    for (offset, way) in [("+1h", "ahead of"), ("-1h", "behind")] {
        let refusal = stderr(with_clock(alice.command(&put), offset));
        let blame = format!("this machine's clock is 1h {way} the others");
        assert!(refusal.contains(&blame), "{refusal}");
    }

    restart_with_clock(&node, "-1h");
    let id = node.id().unwrap().short();
    wait_for_attention(&net, &[&format!("node {id} is 1h behind")]);
    wait_for_fault(&node, "this machine's clock is 1h behind");
    restart_with_clock(&node, "+0");

    restart_with_clock(&ttp, "+1h");
    let key = net.testnet.ttp_key(&ttp).unwrap().short();
    let blame = format!("clock of TTP {key} is 1h ahead");
    wait_for_attention(&net, &[&blame]);
    wait_for_fault(&ttp, "this machine's clock is 1h ahead");
    for node in net.testnet.nodes().unwrap() {
        wait_for_fault(&node, &blame);
    }
    let refusal = alice.fails(&put);
    assert!(
        refusal.contains(&blame) && !refusal.contains("this machine"),
        "{refusal}"
    );
    assert!(attention(&alice.status("v")).contains(&blame));
    let doctor = daemon(&node, "doctor").output().unwrap().stdout;
    assert!(String::from_utf8(doctor).unwrap().contains(&blame));
}
