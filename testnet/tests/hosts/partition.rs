//! A network that splits in two, and heals.

use shardkeep_testnet::hosts::{Host, Lan};

use crate::{
    former::Former,
    harness::{noise, wait_until},
    site::{PUBLIC, Site, address},
};

/// The addresses of `n3` and of the desk beside it.
const MINORITY: &str = "{ 192.0.2.5, 192.0.2.101 }";

fn at<T: Send>(host: &Host, work: impl FnOnce() -> T + Send) -> T {
    host.enter(|| Ok(work())).unwrap()
}

#[test]
fn minority_refuses_writes_and_the_revoked_while_the_majority_goes_on_and_then_all_converge() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PUBLIC, &["t0", "n0", "n1", "n2", "n3"]);
    let annex = lan.host("annex", &[&address(PUBLIC, 101)]).unwrap();
    site.run(&desk, |net| {
        let alice = net.alice_with_vault(2, 2);
        let [bob, carol] = ["bob", "carol"].map(|name| net.user(name));
        alice.ok(&["share", "v", &bob.id(), "--write"]);
        alice.ok(&["share", "v", &carol.id(), "--write"]);
        carol.put("v:before", &noise(1, 300_000));
        alice.wait_until_healthy("v");
        let (former, cut_off) = (Former::of(&bob), net.machine("n3").id().unwrap());
        assert_eq!(at(&annex, || former.served_by(cut_off)), [true; 4]);

        let (minority, majority) = ([site.host("n3"), &annex], ["t0", "n0", "n1", "n2"]);
        let majority = || majority.iter().map(|name| site.host(name)).chain([&desk]);
        let (theirs, others) = (
            format!("ip saddr {MINORITY}"),
            format!("ip saddr != {MINORITY}"),
        );
        majority().for_each(|host| host.drop_arriving(&[&theirs]).unwrap());
        minority
            .iter()
            .for_each(|host| host.drop_arriving(&[&others]).unwrap());

        let report = alice.json(&["revoke", "v", &bob.id()]);
        assert_eq!(report["unconfirmed"][0], cut_off.to_string());
        assert_eq!(at(&annex, || former.served_by(cut_off)), [false; 4]);
        alice.put("v:during", &noise(2, 300_000));
        alice.expect("v:during", &noise(2, 300_000));
        let refusal = at(&annex, || alice.fails(&["put", "-", "v:astray"]));
        assert!(refusal.contains("only 1 of the"), "{refusal}");

        majority()
            .chain(minority)
            .for_each(|host| host.drop_arriving(&[]).unwrap());
        alice.wait_until_healthy("v");
        assert_eq!(at(&annex, || former.served_by(cut_off)), [false; 4]);
        wait_until("the annex can write", || {
            at(&annex, || {
                carol
                    .run(&["put", "-", "v:after"], b"healed")
                    .status
                    .success()
            })
        });
        alice.wait_until_healthy("v");
        // From here on, every read needs the node that was cut off.
        net.machine("n0").kill().unwrap();
        net.machine("n1").kill().unwrap();
        alice.forget_cache();
        alice.expect("v:before", &noise(1, 300_000));
        alice.expect("v:during", &noise(2, 300_000));
        alice.expect("v:after", b"healed");
        assert!(!alice.ok(&["ls", "v"]).contains("astray"));
    });
}
