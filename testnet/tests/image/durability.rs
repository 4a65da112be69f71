//! The power may go at any time.

use std::{fs, os::unix::fs::MetadataExt, process::Stdio, sync::mpsc, thread};

use shardkeep_protocol::wire::MemberState;

use crate::{
    disk::{Bus, Disk},
    harness::noise,
    images::Image,
    lab::Lab,
    vm::patiently,
};

const WRITERS: u64 = 3;
/// The power goes at the moment that this many files have been acknowledged.
const FILES: usize = 12;

fn content(number: u64) -> Vec<u8> {
    noise(number, 1000 + (number as usize % 5) * 150_000)
}

#[test]
fn power_cut_in_the_middle_of_writes_loses_nothing_acknowledged() {
    let (image, lab) = (Image::version("1"), Lab::start(1));
    let mut vm = lab.appliance(1, &image, [Bus::Sata, Bus::Nvme]);
    let id = lab.enrol(&mut vm, &image);
    lab.create_mirror();

    let put = |number: u64| {
        let name = number.to_string();
        fs::write(lab.path(&name), content(number)).unwrap();
        let mut put = lab.command(&["put", &name, &format!("v:{name}")]);
        put.stdout(Stdio::null()).stderr(Stdio::null());
        (number, put)
    };
    let (done, results) = mpsc::channel();
    let mut acknowledged = vec![];
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            let numbers = (0..FILES as u64).map(|turn| turn * WRITERS + writer);
            let (puts, done): (Vec<_>, _) = (numbers.map(put).collect(), done.clone());
            scope.spawn(move || {
                for (number, mut put) in puts {
                    if !put.status().unwrap().success() {
                        break;
                    }
                    done.send(number).unwrap();
                }
            });
        }
        drop(done);
        acknowledged.extend(results.iter().take(FILES));
        vm.cut_power();
        acknowledged.extend(results);
    });
    assert!((FILES..FILES * WRITERS as usize).contains(&acknowledged.len()));
    assert!(!vm.disks[1].is_clean());

    // The other holder goes first, so the machine can neither be mended nor stood in for.
    lab.machine("n0").power_off().unwrap();
    lab.wait_for_state(id, MemberState::Down);
    vm.switch_on();
    lab.wait_until_serving(&mut vm);
    for number in acknowledged {
        lab.expect_file(&number.to_string(), &content(number));
    }
}

#[test]
fn power_cut_during_the_first_format_leaves_a_disk_that_is_formatted_again() {
    let (image, lab) = (Image::version("1"), Lab::start(1));
    let mut vm = lab.appliance(1, &image, [Bus::Virtio; 2]);
    // A raw disk keeps every write, so the half-made file system is there to be found.
    let path = vm.dir.join("data.img");
    vm.disks[1] = Disk::blank(&path, Bus::Sata);
    let written = || fs::metadata(&path).unwrap().blocks() * 512;
    let before = written();
    vm.switch_on();
    vm.slow_down_disk(1, 32 << 10);
    vm.expect("Formatting");
    patiently("the format is under way", || {
        (written() > before + (64 << 10)).then_some(())
    });
    vm.cut_power();
    assert!(!vm.console().contains("Node id:"), "the cut came too late");

    lab.enrol(&mut vm, &image);
    lab.create_mirror();
    lab.put("file", &content(1));
    vm.shut_down();
    vm.disks[1].extract(&lab.path("files"));
}
