//! Every change can be taken back, racing writers all survive, and a folder can be mirrored.

use std::{
    fs,
    io::{self, Read},
};

use serde_json::Value;
use shardkeep::transfer::Progress;

use crate::{
    edits::{open, path, stored},
    harness::{Net, User, block_on},
};

/// Yields `bytes`, after `meanwhile` has run. A write reads its source only once it has read the
/// catalogue, so what `meanwhile` does is certain to race it.
pub fn racing(meanwhile: impl FnOnce(), bytes: &[u8]) -> impl Read {
    struct Hook<F>(Option<F>);
    impl<F: FnOnce()> Read for Hook<F> {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            self.0.take().into_iter().for_each(|meanwhile| meanwhile());
            Ok(0)
        }
    }
    Hook(Some(meanwhile)).chain(bytes)
}

pub fn versions(user: &User, location: &str) -> Vec<Value> {
    user.json(&["versions", location])["versions"]
        .as_array()
        .unwrap()
        .clone()
}

pub fn id(version: &Value) -> &str {
    version["id"].as_str().unwrap()
}

pub fn write(net: &Net, names: &[&str]) {
    for name in names {
        let file = net.path(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, name).unwrap();
    }
}

pub fn tree(user: &User, location: &str) -> String {
    let listing = user.ok(&["ls", "-R", location]);
    let mut names: Vec<_> = listing.lines().collect();
    names.sort();
    names.join(" ")
}

#[test]
fn any_version_and_any_removal_can_be_restored() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:note", b"one");
    alice.pipe(&["append", "-", "v:note"], b" two");
    alice.pipe(
        &["splice", "-", "v:note", "--offset", "0", "--delete", "3"],
        b"1",
    );
    let all = versions(&alice, "v:note");
    let fetch = |v: &Value| alice.ok(&["get", "v:note", "-", "--version", id(v)]);
    assert_eq!(
        all.iter().map(fetch).collect::<Vec<_>>(),
        ["1 two", "one two", "one"]
    );
    assert!(alice.fails(&["restore", "v:note"]).contains("--version"));
    alice.ok(&["restore", "v:note", "--version", id(&all[2])]);
    alice.expect("v:note", b"one");
    alice.ok(&["rm", "v:note"]);
    alice.ok(&["restore", "v:note"]);
    alice.expect("v:note", b"one");
    assert_eq!(versions(&alice, "v:note").len(), 6);
    assert!(
        alice
            .fails(&["restore", "v:never"])
            .contains("no such file")
    );
    assert!(
        alice
            .fails(&["restore", "v:note", "--version", &"0".repeat(24)])
            .contains("no version")
    );

    write(
        &net,
        &["top/a", "top/earlier", "top/sub/b", "top/sub/deep/c"],
    );
    alice.ok(&["put", "top", "v:top"]);
    alice.ok(&["rm", "v:top/earlier"]);
    let before = alice.ok(&["ls", "-lR", "v:top"]);
    alice.ok(&["rm", "v:top"]);
    assert_eq!(alice.json(&["restore", "v:top"])["restored"], 6);
    assert_eq!(alice.ok(&["ls", "-lR", "v:top"]), before);

    // One file first, then the rest, around what was written since.
    alice.ok(&["rm", "v:top"]);
    alice.ok(&["restore", "v:top/sub/b"]);
    assert_eq!(tree(&alice, "v:top"), "sub/ sub/b");
    alice.put("v:top/a", b"newer");
    alice.ok(&["restore", "v:top"]);
    assert_eq!(tree(&alice, "v:top"), "a sub/ sub/b sub/deep/ sub/deep/c");
    alice.expect("v:top/a", b"newer");
    alice.expect("v:top/sub/deep/c", b"top/sub/deep/c");
}

