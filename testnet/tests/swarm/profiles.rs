//! What a profile fixes and what it is said to bind: images, portable profiles and empty PCRs.

use std::{fs, slice};

use serde_json::{Value, json};
use shardkeep::Operator;
use shardkeep_protocol::wire::MemberState::{self, Ready, Refused};
use shardkeep_testnet::{Machine, firmware::Setup, uki::Uki};

use crate::harness::{Net, block_on, wait_until};

/// Gives an order that must succeed, and returns its JSON and its warnings.
#[track_caller]
fn order(net: &Net, words: &str) -> (Value, String) {
    let words = format!("{words} --operator net --json");
    let output = (net.user("operator")).run(&Vec::from_iter(words.split(' ')), b"");
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{words}: {warnings}");
    (serde_json::from_slice(&output.stdout).unwrap(), warnings)
}

#[track_caller]
fn warns(net: &Net, words: &str, of: &str) -> Value {
    let (result, warnings) = order(net, words);
    assert!(warnings.contains(of), "{words}: {warnings}");
    result
}

#[track_caller]
fn quietly(net: &Net, words: &str) -> Value {
    let (result, warnings) = order(net, words);
    assert_eq!(warnings, "", "{words}");
    result
}

#[track_caller]
fn fails(net: &Net, words: &str, why: &str) {
    let words = format!("{words} --operator net");
    let error = (net.user("operator")).fails(&Vec::from_iter(words.split(' ')));
    assert!(error.contains(why), "{words}: {error}");
}

fn text(net: &Net, words: &str) -> String {
    let words = format!("{words} --operator net");
    net.user("operator").ok(&Vec::from_iter(words.split(' ')))
}

/// Writes an image to the file that has its version for a name.
fn build(net: &Net, image: Uki) -> Uki {
    fs::write(net.path(&image.version), image.bytes()).unwrap();
    image
}

/// Reboots `machine`, waits for the verdict on that boot, and returns its id.
#[track_caller]
fn boot(net: &Net, machine: &Machine, setup: &Setup, verdict: MemberState) -> String {
    machine.kill().unwrap();
    setup.apply(&machine.tpm().unwrap()).unwrap();
    net.testnet.start(slice::from_ref(machine)).unwrap();
    let id = machine.id().unwrap().short();
    if verdict == Refused {
        save_values(net, machine);
        let booted = fs::read_to_string(net.path("values")).unwrap();
        wait_until("the refusal is of this boot, and shows all", || {
            let shown = member(net, machine)["measurements"]["pcrs"].take();
            let pcrs = shown.as_object().into_iter().flatten();
            let lines =
                pcrs.map(|(pcr, value)| format!("sha256 {pcr} {}", value.as_str().unwrap()));
            let mut filled = Vec::from_iter(lines.filter(|line| !line.ends_with(&"0".repeat(64))));
            let mut booted = Vec::from_iter(booted.lines());
            filled.sort();
            booted.sort();
            shown["14"].is_string() && filled == booted
        });
    }
    net.wait_for_state(machine, verdict);
    id
}

/// Writes the replay of its log to the file `values`.
fn save_values(net: &Net, machine: &Machine) {
    let log = machine.tpm().unwrap().event_log();
    let values = (net.user("operator")).ok(&["evidence", "replay", log.to_str().unwrap()]);
    fs::write(net.path("values"), values).unwrap();
}

fn member(net: &Net, machine: &Machine) -> Value {
    let (all, id) = (order(net, "members").0, json!(machine.id()));
    let mut all = all["members"].as_array().unwrap().iter();
    all.find(|member| member["id"] == id).unwrap().clone()
}

fn fixed(profile: &Value) -> Vec<u8> {
    let pcrs = profile["pcrs"].as_object().unwrap().keys();
    let mut pcrs = Vec::from_iter(pcrs.map(|pcr| pcr.parse().unwrap()));
    pcrs.sort();
    pcrs
}

fn names(report: &Value) -> Vec<&str> {
    let profiles = report["profiles"].as_array().unwrap().iter();
    profiles.map(|one| one["name"].as_str().unwrap()).collect()
}

fn with(mut setup: Setup, extras: &[(u8, &str)]) -> Setup {
    (setup.extras).extend(extras.iter().map(|&(pcr, what)| (pcr, what.into())));
    setup
}

