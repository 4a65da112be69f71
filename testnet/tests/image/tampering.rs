//! Whoever holds a machine can change what it boots, and then gets neither in nor at its keys.

use std::{
    fs,
    io::{Read, Write},
    path::{Path, PathBuf},
    process::Command,
};

use bytes::Bytes;
use serde::Deserialize;
use shardkeep::Operator;
use shardkeep_node::tpm::{SealedKey, Tpm, TpmError};
use shardkeep_protocol::{
    attest::{Approval, ApprovalKey, ApprovalPublic, Profile},
    cipher::Secret,
    codec, file,
    wire::{MemberState, added::appliance::TtpBundle},
};
use shardkeep_testnet::swtpm::Swtpm;

use crate::{
    disk::Bus,
    harness::{block_on, noise},
    images::Image,
    lab::Lab,
    reader::output_of,
    vm::{Vm, patiently},
};

/// It changes nothing, so the machine gets as far as any other.
const WORD: &str = "tampered=1";

/// What the file `sealed-ttp` shows to anyone.
#[derive(Deserialize)]
struct SealedTtp {
    unlocker: ApprovalPublic,
    approvals: Vec<Approval>,
    key: SealedKey,
    bundle: Bytes,
}

/// A sealed key, with the genuine approval that opens it.
struct Lock(SealedKey, ApprovalPublic, Approval);

impl Lock {
    fn open(&self, tpm: &Swtpm) -> Result<[u8; 32], TpmError> {
        let tpm = Tpm::open(&tpm.config().unwrap())?;
        Ok(*block_on(tpm.unseal(&self.0, &self.1, &self.2))?)
    }
}

/// Tries both locks on a TPM as a boot left it.
fn try_locks(lab: &Lab, held: &Swtpm, locks: &[Lock; 2]) -> [Result<[u8; 32], TpmError>; 2] {
    let work = || {
        held.start()?;
        // The cut may have come in the middle of a command, with the three object slots in use.
        let mut raw = held.connect()?;
        for slot in 0..3 {
            raw.write_all(&hex::decode(format!("80010000000e000001658000000{slot}"))?)?;
            raw.read_exact(&mut [0; 10])?;
        }
        drop(raw);
        let outcomes = locks.each_ref().map(|lock| lock.open(held));
        held.stop()?;
        Ok(outcomes)
    };
    lab.desk.enter(work).unwrap()
}

fn find(folder: &Path, name: &str) -> PathBuf {
    output_of(Command::new("find").arg(folder).args(["-name", name])).into()
}

fn approved_profile(lab: &Lab) -> Profile {
    let list = async |dir| anyhow::Ok(Operator::connect(dir).await?.profiles().await?);
    let dir = &lab.testnet.dir;
    let all = lab.desk.enter(|| block_on(list(dir))).unwrap();
    let one = all.into_iter().find(|one| one.name == "v1").unwrap();
    Profile::new(one.name, one.bank, one.pcrs).unwrap()
}

/// The needles that are anywhere on the machine's disks, in free space or not.
fn found_on_disks<'a>(vm: &Vm, needles: &[(&'a str, Vec<u8>)]) -> Vec<&'a str> {
    let copies: Vec<_> = vm.disks.iter().map(|disk| disk.copy()).collect();
    let is_there = |needle: &[u8]| {
        // grep reads lines, so this takes the longest part that holds no line's end.
        let parts = needle.split(|byte| *byte == 0);
        let part = parts.max_by_key(|part| part.len()).unwrap();
        let pattern: String = part.iter().map(|byte| format!(r"\x{byte:02x}")).collect();
        let mut grep = Command::new("grep");
        grep.env("LC_ALL", "C").args(["-qazP", &pattern]);
        let code = grep.args(&copies).status().unwrap().code();
        assert!(matches!(code, Some(0 | 1)), "grep failed");
        code == Some(0)
    };
    let found = needles.iter().filter(|(_, needle)| is_there(needle));
    found.map(|(name, _)| *name).collect()
}

