//! Staying in touch: heartbeats to the TTP, links for gossip, and pulling what gossip lost.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use shardkeep_protocol::{
    directory::Directory,
    id::{self, NodeId},
    limits::NODE_PAGE,
    membership::Peer,
    net::{CallError, Caller},
    network::{Edition, NetworkFile},
    time::Timestamp,
    wire::{Op, Pulse, Reply, TtpOp, TtpReply},
};

use super::announce;
use crate::{node::Node, worker::Worker};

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

pub async fn keep_in_touch(node: Arc<Node>) {
    let period = || node.session.timers().offline / 4;
    let step = || async {
        link_to_neighbours(&node);
        match beat(&node).await {
            Ok(()) => Ok(Some(period())),
            Err(error) => {
                // The TTP may have restarted under another peer key, or at another address.
                let held = node
                    .holder
                    .get()
                    .map(|holder| holder.store.vaults())
                    .unwrap_or_default();
                node.session
                    .rediscover(&node.network.bootstrap, &held[..held.len().min(64)])
                    .await;
                Err(error)
            }
        }
    };
    Worker {
        name: "heartbeat",
        wake: &node.membership.beat,
        patience: period(),
    }
    .run(step)
    .await;
}

async fn beat(node: &Node) -> Result<()> {
    let advert = announce(node).await?;
    // Without its data folder it holds nothing, and is replaced like a node that is down.
    let is_holder = (node.holder.get()).is_some_and(|holder| holder.store.absence().is_none());
    let Some(advert) = advert.filter(|_| is_holder) else {
        // A node that waits to be admitted must still notice a TTP that restarted.
        return match node.ttp {
            Some(_) => Ok(()),
            None => pull_essentials(node, &*ttp(node)?).await,
        };
    };
    let reply = node.session.ask_leader(TtpOp::Heartbeat(advert)).await;
    let (leader, TtpReply::Pulse(pulse)) = reply.context("the TTP does not take heartbeats")?
    else {
        bail!(CallError::WRONG_REPLY)
    };
    catch_up(node, &leader, pulse).await
}

async fn catch_up(node: &Node, ttp: &Peer, pulse: Pulse) -> Result<()> {
    let behind = {
        let directory = node.session.directory();
        let number = directory.ready_list().map(|list| list.number);
        directory.network().charter.edition() < pulse.charter
            || number.unwrap_or_default() < pulse.ready_list && pulse.ready_list.count > 0
    };
    if behind {
        pull_essentials(node, ttp).await?;
    }
    if *node.membership.facts.lock().await < (pulse.charter, pulse.facts) {
        pull_facts(node, ttp, pulse.charter).await?;
    }
    // Only those: to fetch all would cost the TTP the square of the swarm for one lost message.
    let stale = stale_adverts(&node.session.directory());
    for nodes in stale.chunks(NODE_PAGE) {
        node.session
            .pull_news(ttp, Op::Nodes(nodes.to_vec()))
            .await?;
    }
    Ok(())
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

/// The leader, or else any TTP.
fn ttp(node: &Node) -> Result<Arc<Peer>> {
    let directory = node.session.directory();
    let ttp = directory.leader().or(directory.ttps().next());
    ttp.cloned().context("no TTP has announced itself")
}

/// Fetches all facts and adverts from the leader. A follower might lack the latest.
pub(super) async fn pull_from_ttp(node: &Node) -> Result<()> {
    let charter = node.session.directory().network().charter.edition();
    let confirm = TtpOp::Confirm { vault: None };
    let (leader, _) = node.session.ask_leader(confirm).await?;
    pull_facts(node, &leader, charter).await?;
    Ok(node.session.pull_adverts(&leader).await?)
}

async fn pull_essentials(node: &Node, from: &Peer) -> Result<()> {
    let op = Op::Lookup { vaults: vec![] };
    Ok(node.session.pull_news(from, op).await?)
}

/// `present` is a charter that `from` has wholly put in force.
async fn pull_facts(node: &Node, from: &Peer, present: Edition) -> Result<()> {
    let (charter, after) = &mut *node.membership.facts.lock().await;
    // Under a new charter the same facts may have other signers.
    if *charter != present {
        (*charter, *after) = (present, 0);
    }
    loop {
        let (Reply::Facts { news, last }, _) = node
            .session
            .call(from, Op::Facts { after: *after }, Bytes::new())
            .await?
        else {
            bail!(CallError::WRONG_REPLY)
        };
        node.session.learn_all(news);
        match last.filter(|last| *last > *after) {
            Some(last) => *after = last,
            None => break,
        }
    }
    *node.membership.pulled.lock() = present;
    Ok(())
}

/// Each run ranks the others differently, which makes the links a random graph.
fn link_to_neighbours(node: &Arc<Node>) {
    let endpoint = &node.session.caller.endpoint;
    let mut others: Vec<_> = {
        let directory = node.session.directory();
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
