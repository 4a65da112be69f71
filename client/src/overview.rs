//! The whole swarm at a glance. The TTPs' view comes first; without it, the nodes are asked directly.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{self, BoxFuture},
    stream::{self, FuturesUnordered},
};
use serde::Serialize;
use shardkeep_protocol::{
    id::{NetworkId, NodeId},
    membership::Peer,
    net::CallError,
    wire::{Denial, MemberState, Op, VaultTally},
};
use tokio::time::timeout;

use crate::{Error, Operator, ttps::TtpReport};

/// How long a machine has to show that it is there.
const PROBE: Duration = Duration::from_secs(3);
const PROBES_AT_ONCE: usize = 128;

#[derive(Clone, Debug, Serialize)]
pub struct Overview {
    pub network: NetworkId,
    /// Why the TTPs gave no report, if they did not. The rest is then what this machine can see.
    pub ttp_error: Option<String>,
    pub ttps: Vec<TtpReport>,
    pub nodes: Vec<NodeRow>,
    pub space: Space,
    /// How many running programs have each version.
    pub versions: BTreeMap<String, usize>,
    pub vaults: Option<VaultTally>,
}

#[derive(Clone, Debug, Serialize)]
pub struct NodeRow {
    pub id: NodeId,
    pub state: MemberState,
    pub reason: Option<String>,
    pub draining: bool,
    pub version: Option<String>,
}

/// Over the nodes that are live, in bytes.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Space {
    pub size: u64,
    pub free: u64,
}

impl NodeRow {
    pub fn is_live(&self) -> bool {
        matches!(self.state, MemberState::Ready | MemberState::Full)
    }
}

impl Operator {
    pub async fn overview(&self) -> Result<Overview, Error> {
        let (members, vaults, ttps) = tokio::join!(self.members(), self.vaults(), self.ttps());
        self.pull_adverts().await;
        let (ttp_error, nodes) = match members {
            Ok(members) => {
                let rows = members.into_iter().map(|member| NodeRow {
                    version: self.peer(member.id).map(|p| p.advert.version.clone()),
                    id: member.id,
                    state: member.state,
                    reason: member.reason,
                    draining: member.draining,
                });
                (None, rows.collect())
            }
            Err(
                error @ Error::Ttp {
                    cause: CallError::Denied(Denial::Forbidden),
                },
            ) => return Err(error),
            Err(error) => (Some(error.to_string()), self.probe_nodes().await),
        };
        let live = nodes.iter().filter(|row| row.is_live());
        let mut running: Vec<_> = live.filter_map(|row| self.peer(row.id)).collect();
        let mut space = Space::default();
        for peer in &running {
            if let Some(storage) = &peer.advert.storage {
                space.size = space.size.saturating_add(storage.size);
                space.free = space.free.saturating_add(storage.free);
            }
        }
        let answering = ttps.iter().filter(|ttp| ttp.role.is_some());
        running
            .extend(answering.filter_map(|ttp| self.session().directory().ttp(ttp.key).cloned()));
        running.sort_by_key(|peer| peer.key);
        running.dedup_by_key(|peer| peer.key);
        let mut versions = BTreeMap::new();
        for peer in running {
            *versions.entry(peer.advert.version.clone()).or_default() += 1;
        }
        Ok(Overview {
            network: self.session().caller.network,
            ttp_error,
            ttps,
            nodes,
            space,
            versions,
            vaults: vaults.ok(),
        })
    }

    fn peer(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.session().directory().peer(node).ok()
    }

    async fn answers(&self, peer: &Peer) -> bool {
        let lookup = Op::Lookup { vaults: vec![] };
        let asked = self.session().call(peer, lookup, Default::default());
        matches!(timeout(PROBE, asked).await, Ok(Ok(_)))
    }

    /// Learns the nodes' adverts from the TTPs and the network file's nodes, any of which will do.
    async fn pull_adverts(&self) {
        let (session, endpoint) = (self.session(), &self.session().caller.endpoint);
        let mut places: Vec<_> = self.network().bootstrap.clone();
        places.extend(endpoint.discovered().borrow().iter().cloned());
        let ttps: Vec<_> = session.directory().ttps().cloned().collect();
        let from_ttps = ttps.iter().map(|ttp| session.pull_adverts(ttp).boxed());
        if first_success(from_ttps).await {
            return;
        }
        let from_nodes = places.iter().take(PROBES_AT_ONCE).map(|place| {
            async move { session.pull_adverts_on(&endpoint.dial(place).await?).await }.boxed()
        });
        first_success(from_nodes).await;
    }

    async fn probe_nodes(&self) -> Vec<NodeRow> {
        let peers: Vec<_> = self.session().directory().nodes().collect();
        let probe = async |peer: Arc<Peer>| {
            let unready = peer.advert.storage.as_ref()?.unready.clone();
            let (state, reason) = match (self.answers(&peer).await, unready) {
                (false, _) => (MemberState::Down, Some("it does not answer".into())),
                (true, None) => (MemberState::Ready, None),
                (true, why) => (MemberState::Full, why),
            };
            Some(NodeRow {
                id: peer.node()?,
                state,
                reason,
                draining: false,
                version: Some(peer.advert.version.clone()),
            })
        };
        let rows = stream::iter(peers).map(probe).buffered(PROBES_AT_ONCE);
        rows.collect::<Vec<_>>()
            .await
            .into_iter()
            .flatten()
            .collect()
    }
}

async fn first_success(tries: impl Iterator<Item = BoxFuture<'_, Result<(), CallError>>>) -> bool {
    let tries: FuturesUnordered<_> = tries.collect();
    let any = tries.any(|outcome| future::ready(outcome.is_ok()));
    timeout(PROBE, any).await.unwrap_or(false)
}
