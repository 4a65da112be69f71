//! One command moves a swarm to a new image, and stops where that would do harm.

use std::{
    fs,
    process::{Child, Output},
};

use serde_json::Value;
use shardkeep_program::supervision::{
    BOOT_REPORT, BootReport, NEXT_IMAGE, NODE_REPORT, NodeReport, Outcome,
};
use shardkeep_protocol::file;
use shardkeep_testnet::{Machine, firmware::Setup, uki::Uki};

use super::{Site, host};
use crate::harness::{noise, wait_for};

impl Site {
    fn start_upgrade(&self, args: &[&str]) -> Child {
        let args = [
            &["appliance", "upgrade", "--operator", "net", "--json"],
            args,
        ]
        .concat();
        self.net.user("operator").command(&args).spawn().unwrap()
    }

    fn waiting(&self) -> Vec<&Machine> {
        let has_image = |machine: &&Machine| machine.init_folder().join(NEXT_IMAGE).exists();
        self.machines.iter().filter(has_image).collect()
    }

    /// Plays init on each machine that is sent `new`, until the command ends. `meanwhile` comes
    /// before each restart. Returns the machines in their order.
    fn play_init(
        &self,
        mut command: Child,
        [old, new]: [&Uki; 2],
        mut meanwhile: impl FnMut(),
    ) -> (Vec<String>, Output) {
        let mut order = Vec::new();
        while let Some(machine) = wait_for("a machine has the image", || match self.waiting()[..] {
            [] => command.try_wait().unwrap().map(|_| None),
            [machine] => Some(Some(machine)),
            _ => panic!("two machines would restart at once"),
        }) {
            meanwhile();
            let folder = machine.init_folder();
            assert!(fs::read(folder.join(NEXT_IMAGE)).unwrap() == new.bytes());
            let tell = |on_trial, upgrade_failure: Option<&str>| {
                let report = BootReport {
                    on_trial,
                    upgrade_failure: upgrade_failure.map(Into::into),
                };
                let text = toml::to_string(&report).unwrap();
                file::replace(&folder.join(BOOT_REPORT), text.as_bytes(), 0o644).unwrap();
            };
            machine.stop().unwrap();
            for name in [NEXT_IMAGE, NODE_REPORT] {
                fs::remove_file(folder.join(name)).unwrap();
            }
            tell(true, None);
            self.reboot(machine, &Setup::booting(new));
            let outcome = wait_for("the trial ends", || {
                assert!(self.waiting().is_empty(), "it did not wait for the trial");
                let report: NodeReport = file::read_toml(&folder.join(NODE_REPORT)).ok()?;
                Some(report.outcome).filter(|outcome| *outcome != Outcome::Pending)
            });
            if outcome == Outcome::Working {
                tell(false, None);
            } else {
                machine.stop().unwrap();
                tell(false, Some("the new image was refused"));
                self.reboot(machine, &Setup::booting(old));
            }
            order.push(machine.name.clone());
        }
        (order, command.wait_with_output().unwrap())
    }
}

fn report(output: &Output, code: i32) -> (Value, String) {
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(code), "{said}");
    (serde_json::from_slice(&output.stdout).unwrap(), said)
}

#[test]
fn upgrade_takes_one_machine_at_a_time_while_the_vaults_are_whole() {
    let site = Site::running(3, 3);
    let (alice, old, mut new) = (site.user(2, 1), Uki::new("1"), Uki::new("2"));
    alice.put("v:file", &noise(1, 300_000));
    // More than one part.
    new.initrd = noise(2, 300_000);
    fs::write(site.net.path("2"), new.bytes()).unwrap();
    site.fails(&["appliance", "upgrade", "2"], "no profile approves");
    site.net
        .operate(&["approve", "--image", "2", "--name", "v2"]);

    let down = &site.machines[2];
    down.kill().unwrap();
    let first = site.machines[0].id().unwrap().to_string();
    let waited = wait_for("it gives up waiting", || {
        let output = site
            .start_upgrade(&["2", &first, "--timeout", "1s"])
            .wait_with_output();
        let said = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(site.waiting().is_empty(), "{said}");
        said.contains("stopped before").then_some(said)
    });
    assert!(waited.contains("is down"), "{waited}");
    site.reboot(down, &Setup::booting(&old));
    site.await_ready(down);

    let is_whole = || assert_eq!(alice.status("v")["healthy"], true);
    let (order, output) = site.play_init(site.start_upgrade(&["2"]), [&old, &new], is_whole);
    assert_eq!(
        report(&output, 0).0["upgraded"].as_array().unwrap().len(),
        3
    );
    assert_eq!(order.len(), 3);
    site.net.operate(&["profile", "withdraw", "v1"]);
    alice.expect("v:file", &noise(1, 300_000));
    let again = site.net.operate(&["appliance", "upgrade", "2"]);
    assert_eq!(again["current"].as_array().unwrap().len(), 3);
}

#[test]
fn upgrade_stops_at_a_machine_that_goes_back_and_reaches_one_that_was_left_behind() {
    let site = Site::running(1, 2);
    let (old, new, late) = (Uki::new("1"), site.build("2"), &site.machines[1]);
    let approve = ["approve", "--image", "2", "--name", "v2"];
    site.net.operate(&approve);
    let withdraw = || drop(site.net.operate(&["profile", "withdraw", "v2"]));
    let (order, output) = site.play_init(site.start_upgrade(&["2"]), [&old, &new], withdraw);
    let said = report(&output, 1).1;
    assert!(
        said.contains("old image again") && said.contains("was refused"),
        "{said}"
    );
    assert_eq!(order, ["n1"], "the leader goes last");

    // The lone TTP admits itself on the new image, while the other machine is off.
    site.net.operate(&approve);
    late.kill().unwrap();
    let (order, output) = site.play_init(site.start_upgrade(&["2"]), [&old, &new], || {});
    assert_eq!(
        report(&output, 1).0["missed"][0],
        late.id().unwrap().to_string()
    );
    assert_eq!(order, ["n0"]);
    site.net.operate(&["profile", "withdraw", "v1", "--force"]);
    site.reboot(late, &Setup::booting(&old));
    site.await_status(late, "it is refused", |status| status["state"] == "refused");
    let command = site.start_upgrade(&["2", "--host", &host(late)]);
    let (order, output) = site.play_init(command, [&old, &new], || {});
    report(&output, 0);
    assert_eq!(order, ["n1"]);
}
