//! A full or failing disk refuses writes clearly, and goes on serving reads and deletes.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::PathBuf,
    process::Command,
    slice,
};

use bytesize::ByteSize;
use shardkeep::{Operator, catalogue::VaultPath};
use shardkeep_node::{config::Config, journal_file, store::Folder};
use shardkeep_protocol::{
    attest::{AllowList, Bank, PcrValue, Profile},
    wire::MemberState,
};
use shardkeep_testnet::Machine;

use crate::{
    harness::{Net, User, block_on, noise, wait_until},
    health::wait_for_attention,
    monitoring::get,
    repair::row,
};

/// More deletes than there can be commits between two checkpoints, which need room.
const FILES: usize = 40;
/// More than the ballast, so that giving that up makes room for the index and not for shards.
const RESERVE: ByteSize = ByteSize::mib(12);

/// A small file system in place of a node's data folder.
struct SmallDisk(PathBuf);

impl SmallDisk {
    /// `None` for a user who may not mount.
    fn mount(machine: &Machine) -> Option<Self> {
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", "size=64m,nr_inodes=400", "tmpfs"]);
        let mounted = mount
            .arg(machine.data_dir())
            .output()
            .ok()?
            .status
            .success();
        let disk = mounted.then(|| Self(machine.data_dir()))?;
        Folder::mark(&disk.0).unwrap();
        Some(disk)
    }
}

