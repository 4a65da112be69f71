//! The programs as an operator runs them: setting up, logs, stopping, core dumps and manuals.

use std::{
    fs,
    os::unix::{
        fs::{MetadataExt, PermissionsExt},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
};

use rustix::process::{Pid, Signal, geteuid, kill_process};
use serde_json::Value;
use shardkeep_node::{config::Config, store::INDEX};
use shardkeep_program::log::{Format, Level, LogConfig};
use shardkeep_protocol::{file, id::NodeId, phrase};
use shardkeep_testnet::Machine;

use crate::harness::{Net, program, wait_until};

fn run(name: &str, folder: &Path, words: &str) -> Output {
    let mut command = Command::new(program(name));
    let command = command.args(words.split(' ')).current_dir(folder);
    command.env_remove("TSS2_LOG").output().unwrap()
}

#[track_caller]
fn succeeds(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn fails(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn files_under(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let found = entries.map(|entry| entry.path()).flat_map(|path| {
        match path.extension().is_some_and(|found| found == extension) {
            true => vec![path],
            false => files_under(&path, extension),
        }
    });
    found.collect()
}

#[test]
fn init_sets_a_ttp_up_and_refuses_files_that_do_not_belong_together() {
    let scratch = tempfile::tempdir().unwrap();
    let (top, id) = (scratch.path(), NodeId::random());
    for name in ["ours", "theirs"] {
        let create = format!("network create {name} --bootstrap /ip4/127.0.0.1/tcp/1");
        succeeds(run("shardkeep", top, &create));
    }
    fs::write(
        top.join("ids"),
        format!("\u{feff}# rack 1\r\n{id} # a\r\n\r\n"),
    )
    .unwrap();
    let init = |words: &str| {
        run(
            "shardkeep-node",
            top,
            &format!("init --config etc/node.toml {words}"),
        )
    };
    let whole = "--data-dir data --network ours/network.toml --ttp ours/ttp1 --pinned ids";

    assert!(fails(init("--data-dir data")).contains("give --network FILE"));
    assert!(fails(init(&whole.replace("--ttp ours/ttp1 ", ""))).contains("give --ttp DIR"));
    assert!(
        fails(init(&whole.replace("ours/ttp1", "theirs/ttp1"))).contains("this network's root")
    );
    let misread = fails(init(&whole.replace("ids", "ours/root.key")));
    let phrase = phrase::spell(&file::read_secret(&top.join("ours/root.key")).unwrap());
    assert!(misread.contains("line 2 is not a node's id") && !misread.contains(&phrase[..20]));
    assert!(!top.join("etc").exists() && !top.join("data").exists());

    succeeds(init(whole));
    succeeds(init(whole));
    succeeds(init("--capacity 1234567890"));
    assert!(fails(init("--network theirs/network.toml")).contains("another network"));
    let config = Config::load(&top.join("etc/node.toml")).unwrap();
    assert_eq!(config.storage.capacity.unwrap().0, 1_234_567_890);
    let ttp = config.ttp.unwrap();
    assert_eq!(ttp.pinned, [id]);
    let keys = files_under(&ttp.keys, "key");
    assert!(!keys.is_empty());
    for key in keys {
        assert_eq!(key.metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    let text = fs::read_to_string(top.join("etc/node.toml")).unwrap();
    let sample = succeeds(run("shardkeep-node", top, "sample-config"));
    assert_eq!(text.lines().count(), sample.lines().count());
}

#[test]
fn tpm_library_prints_nothing_by_itself_even_when_asked_for_its_traffic() {
    let scratch = tempfile::tempdir().unwrap();
    let config = "network = 'n'\ndata_dir = 'd'\ntpm.tcti = 'device:absent'";
    fs::write(scratch.path().join("node.toml"), config).unwrap();
    let mut verbose = Command::new(program("shardkeep-node"));
    verbose
        .args(["id", "--config", "node.toml"])
        .current_dir(&scratch);
    for output in [
        run("shardkeep-node", scratch.path(), "id --config node.toml"),
        verbose.env("TSS2_LOG", "all+trace").output().unwrap(),
    ] {
        let said = fails(output);
        assert!(
            said.starts_with("shardkeep-node: ") && said.lines().count() == 1,
            "{said}"
        );
    }
}

#[test]
fn node_and_client_cannot_dump_core() {
    let scratch = tempfile::tempdir().unwrap();
    fs::set_permissions(&scratch, fs::Permissions::from_mode(0o755)).unwrap();
    // Each waits on a pipe that nobody writes to.
    let pipe = scratch.path().join("pipe");
    assert!(
        Command::new("mkfifo")
            .args(["-m", "644"])
            .arg(&pipe)
            .status()
            .unwrap()
            .success()
    );
    for (name, words) in [
        ("shardkeep-node", "run --config"),
        ("shardkeep", "init --network"),
    ] {
        let copy = scratch.path().join(name);
        let copied = Command::new("install")
            .arg(program(name))
            .arg(&copy)
            .status();
        assert!(copied.unwrap().success());
        let mut command = Command::new(copy);
        command
            .args(words.split(' '))
            .arg(&pipe)
            .env("SHARDKEEP_HOME", scratch.path());
        if geteuid().is_root() {
            command.uid(65534).gid(65534);
        }
        let mut child = command.spawn().unwrap();
        // This returns once the program has opened the other end.
        let _writer = fs::File::options().write(true).open(&pipe).unwrap();
        let process = PathBuf::from(format!("/proc/{}", child.id()));
        let limits = fs::read_to_string(process.join("limits")).unwrap();
        let owner = process.join("mem").metadata().unwrap().uid();
        child.kill().and_then(|()| child.wait()).unwrap();
        let core = limits
            .lines()
            .find_map(|l| l.strip_prefix("Max core file size"));
        assert!(
            core.unwrap().split_whitespace().eq(["0", "0", "bytes"]),
            "{name}"
        );
        // The kernel gives root the memory of a process that may not be dumped.
        assert_eq!(owner, 0, "{name}");
    }
}

fn is_closed_cleanly(database: &Path) -> bool {
    match redb::ReadOnlyDatabase::open(database) {
        Err(redb::DatabaseError::RepairAborted) => false,
        opened => opened.map(|_| true).unwrap(),
    }
}

/// Runs the node of `machine` as this test's child, stops it with SIGTERM, and returns its log.
fn terminate(machine: &Machine, mut is_working: impl FnMut() -> bool) -> String {
    let log = machine.dir.join("second-log");
    let mut command = Command::new(program("shardkeep-node"));
    command.args(["run", "--config"]).arg(machine.config_file());
    command
        .envs([shardkeep_node::tpm::QUIET])
        .stdin(Stdio::null());
    let mut child = command
        .stderr(fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    // So that the testnet ends it if this test fails.
    fs::write(machine.dir.join("pid"), child.id().to_string()).unwrap();
    wait_until("the node works", &mut is_working);
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    wait_until("the node ends", || child.try_wait().unwrap().is_some());
    let log = fs::read_to_string(log).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(0), "{log}");
    log
}

#[test]
fn sigterm_ends_a_node_and_a_ttp_with_nothing_to_repair() {
    let net = Net::start(2);
    let (alice, node, ttp) = (
        net.alice_with_vault(1, 1),
        net.machine("n0"),
        net.machine("t0"),
    );
    alice.put("v:before", b"kept");
    node.kill().unwrap();
    assert!(!is_closed_cleanly(&node.data_dir().join(INDEX)));

    let log = terminate(&node, || {
        alice.run(&["put", "-", "v:after"], b"too").status.success()
    });
    assert!(log.trim_end().ends_with("stopped"), "{log}");
    assert!(is_closed_cleanly(&node.data_dir().join(INDEX)));
    net.control(&["start", "n0"]);
    net.machine("n1").kill().unwrap();
    alice.expect("v:before", b"kept");
    alice.expect("v:after", b"too");

    node.kill().unwrap();
    ttp.kill().unwrap();
    terminate(&ttp, || net.testnet.members().is_ok());
    let databases = files_under(&ttp.data_dir(), "redb");
    assert!(!databases.is_empty() && databases.iter().all(|d| is_closed_cleanly(d)));
}

/// The ways in which a program might print these bytes.
fn spellings(bytes: &[u8]) -> [String; 4] {
    let start = &bytes[..8];
    let listed = |text: String| text.trim_matches(['[', ']']).to_owned();
    let escaped = format!("{:?}", bytes::Bytes::copy_from_slice(start));
    [
        hex::encode(start),
        listed(format!("{start:?}")),
        listed(format!("{start:02x?}")),
        escaped[2..escaped.len() - 1].to_owned(),
    ]
}

#[test]
fn most_verbose_logs_hold_no_phrase_key_name_or_content() {
    const PRIVATE: [&str; 3] = [
        "qvault-tax",
        "qfile-diary.txt",
        "qwords that nobody may read",
    ];
    let verbose = |machine: &Machine| {
        let format = if machine.name == "n0" {
            Format::Text
        } else {
            Format::Json
        };
        let (level, libraries) = (Level::Trace, Level::Trace);
        let log = LogConfig {
            level,
            libraries,
            format,
        };
        machine.configure(|config| config.log = log).unwrap();
    };
    let net = Net::with(2, Net::steady_timers(), verbose);
    verbose(&net.machine("t0"));
    net.machine("t0").kill().unwrap();
    net.control(&["start", "t0"]);

    let ([vault, name, content], alice) = (PRIVATE, net.user("alice"));
    fs::write(net.path(name), content.repeat(100)).unwrap();
    let (mut logs, bob) = (Vec::new(), net.user("bob").id());
    for words in [
        format!("vault create {vault} --data 1 --parity 1"),
        format!("put {name} {vault}:"),
        format!("share {vault} {bob} --read"),
        format!("cat {vault}:{name}"),
        format!("audit {vault}"),
    ] {
        let mut log = String::new();
        wait_until(&words, || {
            let mut command = alice.command(&Vec::from_iter(words.split(' ')));
            let output = command.env("SHARDKEEP_LOG", "trace").output().unwrap();
            log += &String::from_utf8(output.stderr).unwrap();
            output.status.success()
        });
        // The client's own messages to its user do name things.
        log = log.lines().filter(|line| line.starts_with('2')).collect();
        logs.push(log);
    }
    net.testnet.down().unwrap();
    let json = net.machine("n1").log();
    // The last line may have been cut short.
    for line in json.lines().rev().skip(1) {
        let event: Value = serde_json::from_str(line).expect(line);
        assert!(event["timestamp"].is_string() && event["level"].is_string());
    }
    logs.extend(net.testnet.machines().unwrap().iter().map(Machine::log));

    let mut secrets = Vec::from(PRIVATE.map(String::from));
    secrets.extend(PRIVATE.iter().flat_map(|text| spellings(text.as_bytes())));
    let mut key_files = files_under(&net.testnet.dir, "key");
    key_files.push(shardkeep::Home::at(&alice.home).key_file());
    assert!(key_files.len() >= 5);
    for path in key_files {
        let seed = file::read_secret(&path).unwrap();
        secrets.push(phrase::spell(&seed)[..30].to_owned());
        secrets.extend(spellings(seed.expose()));
    }
    for log in logs {
        assert!(log.contains("TRACE"));
        for secret in &secrets {
            assert!(!log.contains(secret), "a log holds {secret}");
        }
    }
}

#[test]
fn every_program_writes_its_completions_and_man_pages() {
    let scratch = tempfile::tempdir().unwrap();
    for (name, command) in [
        ("shardkeep", "put"),
        ("shardkeep-node", "run"),
        ("shardkeep-testnet", "up"),
    ] {
        for shell in ["bash", "zsh", "fish"] {
            let script = succeeds(run(name, scratch.path(), &format!("completions {shell}")));
            assert!(script.contains(name) && script.contains(command));
        }
        succeeds(run(name, scratch.path(), "man pages"));
        let page = scratch.path().join(format!("pages/{name}-{command}.1"));
        assert!(fs::read_to_string(page).unwrap().contains(".SH SYNOPSIS"));
    }
}

#[test]
fn client_neither_builds_nor_runs_with_a_tpm_library() {
    let ask = |command: &mut Command| succeeds(command.output().unwrap());
    let tree = |package| {
        let words = "tree --locked --offline --edges normal,build --prefix none --package";
        ask(Command::new(env!("CARGO"))
            .args(words.split(' '))
            .arg(package)
            .current_dir(env!("CARGO_MANIFEST_DIR")))
    };
    let libraries = |name| ask(Command::new("ldd").arg(program(name)));
    let has_tss = |text: String| {
        text.lines()
            .any(|line| line.starts_with("tss") || line.contains("libtss"))
    };
    assert!(has_tss(tree("shardkeep-node")) && has_tss(libraries("shardkeep-node")));
    assert!(!has_tss(tree("shardkeep")) && !has_tss(libraries("shardkeep")));
}
