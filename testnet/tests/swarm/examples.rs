//! The library's examples. They are compiled into this program, so that they are always as built.

#[expect(dead_code, reason = "the test calls `run` in place of `main`")]
#[path = "../../../client/examples/share_versions.rs"]
mod share_versions;
#[expect(dead_code, reason = "the test calls `run` in place of `main`")]
#[path = "../../../client/examples/store_and_fetch.rs"]
mod store_and_fetch;

use std::fs;

use shardkeep::Home;

use crate::harness::{Net, block_on, noise};

#[test]
fn the_examples_store_fetch_and_share_a_file() {
    let net = Net::start(3);
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    let (file, copy) = (net.path("notes"), net.path("copy"));
    let home = || Home::at(&alice.home);

    for size in [100, 70_000] {
        fs::write(&file, noise(1, size)).unwrap();
        let report = block_on(store_and_fetch::run(home(), "v", &file, &copy)).unwrap();
        assert!(
            report.starts_with(&format!("notes: {size} bytes")),
            "{report}"
        );
        assert_eq!(fs::read(&copy).unwrap(), noise(1, size));
    }

    let user = bob.id().parse().unwrap();
    let versions = block_on(share_versions::run(home(), "v", user, "notes")).unwrap();
    assert_eq!(versions.len(), 2, "{versions:?}");
    assert!(versions[0].ends_with(" 70000 bytes"), "{versions:?}");
    assert!(versions[1].ends_with(" 100 bytes"), "{versions:?}");
    bob.expect("v:notes", &noise(1, 70_000));
}
