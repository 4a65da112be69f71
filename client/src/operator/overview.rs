//! The whole swarm at a glance. The TTPs' view comes first; without it, the nodes are asked directly.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{
    FutureExt, StreamExt,
    future::{self, BoxFuture},
    stream::FuturesUnordered,
};
use serde::Serialize;
use shardkeep_protocol::{
    id::{NetworkId, NodeId},
    membership::Peer,
    net::CallError,
    wire::{Denial, MemberReport, MemberState, VaultCounts},
};
use tokio::time::timeout;

pub use super::causes::{Causes, Reach};
use super::{Operator, causes::why_down, ttps::TtpReport};
use crate::Error;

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
    pub vaults: Option<VaultCounts>,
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
        Ok(self.survey().await?.0)
    }

    pub async fn overview_with_causes(&self) -> Result<(Overview, Causes), Error> {
        let (overview, mut causes) = self.survey().await?;
        causes.appliances = self.ask_appliances(&overview.nodes, &overview.ttps).await;
        Ok((overview, causes))
    }

    async fn survey(&self) -> Result<(Overview, Causes), Error> {
        let (members, ttps) = tokio::join!(self.members(), self.ttps());
        self.pull_adverts().await;
        let (ttp_error, nodes, vaults, causes) = match members {
            Ok(members) => {
                let (nodes, vaults, causes) = self.as_the_ttp_sees_it(members).await;
                (None, nodes, vaults, causes)
            }
            Err(
                error @ Error::Ttp {
                    cause: CallError::Denied(Denial::Forbidden),
                },
            ) => return Err(error),
            Err(error) => {
                let (nodes, causes) = self.as_the_nodes_see_it().await;
                (Some(error.to_string()), nodes, None, causes)
            }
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
        let overview = Overview {
            network: self.session().caller.network,
            ttp_error,
            ttps,
            nodes,
            space,
            versions,
            vaults,
        };
        Ok((overview, causes))
    }

    async fn as_the_ttp_sees_it(
        &self,
        members: Vec<MemberReport>,
    ) -> (Vec<NodeRow>, Option<VaultCounts>, Causes) {
        let rows = members.into_iter().map(|member| NodeRow {
            version: self.peer(member.id).map(|p| p.advert.version.clone()),
            id: member.id,
            state: member.state,
            reason: member.reason,
            draining: member.draining,
        });
        let mut rows: Vec<_> = rows.collect();
        let (checkups, (vaults, findings, repairable)) =
            tokio::join!(self.checkups(self.sample(&rows)), self.examine_vaults());
        // A node that the TTP does not hear from may itself know why.
        for row in rows.iter_mut().filter(|row| row.state == MemberState::Down) {
            let answer = checkups
                .iter()
                .find(|(peer, _)| peer.node() == Some(row.id));
            if let Some((_, answer @ Ok(_))) = answer {
                row.reason = why_down(answer).or(row.reason.take());
            }
        }
        let causes = Causes {
            findings,
            repairable,
            ..self.causes_in(&checkups)
        };
        (rows, vaults, causes)
    }

    fn peer(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.session().directory().peer(node).ok()
    }

    /// Learns the nodes' adverts from the TTPs and the network file's nodes, any of which will do.
    pub(super) async fn pull_adverts(&self) {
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

    async fn as_the_nodes_see_it(&self) -> (Vec<NodeRow>, Causes) {
        let peers: Vec<_> = self.session().directory().nodes().collect();
        let checkups = self.checkups(peers).await;
        let rows = checkups.iter().filter_map(|(peer, answer)| {
            let unready = peer.advert.storage.as_ref()?.unready.clone();
            let (state, reason) = match (why_down(answer), unready) {
                // It answers, has its disk, and serves nothing.
                (Some(_), None) if answer.is_ok() => {
                    let why = "it was banned (see `shardkeep node unban`) or refused when it last attested".into();
                    (MemberState::Refused, Some(why))
                }
                (Some(why), _) => (MemberState::Down, Some(why)),
                (None, None) => (MemberState::Ready, None),
                (None, why) => (MemberState::Full, why),
            };
            Some(NodeRow {
                id: peer.node()?,
                state,
                reason,
                draining: false,
                version: Some(peer.advert.version.clone()),
            })
        });
        let rows = rows.collect();
        let causes = Causes {
            reach: self.reach(&checkups).await,
            ..self.causes_in(&checkups)
        };
        (rows, causes)
    }
}

async fn first_success(tries: impl Iterator<Item = BoxFuture<'_, Result<(), CallError>>>) -> bool {
    let tries: FuturesUnordered<_> = tries.collect();
    let any = tries.any(|outcome| future::ready(outcome.is_ok()));
    timeout(PROBE, any).await.unwrap_or(false)
}
