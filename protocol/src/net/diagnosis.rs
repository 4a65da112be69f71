//! Why a vault cannot be read, written or repaired, from what its holders say now. The TTP runs it
//! for `status` and a client for `vault status`, so the two give the same causes and remedies.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use tokio::time::timeout;

use super::Session;
use crate::{
    grow, holder,
    id::{NodeId, StripeId},
    membership::NotMember,
    placement::{Group, Placement, Slot, Tenure},
    quorum::{self, Standing},
    wire::{
        VaultOp, VaultReply, VaultStatus,
        added::{
            AddedOp, AddedReply,
            health::{HealthOp, HealthReply},
        },
    },
};

/// How a node's reason for taking no shards begins when it cannot take records either.
pub const DISK_FAILED: &str = "its disk failed";
/// How the fault of a node begins that is running without its store.
pub const STORE_SHUT: &str = "its store is not open";
/// The lacking stripes that one node names.
pub const SAMPLE: usize = 512;
const DEADLINE: Duration = Duration::from_secs(3);

/// The gravest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Problem {
    LogLost,
    BeyondRepair,
    /// Too few holders have the log, and some that may have it do not answer.
    LogOutOfReach,
    /// New holders are still to get the log from former ones, which answer.
    LogInTransit,
    ShardsOutOfReach,
    TooFewToWrite,
    /// It could be written, but for certificates that are not valid by this machine's clock.
    Certificates,
    DisksFailed,
    Full,
    OverQuota,
    NoRoomToRepair,
    NoSpare,
    Doubled {
        tolerates: usize,
        should: usize,
    },
}

impl Problem {
    pub fn stops_reads(self) -> bool {
        self <= Self::ShardsOutOfReach
    }

    pub fn stops_repair(self) -> bool {
        self.stops_reads() || self == Self::NoRoomToRepair
    }

    /// The cause and the remedy, for the vault `name`.
    pub fn explain(self, name: &str) -> String {
        const BRING_BACK: &str =
            "Start the holders that are down, and approve or unban those that are refused";
        match self {
            Self::LogLost => format!(
                "nothing can be read or written, because too many holders have lost the log, which \
                 repair cannot bring back. The owner can recover what is left with `shardkeep vault salvage {name}`"
            ),
            Self::BeyondRepair => format!(
                "some data is beyond repair: every holder answers, and some stripes have too few \
                 intact shards. Start any former holder that is down, restore the shard files from a \
                 copy, or let a whole standby take over with `shardkeep vault restore {name} \
                 --from-standby`. Otherwise put the affected files again (`shardkeep get` names \
                 them) and run `shardkeep prune {name} --forget-lost`; until then the vault cannot \
                 be copied to a standby or for a revocation"
            ),
            Self::LogOutOfReach => format!(
                "nothing can be read or written, because too few holders of the log answer. \
                 {BRING_BACK}. If they are gone for good, the owner can try `shardkeep vault salvage {name}`"
            ),
            Self::LogInTransit => format!(
                "nothing can be read or written until new holders have copied the log from the \
                 former ones. If this lasts, the owner can run `shardkeep vault salvage {name}`"
            ),
            Self::ShardsOutOfReach => format!(
                "some stripes have too few shards on the nodes that answer, so they cannot be read \
                 or rebuilt. {BRING_BACK}"
            ),
            Self::TooFewToWrite => format!(
                "read-only, because too few holders are there to take a write. {BRING_BACK}"
            ),
            Self::Certificates => {
                "read-only, because the holders' certificates have expired. Only \
                 a leading TTP renews them: start the TTPs, and see that the nodes can attest"
                    .into()
            }
            Self::DisksFailed => {
                "read-only, because too many holders cannot write to their disks. \
                 Mend those disks, or drain the nodes"
                    .into()
            }
            Self::Full => "read-only, because the holders are full and too few other nodes have \
                 room. Add nodes or space, or remove files and run `shardkeep prune`"
                .into(),
            Self::OverQuota => "read-only, because the owner's quota is used up. Remove files and \
                 run `shardkeep prune`, or have the operator raise it with `shardkeep user quota`"
                .into(),
            Self::NoRoomToRepair => "a holder that lacks shards takes no new data, so it cannot \
                 rebuild them. Make room on it or mend its disk, or add a node"
                .into(),
            Self::NoSpare => "a holder is missing, and no spare node is ready to take its place. \
                 Bring it back, or add a node"
                .into(),
            Self::Doubled { tolerates, should } => format!(
                "some nodes hold several of its slots, so even when whole it survives the loss of \
                 only {tolerates} of them, not {should}. Start or add nodes, and it spreads to them \
                 by itself"
            ),
        }
    }
}

/// What the holders of one vault said.
pub struct Examination<'a> {
    session: &'a Session,
    placement: &'a Placement,
    answers: BTreeMap<NodeId, (Standing, VaultStatus)>,
}

