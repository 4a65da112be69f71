//! What a node does with requests that the client library would never send.

use std::sync::Arc;

use bytes::Bytes;
use futures::AsyncWriteExt;
use shardkeep::{Client, catalogue::VaultPath};
use shardkeep_protocol::{
    codec,
    directory::News,
    id::{NodeId, StoreId},
    membership::{Advert, Certificate, NotMember, Storage},
    net::{CallError, Caller, Connection, Endpoint, Frame, Multiaddr, Options},
    placement::Placement,
    signed::{Signed, SigningKey},
    stripe::Stripe,
    time::Timestamp,
    wire::{Denial, Op, Reply, Response, VaultOp},
};

use crate::harness::{Net, User, block_on, noise};

/// A vault with one file, and its owner's connections to the holders of its first two slots.
struct Scene {
    owner: Client,
    placement: Arc<Placement>,
    read: Op,
    nodes: [Connection; 2],
    address: Multiaddr,
}

impl Scene {
    async fn new(alice: &User) -> Self {
        alice.put("v:file", &noise(1, 1000));
        let owner = alice.client().await;
        let vault = owner.open("v").await.unwrap();
        let item = vault
            .catalogue()
            .await
            .unwrap()
            .require(&VaultPath::parse(b"file").unwrap())
            .await
            .unwrap();
        let (placement, stripe) = (
            vault.placement(),
            item.entry().content().unwrap().0[0].piece.stripe.id,
        );
        let read = Op::Vault {
            vault: vault.id(),
            epoch: 1,
            op: VaultOp::GetShard {
                stripe,
                slot: 0,
                blocks: 0..1,
            },
        };
        let peers = [0, 1].map(|slot| {
            owner
                .session()
                .directory()
                .peer(placement.log_group().slots[slot].holder.node)
                .unwrap()
        });
        let connect = |slot: usize| {
            owner
                .session()
                .caller
                .endpoint
                .connect(peers[slot].key, &peers[slot].advert.addresses)
        };
        let nodes = [connect(0).await.unwrap(), connect(1).await.unwrap()];
        Self {
            address: peers[0].advert.addresses[0].clone(),
            owner,
            placement,
            read,
            nodes,
        }
    }

    fn caller(&self) -> &Caller {
        &self.owner.session().caller
    }

    fn vault_op(&self, op: VaultOp) -> Op {
        Op::Vault {
            vault: self.placement.id(),
            epoch: 1,
            op,
        }
    }

    /// Another program, which signs with its own peer key.
    async fn stranger(&self) -> (Caller, Connection) {
        let endpoint = Endpoint::start(&Options::default()).unwrap();
        let connection = endpoint.dial(&self.address).await.unwrap();
        (
            Caller {
                key: endpoint.key().clone(),
                network: self.caller().network,
                endpoint,
            },
            connection,
        )
    }
}

fn outcome(frame: Frame) -> Result<Bytes, Denial> {
    let response = codec::decode::<Signed<Response>>(&frame.head)
        .unwrap()
        .verify()
        .unwrap()
        .into_value();
    assert!(response.outcome.is_ok() || frame.body.is_empty());
    response.outcome.map(|_| frame.body)
}

async fn send(to: &Connection, head: Vec<u8>) -> Result<Bytes, Denial> {
    outcome(
        to.exchange(Frame {
            head: head.into(),
            body: Bytes::new(),
        })
        .await
        .unwrap(),
    )
}

async fn denial(caller: &Caller, to: &Connection, op: Op, body: Bytes) -> Denial {
    match caller.call(to, op, body).await {
        Err(CallError::Denied(denial)) => denial,
        other => panic!("expected a denial, and got {other:?}"),
    }
}

#[test]
fn read_is_served_only_when_signed_by_the_owner_for_this_node_and_connection() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    block_on(async {
        let scene = Scene::new(&alice).await;
        let [node, other_node] = &scene.nodes;
        let request = scene.caller().request(node.peer, scene.read.clone());
        let signed = codec::encode(&scene.caller().key.sign(&request));
        assert!(!send(node, signed.clone()).await.unwrap().is_empty());

        assert!(matches!(
            send(node, codec::encode(&request)).await,
            Err(Denial::Unsigned)
        ));
        let mut forged = signed.clone();
        *forged.last_mut().unwrap() ^= 1;
        assert!(matches!(send(node, forged).await, Err(Denial::Unsigned)));
        assert!(matches!(
            send(other_node, signed.clone()).await,
            Err(Denial::Misdirected)
        ));
        let (_thief, other_connection) = scene.stranger().await;
        assert_eq!(other_connection.peer, node.peer);
        assert!(matches!(
            send(&other_connection, signed).await,
            Err(Denial::Misdirected)
        ));

        let bob = Caller {
            key: net.user("bob").client().await.keys().signing.clone(),
            ..scene.caller().clone()
        };
        let (stripe, shards) = Stripe::encode(scene.placement.code(), 0, noise(2, 64)).unwrap();
        let shard = shards[stripe.reference().index_of(scene.placement.code(), 0)].clone();
        let write = scene.vault_op(VaultOp::PutShard { stripe, slot: 0 });
        let view = scene.vault_op(VaultOp::View {
            have: vec![],
            heads: vec![],
        });
        for (op, body) in [
            (scene.read.clone(), Bytes::new()),
            (view, Bytes::new()),
            (write, shard),
        ] {
            assert!(matches!(
                denial(&bob, node, op, body).await,
                Denial::Forbidden
            ));
        }
    });
}