#[test]
fn image_profile_admits_its_model_and_no_changed_boot() {
    let net = Net::start(2);
    let [first, second] = ["n0", "n1"].map(|name| net.machine(name));
    let image = build(&net, Uki::new("1"));
    let clean = Setup::booting(&image);
    let id = boot(&net, &first, &with(clean.clone(), &[(1, "a")]), Refused);
    let seen = quietly(&net, &format!("inspect {id}"));
    assert!(seen["advice"].as_str().unwrap().contains("--image"));
    let approve = format!("approve --image 1 --like {id} --expect");
    fails(&net, &format!("{approve} 00"), "inspect it again");
    let approve = format!("{approve} {}", seen["fingerprint"].as_str().unwrap());
    fails(
        &net,
        &format!("{approve} --name testnet-1"),
        "has that name",
    );
    let approved = quietly(&net, &approve);
    assert_eq!(names(&approved), ["image-1"]);
    assert_eq!(fixed(&approved), [0, 2, 4, 7, 11, 12, 13, 15]);
    net.wait_for_state(&first, Ready);
    for again in [&approve, "approve --image 1", "approve --image 1 --name x"] {
        let again = quietly(&net, again);
        assert_eq!(
            (names(&again), &again["new"]),
            (vec!["image-1"], &json!(false))
        );
    }

    assert_eq!(member(&net, &first)["binds"], "daemon");
    assert_eq!(member(&net, &second)["binds"], "boot_chain");
    for order in ["members", "profile list"] {
        let table = text(&net, order);
        assert!(
            table.contains("daemon") && table.contains("boot chain only"),
            "{table}"
        );
    }
    let id = boot(
        &net,
        &second,
        &with(clean.clone(), &[(1, "b"), (5, "b")]),
        Ready,
    );
    assert_eq!(member(&net, &second)["profiles"], json!(["image-1"]));

    let like = format!("approve --image 1 --like {id}");
    boot(
        &net,
        &second,
        &with(clean.clone(), &[(12, "rdinit=/x")]),
        Refused,
    );
    assert!(text(&net, &format!("inspect {id}")).contains("another command line"));
    assert_eq!(warns(&net, &like, "stays refused")["new"], false);
    boot(
        &net,
        &second,
        &with(clean.clone(), &[(4, "a menu")]),
        Refused,
    );
    fails(&net, &like, "another program ran first");

    // New firmware under the approved image still binds the daemon.
    let mut updated = clean.clone();
    updated.model = "new firmware".into();
    boot(&net, &second, &updated, Refused);
    let kept = quietly(&net, &format!("approve {id} --name updated"));
    assert_eq!(
        (fixed(&kept), &kept["binds"]),
        (fixed(&approved), &json!("daemon"))
    );
    net.wait_for_state(&second, Ready);

    // A changed daemon does not, however it is approved without its file.
    let mut changed = image.clone();
    changed.initrd = b"another daemon".into();
    boot(&net, &second, &Setup::booting(&changed), Refused);
    assert_eq!(warns(&net, &like, "did not boot this image")["new"], false);
    for forged in [
        format!("{id} --pcrs 0,2,4,7,11,12,13,15"),
        format!("{id} --pcrs 0,2,4,7,11 --empty 12,13,15"),
        "--values values --pcrs 4,11 --empty 12,13,15".into(),
    ] {
        fails(
            &net,
            &format!("approve {forged} --name forged"),
            "no approved image",
        );
    }
    let approve = format!("approve {id} --name changed --portable");
    let lax = warns(&net, &approve, "only the boot chain");
    assert_eq!(fixed(&lax), [0, 2, 4, 7, 12, 13]);
    net.wait_for_state(&second, Ready);
    assert_eq!(member(&net, &second)["binds"], "boot_chain");
}

#[test]
fn update_is_approved_for_each_model_before_any_boots_it() {
    let net = Net::start(2);
    let machines = net.testnet.nodes().unwrap();
    let (old, mut new) = (build(&net, Uki::new("1")), Uki::new("2"));
    new.is_signed = true;
    let new = build(&net, new);
    // Neither takes the usual path of a signed image: Secure Boot is off, and one does not announce.
    let setup = |image: &Uki, model: usize| {
        let mut setup = Setup::booting(image);
        (setup.model, setup.announces) = (format!("model {model}"), model == 0);
        setup.secure_boot = false;
        setup
    };
    for (model, machine) in machines.iter().enumerate() {
        fs::create_dir(machine.init_folder()).unwrap();
        let id = boot(&net, machine, &setup(&old, model), Refused);
        quietly(&net, &format!("approve --image 1 --like {id} --name v1"));
        net.wait_for_state(machine, Ready);
    }
    assert_eq!(
        names(&quietly(&net, "approve --image 2")),
        ["image-2", "image-2-2"]
    );
    for (model, machine) in machines.iter().enumerate() {
        boot(&net, machine, &setup(&new, model), Ready);
    }

    // With nobody to ask, nothing is added for that image, and both likely paths for the next.
    machines.iter().for_each(|machine| machine.kill().unwrap());
    for machine in &machines {
        net.wait_for_state(machine, MemberState::Down);
    }
    quietly(&net, "approve --image 2");
    let all = ["testnet-1", "v1", "v1-2", "image-2", "image-2-2"];
    assert_eq!(names(&quietly(&net, "profile list")), all);
    let mut next = new.clone();
    next.version = "3".into();
    let next = build(&net, next);
    warns(&net, "approve --image 3", "the usual way is assumed");
    boot(&net, &machines[0], &setup(&next, 0), Ready);
}

