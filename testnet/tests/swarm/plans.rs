//! Vaults land where their plans say, keep to them through faults, and can move to others.

use std::{
    collections::BTreeSet,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use serde_json::{Value, json};
use shardkeep_protocol::{network::Timers, wire::MemberState};
use shardkeep_testnet::{Machine, Testnet};

use crate::harness::{Net, User, noise, program, wait_for, wait_until};

fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}

fn ids(nodes: &Value) -> BTreeSet<String> {
    let nodes = nodes.as_array().unwrap().iter();
    nodes
        .map(|node| node["id"].as_str().unwrap().into())
        .collect()
}

fn id(machine: &Machine) -> String {
    machine.id().unwrap().to_string()
}

fn names(machines: Vec<Machine>) -> String {
    let names: BTreeSet<_> = machines.into_iter().map(|machine| machine.name).collect();
    Vec::from_iter(names).join(" ")
}

/// Runs `work` while `user` reads `v:file` and writes beside it, and checks all that was written.
fn amid_traffic(user: &User, file: &[u8], work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stop = AtomicBool::new(false);
    let rounds = thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            (0..).find(|round| {
                user.expect("v:file", file);
                user.put(&format!("v:beside/{round}"), &noise(*round, 5000));
                thread::sleep(Duration::from_millis(200));
                stop.load(SeqCst)
            })
        });
        let stop = Stop(&stop);
        work();
        drop(stop);
        traffic.join().unwrap().unwrap()
    });
    (0..=rounds).for_each(|round| user.expect(&format!("v:beside/{round}"), &noise(round, 5000)));
}

#[test]
fn chart_works_offline_and_explains_what_it_refuses() {
    let plan = |line: &str| {
        let tiers = "plan --tier gold:100:5 --tier silver:60:3 --tier bronze:30:2";
        let mut command = Command::new(program("shardkeep"));
        let command = command.env("SHARDKEEP_HOME", "/nonexistent");
        let output = command
            .args(words(tiers))
            .args(words(line))
            .output()
            .unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|o| String::from_utf8(o).unwrap());
        (output.status.code().unwrap(), out, err)
    };
    let chart =
        |line: &str| serde_json::from_str::<Value>(&plan(&format!("{line} --json")).1).unwrap();
    let published = chart("--size 240 --block 60 --tolerate 1 --budget 300");
    let keys = words("nodes data parity cost_min cost_max value_min value_max");
    let row = |plan: &Value| keys.iter().map(|key| plan[key].clone()).collect::<Value>();
    assert_eq!(
        published["plans"]
            .as_array()
            .unwrap()
            .iter()
            .map(row)
            .collect::<Value>(),
        json!([
            [2, 4, 4, 240, 800, 4, 10],
            [3, 4, 2, 180, 600, 6, 15],
            [4, 4, 2, 240, 800, 8, 20],
            [5, 4, 1, 150, 500, 10, 25]
        ])
    );
    assert_eq!(
        [&published["best"]["cost"], &published["best"]["value"]],
        [290, 16]
    );
    assert_eq!(chart("--size 1.5TB --block 10G")["plans"][0]["data"], 150);
    assert_eq!(chart("--size 10GiB --block 1G")["plans"][0]["data"], 11);
    assert_eq!(chart("--tolerate-zones 1 --budget 180")["best"]["nodes"], 6);
    let hours = |flags| {
        chart(flags)["plans"][0]["durability"]["mttdl_hours"]
            .as_f64()
            .unwrap()
    };
    for worse in [
        "--mtbf 1e5",
        "--correlation 99",
        "--bit-error-rate 1e-13",
        "--repair-rate 1M",
        "--detection 9d",
    ] {
        assert!(hours(worse) < hours(""), "{worse}");
    }
    assert!(hours("--backlog 1G") > hours(""));
    assert!(plan("--size 240 --block 60").1.contains("2 x 1+1, 2 x 1+0"));

    for (line, status, why) in [
        (
            "--size 240 --block 60 --budget 149",
            1,
            "the least that would do is 150",
        ),
        ("--size 1TB --block 1", 1, "use a larger block"),
        ("--tolerate-zones 3", 1, "in at least 4, and they are in 3"),
        ("--tolerate 2 --parity 1", 1, "at least 2 parity parts"),
        ("--tier gold:1:1", 1, "given twice"),
        ("--size 0", 2, "expected a size"),
        ("--size 1 --block 1parsec", 2, "expected a size"),
        ("--tier tin:0.5:1", 2, "a price is a whole number"),
        ("--mtbf NaN", 2, "expected a number"),
    ] {
        let (code, _, error) = plan(line);
        assert!(code == status && error.contains(why), "{line}: {error}");
    }
}

