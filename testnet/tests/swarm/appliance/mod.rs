//! The node's and the operator's sides of an appliance, on simulated firmware. The tests play init;
//! `./dev test-image` has the real one.

mod ttp_keys;
mod upgrade;

use std::fs;

use serde_json::Value;
use shardkeep_protocol::{cipher::Secret, network::NetworkFile, wire::MemberState};
use shardkeep_testnet::{Machine, firmware::Setup, uki::Uki};

use crate::harness::{Net, User, wait_for, wait_until};

/// A network with nothing but appliances.
struct Site {
    net: Net,
    machines: Vec<Machine>,
}

impl Site {
    /// They have booted the image `1`, whose file has that name, and none has keys yet.
    fn booted(ttps: usize, nodes: usize) -> Self {
        let net = Net::laid_out(ttps, nodes, Net::steady_timers());
        for ttp in net
            .testnet
            .machines()
            .unwrap()
            .iter()
            .filter(|m| m.is_ttp())
        {
            fs::remove_dir(&ttp.dir).unwrap();
        }
        let machines = net.testnet.nodes().unwrap();
        let site = Self { net, machines };
        let image = site.build("1");
        for machine in &site.machines {
            fs::create_dir(machine.init_folder()).unwrap();
            Setup::booting(&image)
                .apply(&machine.tpm().unwrap())
                .unwrap();
        }
        site.net.testnet.boot(&site.machines).unwrap();
        let ids = site.machines.iter().map(|machine| {
            let id = wait_for("it answers", || {
                site.try_to(&["appliance", "id", &host(machine)])
            });
            format!("{}\n", id["id"].as_str().unwrap())
        });
        fs::write(site.net.testnet.dir.join("pinned"), String::from_iter(ids)).unwrap();
        site
    }

    /// The first machines are the TTPs, and all are admitted by the profile `v1`.
    fn running(ttps: usize, nodes: usize) -> Self {
        let site = Self::booted(ttps, nodes);
        for (number, machine) in (1..=ttps).zip(&site.machines) {
            site.net
                .operate(&make_ttp(&host(machine), &format!("net/ttp{number}")));
        }
        site.approve_like("1", &site.machines[0], "v1");
        site.machines
            .iter()
            .for_each(|machine| site.await_ready(machine));
        site
    }

    fn build(&self, version: &str) -> Uki {
        let image = Uki::new(version);
        fs::write(self.net.path(version), image.bytes()).unwrap();
        image
    }

    fn approve_like(&self, image: &str, machine: &Machine, name: &str) {
        let id = machine.id().unwrap().to_string();
        let approve = ["approve", "--image", image, "--like", &id, "--name", name];
        wait_for("its boot is approved", || self.try_to(&approve));
    }

    fn try_to(&self, args: &[&str]) -> Option<Value> {
        let args = [args, &["--operator", "net", "--json"]].concat();
        let output = self.net.user("operator").run(&args, b"");
        (output.status.success()).then(|| serde_json::from_slice(&output.stdout).unwrap())
    }

    #[track_caller]
    fn fails(&self, args: &[&str], saying: &str) {
        let said = (self.net.user("operator")).fails(&[args, &["--operator", "net"]].concat());
        assert!(said.contains(saying), "{args:?}: {said}");
    }

    fn reboot(&self, machine: &Machine, setup: &Setup) {
        machine.kill().unwrap();
        setup.apply(&machine.tpm().unwrap()).unwrap();
        self.net
            .testnet
            .boot(std::slice::from_ref(machine))
            .unwrap();
    }

    fn await_status(&self, machine: &Machine, what: &str, is: impl Fn(&Value) -> bool) -> Value {
        let ask = ["appliance", "status", &host(machine)];
        wait_for(what, || self.try_to(&ask).filter(&is))
    }

    fn await_ttp(&self, machine: &Machine, saying: &str) -> Value {
        let says =
            |status: &Value| (status["ttp"]["state"].as_str()).is_some_and(|s| s.contains(saying));
        self.await_status(machine, &format!("its TTP says {saying:?}"), says)["ttp"].take()
    }

    fn await_ready(&self, machine: &Machine) {
        self.await_status(machine, "it serves", |status| status["state"] == "serving");
        wait_until("the TTP lists it", || {
            let members = self.net.testnet.members().unwrap_or_default();
            (members.iter()).any(|m| Some(m.id) == machine.id() && m.state == MemberState::Ready)
        });
    }

    /// A registered user with the vault `v`.
    fn user(&self, data: u8, parity: u8) -> User {
        let network = NetworkFile::load(&self.net.testnet.dir.join("network.toml")).unwrap();
        let alice = self.net.user("alice");
        let home = shardkeep::Home::at(&alice.home);
        home.init(&network, Secret::random()).unwrap();
        self.net.operate(&["user", "add", &alice.id()]);
        self.net.alice_with_vault(data, parity)
    }
}

fn host(machine: &Machine) -> String {
    machine.addresses()[0].to_string()
}

fn make_ttp<'a>(host: &'a str, keys: &'a str) -> [&'a str; 8] {
    [
        "appliance",
        "make-ttp",
        host,
        "--keys",
        keys,
        "--image",
        "1",
        "--trust-firmware",
    ]
}