impl SmallDisk {
    fn fill(&self) {
        let filler = File::options()
            .create(true)
            .append(true)
            .open(self.0.join("filler"));
        let error = io::copy(&mut io::repeat(1), &mut filler.unwrap()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

/// Checks what a user sees while `node` has the trouble `cause`, and deletes the folder `doomed`.
fn assert_read_only(net: &Net, alice: &User, node: &Machine, cause: &str, doomed: &str) {
    let refusal = alice.fails(&["put", "-", "v:more"]);
    let parts = ["read-only", cause, &node.id().unwrap().short()];
    assert!(parts.iter().all(|part| refusal.contains(part)), "{refusal}");
    let reason = net.wait_for_state(node, MemberState::Full).unwrap();
    assert!(reason.contains(cause), "{reason}");
    wait_until("status shows it", || {
        row(alice, node)["full"] == reason && alice.status("v")["writable"] == false
    });
    alice.expect("v:kept", &noise(1, 100_000));
    block_on(async {
        let vault = alice.client().await.open("v").await.unwrap();
        for number in 0..FILES {
            let path = VaultPath::parse(format!("{doomed}/{number}").as_bytes()).unwrap();
            vault.remove(&[path]).await.unwrap();
        }
    });
    wait_for_attention(net, &["read-only, because", cause]);
    assert_eq!(alice.ok(&["ls", &format!("v:{doomed}")]), "");
}

#[test]
fn disk_that_is_full_out_of_inodes_or_failing_says_so_and_recovers() {
    let mut mounted = None;
    let net = Net::with(2, Net::steady_timers(), |machine| {
        machine
            .configure(|config| config.storage.reserve = RESERVE)
            .unwrap();
        if machine.name == "n0" {
            mounted = SmallDisk::mount(machine);
        }
    });
    // Bound after the net, so that it is unmounted before the net's folder is removed.
    let disk = mounted;
    let (alice, node) = (net.alice_with_vault(1, 1), net.machine("n0"));
    alice.put("v:kept", &noise(1, 100_000));
    fs::create_dir(net.path("many")).unwrap();
    for number in 0..FILES {
        fs::write(net.path("many").join(number.to_string()), "text").unwrap();
    }
    let recover_and_put = |target: &str| {
        net.wait_for_state(&node, MemberState::Ready);
        alice.ok(&["put", "many", target]);
    };
    let restart = |reserve| {
        node.kill().unwrap();
        node.configure(|config| config.storage.reserve = reserve)
            .unwrap();
        net.testnet.start(slice::from_ref(&node)).unwrap();
    };

    recover_and_put("v:a");
    if let Some(SmallDisk(disk)) = &disk {
        let filler = disk.join("filler");
        let error = io::copy(&mut io::repeat(1), &mut File::create(&filler).unwrap()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::StorageFull);
        assert_read_only(&net, &alice, &node, "its disk is full", "a");
        fs::remove_file(&filler).unwrap();

        recover_and_put("v:b");
        fs::create_dir(&filler).unwrap();
        let made = (0..400).take_while(|n| File::create(filler.join(n.to_string())).is_ok());
        assert!(made.count() < 400);
        assert_read_only(&net, &alice, &node, "out of inodes", "b");
        fs::remove_dir_all(&filler).unwrap();
    } else {
        eprintln!(
            "cannot mount a tmpfs: the reserve stands in for a full disk, and inodes go untested"
        );
        restart(ByteSize::pib(1000));
        assert_read_only(&net, &alice, &node, "its disk is full", "a");
        restart(RESERVE);
    }

    recover_and_put("v:c");
    let incoming = node.data_dir().join("incoming");
    fs::remove_dir_all(&incoming).unwrap();
    fs::write(&incoming, "no shard can be written here now").unwrap();
    assert_read_only(&net, &alice, &node, "disk failed", "c");
    fs::remove_file(&incoming).unwrap();
    fs::create_dir(&incoming).unwrap();
    recover_and_put("v:d");
}

/// One that takes nearly a megabyte of the journal.
fn large_profile(number: u8) -> Profile {
    let pcrs = [(0, PcrValue(vec![number; 32]))].into();
    let mut profile = Profile::new(format!("large-{number}"), Bank::Sha256, pcrs).unwrap();
    let digests = noise(number.into(), 900 << 10);
    let digests = digests.chunks(32).map(|digest| (Bank::Sha256, digest));
    profile.ima = Some(AllowList::new(digests, false).unwrap());
    profile
}

#[test]
fn machine_that_is_ttp_and_holder_serves_on_a_full_disk_and_its_ttp_comes_back_with_room() {
    let mut mounted = None;
    let net = Net::with(2, Net::steady_timers(), |machine| {
        (machine.configure(|config| config.storage.reserve = RESERVE)).unwrap();
        if machine.name == "n0" {
            mounted = SmallDisk::mount(machine);
        }
    });
    let Some(disk) = mounted else {
        return eprintln!("cannot mount a tmpfs: a TTP on a full disk goes untested");
    };
    let (alice, [both, other, ttp]) = (
        net.alice_with_vault(1, 1),
        ["n0", "n1", "t0"].map(|name| net.machine(name)),
    );
    alice.put("v:kept", b"kept");
    ttp.stop().unwrap();
    both.stop().unwrap();
    let key = net.testnet.ttp_key(&ttp).unwrap();
    let journal = journal_file(&disk.0, key);
    fs::copy(journal_file(&ttp.data_dir(), key), &journal).unwrap();
    let office = Config::load(&ttp.config_file()).unwrap().ttp;
    both.configure(|config| config.ttp = office).unwrap();
    let boot = || {
        net.testnet.boot(slice::from_ref(&both)).unwrap();
        wait_until("it serves", || {
            let listens = std::net::TcpStream::connect(both.monitor().unwrap()).is_ok();
            listens && get(&both, "/health").0 == 200
        });
    };
    boot();

    // Whatever the node could give up has been taken too.
    both.kill().unwrap();
    fs::remove_file(disk.0.join("ballast")).unwrap();
    disk.fill();
    boot();
    other.kill().unwrap();
    alice.expect("v:kept", b"kept");

    // Large profiles use up the room that was set aside for the journal.
    let has_failed = block_on(async {
        let operator = Operator::connect(&net.testnet.dir).await.unwrap();
        for number in 1..8 {
            disk.fill();
            if operator.approve(large_profile(number)).await.is_err() {
                return true;
            }
        }
        false
    });
    assert!(has_failed, "the journal never ran out of room");
    wait_for_attention(&net, &["stands aside", "make room"]);
    alice.expect("v:kept", b"kept");
    let pid = both.pid();
    fs::remove_file(disk.0.join("filler")).unwrap();
    wait_until("the TTP decides again", || {
        let office = net.testnet.dir.to_str().unwrap();
        let quota = ["user", "quota", &alice.id(), "1GB", "--operator", office];
        net.user("operator").run(&quota, b"").status.success()
    });
    assert_eq!(both.pid(), pid);
}
