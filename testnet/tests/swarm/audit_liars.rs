//! Audits of nodes that lie, and nodes against an auditor who wants more than an audit.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use shardkeep::Client;
use shardkeep_protocol::{
    audit::{
        AuditOp, AuditReply, SAMPLES, Spot,
        report::{Method, Outcome, VaultReport},
        token::Cell,
    },
    codec,
    directory::News,
    id::{NodeId, Nonce, PeerKey, RecordId},
    membership::{Advert, Certificate, Rank},
    net::{CallError, Endpoint, Frame, FrameError, Options, Service, Verdict, audit::Auditor},
    signed::Signed,
    time::Timestamp,
    wire::{Denial, Op, Reply, Request, Response, TtpOp, VaultOp, VaultReply},
};

use crate::harness::{Net, User, block_on, noise, wait_until};

type Lie = Box<dyn FnMut(&mut VaultReply) + Send>;

/// Stands in for a node: it passes each request on to the real one, and changes the answers.
struct Liar {
    endpoint: Endpoint,
    owner: Client,
    node: NodeId,
    lie: Mutex<Lie>,
}

impl Service for Liar {
    fn answer(
        self: Arc<Self>,
        _: PeerKey,
        frame: Result<Frame, FrameError>,
    ) -> BoxFuture<'static, Frame> {
        async move {
            let request = codec::decode::<Signed<Request>>(&frame.unwrap().head).unwrap();
            let Request { nonce, op, .. } = request.verify().unwrap().into_value();
            let session = self.owner.session();
            let real = session.directory().peer(self.node).unwrap();
            let (mut reply, body) = session.call(&real, op, Bytes::new()).await.unwrap();
            if let Reply::Batch(replies) = &mut reply {
                for reply in replies {
                    if let Ok(Reply::Vault { reply, .. }) = reply {
                        self.lie.lock()(reply);
                    }
                }
            }
            let outcome = Ok(reply);
            let head = codec::encode(&self.endpoint.key().sign(&Response { nonce, outcome }));
            let head = head.into();
            Frame { head, body }
        }
        .boxed()
    }

    fn heard(&self, _: &[u8]) -> Verdict {
        Verdict::Old
    }
}

/// Makes `auditor` take a liar for `node`, with a certificate from this testnet's own TTP key.
async fn subvert(net: &Net, owner: &User, auditor: &Client, node: NodeId) -> Arc<Liar> {
    let options = Options {
        listen: vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()],
        ..Options::default()
    };
    let (endpoint, session) = (Endpoint::start(&options).unwrap(), auditor.session());
    let mut listening = endpoint.listening();
    let addresses = listening
        .wait_for(|at| !at.is_empty())
        .await
        .unwrap()
        .clone();
    let ttp = net.testnet.ttp_keys(&net.machine("t0")).unwrap();
    let mut advert = Advert::clone(&session.directory().peer(node).unwrap().advert);
    let issued = Timestamp::now();
    advert.addresses = addresses;
    advert.storage.as_mut().unwrap().certificate = ttp.signing.sign(&Certificate {
        node,
        peer: endpoint.peer(),
        serial: u64::MAX,
        rank: Rank {
            era: u32::MAX,
            ..Rank::default()
        },
        issued,
        expires: issued.plus(Duration::from_secs(3600)),
    });
    assert!(
        session
            .learn(News::Advert(endpoint.key().sign(&advert)))
            .unwrap()
    );
    let liar = Arc::new(Liar {
        endpoint: endpoint.clone(),
        owner: owner.client().await,
        node,
        lie: Mutex::new(Box::new(|_| {})),
    });
    endpoint.serve(liar.clone());
    liar
}

/// Gives the first answer that `is_it` picks in place of all later ones.
fn replay(is_it: fn(&VaultReply) -> bool) -> Lie {
    let mut first = None;
    Box::new(move |reply| {
        if is_it(reply) {
            *reply = first.get_or_insert_with(|| reply.clone()).clone();
        }
    })
}

fn hide(record: RecordId) -> Lie {
    Box::new(move |reply| {
        if let VaultReply::Ids { ids, .. } = reply {
            ids.retain(|id| *id != record);
        }
    })
}

fn outcomes(report: &VaultReport) -> Vec<Outcome> {
    report.nodes.iter().map(|node| node.outcome).collect()
}