/// Whether the owner's quota, as the TTP last counted it, leaves no room for the smallest stripe.
pub fn is_over_quota(session: &Session, placement: &Placement) -> bool {
    let (directory, code) = (session.directory(), placement.code());
    let least = grow::footprint(code, 1) * code.width() as u64;
    let quota = directory.quota(placement.vault.owner);
    quota.is_some_and(|quota| quota.allowance().left() < least)
}

impl<'a> Examination<'a> {
    /// Asks those of the holders that `may_ask` allows, and the former holders if need be.
    pub async fn of(
        session: &'a Session,
        placement: &'a Placement,
        may_ask: impl Fn(NodeId) -> bool,
    ) -> Self {
        let mut this = Self {
            session,
            placement,
            answers: BTreeMap::new(),
        };
        let holders = placement.holders();
        let (now, before) = (placement.sources().into_iter())
            .filter(|node| may_ask(*node))
            .partition(|node| holders.contains(node));
        this.ask_status(now).await;
        if !this.is_whole() {
            session.ask_for_formers(placement).await;
            let earlier = session
                .formers(placement.id())
                .into_iter()
                .map(|(node, _)| node);
            let earlier = earlier.filter(|node| !placement.sources().contains(node));
            this.ask_status(earlier.chain::<Vec<_>>(before).collect())
                .await;
        }
        this
    }

    async fn ask_status(&mut self, nodes: Vec<NodeId>) {
        let op = VaultOp::Status { heads: vec![] };
        for (node, standing, reply) in self.ask(nodes, op).await {
            if let VaultReply::Status(status) = reply {
                self.answers.insert(node, (standing, status));
            }
        }
    }

    async fn ask(&self, nodes: Vec<NodeId>, op: VaultOp) -> Vec<(NodeId, Standing, VaultReply)> {
        let ask = |node| {
            let answer = timeout(DEADLINE, self.session.ask(node, self.placement, op.clone()));
            async move {
                let answer = answer.await.ok()?.ok()?;
                Some((node, answer.standing, answer.reply))
            }
        };
        let answers = join_all(nodes.into_iter().map(ask)).await;
        answers.into_iter().flatten().collect()
    }

    fn counts(&self, tenure: &Tenure) -> bool {
        let answer = self.answers.get(&tenure.node);
        answer.is_some_and(|(standing, _)| standing.fills(tenure))
    }

    fn is_complete(&self, tenure: &Tenure) -> bool {
        let answer = self.answers.get(&tenure.node);
        answer.is_some_and(|(standing, status)| holder::has_taken_over(tenure, *standing, status))
    }

    /// Whether every holder has all its shards.
    pub fn is_whole(&self) -> bool {
        let mut slots = self.placement.groups.iter().flat_map(|group| &group.slots);
        slots.all(|slot| self.is_complete(&slot.holder))
    }

    /// How many more nodes can be lost. `None` if too few are complete to be sure of every stripe.
    pub fn tolerance(&self) -> Option<usize> {
        self.tolerance_of(|slot| self.is_complete(&slot.holder))
    }

    fn tolerance_of(&self, wanted: impl Fn(&Slot) -> bool) -> Option<usize> {
        let (code, groups) = (self.placement.code(), self.placement.groups.iter());
        let each = groups.map(|g| quorum::tolerance(code, g, &g.slots_where(&wanted)));
        each.min().flatten()
    }

    /// The stripes that the holders lack, summed over them.
    pub fn lacking(&self) -> u64 {
        let holders = self.placement.holders().into_iter();
        let each = holders.filter_map(|node| Some(self.answers.get(&node)?.1.lacking));
        each.fold(0, u64::saturating_add)
    }

    pub async fn problems(&self) -> Vec<Problem> {
        let mut found = match self.of_log() {
            Some(problem) => vec![problem],
            None => {
                let (shards, writes) = (self.of_shards().await, self.of_writes());
                shards.into_iter().chain(writes).collect()
            }
        };
        found.extend(self.of_placement());
        found
    }

    fn of_log(&self) -> Option<Problem> {
        let (group, needed) = (self.placement.log_group(), self.placement.code().data());
        let is_enough = |has: &dyn Fn(&Tenure) -> bool| {
            let witnessed = |slot: &Slot| has(&slot.holder) || slot.previous.iter().any(has);
            group.slots_where(witnessed).len() >= needed
        };
        let is_silent = |tenure: &Tenure| !self.answers.contains_key(&tenure.node);
        if group.slots_where(|slot| self.counts(&slot.holder)).len() >= needed {
            None
        } else if is_enough(&|tenure| self.counts(tenure)) {
            Some(Problem::LogInTransit)
        } else if is_enough(&|tenure| self.counts(tenure) || is_silent(tenure)) {
            Some(Problem::LogOutOfReach)
        } else {
            Some(Problem::LogLost)
        }
    }

