//! What a node allows one client. The limits on an address are tested on hosts.

use std::{
    num::NonZeroU32,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use futures::{AsyncWriteExt, future::join_all};
use shardkeep_protocol::{
    limits::{BURST, OPEN_AT_ONCE, PER_PEER},
    wire::Op,
};

use crate::{
    harness::{Net, block_on, noise, wait_until},
    monitoring::metric,
};

const RATE: u32 = 40;

#[test]
fn greedy_client_is_held_to_its_rate_without_an_error_while_another_reads() {
    let net = Net::with(2, Net::steady_timers(), |node| {
        node.configure(|config| config.request_rate = NonZeroU32::new(RATE))
            .unwrap();
    });
    let (alice, data) = (net.alice_with_vault(1, 1), noise(1, 2 << 20));
    alice.put("v:file", &data);
    // So that the reader cannot turn to another node.
    net.machine("n1").kill().unwrap();
    block_on(async {
        let (bob, node) = (net.user("bob").client().await, net.machine("n0"));
        let caller = &bob.session().caller;
        let link = caller.endpoint.dial(&node.addresses()[0]).await.unwrap();
        let (start, done) = (Instant::now(), AtomicBool::new(false));
        let ask = async |_| {
            let mut answered = 0;
            while !done.load(Relaxed) || answered < 2 {
                caller
                    .call(&link, Op::Learn(vec![]), Bytes::new())
                    .await
                    .unwrap();
                answered += 1;
            }
            answered
        };
        let reading = async {
            let read = move || (0..3).for_each(|_| alice.expect("v:file", &data));
            tokio::task::spawn_blocking(read).await.unwrap();
            done.store(true, Relaxed);
        };
        let (answered, ()) = tokio::join!(join_all((0..OPEN_AT_ONCE).map(ask)), reading);
        let (answered, took) = (answered.into_iter().sum::<u32>(), start.elapsed());
        let earned = (took + BURST).as_secs_f64() * f64::from(RATE);
        assert!(f64::from(answered) <= earned, "{answered} in {took:?}");

        assert_eq!(metric(&node, "connections_refused_total"), 0);
        let mut idle = Vec::new();
        for _ in 0..PER_PEER.streams + 2 * PER_PEER.served {
            let mut stream = link.open_stream().await.unwrap();
            let _ = stream.flush().await;
            idle.push(stream);
        }
        wait_until("its surplus streams are refused", || {
            metric(&node, "connections_refused_total") > 0
        });
        net.user("alice").expect("v:file", &noise(1, 2 << 20));
    });
}
