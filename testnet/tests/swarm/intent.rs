//! A command does what its user meant, and loses nothing on the way.

use std::{
    fs::{self, Permissions},
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink},
    process::Command,
};

use serde_json::Value;
use shardkeep::catalogue::{Attributes, Entry};
use shardkeep_protocol::time::Timestamp;

use crate::{
    edits::{content_of, open, path},
    files::snapshot,
    harness::{Net, User, block_on, noise, program, wait_until},
    versions::{id, tree, versions, write},
};

const MIB: usize = 1 << 20;

/// Damages every block on two of three nodes, behind their backs.
fn lose_everything(net: &Net) {
    let nodes = [net.machine("n0"), net.machine("n1")];
    nodes.iter().for_each(|node| node.pause().unwrap());
    for node in &nodes {
        node.corrupt(1.0).unwrap();
    }
    nodes.iter().for_each(|node| node.resume().unwrap());
}

/// Waits until `put` trusts that the file `name` is unchanged, and no longer reads it.
fn let_age(net: &Net, name: &str) {
    let changed = fs::metadata(net.path(name)).unwrap().ctime();
    wait_until("the file is no longer fresh", || {
        (Timestamp::now().as_millis() / 1000) as i64 > changed + 2
    });
}

/// Runs a transfer that must fail in part, and returns its report and its stderr.
#[track_caller]
fn fails_in_part(user: &User, args: &[&str]) -> (Value, String) {
    let output = user.run(&[args, &["--json"]].concat(), b"");
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{stderr}");
    let report = serde_json::from_slice(&output.stdout).expect(&stderr);
    (report, stderr)
}

#[test]
fn putting_the_same_files_again_mends_a_vault() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    write(&net, &["s/small", "s/sub/other"]);
    // Enough pieces for a manifest page.
    let (paged, mut grown) = (noise(1, 35 * MIB), noise(2, 5 * MIB));
    fs::write(net.path("s/paged"), &paged).unwrap();
    fs::write(net.path("s/grown"), &grown).unwrap();
    let_age(&net, "s/grown");
    alice.ok(&["put", "s", "v:s"]);
    alice.put("v:piped", &grown);
    assert_eq!(alice.json(&["put", "s", "v:s"])["sent"], 0);

    lose_everything(&net);
    alice.put("v:piped", &grown);
    alice.expect("v:piped", &grown);
    grown.push(1);
    fs::write(net.path("s/grown"), &grown).unwrap();
    assert_eq!(alice.json(&["put", "s", "v:s"])["unchanged"], 0);
    alice.forget_cache();
    alice.ok(&["get", "v:s", "copy"]);
    assert_eq!(snapshot(&net.path("copy")), snapshot(&net.path("s")));

    alice.ok(&["prune", "v", "--forget-lost"]);
    alice.wait_until_healthy("v");
    assert_eq!(alice.json(&["put", "s", "v:s"])["sent"], 0);
}

#[test]
fn resumed_put_sends_again_what_has_rotted_meanwhile() {
    let net = Net::start(3);
    let (alice, data) = (net.alice_with_vault(2, 1), noise(1, 9 * MIB));
    let mut put = alice.command(&["put", "-", "v:file"]).spawn().unwrap();
    put.stdin.as_mut().unwrap().write_all(&data).unwrap();
    wait_until("some is stored", || {
        let nodes = net.testnet.nodes().unwrap();
        nodes.iter().all(|node| node.shard_files().len() >= 4)
    });
    put.kill().unwrap();
    put.wait().unwrap();
    lose_everything(&net);
    alice.put("v:file", &data);
    alice.expect("v:file", &data);
}