    /// Counts the shards of the stripes that holders lack, unless k slots are complete anyway.
    async fn of_shards(&self) -> Option<Problem> {
        if self.tolerance().is_some() {
            return None;
        }
        let (placement, needed) = (self.placement, self.placement.code().data());
        let is_there = |node: &NodeId| self.answers.contains_key(node);
        let sources = placement.sources();
        let earlier = self
            .answers
            .keys()
            .filter(|node| !sources.contains(node))
            .count();
        let has_too_few = |group: &Group| {
            let tenures = |slot: &Slot| [Some(slot.holder), slot.previous].into_iter().flatten();
            let named = group.slots_where(|slot| tenures(slot).any(|t| is_there(&t.node)));
            named.len() + earlier < needed
        };
        if placement.groups.iter().any(has_too_few) {
            return Some(Problem::ShardsOutOfReach);
        }
        let stripes = self.lacking_stripes().await;
        let nodes = self.answers.keys().copied().collect();
        let counts = (self.session)
            .count_shards(placement, nodes, stripes, Some(DEADLINE))
            .await;
        let is_everybody = counts.answers == sources.len() + earlier;
        let problem = match is_everybody {
            true => Problem::BeyondRepair,
            false => Problem::ShardsOutOfReach,
        };
        (counts.of_stripes.iter().any(|count| *count < needed)).then_some(problem)
    }

    async fn lacking_stripes(&self) -> Vec<StripeId> {
        let vault = self.placement.id();
        let ask = |node: NodeId| {
            let op = AddedOp::Health(HealthOp::Lacking { vault });
            timeout(DEADLINE, self.session.ask_added(node, self.placement, op))
        };
        let mut nodes = Vec::from_iter(self.placement.holders());
        nodes.retain(|node| self.answers.get(node).is_some_and(|(_, s)| s.lacking > 0));
        let mut stripes = BTreeSet::new();
        for reply in join_all(nodes.into_iter().map(ask)).await {
            if let Ok(Ok(AddedReply::Health(HealthReply::Lacking(ids)))) = reply {
                stripes.extend(ids.into_iter().take(SAMPLE));
            }
        }
        stripes.into_iter().take(crate::limits::PAGE).collect()
    }

    /// Why `node` takes no new shards, if it does not.
    fn unready(&self, node: NodeId) -> Option<String> {
        let peer = self.session.directory().peer(node).ok()?;
        peer.advert.storage.as_ref()?.unready.clone()
    }

    /// The nodes that take new data.
    fn ready(&self) -> Vec<NodeId> {
        let directory = self.session.directory();
        let listed = directory.ready_list().into_iter().flat_map(|l| &l.members);
        let ready = listed.filter(|(_, listing)| listing.ready);
        ready.map(|(node, _)| *node).collect()
    }

    fn of_writes(&self) -> Option<Problem> {
        let (placement, code) = (self.placement, self.placement.code());
        let is_quorum = |group: &Group, takes: &dyn Fn(NodeId) -> bool| {
            let is_fit = |slot: &Slot| self.counts(&slot.holder) && takes(slot.holder.node);
            quorum::is_written(code, group, &group.slots_where(is_fit))
        };
        let is_certified = |node| {
            let verdict = self.session.member(node);
            !matches!(verdict, Err(NotMember::Expired(_) | NotMember::Skew(_)))
        };
        let is_sound = |node| {
            is_certified(node)
                && !self
                    .unready(node)
                    .is_some_and(|w| w.starts_with(DISK_FAILED))
        };
        let has_room = |node| is_certified(node) && self.unready(node).is_none();
        let can_grow = self.ready().len() >= code.width().div_ceil(code.parity());
        if !is_quorum(placement.log_group(), &|_| true) {
            Some(Problem::TooFewToWrite)
        } else if !is_quorum(placement.log_group(), &is_certified) {
            Some(Problem::Certificates)
        } else if !is_quorum(placement.log_group(), &is_sound) {
            Some(Problem::DisksFailed)
        } else if !can_grow && !placement.groups.iter().any(|g| is_quorum(g, &has_room)) {
            Some(Problem::Full)
        } else {
            is_over_quota(self.session, placement).then_some(Problem::OverQuota)
        }
    }

    fn of_placement(&self) -> Vec<Problem> {
        let (placement, ready, mut found) = (self.placement, self.ready(), Vec::new());
        let is_stuck = |node: &NodeId| {
            let lacks = self.answers.get(node).is_some_and(|(_, s)| s.lacking > 0);
            lacks && self.unready(*node).is_some()
        };
        if placement.holders().iter().any(is_stuck) {
            found.push(Problem::NoRoomToRepair);
        }
        let lacks_spare = |group: &Group| {
            let holders = group.holders();
            holders.iter().any(|node| !self.answers.contains_key(node))
                && ready.iter().all(|node| holders.contains(node))
        };
        if placement.groups.iter().any(lacks_spare) {
            found.push(Problem::NoSpare);
        }
        let planned = placement.policy.as_ref().map(|p| usize::from(p.tolerate));
        let should = planned.unwrap_or(placement.code().parity());
        let tolerates = self.tolerance_of(|_| true).unwrap_or(0);
        found.extend((tolerates < should).then_some(Problem::Doubled { tolerates, should }));
        found
    }
}
