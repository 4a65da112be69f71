//! One machine that poses as many peers.

use std::time::Duration;

use bytes::Bytes;
use futures::AsyncWriteExt;
use shardkeep_protocol::{
    limits::{MAX_BODY, MAX_HEAD, PER_ADDRESS},
    net::{Caller, Endpoint, Options},
    wire::Op,
};
use shardkeep_testnet::hosts::Lan;

use crate::{
    harness::{block_on, noise},
    site::{PRIVATE, Site, address},
};

#[test]
fn fresh_keys_get_one_address_no_more_connections_or_memory() {
    let lan = Lan::new().unwrap();
    let (site, desk) = Site::on(&lan, PRIVATE, &["t0", "n0", "n1"]);
    let greedy = lan.host("greedy", &[&address(PRIVATE, 66)]).unwrap();
    site.run(&desk, |net| {
        // A write needs both nodes.
        let (alice, node) = (
            net.alice_with_vault(1, 1),
            &net.machine("n0").addresses()[0],
        );
        let network = block_on(async { alice.client().await.session().caller.network });
        let newcomer = || {
            let endpoint = Endpoint::start(&Options::default()).unwrap();
            let key = endpoint.key().clone();
            Caller {
                endpoint,
                network,
                key,
            }
        };
        let crowding = async {
            let mut crowd = Vec::new();
            for _ in 0..PER_ADDRESS.connections + 10 {
                let caller = newcomer();
                if let Ok(link) = caller.endpoint.dial(node).await
                    && caller
                        .call(&link, Op::Learn(vec![]), Bytes::new())
                        .await
                        .is_ok()
                {
                    crowd.push((caller, link));
                }
            }
            assert_eq!(crowd.len(), PER_ADDRESS.connections);

            // Each announces a largest request, and never sends it.
            let lengths = [MAX_HEAD, MAX_BODY].map(|size| (size as u32).to_le_bytes());
            let mut stalled = Vec::new();
            for (_, link) in &crowd {
                let mut stream = link.open_stream().await.unwrap();
                stream.write_all(lengths.as_flattened()).await.unwrap();
                stream.flush().await.unwrap();
                stalled.push(stream);
            }
            let data = noise(1, 3 << 20);
            let honest = || {
                alice.put("v:file", &data);
                alice.expect("v:file", &data);
                Ok(())
            };
            desk.enter(honest).unwrap();

            // A caller that shares the address is turned away, backs off, and gets in afterwards.
            let (neighbour, leave) = (newcomer(), async move {
                tokio::time::sleep(Duration::from_millis(300)).await;
                drop((stalled, crowd));
            });
            tokio::join!(neighbour.lookup(node, &[]), leave).0.map(drop)
        };
        greedy.enter(|| Ok(block_on(crowding)?)).unwrap();
    });
}
