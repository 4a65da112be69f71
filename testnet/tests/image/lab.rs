//! A swarm for virtual machines to join. Its TTPs and other nodes are ordinary processes, each on
//! a host of its own, since emulating them would show nothing more.

use std::{fs, path::PathBuf, process::Command, thread, time::Duration};

use serde_json::Value;
use shardkeep_protocol::{
    founding::NETWORK_FILE,
    id::NodeId,
    network::Timers,
    wire::{MemberReport, MemberState},
};
use shardkeep_testnet::{
    Machine, Testnet,
    hosts::{Host, Lan},
    vendor::Vendor,
};

use crate::{
    disk::{Bus, Disk},
    harness::program,
    images::Image,
    vm::{Vm, patiently},
};

/// Where the operator and the user sit.
pub const DESK: &str = "192.0.2.100";

pub struct Lab {
    pub testnet: Testnet,
    pub desk: Host,
    vendor: Vendor,
    lan: Lan,
}

impl Lab {
    /// One TTP, and `nodes` storage nodes.
    pub fn start(nodes: usize) -> Self {
        Self::with_ttps(1, nodes)
    }

    pub fn with_ttps(ttps: usize, nodes: usize) -> Self {
        let timers = Timers {
            reattest: Duration::from_secs(15),
            offline: Duration::from_secs(20),
            ..Timers::default()
        };
        let lan = Lan::new().unwrap();
        let (dir, node) = (lan.folder().join("net"), program("shardkeep-node"));
        let testnet = Testnet::create_with_ttps(&dir, node, timers, ttps).unwrap();
        (0..nodes).for_each(|_| drop(testnet.install().unwrap()));
        for (number, machine) in (101..).zip(testnet.machines().unwrap()) {
            let address = format!("192.0.2.{number}");
            let host = lan.host(&machine.name, &[&format!("{address}/24")]);
            machine.place(&host.unwrap(), address.parse().ok()).unwrap();
        }
        // An appliance has no file of intermediate certificates, so the TTPs must know the issuer.
        let vendor = Vendor::open(&dir.join("vendor")).unwrap();
        let issuer = dir.join("vendor/issuer.pem");
        fs::copy(issuer, vendor.roots().join("issuer.pem")).unwrap();
        let desk = lan.host("desk", &[&format!("{DESK}/24")]).unwrap();
        let lab = Self {
            testnet,
            desk,
            vendor,
            lan,
        };
        lab.at_desk(|testnet| testnet.up(nodes)).unwrap();
        lab
    }

    /// Runs `work` where the swarm can be reached.
    pub fn at_desk<T: Send>(
        &self,
        work: impl FnOnce(&Testnet) -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let testnet = &self.testnet;
        self.desk.enter(|| work(testnet))
    }

    /// A path for the test's own files.
    pub fn path(&self, name: &str) -> PathBuf {
        self.lan.folder().join(name)
    }

    pub fn machine(&self, name: &str) -> Machine {
        self.testnet.machine(name).unwrap()
    }

    pub fn vendor_roots(&self) -> String {
        self.vendor.roots().to_str().unwrap().to_owned()
    }

    pub fn bare_vm(&self, number: u8) -> Vm {
        Vm::new(&self.lan, &self.vendor, number)
    }

    /// A machine with `image` on its boot disk, a blank data disk and a fixed address.
    pub fn appliance(&self, number: u8, image: &Image, [boot, data]: [Bus; 2]) -> Vm {
        let vm = self.bare_vm(number);
        let disk = Disk::written(&vm.dir.join("boot.img"), boot, image);
        let network = fs::read(self.testnet.dir.join(NETWORK_FILE)).unwrap();
        disk.put(NETWORK_FILE, &network);
        disk.put("settings.toml", fixed_address(&vm).as_bytes());
        vm.with_disks(disk, data)
    }

    /// `shardkeep`, for the operator, who is also the user Alice.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.desk.command(program("shardkeep"));
        command.args(args).current_dir(self.lan.folder());
        command.env("SHARDKEEP_OPERATOR", &self.testnet.dir);
        command.env("SHARDKEEP_HOME", self.testnet.home("alice"));
        command
    }

    /// Runs a command that must succeed, and returns its stdout.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        let output = self.command(args).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{args:?} failed: {complaint}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    /// Makes the vault `v` with a whole copy on each of two nodes. Both must take every write.
    pub fn create_mirror(&self) {
        self.ok(&["vault", "create", "v", "--data", "1", "--parity", "1"]);
    }

    #[track_caller]
    pub fn put(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path("source"), bytes).unwrap();
        self.ok(&["put", "source", &format!("v:{name}")]);
    }

    /// Asserts that the swarm, and no cache, has `bytes` under `name`.
    #[track_caller]
    pub fn expect_file(&self, name: &str, bytes: &[u8]) {
        let _ = fs::remove_dir_all(self.testnet.home("alice").join("cache"));
        self.ok(&["get", &format!("v:{name}"), "fetched"]);
        let fetched = fs::read(self.path("fetched")).unwrap();
        assert!(fetched == bytes, "{name} has other bytes");
    }

    pub fn member(&self, id: NodeId) -> Option<MemberReport> {
        let members = self.at_desk(Testnet::members).ok()?;
        members.into_iter().find(|member| member.id == id)
    }

    #[track_caller]
    pub fn wait_for_state(&self, id: NodeId, state: MemberState) -> MemberReport {
        patiently(&format!("{} is {state}", id.short()), || {
            self.member(id).filter(|member| member.state == state)
        })
    }

    /// Switches on a machine that no profile covers, and approves `image` for its model.
    pub fn enrol(&self, vm: &mut Vm, image: &Image) -> NodeId {
        vm.switch_on();
        let id = vm.id();
        self.wait_for_state(id, MemberState::Refused);
        let (efi, like) = (image.efi(), id.to_string());
        self.ok(&["approve", "--image", &efi, "--like", &like, "--name", "v1"]);
        self.wait_until_serving(vm);
        id
    }

    /// Waits until this boot of `vm` is a ready member.
    #[track_caller]
    pub fn wait_until_serving(&self, vm: &mut Vm) {
        vm.expect("State:     serving");
        self.wait_for_state(vm.id(), MemberState::Ready);
    }
}

pub fn fixed_address(vm: &Vm) -> String {
    format!("address = \"{}/24\"\ntime_servers = []\n", vm.address())
}

impl Drop for Lab {
    fn drop(&mut self) {
        if thread::panicking() {
            for machine in self.testnet.machines().unwrap_or_default() {
                let log = machine.log();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(12)..].join("\n");
                eprintln!("--- {}\n{tail}", machine.name);
            }
        }
    }
}