#[test]
fn put_mends_a_catalogue_whose_pages_are_lost() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let names: Vec<_> = (0..600).map(|n| format!("s/{}/{n}", n % 3)).collect();
    write(&net, &Vec::from_iter(names.iter().map(String::as_str)));
    alice.ok(&["put", "s", "v:s"]);
    let is_whole = |copy: &str| {
        alice.forget_cache();
        alice.ok(&["get", "v:s", copy]);
        snapshot(&net.path(copy)) == snapshot(&net.path("s"))
    };

    // The cache hides the loss from this client's look-ups.
    alice.ok(&["put", "s", "v:s"]);
    lose_everything(&net);
    alice.ok(&["put", "s", "v:s"]);
    assert!(is_whole("first"));

    alice.ok(&["vault", "standby", "v", "on"]);
    lose_everything(&net);
    alice.forget_cache();
    assert!(alice.fails(&["put", "s", "v:s"]).contains("--from-standby"));
    alice.ok(&["vault", "standby", "v", "off"]);
    let (_, stderr) = fails_in_part(&alice, &["get", "v:", "rest"]);
    assert!(stderr.contains("files may be missing"), "{stderr}");
    alice.ok(&["put", "s", "v:s"]);
    assert!(is_whole("second"));
    assert!(
        alice
            .fails(&["prune", "v", "--keep", "1"])
            .contains("--forget-lost")
    );
    alice.ok(&["prune", "v", "--keep", "1", "--forget-lost"]);
    alice.wait_until_healthy("v");
    alice.ok(&["prune", "v"]);
}

#[test]
fn file_that_only_a_lost_page_of_a_prune_named_comes_back_from_the_log() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let names: Vec<_> = (0..600).map(|n| format!("s/{n}")).collect();
    write(&net, &Vec::from_iter(names.iter().map(String::as_str)));
    alice.ok(&["put", "s", "v:s"]);
    alice.put("v:thesis", b"a draft, for the prune to forget");
    alice.put("v:thesis", &noise(1, MIB));
    let nodes = net.testnet.nodes().unwrap();
    let shards = || Vec::from_iter(nodes.iter().flat_map(|node| node.shard_files()));
    let before = shards();
    alice.ok(&["prune", "v", "--keep", "1"]);
    nodes.iter().for_each(|node| node.pause().unwrap());
    let pages = shards().into_iter().filter(|file| !before.contains(file));
    assert!(pages.map(|file| fs::remove_file(file).unwrap()).count() > 0);
    nodes.iter().for_each(|node| node.resume().unwrap());
    alice.forget_cache();
    alice.fails(&["cat", "v:thesis"]);
    assert_ne!(
        alice.json(&["vault", "salvage", "v", "--yes"])["lost_pages"],
        0
    );
    alice.expect("v:thesis", &noise(1, MIB));
}

#[test]
fn lost_version_that_the_standby_has_whole_is_not_forgotten() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:file", &noise(1, MIB));
    let nodes = net.testnet.nodes().unwrap();
    let first = Vec::from_iter(nodes.iter().flat_map(|node| node.shard_files()));
    alice.ok(&["vault", "standby", "v", "on"]);
    alice.ok(&["keeper", "--once"]);
    nodes.iter().for_each(|node| node.pause().unwrap());
    first.iter().for_each(|file| fs::remove_file(file).unwrap());
    nodes.iter().for_each(|node| node.resume().unwrap());
    alice.put("v:file", b"second");
    let refusal = alice.fails(&["prune", "v", "--forget-lost"]);
    assert!(refusal.contains("only good copy"), "{refusal}");
    alice.ok(&["keeper", "--once"]);
    alice.ok(&["vault", "restore", "v", "--from-standby", "--yes"]);
    let old = id(&versions(&alice, "v:file")[1]).to_owned();
    assert!(alice.pipe(&["cat", "v:file", "--version", &old], b"") == noise(1, MIB));
    alice.expect("v:file", b"second");
}

