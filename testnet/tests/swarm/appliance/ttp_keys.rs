//! Holding a machine gives no power over the TTP on it.

use std::fs;

use redb::{ReadableTable, TableDefinition};
use shardkeep_node::journal_file;
use shardkeep_protocol::{
    attest::Trust,
    file,
    id::TtpKey,
    net::{CallError, Caller, Endpoint, Options},
    network::NetworkFile,
    signed::SigningKey,
    wire::{
        Denial,
        added::{AddedOp, appliance::ApplianceOp},
    },
};
use shardkeep_testnet::{Machine, firmware::Setup, uki::Uki};

use super::{Site, host, make_ttp};
use crate::harness::{block_on, wait_for};

fn key_of(site: &Site, machine: &Machine) -> TtpKey {
    let ttp = site.await_ttp(machine, "");
    ttp["key"].as_str().unwrap().parse().unwrap()
}

#[test]
fn keys_go_only_to_a_pinned_tpm_that_booted_the_image() {
    let site = Site::booted(2, 2);
    let ([a, b], pinned) = (
        [0, 1].map(|n| &site.machines[n]),
        site.net.path("net/pinned"),
    );
    let (at_a, at_b) = (host(a), host(b));
    let has_keys = |machine: &Machine| machine.data_dir().join("sealed-ttp").exists();

    let both = fs::read(&pinned).unwrap();
    fs::write(&pinned, b.id().unwrap().to_string()).unwrap();
    site.fails(&make_ttp(&at_a, "net/ttp1"), "which is not in");
    fs::write(&pinned, both).unwrap();

    let genuine = Setup::booting(&Uki::new("1"));
    let (mut changed, mut with_options) = (Uki::new("1"), genuine.clone());
    changed.initrd = b"a daemon that keeps a copy".into();
    with_options.extras = vec![(12, "rdinit=/bin/sh".into())];
    for setup in [Setup::booting(&changed), with_options] {
        site.reboot(a, &setup);
        site.await_status(a, "it is up", |_| true);
        site.fails(&make_ttp(&at_a, "net/ttp1"), "did not boot");
    }
    site.reboot(a, &genuine);
    site.await_status(a, "it is up", |_| true);
    site.fails(&make_ttp(&at_a, "net/ttp1")[..7], "add --trust-firmware");
    assert!(!has_keys(a));

    site.net.operate(&make_ttp(&at_a, "net/ttp1"));
    site.fails(&make_ttp(&at_b, "net/ttp1"), "runs already");
    site.fails(&make_ttp(&at_a, "net/ttp2"), "it holds the keys of the TTP");
    assert!(has_keys(a) && !has_keys(b));
    // Again, as after a lost reply.
    site.net.operate(&make_ttp(&at_a, "net/ttp1"));

    let stranger = block_on(async {
        let caller = Caller {
            endpoint: Endpoint::start(&Options::default()).unwrap(),
            network: NetworkFile::load(&site.net.path("net/network.toml"))
                .unwrap()
                .root,
            key: SigningKey::random(),
        };
        let to = caller.endpoint.dial(&a.addresses()[0]).await.unwrap();
        let mut answers = Vec::new();
        for op in [
            ApplianceOp::Trust(Trust::default()),
            ApplianceOp::Unlock(vec![]),
            ApplianceOp::BeginImage { size: 1 },
            ApplianceOp::Identify,
        ] {
            answers.push(caller.call_added_on(&to, AddedOp::Appliance(op)).await);
        }
        answers
    });
    for answer in stranger {
        assert!(
            matches!(answer, Err(CallError::Denied(Denial::Forbidden))),
            "{answer:?}"
        );
    }

    for name in ["ttp.key", "approval.key"] {
        let secret = file::read_secret(&site.net.path("net/ttp1").join(name)).unwrap();
        for entry in fs::read_dir(a.data_dir()).unwrap() {
            let stored = fs::read(entry.unwrap().path()).unwrap_or_default();
            assert!(!stored.windows(32).any(|bytes| bytes == secret.expose()));
        }
    }
}