#[test]
fn nodes_that_forge_replay_collude_or_hide_records_do_not_pass() {
    use Outcome::{Passed, Stale, Wrong};
    let net = Net::start(3);
    let (alice, carol) = (net.alice_with_vault(2, 1), net.user("carol"));
    alice.put("v:old", &noise(1, 200_000));
    alice.put("v:new", &noise(2, 200_000));
    alice.ok(&["share", "v", &carol.id(), "--audit"]);
    alice.wait_until_healthy("v");
    alice.ok(&[
        "audit-prepare",
        "v",
        "--for",
        &carol.id(),
        "--out",
        "tokens",
    ]);
    carol.ok(&["audit-import", "tokens"]);
    block_on(async {
        let client = carol.client().await;
        let vaults = [client.open("v").await.unwrap()];
        let (placement, mut liars) = (vaults[0].placement(), Vec::new());
        for node in placement.holders() {
            liars.push(subvert(&net, &alice, &client, node).await);
        }
        let audit = async |method| client.audit(&vaults, method).await.report.vaults.remove(0);

        *liars[0].lie.lock() = replay(|r| matches!(r, VaultReply::Audit(AuditReply::Sum(_))));
        assert_eq!(outcomes(&audit(Method::Token).await), [Passed; 3]);
        assert_eq!(
            outcomes(&audit(Method::Token).await),
            [Wrong, Passed, Passed]
        );

        *liars[0].lie.lock() = replay(|r| matches!(r, VaultReply::Audit(AuditReply::Proof(_))));
        assert_eq!(outcomes(&audit(Method::Proof).await), [Passed; 3]);
        assert_eq!(
            outcomes(&audit(Method::Proof).await),
            [Wrong, Passed, Passed]
        );

        for liar in &liars {
            *liar.lie.lock() = Box::new(|reply| match reply {
                VaultReply::Audit(AuditReply::Sum(sum)) => *sum = Cell::default(),
                VaultReply::Audit(AuditReply::Proof(proof)) => {
                    proof.excerpts[0].data = vec![0; proof.excerpts[0].data.len()].into()
                }
                _ => {}
            });
        }
        assert_eq!(outcomes(&audit(Method::Proof).await), [Wrong; 3]);
        assert_eq!(outcomes(&audit(Method::Token).await), [Wrong; 3]);

        // A whole read quorum hides the last commit from an auditor who has seen nothing.
        let head = vaults[0].view().heads()[0];
        *liars[0].lie.lock() = hide(head);
        *liars[1].lie.lock() = hide(head);
        *liars[2].lie.lock() = Box::new(|_| {});
        let auditor = Auditor::new(client.session());
        let listing = auditor.list(&placement, &BTreeSet::new()).await;
        let examined = auditor.examine(&listing, &Default::default()).await;
        let found = examined.iter().map(|node| node.finding.outcome);
        assert!(found.eq([Stale, Stale, Passed]));
        assert_eq!(listing.stripes.len(), 2);

        *liars[2].lie.lock() = hide(head);
        let report = audit(Method::Proof).await;
        assert_eq!(outcomes(&report), [Stale; 3]);
        assert!(report.error.is_some());
    });
}

#[test]
fn auditor_cannot_download_and_a_report_makes_the_ttp_audit() {
    let net = Net::start(3);
    let (alice, carol) = (net.alice_with_vault(2, 1), net.user("carol"));
    alice.put("v:file", &noise(1, 200_000));
    alice.ok(&["share", "v", &carol.id(), "--audit"]);
    alice.wait_until_healthy("v");
    let victim = net.machine("n0");
    block_on(async {
        let (client, bob) = (carol.client().await, net.user("bob").client().await);
        let (session, placement) = (
            client.session(),
            client.open("v").await.unwrap().placement(),
        );
        let listing = Auditor::new(session)
            .list(&placement, &BTreeSet::new())
            .await;
        let (node, stripe) = (
            placement.log_group().slots[0].holder.node,
            listing.in_order[0].id,
        );
        let ask = async |op| match session.ask(node, &placement, op).await {
            Ok(answer) => Ok(answer.reply),
            Err(CallError::Denied(denial)) => Err(denial),
            Err(other) => panic!("{other}"),
        };
        let (slot, blocks) = (0, 0..1);
        let download = VaultOp::GetShard {
            stripe,
            slot,
            blocks,
        };
        assert!(matches!(
            ask(download.clone()).await,
            Err(Denial::Forbidden)
        ));
        let peer = session.directory().peer(node).unwrap();
        let batch = |op| Op::Batch(vec![(placement.id(), placement.epoch, op)]);
        let smuggled = session.call(&peer, batch(download), Bytes::new()).await;
        assert!(matches!(
            smuggled,
            Err(CallError::Denied(Denial::Malformed(_)))
        ));
        let uninvited =
            bob.session()
                .call(&peer, batch(VaultOp::Audit(AuditOp::Pledge)), Bytes::new());
        let (Reply::Batch(replies), _) = uninvited.await.unwrap() else {
            panic!("not a batch")
        };
        assert!(matches!(replies[..], [Err(Denial::Forbidden)]));

        let prove = async |at, count| {
            let Ok(VaultReply::Audit(AuditReply::Pledge(pledge))) =
                ask(VaultOp::Audit(AuditOp::Pledge)).await
            else {
                panic!("no pledge")
            };
            let (seed, spots) = (Nonce::default(), vec![Spot { stripe, slot, at }; count]);
            VaultOp::Audit(AuditOp::Prove {
                pledge,
                seed,
                spots,
            })
        };
        for (at, count) in [(u32::MAX, 1), (0, SAMPLES + 1)] {
            assert!(matches!(
                ask(prove(at, count).await).await,
                Err(Denial::Malformed(_))
            ));
        }
        // The same question gets other bytes each time, and cannot be put twice under one salt.
        let (mut shown, mut granted) = (BTreeSet::new(), 0);
        let refusal = loop {
            let op = prove(0, SAMPLES).await;
            match ask(op.clone()).await {
                Ok(VaultReply::Audit(AuditReply::Proof(proof))) => {
                    assert!(
                        proof
                            .excerpts
                            .iter()
                            .all(|e| e.data == proof.excerpts[0].data)
                    );
                    shown.insert(proof.excerpts[0].data.clone());
                }
                other => break other.unwrap_err(),
            }
            assert!(matches!(ask(op).await, Err(Denial::Rejected(_))));
            granted += 1;
            assert!(granted < 100, "the node sets no limit");
        };
        assert!(matches!(refusal, Denial::Rationed) && granted >= 63 && shown.len() > 1);

        victim.corrupt(1.0).unwrap();
        let (vault, nodes) = (placement.id(), vec![victim.id().unwrap()]);
        session
            .ask_ttp(TtpOp::Report { vault, nodes })
            .await
            .unwrap();
    });
    wait_until("the TTP's audit has set off a repair", || {
        let status = alice.status("v");
        let mut nodes = status["nodes"].as_array().unwrap().iter();
        nodes.any(|node| node["repair_written"] != 0)
    });
}
