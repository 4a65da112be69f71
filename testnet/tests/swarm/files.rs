//! What goes into a vault comes back exactly.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::{self, File, Permissions},
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, PermissionsExt, symlink},
        net::UnixListener,
    },
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use serde_json::Value;

use crate::harness::{Net, noise};

/// Everything below `top`: mode, modification time, and content or target.
pub fn snapshot(top: &Path) -> BTreeMap<PathBuf, (u32, i64, i64, blake3::Hash)> {
    let (mut found, mut waiting) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = waiting.pop() {
        let metadata = fs::symlink_metadata(&path).unwrap();
        let content = if metadata.is_dir() {
            waiting.extend(
                fs::read_dir(&path)
                    .unwrap()
                    .map(|entry| entry.unwrap().path()),
            );
            vec![]
        } else if metadata.is_symlink() {
            fs::read_link(&path)
                .unwrap()
                .as_os_str()
                .as_bytes()
                .to_vec()
        } else if metadata.is_file() {
            fs::read(&path).unwrap()
        } else {
            continue;
        };
        let facts = (
            metadata.mode(),
            metadata.mtime(),
            metadata.mtime_nsec(),
            blake3::hash(&content),
        );
        found.insert(path.strip_prefix(top).unwrap().to_owned(), facts);
    }
    found
}

fn names(listing: &Value) -> Vec<&str> {
    listing["entries"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["name"].as_str().unwrap())
        .collect()
}

#[test]
fn folder_comes_back_exactly_whatever_its_names() {
    let net = Net::start(3);
    let (alice, source) = (net.alice_with_vault(4, 2), net.path("source"));
    fs::create_dir_all(source.join("empty folder")).unwrap();
    fs::create_dir_all(source.join("a/b/c")).unwrap();
    let long = [b'n'; 255];
    let odd: [&[u8]; 8] = [
        b"\xff\xfe",
        b"new\nline",
        "\u{e9}".as_bytes(),
        "e\u{301}".as_bytes(),
        b"\x1b[2J",
        b"-rf",
        b"a:b\\",
        &long,
    ];
    for (seed, name) in (0..).zip(odd) {
        fs::write(
            source.join("a").join(OsStr::from_bytes(name)),
            noise(seed, 100),
        )
        .unwrap();
    }
    for size in [0, 1, 65_535, 65_536, 65_537, 4 << 20, 9_000_001] {
        fs::write(
            source.join(format!("a/b/c/{size}")),
            noise(size as u64, size),
        )
        .unwrap();
    }
    symlink("../../outside", source.join("dangling")).unwrap();
    symlink("a", source.join("to folder")).unwrap();
    let _socket = UnixListener::bind(source.join("socket")).unwrap();
    let old = File::create(source.join("old")).unwrap();
    old.set_modified(UNIX_EPOCH - Duration::new(86_400, 123))
        .unwrap();
    old.set_permissions(Permissions::from_mode(0o4751)).unwrap();
    fs::set_permissions(source.join("a/b"), Permissions::from_mode(0o750)).unwrap();

    let put = alice.run(&["put", "source", "v:deep/copy"], b"");
    assert!(put.status.success());
    assert!(String::from_utf8_lossy(&put.stderr).contains("socket: skipped"));
    alice.ok(&["get", "v:deep/copy", "copy"]);
    assert_eq!(snapshot(&net.path("copy")), snapshot(&source));

    let listing = alice.ok(&["ls", "v:deep/copy/a"]);
    assert_eq!(listing.lines().count(), odd.len() + 1);
    assert!(!listing.contains('\x1b') && listing.contains("\\xff\\xfe"));
    let big = noise(9_000_001, 9_000_001);
    for (offset, length) in [
        (0, 0),
        (1, 1),
        (65_530, 12),
        (1_048_000, 3_200_000),
        (8_999_990, 100),
        (9_999_999, 5),
    ] {
        let range = [
            "--offset",
            &offset.to_string(),
            "--length",
            &length.to_string(),
        ];
        let part = alice.pipe(
            &[&["cat", "v:deep/copy/a/b/c/9000001"], &range[..]].concat(),
            b"",
        );
        assert!(
            part == big[big.len().min(offset)..big.len().min(offset + length)],
            "at {offset}"
        );
    }
}

