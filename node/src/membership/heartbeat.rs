//! Staying in touch: heartbeats to the TTP, links for gossip, and pulling what gossip lost.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};

use shardkeep_protocol::{
    directory::Directory,
    id::{self, NodeId},
    limits::NODE_PAGE,
    membership::Peer,
    net::{CallError, Caller},
    network::NetworkFile,
    time::Timestamp,
    wire::{Op, Pulse, TtpOp, TtpReply},
};

use super::Membership;
use crate::worker::Worker;

/// The nodes that each node keeps a link to. Gossip then survives the TTP.
const NEIGHBOURS: usize = 6;

/// Waits until some node of the network answers.
pub async fn find_network(caller: &Caller, network: &NetworkFile) -> Directory {
    let mut told = false;
    loop {
        match caller.bootstrap(&network.bootstrap, network.mdns).await {
            Ok(directory) => return directory,
            Err(error) if !std::mem::replace(&mut told, true) => {
                tracing::warn!("{error}; still trying")
            }
            Err(_) => {}
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

impl Membership {
    pub(super) async fn keep_beating(self: Arc<Self>) {
        let period = || self.session.timers().offline / 4;
        let step = || async {
            self.link_to_neighbours();
            match self.beat().await {
                Ok(()) => Ok(Some(period())),
                Err(error) => {
                    // The TTP may have restarted under another peer key, or at another address.
                    let held = self
                        .holder()
                        .map(|holder| holder.store.vaults())
                        .unwrap_or_default();
                    self.session
                        .rediscover(&self.bootstrap, &held[..held.len().min(64)])
                        .await;
                    Err(error)
                }
            }
        };
        Worker {
            name: "heartbeat",
            wake: &self.beat_due,
            max_backoff: period(),
        }
        .run(step)
        .await;
    }

    async fn beat(&self) -> Result<()> {
        let advert = self.announce().await?;

        let Some(advert) = advert.filter(|_| self.has_store()) else {
            // A node that waits to be admitted must still notice a TTP that restarted.
            return match self.is_ttp() {
                true => Ok(()),
                false => self.pull_essentials(&*self.any_ttp()?).await,
            };
        };
        let reply = self.session.ask_leader(TtpOp::Heartbeat(advert)).await;
        let (leader, TtpReply::Pulse(pulse)) = reply.context("the TTP does not take heartbeats")?
        else {
            bail!(CallError::WRONG_REPLY)
        };
        self.catch_up(&leader, pulse).await
    }

    async fn catch_up(&self, ttp: &Peer, pulse: Pulse) -> Result<()> {
        let behind = {
            let directory = self.session.directory();
            let number = directory.ready_list().map(|list| list.number);
            directory.network().charter.edition() < pulse.charter
                || number.unwrap_or_default() < pulse.ready_list && pulse.ready_list.count > 0
        };
        if behind {
            self.pull_essentials(ttp).await?;
        }
        self.facts
            .catch_up(&self.session, ttp, (pulse.charter, pulse.facts))
            .await?;
        // Only those: to fetch all would cost the TTP the square of the swarm for one lost message.
        let stale = stale_adverts(&self.session.directory());
        for nodes in stale.chunks(NODE_PAGE) {
            self.session
                .pull_news(ttp, Op::Nodes(nodes.to_vec()))
                .await?;
        }
        Ok(())
    }

    /// The leader, or else any TTP.
    fn any_ttp(&self) -> Result<Arc<Peer>> {
        let directory = self.session.directory();
        let ttp = directory.leader().or(directory.ttps().next());
        ttp.cloned().context("no TTP has announced itself")
    }

    async fn pull_essentials(&self, from: &Peer) -> Result<()> {
        let op = Op::Lookup { vaults: vec![] };
        Ok(self.session.pull_news(from, op).await?)
    }

    /// Each run ranks the others differently, which makes the links a random graph.
    fn link_to_neighbours(&self) {
        let endpoint = &self.session.caller.endpoint;
        let mut others: Vec<_> = {
            let directory = self.session.directory();
            let live = directory
                .ready_list()
                .into_iter()
                .flat_map(|list| list.members.keys());
            live.filter_map(|id| directory.peer(*id).ok())
                .filter(|p| p.key != endpoint.peer())
                .collect()
        };
        let own = endpoint.peer();
        others.sort_by_cached_key(|peer| {
            id::hash(
                "shardkeep 1 neighbour",
                &[own.as_bytes(), peer.key.as_bytes()],
            )
        });
        for peer in others
            .into_iter()
            .take(NEIGHBOURS)
            .filter(|peer| endpoint.connected(peer.key).is_none())
        {
            let endpoint = endpoint.clone();
            tokio::spawn(async move { endpoint.connect(peer.key, &peer.advert.addresses).await });
        }
    }
}

/// The nodes on the ready list whose present run or addresses this one does not know.
fn stale_adverts(directory: &Directory) -> Vec<NodeId> {
    let (list, now) = (directory.ready_list(), Timestamp::now());
    let listed = list.into_iter().flat_map(|list| &list.members);
    let stale = listed.filter(|(node, listing)| {
        !(directory.member(**node, now))
            .is_ok_and(|member| (member.key, member.place()) == (listing.peer, listing.place))
    });
    stale.map(|(node, _)| *node).collect()
}