#[test]
fn no_edit_move_or_restore_succeeds_on_lost_data() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    for name in ["appended", "spliced", "dir/moved", "reverted", "gone/lost"] {
        alice.put(&format!("v:{name}"), &noise(1, 300_000));
    }
    lose_everything(&net);
    alice.put("v:reverted", b"good");
    alice.put("v:gone/sound", b"good");
    alice.ok(&["rm", "v:gone"]);
    let (before, old) = (
        alice.ok(&["ls", "-lR", "v:"]),
        versions(&alice, "v:reverted"),
    );
    for (name, command) in [
        ("appended", &["append", "-", "v:appended"][..]),
        ("spliced", &["splice", "-", "v:spliced", "--offset", "0"]),
        ("dir/moved", &["mv", "v:dir", "v:elsewhere"]),
        (
            "reverted",
            &["restore", "v:reverted", "--version", id(&old[1])],
        ),
    ] {
        let refusal = alice.fails(command);
        assert!(
            refusal.contains(&format!("{name} that cannot be read")),
            "{refusal}"
        );
    }
    assert_eq!(alice.ok(&["ls", "-lR", "v:"]), before);
    assert!(alice.fails(&["restore", "v:gone"]).contains("gone/lost"));
    alice.expect("v:gone/sound", b"good");
    let cut_all = [
        "splice",
        "-",
        "v:spliced",
        "--offset",
        "0",
        "--delete",
        "1GiB",
    ];
    alice.pipe(&cut_all, b"new");
    alice.expect("v:spliced", b"new");
}

#[test]
fn get_names_each_lost_file_and_fetches_the_rest() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    fs::create_dir_all(net.path("out/s")).unwrap();
    fs::create_dir(net.path("s")).unwrap();
    // These share one stripe.
    let small = |n: u64| (format!("s/{n:02}"), noise(n, 20_000));
    for (name, bytes) in (0..40).map(small) {
        fs::write(net.path(&name), bytes).unwrap();
    }
    alice.ok(&["put", "s", "v:s"]);
    alice.put("v:s/large", &noise(1, 5 * MIB));
    let large = block_on(async { content_of(&open(&alice).await, "s/large").await });
    alice.put("v:s/z", b"last");
    fs::write(net.path("out/s/large"), "good").unwrap();

    // The middle stripe of the large file goes, and the last block of each of the small files' shards.
    let first = block_on(async { content_of(&open(&alice).await, "s/00").await });
    let [gone, torn] = [&large.0[1], &first.0[0]].map(|e| e.piece.stripe.id.to_string());
    let nodes = net.testnet.nodes().unwrap();
    nodes.iter().for_each(|node| node.pause().unwrap());
    for file in nodes.iter().flat_map(|node| node.shard_files()) {
        let mut bytes = fs::read(&file).unwrap();
        match file.to_str().unwrap() {
            name if name.contains(&gone) => bytes.fill(0),
            name if name.contains(&torn) => bytes.truncate(bytes.len() - 1),
            _ => continue,
        }
        fs::write(file, bytes).unwrap();
    }
    nodes.iter().for_each(|node| node.resume().unwrap());

    let (report, stderr) = fails_in_part(&alice, &["get", "v:s", "out"]);
    let mut lost = 0;
    for (name, bytes) in (0..40).map(small) {
        let fetched = fs::read(net.path(&format!("out/{name}"))).ok();
        let is_named = stderr.contains(&format!("{name}: cannot be read"));
        assert!(fetched == (!is_named).then_some(bytes), "{name}: {stderr}");
        lost += u64::from(is_named);
    }
    assert!((2..=4).contains(&lost), "{stderr}");
    assert!(
        report["failed"] == lost + 1 && report["files"] == 41 - lost,
        "{report}"
    );
    assert!(stderr.contains("s/large: cannot be read"), "{stderr}");
    assert_eq!(fs::read(net.path("out/s/large")).unwrap(), b"good");
    assert_eq!(fs::read(net.path("out/s/z")).unwrap(), b"last");
    assert_eq!(
        fs::read_dir(net.path("out/s")).unwrap().count() as u64,
        42 - lost
    );
    assert!(
        alice
            .fails(&["get", "v:s/large", "one"])
            .contains("s/large: cannot be read")
    );
}

