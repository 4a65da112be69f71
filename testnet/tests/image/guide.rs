//! The guide to the image, followed word for word: a workstation, three machines and then a fourth.

use std::{env, fs, os::unix::fs::symlink};

use shardkeep_testnet::{hosts::Lan, vendor::Vendor};

use crate::{
    disk::{Bus, Disk},
    harness::program,
    images::Image,
    lab::DESK,
    reader::{follow, page, script_of},
    vm::Vm,
};

/// In seconds. Generous, because it only bounds a failure.
const DEADLINE: u32 = 3600;

#[test]
fn guide_gives_a_swarm_that_survives_a_power_cut_and_upgrades_itself() {
    let (first, next) = (Image::version("1"), Image::version("2"));
    let lan = Lan::new().unwrap();
    let desk = lan.host("desk", &[&format!("{DESK}/24")]).unwrap();
    let home = lan.folder().join("home");
    fs::create_dir(&home).unwrap();
    symlink(first.efi(), home.join("shardkeep.efi")).unwrap();
    symlink(first.disk(), home.join("shardkeep.img")).unwrap();
    symlink(&next.0, home.join("new")).unwrap();
    let vendor = Vendor::open(&lan.folder().join("vendor")).unwrap();
    let mut machines = [1, 2, 3, 4].map(|number| {
        let vm = Vm::new(&lan, &vendor, number);
        let boot = Disk::at(&home.join(format!("{}.img", vm.address())), Bus::Virtio);
        vm.with_disks(boot, Bus::Virtio)
    });

    let programs = program("shardkeep").with_file_name("");
    let path = format!("{}:{}", programs.display(), env::var("PATH").unwrap());
    let shell = |script: &str| {
        let mut shell = desk.command("bash");
        shell.args(["-c", script]).current_dir(&home).env_clear();
        shell.env("PATH", &path).env("HOME", &home);
        shell
    };
    let guide = page("guides/install-image");
    let transcript = follow(shell, &script_of(&guide), DEADLINE, |step| {
        let Some(numbers) = step.strip_prefix("switch on ") else {
            assert_eq!(step, "cut the power");
            return machines.iter_mut().for_each(Vm::cut_power);
        };
        let is_named = |vm: &&mut Vm| numbers.contains(&vm.number.to_string());
        let mut named: Vec<_> = machines.iter_mut().filter(is_named).collect();
        named.iter_mut().for_each(|vm| vm.switch_on());
        // The reader waits for the console, too.
        for vm in named {
            while vm.expect("Node id:").len() != 64 {}
        }
    });
    assert!(transcript.contains("Nothing needs attention"));
    for vm in &mut machines {
        assert!(transcript.contains(&format!("\n{}\n", vm.id())));
        let console = vm.console();
        let (_, version) = console.rsplit_once("\nShardkeep ").unwrap();
        assert!(version.starts_with("2\n"), "{version}");
    }

    // What the guide says of the consoles is what they showed, but for ids and figures.
    let console = machines[0].console();
    let quoted = guide.split("```text\n").skip(1);
    let quoted = quoted.flat_map(|rest| rest.lines().take_while(|line| *line != "```"));
    for line in quoted.filter(|line| line.contains("State:") || line.contains("Next:")) {
        assert!(console.contains(line), "no console showed {line:?}");
    }
}