#[test]
fn targets_behave_as_with_cp_and_every_change_is_a_version() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    fs::write(net.path("note"), "one").unwrap();
    alice.ok(&["put", "note", "v:docs/"]);
    alice.put("v:docs/note", b"second");
    assert!(
        alice
            .fails(&["put", "note", "v:docs"])
            .contains("end the target with `/`")
    );
    assert!(
        alice
            .fails(&["put", "note", "v:docs/note/below"])
            .contains("not a folder")
    );
    assert!(
        alice
            .fails(&["put", "absent", "v:x"])
            .contains("absent: No such file")
    );
    assert!(
        alice
            .fails(&["get", "v:absent", "x"])
            .contains("absent: no such file or folder")
    );
    assert!(alice.fails(&["ls", "w:"]).contains("no vault named `w`"));
    assert!(
        alice
            .fails(&["vault", "create", "v"])
            .contains("vault of that name")
    );
    assert!(
        alice
            .fails(&["mv", "v:docs", "v:docs/in"])
            .contains("into itself")
    );
    assert_eq!(alice.run(&["cat", "v:../x"], b"").status.code(), Some(2));

    let versions = alice.json(&["versions", "v:docs/note"])["versions"].clone();
    assert_eq!([&versions[0]["size"], &versions[1]["size"]], [6, 3]);
    fs::create_dir(net.path("into")).unwrap();
    alice.ok(&[
        "get",
        "v:docs/note",
        "into",
        "--version",
        versions[1]["id"].as_str().unwrap(),
    ]);
    assert_eq!(fs::read(net.path("into/note")).unwrap(), b"one");

    alice.ok(&["mv", "v:docs", "v:archive/2026"]);
    assert_eq!(
        names(&alice.json(&["ls", "-R", "v:"])),
        ["archive", "archive/2026", "archive/2026/note"]
    );
    assert_eq!(alice.ok(&["get", "v:archive/2026/note", "-"]), "second");
    alice.ok(&["rm", "v:archive"]);
    assert!(names(&alice.json(&["ls", "v:"])).is_empty());
    let versions = alice.json(&["versions", "v:archive/2026/note"])["versions"].clone();
    assert_eq!(versions[0]["kind"], "deleted");
    assert_eq!(
        alice.ok(&[
            "cat",
            "v:archive/2026/note",
            "--version",
            versions[1]["id"].as_str().unwrap()
        ]),
        "second"
    );
}

#[test]
fn putting_a_folder_again_sends_only_what_changed() {
    let net = Net::start(3);
    let (alice, source) = (net.alice_with_vault(2, 1), net.path("source"));
    fs::create_dir(&source).unwrap();
    let mut big = noise(1, 9 << 20);
    fs::write(source.join("big"), &big).unwrap();
    for number in 0..3000 {
        fs::write(source.join(format!("file {number}")), noise(number, 50)).unwrap();
    }
    let put = || alice.json(&["put", "source", "v:copy"]);
    assert_eq!(put()["sent"], big.len() + 3000 * 50);
    assert_eq!(put()["unchanged"], 3001);

    // The same size and time, as some tools leave them.
    let modified = fs::metadata(source.join("file 7"))
        .unwrap()
        .modified()
        .unwrap();
    fs::write(source.join("file 7"), noise(9999, 50)).unwrap();
    File::open(source.join("file 7"))
        .unwrap()
        .set_modified(modified)
        .unwrap();
    assert_eq!(put()["sent"], 50);
    big[5 << 20] ^= 1;
    fs::write(source.join("big"), &big).unwrap();
    assert!(put()["sent"].as_u64().unwrap() <= 2 << 20);

    alice.forget_cache();
    alice.ok(&["get", "v:copy", "copy"]);
    assert_eq!(snapshot(&net.path("copy")), snapshot(&source));
}

#[test]
fn any_code_is_honoured_exactly_or_refused_with_the_reason() {
    let net = Net::start(3);
    let (alice, data) = (net.user("alice"), noise(5, 1_000_003));
    for (k, m) in [(1, 1), (1, 64), (5, 3), (10, 5), (64, 32), (64, 64)] {
        let name = format!("v{k}-{m}");
        alice.ok(&[
            "vault",
            "create",
            &name,
            "--data",
            &k.to_string(),
            "--parity",
            &m.to_string(),
        ]);
        alice.put(&format!("{name}:f"), &data);
        alice.wait_until_healthy(&name);
        let (status, id) = (
            alice.status(&name),
            alice.status(&name)["id"].as_str().unwrap().to_owned(),
        );
        assert_eq!([&status["data"], &status["parity"]], [k, m]);
        let files = net
            .testnet
            .nodes()
            .unwrap()
            .into_iter()
            .flat_map(|node| node.shard_files());
        let stored = files
            .filter(|path| path.to_str().unwrap().contains(&id))
            .count() as u64;
        assert_eq!(stored, (k + m) * status["stripes"].as_u64().unwrap());
    }
    let refusal = alice.fails(&["vault", "create", "thin", "--data", "10", "--parity", "2"]);
    assert!(refusal.contains("at least 6 ready nodes"), "{refusal}");
    assert_eq!(
        alice
            .run(&["vault", "create", "wide", "--data", "65"], b"")
            .status
            .code(),
        Some(2)
    );

    net.machine("n1").kill().unwrap();
    for vault in alice.json(&["vault", "list"])["vaults"].as_array().unwrap() {
        alice.expect(&format!("{}:f", vault["name"].as_str().unwrap()), &data);
    }
}
