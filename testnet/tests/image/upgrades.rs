//! An upgrade keeps the data, and whatever goes wrong leaves a machine that works.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    process::{Child, Command, Stdio},
};

use crate::{
    disk::Bus,
    harness::noise,
    images::Image,
    lab::Lab,
    reader::output_of,
    vm::{Vm, patiently},
};

/// The firmware says this when it starts an image.
const BOOTS: &str = "BdsDxe: starting";

/// A machine on version 1 that holds one of the two copies of a file, and its shards.
fn machine_with_a_file(buses: [Bus; 2]) -> (Lab, Vm, String) {
    let (image, lab) = (Image::version("1"), Lab::start(1));
    let mut vm = lab.appliance(1, &image, buses);
    lab.enrol(&mut vm, &image);
    lab.create_mirror();
    lab.put("file", &noise(1, 300_000));
    let shards = shards(&lab, &vm);
    assert!(!shards.is_empty());
    (lab, vm, shards)
}

/// The hash of each shard file on the machine. One that repair had rebuilt would have a new salt.
fn shards(lab: &Lab, vm: &Vm) -> String {
    let files = tempfile::tempdir_in(lab.path("")).unwrap();
    vm.while_paused(|| vm.disks[1].extract(&files.path().join("data")));
    let mut list = Command::new("bash");
    list.args([
        "-c",
        "find . -path '*/shards/*' -type f -exec sha256sum {} + | sort",
    ]);
    output_of(list.current_dir(&files))
}

fn expect_the_file_was_kept(lab: &Lab, vm: &Vm, before: &str) {
    assert_eq!(shards(lab, vm), before);
    lab.machine("n0").power_off().unwrap();
    lab.expect_file("file", &noise(1, 300_000));
}

fn approve(lab: &Lab, image: &Image, name: &str) {
    lab.ok(&["approve", "--image", &image.efi(), "--name", name]);
}

fn start_upgrade(lab: &Lab, vm: &mut Vm, image: &Image) -> Child {
    vm.skip_console();
    let (efi, id) = (image.efi(), vm.id().to_string());
    let mut upgrade = lab.command(&["appliance", "upgrade", &efi, &id, "--timeout", "15m"]);
    upgrade.stderr(Stdio::piped()).spawn().unwrap()
}

#[track_caller]
fn expect_end(upgrade: Child, code: i32) -> String {
    let output = upgrade.wait_with_output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    println!("{said}");
    assert_eq!(output.status.code(), Some(code), "{said}");
    said
}

/// Waits for the next boot that gets as far as the console, which must be of `version`, and serve.
#[track_caller]
fn expect_version(lab: &Lab, vm: &mut Vm, version: &str) {
    assert_eq!(vm.expect("\nShardkeep "), version);
    lab.wait_until_serving(vm);
}

#[test]
fn upgrade_keeps_the_data_and_lasts_over_a_cold_restart() {
    let next = Image::version("2");
    let (lab, mut vm, shards) = machine_with_a_file([Bus::Virtio; 2]);
    let said = expect_end(start_upgrade(&lab, &mut vm, &next), 1);
    assert!(said.contains("approve"), "{said}");

    // No machine has booted it yet.
    approve(&lab, &next, "v2");
    expect_end(start_upgrade(&lab, &mut vm, &next), 0);
    vm.cut_power();
    lab.ok(&["profile", "withdraw", "v1"]);
    vm.switch_on();
    expect_version(&lab, &mut vm, "2");
    expect_the_file_was_kept(&lab, &vm, &shards);
}

#[test]
fn image_that_does_not_boot_or_is_not_admitted_falls_back() {
    let (broken, next) = (Image::that_does_not_boot(), Image::version("2"));
    let (lab, mut vm, shards) = machine_with_a_file([Bus::Nvme, Bus::Virtio]);
    approve(&lab, &broken, "broken");
    let said = expect_end(start_upgrade(&lab, &mut vm, &broken), 1);
    assert!(said.contains("is on its old image again"), "{said}");
    vm.expect("Kernel panic");
    expect_version(&lab, &mut vm, "1");

    approve(&lab, &next, "v2");
    let upgrade = start_upgrade(&lab, &mut vm, &next);
    vm.expect(BOOTS);
    lab.ok(&["profile", "withdraw", "v2"]);
    let said = expect_end(upgrade, 1);
    assert!(said.contains("is on its old image again"), "{said}");
    assert_eq!(vm.expect("\nShardkeep "), "2");
    vm.expect(BOOTS);
    expect_version(&lab, &mut vm, "1");
    expect_the_file_was_kept(&lab, &vm, &shards);
}

#[test]
fn power_cut_during_an_upgrade_leaves_the_old_image_working() {
    let next = Image::version("2");
    let (lab, mut vm, shards) = machine_with_a_file([Bus::Virtio; 2]);
    approve(&lab, &next, "v2");
    let cut_and_restart = |vm: &mut Vm, mut upgrade: Child| {
        vm.cut_power();
        upgrade.kill().and_then(|()| upgrade.wait()).unwrap();
        vm.switch_on();
        expect_version(&lab, vm, "1");
    };

    // While the image is half written to its slot.
    let boot_disk = vm.disks[0].path.clone();
    let written = || fs::metadata(&boot_disk).unwrap().blocks() * 512;
    let (before, size) = (written(), next.bytes().len() as u64);
    vm.slow_down_disk(0, 2 << 20);
    let upgrade = start_upgrade(&lab, &mut vm, &next);
    patiently("a part of the image is written", || {
        (written() > before + size / 8).then_some(())
    });
    assert!(written() < before + size, "the cut comes too late");
    cut_and_restart(&mut vm, upgrade);

    // While it boots on trial.
    let upgrade = start_upgrade(&lab, &mut vm, &next);
    assert!(vm.expect(BOOTS).contains("TRIAL"));
    cut_and_restart(&mut vm, upgrade);
    expect_the_file_was_kept(&lab, &vm, &shards);
}
