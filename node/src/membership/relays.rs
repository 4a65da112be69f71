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

use super::Membership;
use crate::worker::Worker;

/// With two, the loss of one costs callers nothing.
const RELAYS: usize = 2;
/// The nodes that are asked at once, since some may be out of reach themselves.
const CANDIDATES: usize = 6;
/// How often a node that needs no relay, or cannot have one yet, looks again.
const RECHECK: Duration = Duration::from_millis(500);

/// Whether `key` belongs to a TTP, or to a node that was admitted and not evicted since.
fn is_member(directory: &Directory, key: PeerKey) -> bool {
    let node = directory.node_of(key);
    node.is_some_and(|node| directory.peer(node).is_ok())
        || directory.ttps().any(|ttp| ttp.key == key)
}

impl Membership {
    fn reach(&self) -> Reach {
        self.session.caller.endpoint.reach().borrow().clone()
    }

    /// Whether `advertise` asks for relays, as it must behind a firewall that translates nothing.
    fn asks_for_relays(&self) -> bool {
        self.advertise.iter().any(net::is_relayed)
    }

    fn needs_relays(&self) -> bool {
        if !self.advertise.is_empty() {
            return self.asks_for_relays();
        }
        let (outside, directory) = (self.reach().outside, self.session.directory());
        outside.into_iter().any(|key| is_member(&directory, key))
    }

    fn relays(&self) -> Vec<Arc<Peer>> {
        let (reserved, directory) = (self.reach().relays, self.session.directory());
        let peer = |key| directory.peer(directory.node_of(key)?).ok();
        let usable = reserved.into_keys().filter_map(peer);
        usable.filter(|peer| is_direct(peer)).take(RELAYS).collect()
    }

    /// The ways to this node through its relays.
    pub(super) fn circuits(&self) -> Vec<Multiaddr> {
        if !self.needs_relays() {
            return vec![];
        }
        let reached = self.reach().relays;
        let through = |relay: &Arc<Peer>| {
            net::circuits_through(relay, reached.get(&relay.key).copied().flatten())
        };
        self.relays().iter().flat_map(through).collect()
    }

    pub(super) async fn stay_reachable(self: Arc<Self>) {
        let endpoint = &self.session.caller.endpoint;
        // The session owns the endpoint, which must not keep it alive in turn.
        let weak = Arc::downgrade(&self.session);
        endpoint.recognise(move |key| {
            weak.upgrade()
                .is_some_and(|session| is_member(&session.directory(), key))
        });
        let (wake, period) = (Notify::new(), || self.session.timers().offline / 4);
        let step = || async {
            if self.holder().is_none() || !self.needs_relays() {
                return Ok(Some(RECHECK));
            }
            self.keep_relays().await?;
            Ok(Some(period()))
        };
        let worker = Worker {
            name: "relays",
            wake: &wake,
            max_backoff: period(),
        };
        tokio::join!(worker.run(step), self.follow_addresses(&wake));
    }

    async fn follow_addresses(&self, wake: &Notify) {
        let endpoint = &self.session.caller.endpoint;
        let (mut listening, mut reach) = (endpoint.listening(), endpoint.reach());
        loop {
            let before = self.circuits();
            tokio::select! {
                Ok(()) = listening.changed() => {}
                Ok(()) = reach.changed() => if self.circuits() == before { continue },
                else => return,
            }
            self.beat_soon();
            wake.notify_one();
        }
    }

    async fn keep_relays(&self) -> Result<()> {
        // A call keeps the router's mapping alive, and closes a connection that has died unnoticed.
        let held = self.relays();
        let mut greetings = Vec::new();
        for relay in &held {
            greetings.push(self.session.call(relay, Op::Learn(vec![]), Bytes::new()));
        }
        join_all(greetings).await;
        if self.relays().len() >= RELAYS {
            return Ok(());
        }
        let (endpoint, candidates) = (&self.session.caller.endpoint, self.candidates());
        let own: Vec<_> = self
            .announce()
            .await?
            .map(News::Advert)
            .into_iter()
            .collect();
        let mut met: FuturesUnordered<_> = candidates.iter().map(|p| self.meet(p, &own)).collect();
        while self.relays().len() < RELAYS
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
            !self.relays().is_empty(),
            "this node cannot be dialled from outside, and no storage node there relays for it; \
             forward its port and set `advertise`, or add such a node"
        );
        Ok(())
    }

    fn candidates(&self) -> Vec<Arc<Peer>> {
        let (own, reserved) = (self.session.caller.endpoint.peer(), self.reach().relays);
        let directory = self.session.directory();
        let list = directory.ready_list();
        let live = list.iter().flat_map(|list| list.members.keys());
        live.filter_map(|id| directory.peer(*id).ok())
            .filter(|peer| peer.key != own && is_direct(peer) && !reserved.contains_key(&peer.key))
            .sample(&mut rand::rng(), CANDIDATES)
    }

    /// Shows `candidate` this node's certificate. Returns it if it is of use as a relay, which one on
    /// this side of the NAT is not.
    async fn meet<'a>(&self, candidate: &'a Peer, own: &[News]) -> Option<&'a Peer> {
        let shown = Op::Learn(own.to_vec());
        self.session
            .call(candidate, shown, Bytes::new())
            .await
            .ok()?;
        let mut reach = self.session.caller.endpoint.reach();
        let outside = reach.wait_for(|reach| reach.outside.contains(&candidate.key));
        let is_useful = self.asks_for_relays() || timeout(RECHECK, outside).await.is_ok();
        is_useful.then_some(candidate)
    }
}

fn is_direct(peer: &Peer) -> bool {
    !peer.advert.addresses.iter().any(net::is_relayed)
}