#[test]
fn get_syncs_what_replaces_a_file_before_it_renames_it() {
    if Command::new("strace").arg("true").output().is_err() {
        return eprintln!("skipped: it needs strace");
    }
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    write(&net, &["s/file"]);
    symlink("file", net.path("s/link")).unwrap();
    alice.ok(&["put", "s", "v:"]);
    let calls = |name: &str| {
        let status = Command::new("strace")
            .args(["-f", "-y", "-e", "trace=fsync,/^rename", "-o", "trace"])
            .arg(program("shardkeep"))
            .args(["get", &format!("v:{name}"), "fetched/"])
            .env("SHARDKEEP_HOME", &alice.home)
            .current_dir(net.path(""))
            .output()
            .unwrap();
        assert!(status.status.success(), "{status:?}");
        let trace = fs::read_to_string(net.path("trace")).unwrap();
        let ours = trace.lines().filter(|line| line.contains("/fetched"));
        let kinds = ours.map(|line| {
            if line.contains("fsync") {
                "sync"
            } else {
                "rename"
            }
        });
        kinds.collect::<Vec<_>>()
    };
    for name in ["file", "link"] {
        assert_eq!(calls(name), ["rename"]);
        assert_eq!(calls(name), ["sync", "rename"]);
    }
}

#[test]
fn set_id_bits_come_back_only_for_the_same_owner_and_group() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    write(&net, &["s/own", "s/edited", "s/user", "s/group"]);
    // Only root can give files away.
    let is_root = chown(net.path("s/user"), Some(4321), None).is_ok()
        && chown(net.path("s/group"), None, Some(4321)).is_ok();
    for name in ["own", "edited", "user", "group"] {
        let file = net.path(&format!("s/{name}"));
        fs::set_permissions(file, Permissions::from_mode(0o6755)).unwrap();
    }
    alice.ok(&["put", "s", "v:s"]);
    assert_eq!(alice.json(&["put", "s", "v:s"])["unchanged"], 4);
    alice.pipe(&["append", "-", "v:s/edited"], b"more");
    let output = alice.run(&["get", "v:s", "out"], b"");
    assert!(output.status.success());
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert_eq!(warnings.matches("set-id bits").count(), 1, "{warnings}");
    let mode = |name| fs::metadata(net.path("out").join(name)).unwrap().mode() & 0o7777;
    assert_eq!(["own", "edited"].map(mode), [0o6755, 0o755]);
    if is_root {
        assert_eq!(["user", "group"].map(mode), [0o2755, 0o4755]);
    }
}

#[test]
fn put_removes_nothing_without_delete() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    write(&net, &["s/linked/a", "s/deep/filed/b", "s/was-file"]);
    alice.ok(&["put", "s", "v:s"]);
    let before = tree(&alice, "v:s");
    fs::remove_dir_all(net.path("s")).unwrap();
    write(&net, &["s/deep/filed", "s/was-file/c", "s/z"]);
    symlink("nowhere", net.path("s/linked")).unwrap();

    for flags in [&["--dry-run"][..], &[]] {
        let (report, stderr) = fails_in_part(&alice, &[&["put", "s", "v:s"], flags].concat());
        assert!(report["failed"] == 3 && report["deleted"] == 0, "{report}");
        assert!(
            stderr.contains("s/linked is a folder in the vault") && stderr.contains("--delete")
        );
    }
    alice.fails(&["put", "s/linked", "v:s/linked"]);
    alice.fails(&["put", "s/was-file", "v:s/was-file"]);
    alice.fails(&["put", "-", "v:s/linked"]);
    alice.fails(&["mv", "v:s/z", "v:s/linked"]);
    alice.fails(&["mv", "v:s/linked", "v:s/z"]);
    assert_eq!(tree(&alice, "v:s"), format!("{before} z"));

    alice.ok(&["put", "s", "v:s", "--delete"]);
    let mirrored = "deep/ deep/filed linked was-file/ was-file/c z";
    assert_eq!(tree(&alice, "v:s"), mirrored);
    assert_eq!(alice.ok(&["ls", "--removed", "v:s/linked"]), "a\n");
    alice.ok(&["restore", "v:s"]);
    alice.expect("v:s/linked/a", b"s/linked/a");
    alice.expect("v:s/deep/filed/b", b"s/deep/filed/b");
}