#[test]
fn laxer_profile_is_named_and_a_member_shows_its_weakest() {
    let net = Net::start(1);
    let (node, image) = (net.machine("n0"), build(&net, Uki::new("1")));
    fs::write(net.path("short"), &image.bytes()[..2000]).unwrap();
    fails(&net, "approve --image short", "cut short");

    // The testnet's own profile has a model, but it is no image's.
    let any = warns(&net, "approve --image 1 --name any", "admits any firmware");
    assert_eq!(fixed(&any), [4, 11, 12, 13, 15]);
    fs::create_dir(node.init_folder()).unwrap();
    let id = boot(&net, &node, &Setup::booting(&image), Ready);
    let shows = |profiles: Value, binds: &str| {
        boot(&net, &node, &Setup::booting(&image), Ready);
        let member = member(&net, &node);
        assert_eq!(
            (&member["profiles"], &member["binds"]),
            (&profiles, &json!(binds))
        );
    };
    let approve = format!("approve --image 1 --like {id} --name model");
    warns(&net, &approve, "the laxer profile \"any\"");
    shows(json!(["any", "model"]), "daemon_on_any_firmware");
    order(&net, "profile withdraw any");
    assert_eq!(member(&net, &node)["binds"], "daemon");
    save_values(&net, &node);
    assert_eq!(
        names(&quietly(&net, "approve --image 1 --values values")),
        ["model"]
    );

    let approve = "approve --values values --pcrs 0,7 --name lax";
    warns(&net, approve, "nothing that identifies software");
    warns(&net, "profile list", "the laxer profile \"lax\"");
    shows(json!(["lax", "model"]), "nothing");

    let user = net.user("bob").home;
    fs::copy(user.join("user.key"), user.join("operator.key")).unwrap();
    let asked = block_on(async { Operator::connect(&user).await.unwrap().matches().await });
    assert!(
        asked
            .unwrap_err()
            .to_string()
            .contains("no right to do that")
    );
}

#[test]
fn portable_profile_admits_another_machine_and_an_empty_pcr_stays_empty() {
    let mut net = Net::start(2);
    let [first, second] = ["n0", "n1"].map(|name| net.machine(name));
    net.testnet.firmware.release = 2;
    let machine = |serial| {
        let own = [1, 3, 5, 6].map(|pcr| (pcr, serial));
        with(with(Setup::default(), &own), &[(9, "initrd")])
    };
    let id = boot(&net, &first, &machine("a"), Refused);
    let own = warns(&net, &format!("approve {id} --name own"), "--portable");
    assert_eq!(fixed(&own), [0, 1, 2, 3, 4, 5, 6, 7]);
    net.wait_for_state(&first, Ready);

    let mut nearly = machine("a");
    nearly.extras.extend([(1, "b".into()), (5, "b".into())]);
    let id = boot(&net, &second, &nearly, Refused);
    let expected = quietly(&net, &format!("inspect {id}"))["expected"].take();
    assert_eq!(
        (&expected[0]["pcr"], &expected[1]["pcr"]),
        (&json!(1), &json!(5))
    );
    let said = text(&net, &format!("inspect {id}"));
    assert!(said.contains("between machines and boots") && said.contains("--portable"));

    let approve = "approve --values values --name shared";
    fails(&net, &format!("{approve} --pcrs 4,12"), "--empty 12");
    fails(&net, &format!("{approve} --empty 9"), "PCR 9 is not empty");
    let approve = format!("{approve} --portable --empty 12,13");
    let shared = warns(&net, &approve, "leaves out PCR 9 (kernel and initrd) of");
    assert_eq!(fixed(&shared), [0, 2, 4, 7, 12, 13]);
    net.wait_for_state(&second, Ready);
    boot(&net, &second, &machine("c"), Ready);
    boot(
        &net,
        &second,
        &with(machine("c"), &[(12, "init=/x")]),
        Refused,
    );
    let seen = quietly(&net, &format!("inspect {id}"));
    assert_eq!(
        (&seen["differing"][0]["pcr"], &seen["expected"]),
        (&json!(12), &json!([]))
    );

    // The next profile demands them too, though its file does not list them.
    save_values(&net, &first);
    let next = order(&net, "approve --values values --name next --portable").0;
    assert_eq!(fixed(&next), fixed(&shared));
}
