//! Keys, phrases and registration.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::harness::Net;

#[test]
fn phrase_and_network_file_get_everything_back() {
    let net = Net::start(3);
    let (alice, laptop) = (net.alice_with_vault(2, 1), net.user("laptop"));
    for number in 0..40 {
        alice.put(
            &format!("v:file {}", number % 8),
            number.to_string().as_bytes(),
        );
    }
    let network = fs::read_to_string(net.path("net/network.toml")).unwrap();
    fs::write(
        net.path("mailed.toml"),
        format!("\u{feff}{}", network.replace('\n', "\r\n")),
    )
    .unwrap();
    let recover = ["init", "--network", "mailed.toml", "--recover"];
    assert!(laptop.fails(&recover).contains("24 words"));
    let typed = alice
        .ok(&["key", "phrase"])
        .to_uppercase()
        .replace(' ', "   ");
    laptop.pipe(&recover, typed.as_bytes());

    assert_eq!(laptop.id(), alice.id());
    assert_eq!(
        fs::metadata(laptop.home.join("user.key"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    laptop.expect("v:file 7", b"39");
    assert_eq!(
        laptop.json(&["versions", "v:file 0"])["versions"]
            .as_array()
            .unwrap()
            .len(),
        5
    );
    assert!(
        laptop
            .fails(&["init", "--network", "mailed.toml"])
            .contains("a key is here already")
    );
    assert_eq!(laptop.id(), alice.id());

    let key = fs::read_to_string(alice.home.join("user.key")).unwrap();
    let from_windows = key.replace('\n', "\r\n");
    let wide = from_windows.encode_utf16().flat_map(u16::to_le_bytes);
    for (name, saved) in [("plain", key.into_bytes()), ("wide", wide.collect())] {
        net.user(name).pipe(&recover, &saved);
        assert_eq!(net.user(name).id(), alice.id());
    }
    let (mistaken, other_key) = (net.user("mistaken"), net.path("net/operator.key"));
    let refusal = mistaken.run(&recover, &fs::read(other_key).unwrap()).stderr;
    assert!(String::from_utf8_lossy(&refusal).contains("operator key, not a user's"));
    assert!(!mistaken.home.join("user.key").exists());
}

#[test]
fn unregistered_user_cannot_store_anything() {
    let net = Net::start(3);
    let (alice, dave) = (net.alice_with_vault(2, 1), net.user("dave"));
    dave.ok(&["init", "--network", "net/network.toml"]);
    assert!(
        dave.fails(&["vault", "create", "mine"])
            .contains("not registered")
    );
    alice.ok(&["share", "v", &dave.id(), "--write"]);
    assert!(
        dave.fails(&["put", "-", "v:file"])
            .contains("not registered")
    );
    assert!(
        net.testnet
            .nodes()
            .unwrap()
            .iter()
            .all(|node| node.shard_files().is_empty())
    );

    // A user's key is no operator's key.
    fs::copy(dave.home.join("user.key"), dave.home.join("operator.key")).unwrap();
    assert!(
        dave.fails(&["user", "add", &dave.id(), "--operator", "net/users/dave"])
            .contains("no right")
    );
    alice.ok(&["user", "add", &dave.id(), "--operator", "net"]);
    dave.put("v:file", b"from dave");
    alice.expect("v:file", b"from dave");
}
