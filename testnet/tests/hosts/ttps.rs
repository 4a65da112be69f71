//! A leading TTP that is cut off from the others, and that nodes and users still reach.

use shardkeep::Operator;
use shardkeep_protocol::{
    id::UserId,
    net::CallError,
    wire::{Denial, Order, TtpOp},
};
use shardkeep_testnet::{chaos::Placements, hosts::Lan};

use crate::{
    harness::{block_on, wait_until},
    site::Site,
};

#[test]
fn cut_off_leader_signs_nothing_while_the_majority_goes_on() {
    let (lan, mut site) = (Lan::new().unwrap(), Site::default());
    let names = ["t0", "t1", "t2", "n0", "n1", "n2"];
    let mut hosts = Vec::new();
    for (number, name) in (1..).zip(names) {
        let ip = format!("192.0.2.{number}");
        let host = lan.host(name, &[&format!("{ip}/24")]).unwrap();
        site.add(name, host.clone(), Some(&ip));
        hosts.push((name, ip, host));
    }
    site.run(&lan.host("desk", &["192.0.2.100/24"]).unwrap(), |net| {
        let alice = net.alice_with_vault(1, 1);
        alice.put("v:file", b"kept");
        let leader = net.testnet.leader().unwrap();
        let key = net.testnet.ttp_key(&leader).unwrap();
        let (_, ip, cut_off) = hosts
            .iter()
            .find(|(name, ..)| *name == leader.name)
            .unwrap();
        let others = || hosts[..3].iter().filter(|(name, ..)| *name != leader.name);

        // It is asked at once, before it can have noticed.
        block_on(async {
            let operator = Operator::connect(&net.testnet.dir).await.unwrap();
            let (session, user) = (operator.session(), UserId::random());
            let ttp = session.directory().ttp(key).cloned().unwrap();
            (cut_off.drop_arriving(&["ip saddr 192.0.2.1-192.0.2.3"])).unwrap();
            for (_, _, other) in others() {
                other.drop_arriving(&[&format!("ip saddr {ip}")]).unwrap();
            }
            let vault = Default::default();
            for op in [
                TtpOp::Confirm { vault: Some(vault) },
                TtpOp::Order(Order::Register { user }),
            ] {
                let answer = session.ask_one_ttp(&ttp, op).await;
                let is_refused = matches!(answer, Err(CallError::Denied(Denial::NotLeader(_))));
                assert!(is_refused, "{answer:?}");
            }
        });

        // A holder that comes back empty gets a new placement, which only the majority may sign.
        let holder = net.holders(&alice, "v").remove(0);
        holder.wipe().unwrap();
        net.testnet.start(&[holder]).unwrap();
        wait_until("the vault is placed anew", || {
            alice.status("v")["epoch"] != 1
        });
        alice.wait_until_healthy("v");
        alice.ok(&["vault", "create", "w", "--data", "1", "--parity", "1"]);

        for (_, _, host) in &hosts[..3] {
            host.drop_arriving(&[]).unwrap();
        }
        net.testnet.leader().unwrap();
        let ttps = net.testnet.ttps().unwrap();
        let ttps: Vec<_> = ttps.iter().map(|ttp| ttp.addresses().remove(0)).collect();
        block_on(async {
            let network = alice.client().await.session().caller.network;
            let mut placements = Placements::new(network).unwrap();
            placements.await_agreement(&ttps, 2).await.unwrap();
        });
        alice.expect("v:file", b"kept");
    });
}
