//! A TTP calls out to the bootstrap nodes and the other TTPs. That tells them of its new peer key
//! and address, and tells it of theirs, and of any fact or charter that it has missed.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures::future::join_all;
use shardkeep_protocol::{
    net::{CallError, Multiaddr, Session},
    wire::{Op, Reply},
};

/// From each of the bootstrap list and the local network.
const MAX_CALLS: usize = 32;

pub async fn call_out(session: &Session, bootstrap: &[Multiaddr]) {
    let bootstrap = bootstrap.iter().take(MAX_CALLS);
    let mut places: BTreeSet<_> = bootstrap.cloned().collect();
    let nearby = session.caller.endpoint.discovered().borrow().clone();
    places.extend(nearby.into_iter().take(MAX_CALLS));
    for ttp in session.directory().ttps() {
        if ttp.key != session.caller.endpoint.peer() {
            places.extend(ttp.advert.addresses.iter().cloned());
        }
    }
    join_all(places.iter().map(|address| call(session, address))).await;
}

async fn call(session: &Session, address: &Multiaddr) -> Result<(), CallError> {
    let caller = &session.caller;
    let connection = caller.endpoint.dial(address).await?;
    // Facts come first, so that a TTP with an old journal finds out before anybody relies on it.
    let after = session.directory().last_serial();
    for op in [Op::Lookup { vaults: vec![] }, Op::Facts { after }] {
        if let (Reply::News(news) | Reply::Facts { news, .. }, _) =
            caller.call(&connection, op, Bytes::new()).await?
        {
            session.learn_all(news);
        }
    }
    let news = session.directory().ttp_news();
    let told = caller.call(&connection, Op::Learn(news), Bytes::new());
    told.await.map(drop)
}