#[test]
fn one_restore_undoes_a_mirror_of_an_empty_disk() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    write(&net, &["s/a", "s/earlier", "s/sub/b", "s/sub/deep/c"]);
    fs::create_dir(net.path("empty")).unwrap();
    alice.ok(&["put", "s", "v:s"]);
    alice.put("v:other", b"beside");
    alice.ok(&["rm", "v:s/earlier"]);
    let before = alice.ok(&["ls", "-lR", "v:s"]);
    for _ in 0..2 {
        alice.ok(&["put", "empty", "v:s", "--delete"]);
        alice.ok(&["prune", "v", "--keep-within", "1h"]);
    }

    assert_eq!(alice.ok(&["ls", "--removed", "v:s"]), "a\nearlier\nsub/\n");
    assert_eq!(alice.ok(&["ls", "--removed", "v:"]), "");
    assert!(
        alice
            .ok(&["ls", "-l", "--removed", "v:s/a"])
            .contains(" a  (removed 2")
    );
    let listed = alice.json(&["ls", "-R", "--removed", "v:s/sub"])["entries"].take();
    let last = &listed[2];
    assert!(last["name"] == "deep/c" && last["size"] == 12 && last["removed"].is_string());
    let version = last["version"].as_str().unwrap();
    assert_eq!(
        alice.ok(&["cat", "v:s/sub/deep/c", "--version", version]),
        "s/sub/deep/c"
    );
    assert!(
        alice
            .fails(&["ls", "--removed", "v:never"])
            .contains("no such")
    );

    alice.ok(&["rm", "v:other"]);
    assert_eq!(alice.json(&["restore", "v:s"])["restored"], 5);
    assert_eq!(alice.ok(&["ls", "-lR", "v:s"]), before);
    assert_eq!(alice.json(&["restore", "v:"])["restored"], 1);
    alice.expect("v:other", b"beside");
    alice.ok(&["prune", "v", "--keep", "1"]);
    assert_eq!(alice.ok(&["ls", "-R", "--removed", "v:"]), "");
    assert!(
        alice
            .fails(&["restore", "v:"])
            .contains("nothing that was removed")
    );

    // A large removal takes several commits.
    block_on(async {
        let vault = open(&alice).await;
        let (_, mut change) = vault.begin().await.unwrap();
        let link = Entry::Symlink(Attributes::now(0o777), "a".into());
        change.set(path("s/link"), None, link);
        change.commit().await.unwrap();
        let (catalogue, mut change) = vault.begin().await.unwrap();
        for name in ["s/link", "s/sub/deep/c", "s/sub/deep"] {
            change.delete(&catalogue.require(&path(name)).await.unwrap());
            change.commit().await.unwrap();
        }
    });
    assert_eq!(alice.json(&["restore", "v:"])["restored"], 3);
}

#[test]
fn folder_that_a_mirror_of_a_bare_mount_point_opened_is_private_again_after_a_restore() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    for (name, mode) in [("disk", 0o700), ("bare", 0o755)] {
        fs::create_dir(net.path(name)).unwrap();
        fs::set_permissions(net.path(name), Permissions::from_mode(mode)).unwrap();
    }
    fs::write(net.path("disk/secret"), "text").unwrap();
    alice.ok(&["put", "disk", "v:backup"]);
    alice.ok(&["put", "bare", "v:backup", "--delete"]);
    alice.ok(&["restore", "v:backup"]);
    alice.ok(&["get", "v:backup", "out"]);
    assert_eq!(fs::read(net.path("out/secret")).unwrap(), b"text");
    let mode = fs::metadata(net.path("out")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o700);
}
