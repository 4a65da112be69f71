//! Staying reachable. A node tells the swarm when its addresses change, and one that cannot be
//! dialled has other nodes relay for it. It attests without them, since it calls the TTP itself.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use rand::seq::IteratorRandom;
use shardkeep_protocol::{
    directory::{Directory, News},
    id::PeerKey,
    limits::DIAL_DEADLINE,
    membership::Peer,
    net::{self, Multiaddr, Reach},
    wire::Op,
};
use tokio::{sync::Notify, time::timeout};

use super::announce;
use crate::{node::Node, worker::Worker};

/// With two, the loss of one costs callers nothing.
const RELAYS: usize = 2;
/// The nodes that are asked at once, since some may be out of reach themselves.
const CANDIDATES: usize = 6;
/// How often a node that needs no relay, or cannot have one yet, looks again.
const GLANCE: Duration = Duration::from_millis(500);

/// Whether `key` belongs to a TTP, or to a node that was admitted and not evicted since.
fn is_member(directory: &Directory, key: PeerKey) -> bool {
    let node = directory.node_of(key);
    node.is_some_and(|node| directory.peer(node).is_ok())
        || directory.ttps().any(|ttp| ttp.key == key)
}

fn reach(node: &Node) -> Reach {
    node.session.caller.endpoint.reach().borrow().clone()
}

/// Whether `advertise` asks for relays, as it must behind a firewall that translates nothing.
fn asks_for_relays(node: &Node) -> bool {
    node.config.advertise.iter().any(net::is_relayed)
}

fn needs_relays(node: &Node) -> bool {
    if !node.config.advertise.is_empty() {
        return asks_for_relays(node);
    }
    let (outside, directory) = (reach(node).outside, node.session.directory());
    outside.into_iter().any(|key| is_member(&directory, key))
}

fn is_direct(peer: &Peer) -> bool {
    !peer.advert.addresses.iter().any(net::is_relayed)
}

fn relays(node: &Node) -> Vec<Arc<Peer>> {
    let (reserved, directory) = (reach(node).relays, node.session.directory());
    let peer = |key| directory.peer(directory.node_of(key)?).ok();
    let usable = reserved.into_keys().filter_map(peer);
    usable.filter(|peer| is_direct(peer)).take(RELAYS).collect()
}

/// The ways to this node through its relays.
pub(super) fn circuits(node: &Node) -> Vec<Multiaddr> {
    if !needs_relays(node) {
        return vec![];
    }
    let reached = reach(node).relays;
    let through = |relay: &Arc<Peer>| {
        net::circuits_through(relay, reached.get(&relay.key).copied().flatten())
    };
    relays(node).iter().flat_map(through).collect()
}

pub async fn stay_reachable(node: Arc<Node>) {
    let endpoint = &node.session.caller.endpoint;
    // The node owns the endpoint, which must not keep it alive in turn.
    let weak = Arc::downgrade(&node);
    endpoint.recognise(move |key| {
        weak.upgrade()
            .is_some_and(|node| is_member(&node.session.directory(), key))
    });
    let (wake, period) = (Notify::new(), || node.session.timers().offline / 4);
    let step = || async {
        if node.holder.get().is_none() || !needs_relays(&node) {
            return Ok(Some(GLANCE));
        }
        keep_relays(&node).await?;
        Ok(Some(period()))
    };
    let worker = Worker {
        name: "relays",
        wake: &wake,
        patience: period(),
    };
    tokio::join!(worker.run(step), follow_changes(&node, &wake));
}

async fn follow_changes(node: &Node, wake: &Notify) {
    let endpoint = &node.session.caller.endpoint;
    let (mut listening, mut reach) = (endpoint.listening(), endpoint.reach());
    loop {
        let before = circuits(node);
        tokio::select! {
            Ok(()) = listening.changed() => {}
            Ok(()) = reach.changed() => if circuits(node) == before { continue },
            else => return,
        }
        node.membership.beat.notify_one();
        wake.notify_one();
    }
}

async fn keep_relays(node: &Node) -> Result<()> {
    // A call keeps the router's mapping alive, and closes a connection that has died unnoticed.
    let held = relays(node);
    let mut greetings = Vec::new();
    for relay in &held {
        greetings.push(node.session.call(relay, Op::Learn(vec![]), Bytes::new()));
    }
    join_all(greetings).await;
    if relays(node).len() >= RELAYS {
        return Ok(());
    }
    let (endpoint, candidates) = (&node.session.caller.endpoint, candidates(node));
    let own: Vec<_> = announce(node)
        .await?
        .map(News::Advert)
        .into_iter()
        .collect();
    let mut met: FuturesUnordered<_> = candidates.iter().map(|p| meet(node, p, &own)).collect();
    while relays(node).len() < RELAYS
        && let Some(candidate) = met.next().await
    {
        let Some(relay) = candidate else { continue };
        let mut reach = endpoint.reach();
        endpoint.reserve(relay.key);
        let granted = reach.wait_for(|reach| reach.relays.contains_key(&relay.key));
        if timeout(DIAL_DEADLINE, granted).await.is_ok() {
            tracing::info!(relay = ?relay.node(), "reachable through a relay");
        }
    }
    ensure!(
        !relays(node).is_empty(),
        "this node cannot be dialled from outside, and no storage node there relays for it; \
         forward its port and set `advertise`, or add such a node"
    );
    Ok(())
}

fn candidates(node: &Node) -> Vec<Arc<Peer>> {
    let (own, reserved) = (node.session.caller.endpoint.peer(), reach(node).relays);
    let directory = node.session.directory();
    let list = directory.ready_list();
    let live = list.iter().flat_map(|list| list.members.keys());
    live.filter_map(|id| directory.peer(*id).ok())
        .filter(|peer| peer.key != own && is_direct(peer) && !reserved.contains_key(&peer.key))
        .sample(&mut rand::rng(), CANDIDATES)
}

/// Shows `candidate` this node's certificate. Returns it if it is of use as a relay, which one on
/// this side of the NAT is not.
async fn meet<'a>(node: &Node, candidate: &'a Peer, own: &[News]) -> Option<&'a Peer> {
    let shown = Op::Learn(own.to_vec());
    node.session
        .call(candidate, shown, Bytes::new())
        .await
        .ok()?;
    let mut reach = node.session.caller.endpoint.reach();
    let outside = reach.wait_for(|reach| reach.outside.contains(&candidate.key));
    let is_useful = asks_for_relays(node) || timeout(GLANCE, outside).await.is_ok();
    is_useful.then_some(candidate)
}
