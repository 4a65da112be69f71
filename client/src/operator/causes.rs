//! What lies behind an overview: clocks, the faults that programs find in themselves, and what ails
//! the vaults. Without a TTP, it is worked out from the placements and the nodes that answer.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, future::join_all, stream};
use rand::seq::IteratorRandom;
use shardkeep_protocol::{
    id::{NodeId, TtpKey},
    membership::Peer,
    net::{
        CallError, NetError,
        clocks::{Checkup, SkewedClock},
        diagnosis::STORE_SHUT,
    },
    placement::{Group, Placement},
    quorum,
    wire::{
        Op, Reply, VaultCounts,
        added::{
            AddedOp, AddedReply,
            appliance::{ApplianceOp, ApplianceReply, ApplianceStatus},
            health::{Finding, HealthOp, HealthReply},
        },
    },
};
use tokio::time::timeout;

use super::{Operator, overview::NodeRow, ttps::TtpReport};

/// Of the nodes that are live, and of those that are not, so many are asked while a TTP reports.
const SAMPLE: usize = 64;
const AT_ONCE: usize = 2 * SAMPLE;
/// The time for the appliances to say what is wrong with them.
const CONSOLE_DEADLINE: Duration = Duration::from_secs(3);
/// The time for fetching the placements from a node.
const FACTS_DEADLINE: Duration = Duration::from_secs(8);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Causes {
    pub clocks: Vec<SkewedClock>,
    /// Why each TTP that stands aside does so.
    pub ttps: BTreeMap<TtpKey, String>,
    /// Why the store is not open, on each TTP that should also hold shards and runs without it.
    pub stores: BTreeMap<TtpKey, String>,
    pub findings: Vec<Finding>,
    /// The lacking stripes that nothing keeps from being rebuilt, if the TTP can tell.
    pub repairable: Option<u64>,
    /// Without a TTP, if some node handed over the placements.
    pub reach: Option<Reach>,
    /// What appliances say of themselves while a node or TTP is out. Nothing vouches for it.
    pub appliances: Vec<ApplianceStatus>,
}

/// The vaults, by how many of their holders are running. Their shards have not been counted.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Reach {
    pub writable: u64,
    pub read_only: u64,
    /// They have the holders for a write, and those have no valid certificates.
    pub uncertified: u64,
    pub unreadable: u64,
}

pub(super) type Checkups = Vec<(Arc<Peer>, Result<Checkup, CallError>)>;

/// Why the node that gave this answer serves nothing, if it does not.
pub(super) fn why_down(answer: &Result<Checkup, CallError>) -> Option<String> {
    match answer {
        Ok(checkup) if checkup.serves => None,
        Ok(checkup) => Some(checkup.fault.clone().unwrap_or("it serves nothing".into())),
        Err(CallError::Net(NetError::OtherPeer)) => {
            Some("it has restarted, and no TTP has admitted it since".into())
        }
        Err(_) => Some("it does not answer".into()),
    }
}

impl Operator {
    /// Asks the TTPs and `nodes` how they are.
    pub(super) async fn checkups(&self, mut nodes: Vec<Arc<Peer>>) -> Checkups {
        nodes.extend(self.session().directory().ttps().cloned());
        nodes.sort_by_key(|peer| (peer.node(), peer.key));
        nodes.dedup_by_key(|peer| peer.key);
        let ask = async |peer: Arc<Peer>| {
            let answer = self.session().checkup(&peer).await;
            (peer, answer)
        };
        stream::iter(nodes)
            .map(ask)
            .buffered(AT_ONCE)
            .collect()
            .await
    }

    /// An appliance that is not admitted has no advert for its present run, so it is looked for
    /// where it last was, and at the network file's addresses.
    pub(super) async fn ask_appliances(
        &self,
        nodes: &[NodeRow],
        ttps: &[TtpReport],
    ) -> Vec<ApplianceStatus> {
        let out = Vec::from_iter(nodes.iter().filter(|row| !row.is_live()).take(SAMPLE));
        let down = Vec::from_iter(ttps.iter().filter(|ttp| ttp.role.is_none()));
        if out.is_empty() && down.is_empty() {
            return vec![];
        }
        let mut places = BTreeSet::from_iter(self.network().bootstrap.iter().take(SAMPLE).cloned());
        places.extend(down.iter().filter_map(|ttp| ttp.address.clone()));
        let peers = out
            .iter()
            .filter_map(|row| self.session().directory().peer(row.id).ok());
        places.extend(peers.filter_map(|peer| peer.advert.addresses.first().cloned()));
        let caller = &self.session().caller;
        let ask = async |place| {
            let connection = caller.endpoint.dial(&place).await.ok()?;
            let status = AddedOp::Appliance(ApplianceOp::Status);
            match caller.call_added_on(&connection, status).await.ok()? {
                AddedReply::Appliance(ApplianceReply::Status(status)) => Some(*status),
                _ => None,
            }
        };
        let answers = places
            .into_iter()
            .map(|place| timeout(CONSOLE_DEADLINE, ask(place)));
        join_all(answers)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .collect()
    }

