//! An IMA profile against the log of a running Debian kernel.

use std::process::Command;

use shardkeep_protocol::{founding::NETWORK_FILE, wire::MemberState};

use crate::{
    images::Image,
    lab::Lab,
    reader::{ROOT, output_of},
    vm::{Vm, patiently},
};

const IMA: &str = "/sys/kernel/security/ima";
/// The root is a ramfs, because `tcb` passes over a tmpfs.
const COMMAND_LINE: &str = "console=ttyS0 quiet ima_policy=tcb rootfstype=ramfs";

/// Runs `line` in the machine's shell, and returns the one line that it prints.
fn run(vm: &mut Vm, line: &str) -> String {
    // The quotes keep the echo of what is typed from matching.
    vm.type_line(&format!("echo \"out\"\"put: $({line})\""));
    vm.expect("output:")
}

#[test]
fn ima_profile_admits_a_running_kernel_until_it_runs_an_unlisted_program() {
    let (image, lab) = (Image::version("1"), Lab::start(0));
    let mut vm = lab.bare_vm(1);
    let mut pack = Command::new(format!("{ROOT}/testnet/tests/image/ima.sh"));
    let network = lab.testnet.dir.join(NETWORK_FILE);
    output_of(
        pack.arg(image.efi())
            .arg(network)
            .arg(vm.address())
            .arg(&vm.dir),
    );
    let boot = [
        "-kernel",
        "kernel",
        "-initrd",
        "initrd",
        "-append",
        COMMAND_LINE,
    ];
    (vm.card, vm.options) = ("e1000e", boot.map(str::to_owned).into());
    vm.switch_on();
    let id = vm.id();
    let node = id.to_string();
    lab.wait_for_state(id, MemberState::Refused);
    let allowed = vm.dir.join("allowed");
    let list = ["--allow-list", allowed.to_str().unwrap()];
    let approve = ["approve", &node, "--name", "ima", "--pcrs", "0,2,4,7,9"];
    lab.ok(&[&approve[..], &list].concat());
    lab.wait_for_state(id, MemberState::Ready);
    let measured = |name| format!("grep -c {name} {IMA}/ascii_runtime_measurements");
    assert_eq!(run(&mut vm, &measured("bin/shardkeep-node")), "1");

    // A program that is on no list goes unseen if it runs from a tmpfs.
    println!("Linux {}", run(&mut vm, "uname -r"));
    let copy = "{ cat /bin/busybox; echo more; } >/tmp/true && chmod +x /tmp/true";
    assert_eq!(run(&mut vm, &format!("{copy} && /tmp/true; echo $?")), "0");
    let warning =
        "this kernel measures a tmpfs under `tcb`; see that docs/reference/profiles.md is true";
    assert_eq!(run(&mut vm, &measured("/tmp/true")), "0", "{warning}");
    assert_eq!(lab.member(id).unwrap().state, MemberState::Ready);

    assert_eq!(run(&mut vm, "/bin/unlisted; echo $?"), "0");
    let reason = lab.wait_for_state(id, MemberState::Refused).reason.unwrap();
    assert!(reason.contains("/bin/unlisted"), "{reason}");
    assert!(!reason.contains("/tmp/true"), "{reason}");

    // A policy with no exceptions does see it.
    let rules = r"measure func=BPRM_CHECK\nmeasure func=MMAP_CHECK mask=MAY_EXEC\n";
    let load = format!("printf '{rules}' >{IMA}/policy && /tmp/true; echo $?");
    assert_eq!(run(&mut vm, &load), "0");
    patiently("the program in the tmpfs is named", || {
        let shown = lab.ok(&["inspect", &node]);
        shown.contains("/tmp/true").then_some(())
    });
}