#[test]
fn racing_writers_all_survive_and_everyone_sees_the_same_conflict() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    alice.put("v:dir/log", b"start");
    let race = |name: &str, meanwhile: &[&str]| {
        block_on(async {
            let mut source = racing(|| drop(bob.pipe(meanwhile, b" bob")), b" alice");
            let (vault, progress) = (open(&alice).await, Progress::default());
            vault
                .append_stream(&mut source, &path(name), &progress)
                .await
                .unwrap();
        })
    };
    race("dir/log", &["append", "-", "v:dir/log"]);
    bob.forget_cache();
    let all = versions(&alice, "v:dir/log");
    assert_eq!(all, versions(&bob, "v:dir/log"));
    assert!(all[0]["current"] == true && all[1]["conflict"] == true);
    let fetch = |v: &Value| alice.ok(&["cat", "v:dir/log", "--version", id(v)]);
    assert_eq!(
        all.iter().map(fetch).collect::<Vec<_>>(),
        ["start alice", "start bob", "start"]
    );
    assert_eq!(bob.ok(&["ls", "v:dir"]), "log  (conflict)\n");
    assert!(bob.ok(&["versions", "v:dir/log"]).contains("conflict"));

    alice.ok(&["prune", "v", "--keep", "1"]);
    assert_eq!(versions(&bob, "v:dir/log"), all[..2]);
    assert!(bob.fails(&["prune", "v"]).contains("no right"));
    bob.ok(&["restore", "v:dir/log", "--version", id(&all[1])]);
    assert_eq!(alice.ok(&["ls", "v:dir"]), "log\n");
    alice.expect("v:dir/log", b"start bob");

    race("dir/new", &["rm", "v:dir"]);
    assert_eq!(tree(&bob, "v:"), "dir/ dir/new");
}

#[test]
fn put_delete_mirrors_a_folder_and_leaves_what_is_excluded() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    let names = [
        "s/same",
        "s/edit",
        "s/gone",
        "s/old/x",
        "s/obj/x.c",
        "s/obj/x.o",
        "s/was/dir",
    ];
    write(&net, &names);
    alice.ok(&["put", "s", "v:m"]);
    alice.put("v:beside", b"stays");
    assert_eq!(alice.ok(&["put", "s", "v:m", "--delete", "--dry-run"]), "");

    fs::remove_file(net.path("s/gone")).unwrap();
    for folder in ["s/old", "s/obj", "s/was"] {
        fs::remove_dir_all(net.path(folder)).unwrap();
    }
    fs::write(net.path("s/edit"), "changed").unwrap();
    write(&net, &["s/was", "s/new.o", "s/build/out", "s/src/build/in"]);
    let mirror = [
        "put",
        "s",
        "v:m",
        "--delete",
        "--exclude",
        "*.o",
        "--exclude",
        "/build/",
    ];
    let (before, size) = (alice.ok(&["ls", "-lR", "v:"]), stored(&net));
    let plan = alice.ok(&[&mirror[..], &["--dry-run"]].concat());
    let mut steps: Vec<_> = plan.lines().filter(|step| *step != "put m/").collect();
    steps.sort();
    let expected = "delete m/gone, delete m/obj/x.c, delete m/old/, delete m/old/x, delete m/was/dir, \
        put m/edit, put m/src/, put m/src/build/, put m/src/build/in, put m/was";
    assert_eq!(steps.join(", "), expected);
    assert_eq!(
        (alice.ok(&["ls", "-lR", "v:"]), stored(&net)),
        (before, size)
    );

    assert_eq!(alice.json(&mirror)["deleted"], 5);
    let after = "edit obj/ obj/x.o same src/ src/build/ src/build/in was";
    assert_eq!(tree(&alice, "v:m"), after);
    alice.expect("v:beside", b"stays");
    assert_eq!(
        alice.json(&[&mirror[..], &["-n"]].concat())["changes"],
        serde_json::json!([])
    );
    alice.ok(&["restore", "v:m/old"]);
    alice.expect("v:m/old/x", b"s/old/x");

    // A source that is not there is an error, not an empty folder.
    alice.fails(&["put", "absent", "v:m", "--delete"]);
    assert!(
        alice
            .fails(&["put", "s", "v:m", "--exclude", "[z-a]"])
            .contains("[z-a]")
    );
    alice.expect("v:m/same", b"s/same");
}
