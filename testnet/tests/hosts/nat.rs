//! Nodes that cannot be dialled, and a client that cannot be either.

use std::sync::Arc;

use bytes::Bytes;
use shardkeep::Client;
use shardkeep_protocol::{
    codec,
    membership::Peer,
    net::{Frame, is_relayed},
    signed::Signed,
    wire::{Denial, Op, Response},
};
use shardkeep_testnet::hosts::{Lan, Nat};
use tokio::runtime::Runtime;

use crate::{
    harness::{Net, User, noise, wait_for, wait_until},
    site::{PUBLIC, Site, address},
};

/// A client of `user` that knows of relays for all of `hidden`, and their adverts.
fn once_relayed<const N: usize>(
    net: &Net,
    runtime: &Runtime,
    user: &User,
    hidden: [&str; N],
) -> (Client, [Arc<Peer>; N]) {
    wait_for("the hidden nodes have relays", || {
        let client = runtime.block_on(user.client());
        let peer = |name| {
            client
                .session()
                .directory()
                .peer(net.machine(name).id()?)
                .ok()
        };
        let mut peers: Vec<_> = hidden.into_iter().filter_map(peer).collect();
        peers.retain(|peer| peer.advert.addresses.iter().any(is_relayed));
        Some((client, peers.try_into().ok()?))
    })
}

#[test]
fn hidden_nodes_serve_through_a_relay_and_directly_where_a_hole_can_be_punched() {
    let lan = Lan::new().unwrap();
    let (mut site, _) = Site::on(&lan, PUBLIC, &["t0", "n0"]);
    let behind = |name, outer, nat| lan.host_behind(name, &address(PUBLIC, outer), nat).unwrap();
    site.add("n1", behind("n1", 11, Nat::KeepsPorts), None);
    site.add("n2", behind("n2", 12, Nat::RandomPorts), None);
    site.add("n3", lan.host("n3", &[&address(PUBLIC, 13)]).unwrap(), None);
    site.host("n3").drop_arriving(&["ct state new"]).unwrap();
    site.run(&behind("home", 14, Nat::KeepsPorts), |net| {
        // A firewall changes no address, so that node alone must be told.
        let walled = [net.machine("n3")];
        walled[0].kill().unwrap();
        let relays = vec!["/p2p-circuit".parse().unwrap()];
        walled[0]
            .configure(|config| config.advertise = relays)
            .unwrap();
        net.testnet.start(&walled).unwrap();

        // A write needs all four nodes, and each shard is far over libp2p's default for a circuit.
        let (alice, data) = (net.alice_with_vault(3, 1), noise(1, 6 << 20));
        let runtime = Runtime::new().unwrap();
        let (client, [home, strict, walled]) =
            once_relayed(net, &runtime, &alice, ["n1", "n2", "n3"]);
        alice.put("v:file", &data);
        alice.expect("v:file", &data);
        alice.wait_until_healthy("v");

        let (session, relay) = (client.session(), net.machine("n0"));
        let (caller, endpoint) = (&session.caller, &session.caller.endpoint);
        let greet = |peer| runtime.block_on(session.call(peer, Op::Learn(vec![]), Bytes::new()));
        for peer in [&strict, &home, &walled] {
            greet(peer).unwrap();
        }
        let relay_key = session.directory().peer(relay.id().unwrap()).unwrap().key;
        endpoint.reserve(relay_key);
        for peer in [&home, &walled] {
            wait_until("a hole is punched", || {
                endpoint
                    .connected(peer.key)
                    .is_some_and(|link| !link.is_relayed)
            });
        }

        // A request names the two ends of the circuit, and never the relay.
        let circuit = endpoint.connected(strict.key).unwrap();
        assert!(circuit.is_relayed);
        for (from, to) in [(relay_key, strict.key), (endpoint.peer(), relay_key)] {
            let mut request = caller.request(to, Op::Learn(vec![]));
            request.from = from;
            let (head, body) = (
                codec::encode(&caller.key.sign(&request)).into(),
                Bytes::new(),
            );
            let frame = runtime
                .block_on(circuit.exchange(Frame { head, body }))
                .unwrap();
            let response = codec::decode::<Signed<Response>>(&frame.head).unwrap();
            let outcome = response.verify().unwrap().into_value().outcome;
            assert!(matches!(outcome, Err(Denial::Misdirected)), "{outcome:?}");
        }
        alice.expect("v:file", &data);
        assert!(
            endpoint.reach().borrow().relays.is_empty(),
            "a client got a reservation"
        );

        relay.kill().unwrap();
        greet(&home).unwrap();
        greet(&walled).unwrap();
        greet(&strict).unwrap_err();

        // The relay returns under a new key, which voids every address that ran through it.
        net.testnet.start(&[relay]).unwrap();
        wait_until("the hidden nodes have the relay again", || {
            alice
                .run(&["put", "-", "v:again"], b"relayed")
                .status
                .success()
        });
        alice.expect("v:again", b"relayed");
    });
}
