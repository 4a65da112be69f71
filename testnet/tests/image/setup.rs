//! A machine that is set up wrongly says so on its console, and harms nothing.

use std::{fs::File, os::unix::fs::FileExt, process::Command};

use crate::{
    disk::{Bus, Disk},
    harness::noise,
    images::Image,
    lab::{DESK, Lab, fixed_address},
    reader::output_of,
    services::TimeServer,
};

fn assert_same(disk: &Disk, copy: &std::path::Path) {
    output_of(Command::new("cmp").arg(&disk.path).arg(copy));
}

#[test]
fn machine_explains_bad_settings_spares_disks_with_data_and_sets_its_clock() {
    let (image, lab) = (Image::version("1"), Lab::start(0));
    let mut vm = lab.appliance(1, &image, [Bus::Nvme, Bus::Virtio]);
    let blank = vm.disks.pop().unwrap();
    // Somebody's file system, and a disk whose only data is far from both of its ends.
    let foreign = Disk::blank(&vm.dir.join("foreign.img"), Bus::Sata);
    output_of(Command::new("mkfs.ext4").arg("-q").arg(&foreign.path));
    let unmarked = Disk::blank(&vm.dir.join("unmarked.img"), Bus::Virtio);
    let file = File::options().write(true).open(&unmarked.path).unwrap();
    file.write_all_at(&noise(1, 64 << 20), 700 << 20).unwrap();
    let copies = [foreign.copy(), unmarked.copy()];
    vm.disks.extend([foreign, unmarked]);

    // No setting can point the node at another TPM.
    vm.disks[0].put("settings.toml", b"# mine\ntcti = \"swtpm:port=1\"\n");
    vm.switch_on();
    vm.expect("settings.toml");
    vm.shut_down();
    let console = vm.console();
    assert!(console.contains("line 2") && console.contains("tcti"));

    vm.disks[0].put("settings.toml", fixed_address(&vm).as_bytes());
    vm.switch_on();
    vm.expect("There is no blank disk");
    vm.shut_down();

    // With a blank disk beside them it works, though its own clock is years behind.
    let time = TimeServer::start(&lab.desk);
    let settings = fixed_address(&vm).replace("[]", &format!("[\"{DESK}\"]"));
    vm.disks[0].put("settings.toml", settings.as_bytes());
    vm.disks.push(blank);
    vm.options = vec!["-rtc".into(), "base=2020-01-01".into()];
    lab.enrol(&mut vm, &image);
    assert!(time.answers() > 0 && vm.console().contains("System clock was stepped"));
    assert_eq!(lab.json(&["status"])["attention"], serde_json::json!([]));
    vm.shut_down();
    assert!(vm.disks[3].is_clean());
    assert_same(&vm.disks[1], &copies[0]);
    assert_same(&vm.disks[2], &copies[1]);
}
