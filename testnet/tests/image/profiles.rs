//! One profile, worked out from the image's file, covers every machine of a model.

use std::process::Command;

use shardkeep_protocol::wire::MemberState;

use crate::{
    disk::Bus, firmware::Firmware, harness::noise, images::Image, lab::Lab, reader::output_of,
    services::DhcpServer,
};

#[test]
fn shortest_two_builds_give_the_same_bytes() {
    let (first, second) = (Image::version("1"), Image::rebuilt());
    output_of(Command::new("diff").arg("-r").args([&first.0, &second.0]));
    assert!(first.bytes().starts_with(b"MZ") && first.disk().exists());
}

#[test]
fn shortest_two_separately_written_disks_share_one_profile() {
    let (image, lab) = (Image::version("1"), Lab::start(0));
    let mut first = lab.appliance(1, &image, [Bus::Virtio; 2]);
    let mut second = lab.appliance(2, &image, [Bus::Usb, Bus::Nvme]);
    second.card = "e1000e";
    second.disks[0].put("settings.toml", b"time_servers = []\n");
    // As a partitioning tool does when it finds a stick larger than the image.
    let mut renumber = Command::new("sgdisk");
    output_of(
        renumber
            .args(["--disk-guid", "R"])
            .arg(&second.disks[0].path),
    );
    let _dhcp = DhcpServer::start(&lab.desk, &second);

    // The profile is made before the second machine has ever been on.
    lab.enrol(&mut first, &image);
    second.switch_on();
    lab.wait_until_serving(&mut second);
    assert_ne!(first.id(), second.id());
    assert!(second.console().contains(&second.address()));
    let profiles = lab.json(&["profile", "list"]);
    let mut profiles = profiles["profiles"].as_array().unwrap().iter();
    let profile = profiles.find(|profile| profile["name"] == "v1").unwrap();
    assert_eq!(profile["nodes"], 2, "{profile}");
    let members = lab.json(&["members"]);
    let binds = [0, 1].map(|index| &members["members"][index]["binds"]);
    assert_eq!(binds, ["daemon"; 2], "{members}");

    lab.create_mirror();
    lab.put("file", &noise(1, 100_000));
    lab.expect_file("file", &noise(1, 100_000));
    for vm in [&mut first, &mut second] {
        vm.shut_down();
        assert!(vm.disks[1].is_clean());
    }
}

#[test]
fn signed_image_is_admitted_under_secure_boot() {
    let (image, lab) = (Image::signed(), Lab::start(0));
    let mut vm = lab.appliance(1, &image, [Bus::Sata; 2]);
    vm.firmware = Firmware::with_secure_boot(&vm.dir);

    // This firmware does enforce: it will not start the same image without its signature.
    vm.disks[0].replace_image(&Image::version("1").bytes());
    vm.switch_on();
    vm.expect("Access Denied");
    vm.cut_power();

    vm.disks[0].replace_image(&image.bytes());
    let id = lab.enrol(&mut vm, &image);
    assert_eq!(lab.member(id).unwrap().state, MemberState::Ready);
}
