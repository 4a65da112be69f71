//! Switching to a standby that has been damaged, and keeping one whole and no larger than its vault.

use std::{fs, path::PathBuf};

use serde_json::Value;
use shardkeep_protocol::{
    log::{Access, Record, RecordBody},
    wire::VaultOp,
};
use shardkeep_testnet::Machine;

use crate::harness::{Net, User, block_on, noise, wait_until};

/// Alice, with `data` in a 2+1 vault `v` whose standby is current.
fn alice_with_standby(net: &Net, data: &[u8]) -> User {
    let alice = net.alice_with_vault(2, 1);
    alice.put("v:file", data);
    alice.ok(&["vault", "standby", "v", "on"]);
    alice.ok(&["keeper", "--once"]);
    alice
}

/// One copy of the vault, on the nodes' disks.
struct Stored<'a> {
    net: &'a Net,
    id: String,
}

impl<'a> Stored<'a> {
    fn new(net: &'a Net, described: &Value) -> Self {
        let id = described["id"].as_str().unwrap().to_owned();
        Self { net, id }
    }

    fn primary(net: &'a Net, owner: &User) -> Self {
        Self::new(net, &owner.status("v"))
    }

    fn standby(net: &'a Net, owner: &User) -> Self {
        Self::new(net, &owner.status("v")["standby"])
    }

    fn files_on(&self, node: &Machine) -> Vec<PathBuf> {
        let mut files = node.shard_files();
        files.retain(|file| file.to_str().unwrap().contains(&self.id));
        files
    }

    fn holders(&self) -> Vec<Machine> {
        let mut nodes = self.net.testnet.nodes().unwrap();
        nodes.retain(|node| !self.files_on(node).is_empty());
        nodes
    }

    fn files(&self) -> Vec<PathBuf> {
        let holders = self.holders();
        holders
            .iter()
            .flat_map(|node| self.files_on(node))
            .collect()
    }

    fn size(&self) -> u64 {
        let files = self.files().into_iter();
        files
            .filter_map(|file| Some(file.metadata().ok()?.len()))
            .sum()
    }

    /// Deletes every shard of its largest stripe.
    fn lose_one_stripe(&self) {
        let files = self.files();
        let largest = files
            .iter()
            .max_by_key(|file| file.metadata().unwrap().len());
        let stripe = largest.unwrap().file_stem();
        for file in files.iter().filter(|file| file.file_stem() == stripe) {
            fs::remove_file(file).unwrap();
        }
    }
}

#[test]
fn revocation_never_switches_to_a_standby_that_has_lost_data() {
    let (net, data) = (Net::start(6), noise(1, 5_000_000));
    let (alice, bob) = (alice_with_standby(&net, &data), net.user("bob"));
    let rot = |standby: &Stored| {
        for node in &standby.holders()[..2] {
            node.corrupt(1.0).unwrap();
        }
    };
    let wipe = |standby: &Stored| {
        let holders = standby.holders();
        holders.iter().for_each(|node| node.wipe().unwrap());
        net.testnet.start(&holders).unwrap();
    };
    let kill = |standby: &Stored| {
        let holders = standby.holders();
        holders[..2].iter().for_each(|node| node.kill().unwrap());
    };
    let damages: [&dyn Fn(&Stored); 4] = [&|standby| standby.lose_one_stripe(), &rot, &wipe, &kill];
    for damage in damages {
        wait_until("the old copy is gone", || {
            alice.status("v")["old_copies"][0].is_null()
        });
        alice.ok(&["share", "v", &bob.id(), "--read"]);
        alice.ok(&["keeper", "--once"]);
        let standby = Stored::standby(&net, &alice);
        damage(&standby);
        assert_eq!(alice.json(&["revoke", "v", &bob.id()])["fresh_keys"], true);
        assert_ne!(Stored::primary(&net, &alice).id, standby.id);
        alice.expect("v:file", &data);
        bob.fails(&["cat", "v:file"]);
    }
}

