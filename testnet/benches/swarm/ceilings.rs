//! What grows with the swarm, and the number of nodes at which each such thing meets a fixed limit.

use bytesize::ByteSize;
use shardkeep_protocol::{
    codec,
    directory::News,
    fact::{Fact, FactBody},
    id::{NodeId, PeerKey, StoreId},
    limits::{MAX_CONNECTIONS, MAX_GOSSIP, MAX_HEAD, PAGE},
    membership::{Advert, Certificate, Listing, ReadyList, Storage},
    placement::Placement,
    signed::SigningKey,
    time::Timestamp,
};

use crate::table;

fn size(news: News) -> u64 {
    codec::encode(&news).len() as u64
}

fn ready_list(key: &SigningKey, nodes: u64) -> u64 {
    let (mut list, peer, ready) = (ReadyList::default(), PeerKey::random(), true);
    let members = (0..nodes).map(|_| {
        (
            NodeId::random(),
            Listing {
                peer,
                place: u32::MAX,
                ready,
            },
        )
    });
    list.members.extend(members);
    size(News::Ready(key.sign(&list)))
}

/// That of a node with TCP and QUIC on one IPv4 and one IPv6 address.
fn advert(key: &SigningKey) -> u64 {
    let hosts = ["/ip4/192.0.2.1", "/ip6/2001:db8::1"].into_iter();
    let both = |host| {
        [
            format!("{host}/tcp/7410"),
            format!("{host}/udp/7410/quic-v1"),
        ]
    };
    let certificate = key.sign(&Certificate {
        node: NodeId::random(),
        peer: key.public(),
        serial: 1 << 20,
        rank: Default::default(),
        issued: Timestamp::now(),
        expires: Timestamp::now(),
    });
    size(News::Advert(
        key.sign(&Advert {
            sequence: 1 << 20,
            version: env!("CARGO_PKG_VERSION").into(),
            addresses: hosts
                .flat_map(both)
                .filter_map(|a| a.parse().ok())
                .collect(),
            storage: Some(Storage {
                certificate,
                store: StoreId::random(),
                free: 1 << 42,
                size: 1 << 43,
                unready: None,
            }),
            office: None,
        }),
    ))
}

pub fn print(nodes: u64, vaults: &[Placement]) {
    let key = SigningKey::random();
    let (list, advert) = (ready_list(&key, nodes), advert(&key));
    let fitting = |limit: usize| format!("{} nodes", limit as u64 * nodes / list);
    let fact = |(serial, placement): (u64, &Placement)| {
        let body = FactBody::Placement(placement.clone().into());
        size(News::Fact(key.sign(&Fact { serial, body })))
    };
    let facts = (1..).zip(vaults).map(fact).sum();
    let [list, adverts, page, facts] = [list, advert * nodes, advert * PAGE as u64 / 4, facts]
        .map(|bytes| ByteSize(bytes).to_string());
    let [gossip, head] = [MAX_GOSSIP, MAX_HEAD].map(|n| ByteSize(n as u64).to_string());
    let (here, inbound) = (format!("At {nodes} nodes"), MAX_CONNECTIONS.to_string());
    table::head(
        "What grows with the swarm",
        &["What", &here, "Limit", "Met at"],
    );
    for cells in [
        [
            "Connections to the leading TTP, for heartbeats",
            &nodes.to_string(),
            &inbound,
            &format!("{inbound} nodes"),
        ],
        [
            "The ready list, gossiped whole at each change",
            &list,
            &gossip,
            &fitting(MAX_GOSSIP),
        ],
        [
            "The ready list, in each command's look-up",
            &list,
            &head,
            &fitting(MAX_HEAD),
        ],
        ["One page of adverts", &page, &head, "never"],
        ["All adverts, on every node", &adverts, "memory", ""],
        ["All placements, on every node", &facts, "memory", ""],
    ] {
        table::row(&cells.map(String::from));
    }
}