#[test]
fn budgeted_vault_lands_as_planned_survives_a_zone_and_stays_in_use_through_a_drain() {
    let (net, data) = (Net::start(9), noise(1, 6_000_000));
    // n0 to n2 are gold, n3 to n5 silver, n6 to n8 bronze; n0, n3 and n6 are in zone a.
    net.control(&words(
        "up --zones a,b,c --tiers gold:100:5,silver:60:3,bronze:30:2",
    ));
    let alice = net.user("alice");
    let all_ready = || {
        net.testnet
            .nodes()
            .unwrap()
            .iter()
            .for_each(|n| drop(net.wait_for_state(n, MemberState::Ready)))
    };
    all_ready();
    let refusal = alice.fails(&words("vault create v --tolerate-zones 1 --budget 179"));
    assert!(
        refusal.contains("the least that would do is 180"),
        "{refusal}"
    );
    assert!(
        alice
            .fails(&words("plan --size 900PB"))
            .contains("lack the room")
    );
    let planned = alice.json(&words("plan --tolerate 2 --tolerate-zones 1 --budget 400"));
    alice.ok(&words(
        "vault create v --tolerate 2 --tolerate-zones 1 --budget 400",
    ));
    let status = alice.status("v");
    assert_eq!(ids(&status["nodes"]), ids(&planned["best"]["seats"]));
    assert_eq!(names(net.holders(&alice, "v")), "n0 n1 n2 n6 n7 n8");
    let figures = ["data", "parity", "cost", "zones_tolerated"].map(|key| &status[key]);
    assert_eq!(figures, [4, 2, 390, 1]);
    alice.put("v:file", &data);
    alice.wait_until_healthy("v");
    let hours = || {
        alice.status("v")["durability"]["mttdl_hours"]
            .as_f64()
            .unwrap()
    };
    let whole = hours();

    net.control(&words("kill n1 n4 n7"));
    alice.forget_cache();
    alice.expect("v:file", &data);
    assert!(hours() < whole / 1000.0);
    net.control(&words("start n1 n4 n7"));
    alice.wait_until_healthy("v");

    let leaving = net.machine("n0");
    amid_traffic(&alice, &data, || {
        let report = net.operate(&["node", "drain", &id(&leaving)]);
        assert_eq!(
            [&report["safe"], &report["moved"]],
            [&json!(true), &json!(1)]
        );
        assert!(net.machine("n3").shard_files().len() >= 2);
    });
    alice.wait_until_healthy("v");
    assert_eq!(names(net.holders(&alice, "v")), "n1 n2 n3 n6 n7 n8");
    let status = alice.status("v");
    assert_eq!(
        [&status["cost"], &status["breaches"]],
        [&json!(350), &json!([])]
    );
    net.control(&words("kill n0 n2 n5 n8"));
    alice.expect("v:file", &data);
    net.control(&words("start n2 n5 n8"));
    alice.wait_until_healthy("v");

    amid_traffic(&alice, &data, || {
        assert_eq!(
            alice.json(&words("vault replan v --budget 300"))["moved"],
            2
        );
    });
    assert_eq!(names(net.holders(&alice, "v")), "n3 n4 n5 n6 n7 n8");
    assert!(
        alice
            .ok(&words("vault status v"))
            .contains("cost 270 of a budget of 300")
    );
    wait_until("the old holders have erased their shards", || {
        ["n1", "n2"]
            .iter()
            .all(|name| net.machine(name).shard_files().is_empty())
    });
}

#[test]
fn repair_puts_the_data_before_the_plan_says_so_and_returns_to_it() {
    let timers = Timers {
        replace: Duration::from_secs(12),
        ..Testnet::timers()
    };
    let (net, data) = (Net::with(4, timers, |_| {}), noise(2, 3_000_000));
    let [first, second, third, spare] = ["n0", "n1", "n2", "n3"].map(|name| net.machine(name));
    for (machine, zone, tier) in [
        (&first, "a", "t:10:1"),
        (&second, "b", "t:10:1"),
        (&third, "c", "t:10:1"),
        (&spare, "c", "dear:50:1"),
    ] {
        net.operate(&["node", "set", &id(machine), "--zone", zone, "--tier", tier]);
    }
    let alice = net.user("alice");
    alice.ok(&words(
        "vault create v --data 2 --tolerate-zones 1 --budget 30",
    ));
    alice.put("v:file", &data);

    // The only spare would put two slots in one zone.
    let report = wait_for("the drain says what holds it up", || {
        let report = net.operate(&["node", "drain", &id(&first), "--no-wait"]);
        report["obstacle"]
            .as_str()?
            .contains("no node can take")
            .then_some(report)
    });
    assert_eq!(report["safe"], false);
    net.operate(&["node", "drain", &id(&first), "--cancel"]);

    first.kill().unwrap();
    let status = wait_for("the spare has taken over", || {
        let status = alice.status("v");
        (status["healthy"] == true && ids(&status["nodes"]).contains(&id(&spare))).then_some(status)
    });
    let breaches = [
        "group 0 survives the loss of fewer zones than planned",
        "group 0 is 40 over its budget",
    ];
    assert_eq!(status["breaches"], json!(breaches));
    net.control(&words("start n0"));
    wait_until("the vault is back on its plan", || {
        let status = alice.status("v");
        status["healthy"] == true && status["breaches"] == json!([])
    });
    assert_eq!(names(net.holders(&alice, "v")), "n0 n1 n2");
    second.kill().unwrap();
    alice.expect("v:file", &data);
}

#[test]
fn vault_moves_to_another_code_while_a_second_user_reads_and_writes() {
    let (net, data) = (Net::start(4), noise(3, 3_000_000));
    let (alice, bob) = (net.alice_with_vault(2, 1), net.user("bob"));
    alice.put("v:file", &data);
    alice.ok(&["share", "v", &bob.id(), "--write"]);
    assert!(
        bob.fails(&words("vault replan v"))
            .contains("only its owner")
    );
    amid_traffic(&bob, &data, || {
        drop(alice.ok(&words("vault replan v --tolerate 2")))
    });
    alice.wait_until_healthy("v");
    let status = alice.status("v");
    assert_eq!(
        ["data", "parity", "losses_tolerated"].map(|key| &status[key]),
        [2, 2, 2]
    );

    let hours = || {
        alice.status("v")["durability"]["mttdl_hours"]
            .as_f64()
            .unwrap()
    };
    let alone = hours();
    alice.ok(&words("vault standby v on"));
    alice.ok(&words("keeper --once"));
    let current = hours();
    alice.put("v:more", &noise(4, 300_000));
    alice.wait_until_healthy("v");
    assert!(alone < hours() && hours() < current);
    net.control(&words("kill n0 n1"));
    alice.expect("v:file", &data);
}