#[test]
fn switch_stops_with_the_vault_writable_while_the_standby_is_the_weaker_copy() {
    let net = Net::start(6);
    let (alice, bob) = (alice_with_standby(&net, b"kept"), net.user("bob"));
    alice.ok(&["share", "v", &bob.id(), "--read"]);
    let (primary, standby) = (Stored::primary(&net, &alice), Stored::standby(&net, &alice));
    let absent = standby.holders().remove(0);
    absent.kill().unwrap();
    assert_eq!(alice.status("v")["standby"]["state"], "degraded");

    let error = alice.fails(&["revoke", "v", &bob.id()]);
    assert!(error.contains(&absent.id().unwrap().short()), "{error}");
    assert_eq!(Stored::primary(&net, &alice).id, primary.id);
    bob.fails(&["cat", "v:file"]);
    alice.put("v:later", b"writable");

    net.testnet.start(&[absent]).unwrap();
    alice.ok(&["keeper", "--once"]);
    assert_eq!(Stored::primary(&net, &alice).id, standby.id);
    alice.expect("v:later", b"writable");
}

#[test]
fn status_shows_a_damaged_standby_and_the_keeper_mends_it_only_from_a_whole_vault() {
    let (net, data) = (Net::start(3), noise(2, 3_000_000));
    let alice = alice_with_standby(&net, &data);
    let state = || alice.status("v")["standby"].take();
    wait_until("the standby is healthy", || state()["healthy"] == true);

    // Its holders can rebuild one shard of each stripe.
    let first = Stored::standby(&net, &alice);
    let files = first.files_on(&first.holders()[0]);
    files.iter().for_each(|file| fs::remove_file(file).unwrap());
    alice.ok(&["keeper", "--once"]);
    wait_until("the shards are back", || files.iter().all(|f| f.exists()));
    assert_eq!(state()["id"], first.id);

    first.lose_one_stripe();
    let damaged = state();
    assert!(
        damaged["state"] == "lost" && damaged["healthy"] == false,
        "{damaged}"
    );
    assert!(
        alice
            .ok(&["vault", "status", "v"])
            .contains("beyond repair")
    );
    let restore = ["vault", "restore", "v", "--from-standby", "--yes"];
    assert!(alice.fails(&restore).contains("not whole"));
    alice.ok(&["keeper", "--once"]);
    let second = Stored::standby(&net, &alice);
    assert_ne!(second.id, first.id);
    wait_until("the new one is healthy", || state()["healthy"] == true);
    assert_eq!(state()["backlog_commits"], 0);

    // Now each copy may have something that the other lacks.
    second.lose_one_stripe();
    Stored::primary(&net, &alice).lose_one_stripe();
    for command in [
        &["keeper", "--once"][..],
        &["vault", "replan", "v", "--parity", "2"],
    ] {
        let error = alice.fails(command);
        assert!(error.contains("the vault itself is not whole"), "{error}");
        assert_eq!(state()["id"], second.id);
    }
}

#[test]
fn switch_that_was_cut_short_checks_the_twin_again() {
    let (net, data) = (Net::start(3), noise(3, 100_000));
    let (alice, bob) = (alice_with_standby(&net, &data), net.user("bob"));
    let finish_without = |standby: &Stored| {
        alice.ok(&["keeper", "--once"]);
        assert_ne!(Stored::primary(&net, &alice).id, standby.id);
        alice.expect("v:file", &data);
        alice.put("v:after", b"writable");
        alice.ok(&["keeper", "--once"]);
    };

    // It stopped after the seal.
    let standby = Stored::standby(&net, &alice);
    block_on(async {
        let vault = alice.client().await.open("v").await.unwrap();
        let seal = vault.client().keys().signing.sign(&Record {
            vault: vault.id(),
            body: RecordBody::Access(Access::Seal),
        });
        let placement = vault.placement();
        for node in placement.holders() {
            let records = vec![seal.clone()];
            let append = vault
                .session()
                .ask(node, &placement, VaultOp::Append { records });
            append.await.unwrap();
        }
    });
    standby.lose_one_stripe();
    finish_without(&standby);

    // It stopped after the close, when all that was left was to tell the TTP.
    let (standby, ttp) = (Stored::standby(&net, &alice), net.machine("t0"));
    alice.ok(&["share", "v", &bob.id(), "--read"]);
    ttp.kill().unwrap();
    assert!(alice.fails(&["revoke", "v", &bob.id()]).contains("TTP"));
    net.testnet.start(&[ttp]).unwrap();
    standby.lose_one_stripe();
    wait_until("the nodes are back with the TTP", || {
        alice.run(&["plan"], b"").status.success()
    });
    finish_without(&standby);
    bob.fails(&["cat", "v:file"]);
}