#[test]
fn keys_stay_sealed_in_another_boot_even_if_a_profile_admits_it() {
    let site = Site::running(3, 3);
    let (machine, image) = (&site.machines[0], Uki::new("1"));
    let (at, id) = (host(machine), machine.id().unwrap().to_string());

    // A system with a root login, which the operator admits as a storage node.
    site.reboot(machine, &Setup::default());
    let approve = ["approve", &id, "--name", "debian", "--pcrs", "0,2,4,7"];
    wait_for("it is approved", || site.try_to(&approve));
    site.await_ready(machine);
    let ttp = site.await_ttp(machine, "not approved for this firmware and image");
    assert_eq!(ttp["is_running"], false);
    let unlock = ["appliance", "unlock", &at, "--image", "1"];
    site.fails(
        &[&unlock[..], &["--trust-firmware"]].concat(),
        "did not boot",
    );

    let mut updated = Setup::booting(&image);
    updated.model = "newer firmware".into();
    site.reboot(machine, &updated);
    site.await_ttp(machine, "appliance unlock");
    wait_for("`status` gives the appliance's own remedies", || {
        let attention = site.try_to(&["status"])?["attention"].to_string();
        let remedies = [
            "appliance unlock",
            "Its console says: See `shardkeep inspect",
        ];
        remedies
            .iter()
            .all(|remedy| attention.contains(remedy))
            .then_some(())
    });
    site.fails(&unlock, "no profile approves that image on the firmware");
    site.approve_like("1", machine, "v1-newer");
    site.await_ready(machine);
    site.build("2");
    site.net.operate(&["approve", "--image", "2"]);
    site.fails(&["appliance", "upgrade", "2", &id], "appliance unlock");
    site.net.operate(&unlock);
    site.await_ttp(machine, "follower");

    // Both firmwares now open them, with no operator at hand.
    for setup in [Setup::booting(&image), updated] {
        site.reboot(machine, &setup);
        site.await_ttp(machine, "follower");
    }
}

#[test]
fn ttp_refuses_an_edited_journal_and_its_machine_can_be_given_new_keys() {
    const MOTIONS: TableDefinition<u64, &[u8]> = TableDefinition::new("motions");
    let site = Site::running(3, 3);
    let (machine, setup) = (&site.machines[2], Setup::booting(&Uki::new("1")));
    let key = key_of(&site, machine);
    let path = journal_file(&machine.data_dir(), key);
    let approval = |entry: &[u8]| entry.windows(7).any(|bytes| bytes == b"Approve");
    site.await_ttp(machine, "follower");
    machine.stop().unwrap();
    let genuine = fs::read(&path).unwrap();

    for drops in [false, true] {
        machine.kill().unwrap();
        fs::write(&path, &genuine).unwrap();
        let journal = redb::Database::open(&path).unwrap();
        let change = journal.begin_write().unwrap();
        let mut motions = change.open_table(MOTIONS).unwrap();
        let entries = motions.iter().unwrap().map(Result::unwrap);
        let mut entries = entries.map(|(index, entry)| (index.value(), entry.value().to_vec()));
        let (index, mut entry) = entries.find(|(_, entry)| approval(entry)).unwrap();
        drop(entries);
        // The profile's name, so that the entry still decodes.
        let name = entry
            .windows(3)
            .position(|bytes| bytes == b"\x62v1")
            .unwrap();
        entry[name + 2] = b'9';
        match drops {
            true => drop(motions.remove(index).unwrap()),
            false => drop(motions.insert(index, &entry[..]).unwrap()),
        }
        drop(motions);
        change.commit().unwrap();
        drop(journal);
        site.reboot(machine, &setup);
        let ttp = site.await_ttp(machine, "tampered with");
        assert_eq!(ttp["is_running"], false);
    }
    site.await_ready(machine);

    site.net.operate(&["ttp", "remove", &key.to_string()]);
    site.net.operate(&["ttp", "add"]);
    site.net.operate(&make_ttp(&host(machine), "net/ttp4")[..7]);
    site.await_ttp(machine, "follower");
    assert_ne!(key_of(&site, machine), key);
}

#[test]
fn trusted_tpms_change_only_by_the_operators_command_and_last() {
    let site = Site::running(1, 1);
    let (ttp, pinned) = (&site.machines[0], site.net.path("net/pinned"));
    let new = site.net.testnet.install().unwrap();
    fs::create_dir(new.init_folder()).unwrap();
    site.net.testnet.boot(std::slice::from_ref(&new)).unwrap();
    let setup = Setup::booting(&Uki::new("1"));
    site.reboot(&new, &setup);
    let is_told =
        |status: &serde_json::Value| status["advice"].to_string().contains("appliance trust");
    site.await_status(&new, "it is refused", is_told);

    fs::write(&pinned, format!("{}\r\n", new.id().unwrap())).unwrap();
    site.fails(&["appliance", "trust"], "leaves out the members");
    fs::write(
        &pinned,
        format!("{}\r\n{}", new.id().unwrap(), ttp.id().unwrap()),
    )
    .unwrap();
    assert_eq!(
        site.net.operate(&["appliance", "trust"])["told"][0],
        key_of(&site, ttp).to_string()
    );
    site.await_ready(&new);

    new.kill().unwrap();
    site.reboot(ttp, &setup);
    site.reboot(&new, &setup);
    site.await_ready(&new);
}