#[test]
fn changed_daemon_or_command_line_is_refused_and_unseals_no_key() {
    // Two of the TTPs run elsewhere, and so can judge the machine that is the third.
    let (image, lab) = (Image::version("1"), Lab::with_ttps(2, 1));
    let mut vm = lab.appliance(1, &image, [Bus::Virtio; 2]);
    let id = lab.enrol(&mut vm, &image);
    lab.ok(&["ttp", "add"]);
    let make = ["appliance", "make-ttp", &vm.address(), "--keys", "net/ttp3"];
    fs::write(lab.testnet.dir.join("pinned"), id.to_string()).unwrap();
    let (efi, roots) = (image.efi(), lab.vendor_roots());
    vm.skip_console();
    lab.ok(&[&make[..], &["--image", &efi, "--vendor-roots", &roots]].concat());
    lab.wait_until_serving(&mut vm);
    lab.create_mirror();
    lab.put("file", &noise(1, 10_000));
    let genuine = vm.cut_power_and_hold_tpm(&lab.path("genuine"));

    let files = lab.path("files");
    vm.disks[1].extract(&files);
    let read = |name| fs::read(find(&files, name)).unwrap();
    let keys = lab.testnet.dir.join("ttp3");
    let secret = |name| *file::read_secret(&keys.join(name)).unwrap().expose();
    let (approver, profile) = (
        ApprovalKey::from_seed(&secret("approval.key")),
        approved_profile(&lab),
    );
    let ttp: SealedTtp = codec::decode(&read("sealed-ttp")).unwrap();
    let locks = [
        Lock(
            codec::decode(&read("sealed-key")).unwrap(),
            approver.public(),
            approver.approve(&profile),
        ),
        Lock(ttp.key, ttp.unlocker, ttp.approvals[0].clone()),
    ];

    // The control: in the approved boot, the same attempt opens both.
    let [storage, wrapping] = try_locks(&lab, &genuine, &locks).map(Result::unwrap);
    TtpBundle::decrypt(&Secret::new(wrapping), &ttp.bundle).unwrap();
    let mut needles = vec![
        ("the sealed bundle", ttp.bundle[..32].to_vec()),
        ("the storage key", storage.to_vec()),
        ("the bundle's key", wrapping.to_vec()),
    ];
    for name in ["ttp.key", "approval.key"] {
        let text = fs::read_to_string(keys.join(name)).unwrap();
        let phrase = text.lines().next_back().unwrap();
        let forms = [
            secret(name).into(),
            hex::encode(secret(name)).into(),
            phrase.into(),
        ];
        needles.extend(forms.map(|form| (name, form)));
    }
    assert_eq!(found_on_disks(&vm, &needles), ["the sealed bundle"]);

    let from_outside = format!("{} {WORD}", image.command_line());
    let mut last = None;
    for (name, booted, load_options, differing) in [
        ("daemon", Image::with_changed_daemon(), None, &[4, 11][..]),
        (
            "inside",
            Image::with_changed_command_line(WORD),
            None,
            &[4, 11],
        ),
        ("outside", image, Some(from_outside), &[12]),
    ] {
        vm.disks[0].replace_image(&booted.bytes());
        if let Some(options) = load_options {
            vm.firmware.boot_next_with(&options);
        }
        vm.switch_on();
        let shown = patiently("this boot is refused", || {
            let refused = lab.member(id).filter(|m| m.state == MemberState::Refused);
            let shown = refused?.measurements?;
            (last.as_ref() != Some(&shown)).then_some(shown)
        });
        assert_eq!(shown.differences(&profile), differing, "{name}");
        last = Some(shown);
        vm.expect("not approved for this firmware and image");
        let held = vm.cut_power_and_hold_tpm(&lab.path(name));
        for outcome in try_locks(&lab, &held, &locks) {
            let is_shut = matches!(outcome, Err(TpmError::StateNotApproved));
            assert!(is_shut, "{name}: {outcome:?}");
        }
    }
}