#[test]
fn standby_shrinks_with_its_vault_and_can_still_take_over() {
    let net = Net::start(3);
    let (alice, bob) = (alice_with_standby(&net, b"steady"), net.user("bob"));
    // Two files share each stripe, so the space of one comes back only by repacking.
    fs::create_dir(net.path("d")).unwrap();
    for round in 0..3 {
        fs::write(net.path(&format!("d/kept{round}")), noise(round, 10_000)).unwrap();
        fs::write(net.path("d/db"), noise(10 + round, 500_000)).unwrap();
        alice.ok(&["put", "d", "v:d"]);
        alice.ok(&["keeper", "--once"]);
        alice.ok(&["prune", "v", "--keep", "1"]);
        alice.ok(&["keeper", "--once"]);
    }
    let standby = Stored::standby(&net, &alice);
    wait_until("the standby holds one version", || {
        standby.size() < 1_000_000
    });
    assert_eq!(alice.ok(&["keeper", "--once"]), "");

    alice.put("v:file", b"in the backlog");
    alice.ok(&["share", "v", &bob.id(), "--read"]);
    alice.ok(&["revoke", "v", &bob.id()]);
    assert_eq!(Stored::primary(&net, &alice).id, standby.id);
    alice.expect("v:file", b"in the backlog");
    alice.expect("v:d/db", &noise(12, 500_000));
    alice.expect("v:d/kept0", &noise(0, 10_000));
}

#[test]
fn standby_shrinks_when_its_owner_is_over_quota() {
    let net = Net::start(3);
    let alice = alice_with_standby(&net, &noise(4, 3_000_000));
    // The catalogue then has pages in stripes, so forgetting a version must store some.
    fs::create_dir(net.path("d")).unwrap();
    for number in 0..400 {
        fs::write(net.path(&format!("d/{number}")), noise(number, 10)).unwrap();
    }
    alice.ok(&["put", "d", "v:d"]);
    alice.ok(&["keeper", "--once"]);
    net.operate(&["user", "quota", &alice.id(), "1KiB"]);
    wait_until("the quota holds", || {
        !alice.run(&["put", "-", "v:more"], b"x").status.success()
    });
    alice.ok(&["rm", "v:file"]);
    alice.ok(&["prune", "v", "--keep", "1"]);
    alice.ok(&["keeper", "--once"]);
    let standby = Stored::standby(&net, &alice);
    wait_until("the standby has shrunk", || standby.size() < 1_000_000);
}

#[test]
fn standby_gets_back_what_an_undone_prune_forgot() {
    let timers = shardkeep_protocol::network::Timers {
        trash: std::time::Duration::from_secs(3600),
        ..Net::steady_timers()
    };
    let net = Net::with(3, timers, |_| {});
    let alice = alice_with_standby(&net, b"first");
    alice.put("v:file", b"second");
    let before = alice.json(&["versions", "v:file"]);
    for change in [
        &["prune", "v", "--keep", "1"][..],
        &["prune", "v", "--undo"],
    ] {
        alice.ok(change);
        alice.ok(&["keeper", "--once"]);
    }
    alice.ok(&["vault", "restore", "v", "--from-standby", "--yes"]);
    assert_eq!(alice.json(&["versions", "v:file"]), before);
    let first = before["versions"][1]["id"].as_str().unwrap();
    assert_eq!(alice.ok(&["cat", "v:file", "--version", first]), "first");
}