#[test]
fn peer_without_a_certificate_is_given_no_shard() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    block_on(async {
        let scene = Scene::new(&alice).await;
        let (stranger, node) = scene.stranger().await;
        let holder = scene.placement.log_group().slots[1].holder.node;
        let genuine = scene
            .owner
            .session()
            .directory()
            .peer(holder)
            .unwrap()
            .advert
            .storage
            .clone()
            .unwrap();
        let (issued, expires) = (Timestamp::now(), Timestamp::from_millis(u64::MAX));
        let claim = |node| Certificate {
            node,
            peer: stranger.endpoint.peer(),
            serial: u64::MAX,
            rank: Default::default(),
            issued,
            expires,
        };
        let unknown = NodeId::random();
        let certificates = [
            genuine.certificate,
            SigningKey::random().sign(&claim(holder)),
            stranger.key.sign(&claim(unknown)),
        ];
        for certificate in certificates {
            let storage = Some(Storage {
                certificate,
                store: StoreId::random(),
                free: u64::MAX,
                size: u64::MAX,
                unready: None,
            });
            let advert = News::Advert(stranger.key.sign(&Advert {
                sequence: u64::MAX,
                version: String::new(),
                addresses: vec![],
                storage,
                office: None,
            }));
            assert!(scene.owner.session().learn(advert.clone()).is_err());
            assert!(matches!(
                denial(&stranger, &node, Op::Learn(vec![advert]), Bytes::new()).await,
                Denial::Malformed(_)
            ));
            assert!(matches!(
                denial(&stranger, &node, scene.read.clone(), Bytes::new()).await,
                Denial::Stranger
            ));
        }
        assert_eq!(
            scene.owner.session().member(unknown).err(),
            Some(NotMember::Unknown)
        );
        assert_ne!(
            scene.owner.session().member(holder).unwrap().key,
            stranger.endpoint.peer()
        );
    });
}

#[test]
fn bad_frames_get_a_clear_error_and_harm_nothing() {
    let net = Net::start(3);
    let alice = net.alice_with_vault(2, 1);
    block_on(async {
        let scene = Scene::new(&alice).await;
        let frame = |head: u32, body: u32, rest: &[u8]| {
            [&head.to_le_bytes()[..], &body.to_le_bytes(), rest].concat()
        };
        let cases = [
            (frame(u32::MAX, 0, b""), "over the limit"),
            (frame(1, u32::MAX, b""), "over the limit"),
            (frame(100, 0, b"short"), "ended before"),
            (vec![1, 2, 3], "ended before"),
            (frame(2, 0, &[9, 0]), "format version 9"),
            (frame(3, 0, &[1, 0xff, 0xff]), "malformed"),
        ];
        let endpoint = Endpoint::start(&Options::default()).unwrap();
        let addresses = net.machine("n0").addresses();
        assert!(
            addresses[0].to_string().contains("tcp") && addresses[1].to_string().contains("quic")
        );
        for address in addresses {
            let connection = endpoint.dial(&address).await.unwrap();
            for (bytes, expected) in &cases {
                let mut stream = connection.open_stream().await.unwrap();
                stream.write_all(bytes).await.unwrap();
                let _ = stream.close().await;
                let error = outcome(Frame::read(&mut stream).await.unwrap())
                    .unwrap_err()
                    .to_string();
                assert!(error.contains(expected), "{address}: {error}");
            }
        }

        let (stripe, _) = Stripe::encode(scene.placement.code(), 0, noise(2, 128)).unwrap();
        let wrong = scene.vault_op(VaultOp::PutShard { stripe, slot: 0 });
        let refusal = denial(scene.caller(), &scene.nodes[0], wrong, vec![0; 64].into()).await;
        assert!(refusal.to_string().contains("does not match"), "{refusal}");
    });
    alice.expect("v:file", &noise(1, 1000));
    alice.wait_until_healthy("v");
}

#[test]
fn every_node_answers_lookups_and_takes_a_burst_of_streams() {
    let net = Net::start(4);
    let alice = net.alice_with_vault(1, 1);
    block_on(async {
        let client = alice.client().await;
        let (caller, vault) = (
            &client.session().caller,
            client.open("v").await.unwrap().id(),
        );
        for address in net
            .testnet
            .nodes()
            .unwrap()
            .iter()
            .flat_map(|node| node.addresses())
        {
            let knows = async || {
                caller
                    .bootstrap(std::slice::from_ref(&address), false)
                    .await
                    .unwrap()
                    .placement(vault)
                    .is_some()
            };
            crate::harness::wait_until("the placement has spread", || {
                tokio::task::block_in_place(|| tokio::runtime::Handle::current().block_on(knows()))
            });
        }
        for address in net.machine("n0").addresses() {
            let connection = caller.endpoint.dial(&address).await.unwrap();
            let calls =
                (0..1000).map(|_| caller.call(&connection, Op::Learn(vec![]), Bytes::new()));
            for answer in futures::future::join_all(calls).await {
                assert!(
                    matches!(answer, Ok((Reply::Done, _))),
                    "{address}: {answer:?}"
                );
            }
        }
    });
}

#[test]
fn client_that_knows_only_quic_addresses_moves_data() {
    let net = Net::start(2);
    for node in net.testnet.nodes().unwrap() {
        node.kill().unwrap();
        node.configure(|config| config.advertise = node.addresses().split_off(1))
            .unwrap();
    }
    net.testnet.up(2).unwrap();
    let (alice, data) = (net.alice_with_vault(1, 1), noise(3, 20 << 20));
    alice.put("v:file", &data);
    alice.expect("v:file", &data);
}