    /// The nodes of `rows` that are worth asking.
    pub(super) fn sample(&self, rows: &[NodeRow]) -> Vec<Arc<Peer>> {
        let directory = self.session().directory();
        let some = |live: bool| {
            let rows = rows.iter().filter(|row| row.is_live() == live);
            let peers = rows.filter_map(|row| directory.peer(row.id).ok());
            peers.sample(&mut rand::rng(), SAMPLE)
        };
        [some(true), some(false)].concat()
    }

    pub(super) fn causes_in(&self, checkups: &Checkups) -> Causes {
        let answers =
            || (checkups.iter()).filter_map(|(p, said)| Some((&**p, said.as_ref().ok()?)));
        let ttps = answers().filter_map(|(peer, said)| peer.ttp().zip(said.ttp_fault.clone()));
        let faults = answers().filter_map(|(peer, said)| peer.ttp().zip(said.fault.clone()));
        Causes {
            stores: faults
                .filter(|(_, why)| why.starts_with(STORE_SHUT))
                .collect(),
            clocks: self.session().skewed_among(answers()),
            ttps: ttps.collect(),
            ..Causes::default()
        }
    }

    /// The tally, with its findings and what can be repaired unless the TTP is of the first release.
    pub(super) async fn examine_vaults(&self) -> (Option<VaultCounts>, Vec<Finding>, Option<u64>) {
        let leader = self.session().directory().leader().cloned();
        if let Some(leader) = leader
            && let Ok(AddedReply::Health(HealthReply::Vaults {
                tally,
                findings,
                repairable,
            })) = (self.session().caller)
                .call_added(&leader, AddedOp::Health(HealthOp::Vaults))
                .await
        {
            return (Some(tally), findings, Some(repairable));
        }
        (self.vaults().await.ok(), vec![], None)
    }

    pub(super) async fn reach(&self, checkups: &Checkups) -> Option<Reach> {
        let running = checkups.iter().filter(|(_, said)| why_down(said).is_none());
        let running: BTreeMap<_, _> = running.filter_map(|(p, _)| Some((p.node()?, p))).collect();
        let source = running.values().next()?;
        timeout(FACTS_DEADLINE, self.pull_facts(source))
            .await
            .ok()??;
        let placements: Vec<_> = self.session().directory().placements().cloned().collect();
        let mut reach = Reach::default();
        for placement in placements {
            let is_up = |node| running.contains_key(&node);
            let is_member = |node| is_up(node) && self.session().member(node).is_ok();
            let can_read = |group| slots(group, is_up).len() >= placement.code().data();
            *match () {
                () if !placement.groups.iter().all(can_read) => &mut reach.unreadable,
                () if can_write(&placement, is_member) => &mut reach.writable,
                () if can_write(&placement, is_up) => &mut reach.uncertified,
                () => &mut reach.read_only,
            } += 1;
        }
        Some(reach)
    }

    async fn pull_facts(&self, from: &Peer) -> Option<()> {
        let mut after = 0;
        loop {
            let page = self
                .session()
                .call(from, Op::Facts { after }, Default::default());
            let (Reply::Facts { news, last }, _) = page.await.ok()? else {
                return None;
            };
            self.session().learn_all(news);
            match last.filter(|last| *last > after) {
                Some(last) => after = last,
                None => return Some(()),
            }
        }
    }
}

fn slots(group: &Group, wanted: impl Fn(NodeId) -> bool) -> Vec<u8> {
    let holders = group.holders().into_iter().filter(|node| wanted(*node));
    holders.flat_map(|node| group.slots_of(node)).collect()
}

fn can_write(placement: &Placement, takes: impl Fn(NodeId) -> bool) -> bool {
    let group = placement.log_group();
    quorum::is_written(placement.code(), group, &slots(group, takes))
}
