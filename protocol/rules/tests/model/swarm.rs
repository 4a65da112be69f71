//! What the nodes and the TTP do, and what can happen to them.

use shardkeep_rules::{
    assign::{Candidate, Condition},
    heal::{Healing, Progress},
    holder::{self, Fence, RequestKind},
    placement::{FOUNDING, Tenure},
    quorum,
    wire::VaultStatus,
};

use crate::world::{Failure, Flaw, Heard, MAX_CLIENTS, Said, Set, World, answers, id, number};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Node {
    pub alive: bool,
    suspected: bool,
    /// The latest placement that it knows.
    pub epoch: u8,
    pub said: Said,
    pub log: Set,
    /// For each write, the slots of which it has a shard.
    pub shards: [Set; MAX_CLIENTS],
    /// Whose logs it has pulled in order to catch up.
    heard: Heard,
    /// The slots that went to other nodes, and that it has not given up.
    leaving: Set,
}

impl Node {
    pub fn new(store: u8, epoch: u8) -> Self {
        Self {
            alive: true,
            suspected: false,
            epoch,
            said: Said(store, FOUNDING as u8),
            log: Set::default(),
            shards: Default::default(),
            heard: Heard::default(),
            leaving: Set::default(),
        }
    }
}

impl World {
    pub fn slots_of(&self, node: usize, epoch: u8) -> Set {
        Set::of(self.group(epoch).slots_of(id(node)).map(usize::from))
    }

    /// Its slots, and those of which it is the previous holder.
    fn slots_ever_of(&self, node: usize, epoch: u8) -> Set {
        let slots = self.group(epoch).slots.iter().enumerate();
        Set::of(slots.filter_map(|(index, slot)| {
            let mut tenures = slot.previous.iter().chain([&slot.holder]);
            tenures.any(|t| number(t.node) == node).then_some(index)
        }))
    }

    fn learn(&mut self, node: usize, epoch: u8) {
        let before = self.nodes[node];
        if before.epoch < epoch {
            let held = before.leaving.0 | self.slots_of(node, before.epoch).0;
            self.nodes[node] = Node {
                epoch,
                heard: Heard::default(),
                leaving: Set(held & !self.slots_of(node, epoch).0),
                ..before
            };
        }
    }

    /// Brings `node` a request made at `epoch`, and tells it of that placement if need be. If it
    /// gives no answer, the error is the later epoch that it names, if any.
    pub fn reach(&mut self, node: usize, epoch: u8, kind: RequestKind) -> Result<Said, Option<u8>> {
        let known = self.nodes[node].epoch;
        match holder::fence(known.into(), epoch.into(), kind) {
            _ if !self.nodes[node].alive => return Err(None),
            Fence::CallerBehind => return Err(Some(known)),
            Fence::NodeBehind => self.learn(node, epoch),
            Fence::Open => {}
        }
        let Node { epoch, said, .. } = self.nodes[node];
        (self.slots_ever_of(node, epoch).len() > 0)
            .then_some(said)
            .ok_or(None)
    }

    /// The shards of `write` that `node` gives to a caller who looks for them by the placement `epoch`.
    pub fn fetch(&mut self, node: usize, epoch: u8, write: usize) -> Set {
        let asked = self.slots_ever_of(node, epoch);
        let shards = Set(self.nodes[node].shards[write].0 & asked.0);
        if shards.len() > 0 && self.reach(node, epoch, RequestKind::ShardRead).is_ok() {
            return shards;
        }
        Set::default()
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let nodes = self.nodes.iter().enumerate();
        nodes
            .filter(|(_, node)| node.alive && !node.suspected)
            .map(|(index, node)| Candidate {
                node: id(index),
                store: node.said.standing().store,
                free: 1,
                load: 0,
            })
            .collect()
    }

    pub fn mend(&self) -> Option<Self> {
        let condition = |id| match self.nodes[number(id)] {
            node if !node.alive || node.suspected => Condition::Lost,
            node => Condition::Live(node.said.standing().store),
        };
        let (candidates, roster) = (self.candidates(), Default::default());
        // One that has the log counts as complete, as it does in the end even if it gets no further.
        let progress = |tenure: &Tenure| match self.nodes[number(tenure.node)].said.standing() {
            standing if standing.fills(tenure) => Progress::Complete,
            _ => Progress::Unknown,
        };
        let placement =
            Healing::new(self.latest(), &candidates, &roster, condition).next(progress)?;
        let mut next = self.clone();
        next.placements.push(placement);
        next.nodes.iter_mut().for_each(|n| n.suspected = false);
        Some(next)
    }

    /// Only for a node whose slots have changed. The others hear of a placement as late as they
    /// can, which is when they are asked under it.
    pub fn gossip(&self, node: usize) -> Option<Self> {
        let Node { alive, epoch, .. } = self.nodes[node];
        let tenures = |epoch| self.placement(epoch).tenures_of(id(node));
        let is_concerned =
            || self.nodes[node].leaving.len() > 0 || tenures(epoch).ne(tenures(self.epoch()));
        (alive && epoch < self.epoch() && is_concerned()).then(|| {
            let mut next = self.clone();
            next.learn(node, self.epoch());
            next
        })
    }

    pub fn pull(&self, node: usize, from: usize, flaw: Option<Flaw>) -> Option<Self> {
        let mut own = self.nodes[node];
        let (placement, standing) = (self.placement(own.epoch), own.said.standing());
        let is_behind = placement
            .tenures_of(id(node))
            .any(|(.., t)| t.since > standing.synced);
        let is_idle = !is_behind && self.nodes[from].log.0 & !own.log.0 == 0;
        if !own.alive
            || is_idle
            || self.slots_of(node, own.epoch).len() == 0
            || !holder::partners(placement, id(node), standing).contains(&id(from))
        {
            return None;
        }
        let mut next = self.clone();
        let said = match next.reach(from, own.epoch, RequestKind::Vote) {
            Ok(said) => said,
            Err(later) => {
                next.learn(node, later?);
                return Some(next);
            }
        };
        own.log.0 |= self.nodes[from].log.0;
        if is_behind {
            (own.heard[node], own.heard[from]) = (Some(own.said), Some(said));
            let answers = answers(&own.heard);
            let counted = quorum::counted(placement.log_group(), &answers).len();
            let synced = match flaw {
                Some(Flaw::SmallCatchUp) => {
                    (counted + 1 >= placement.code().data()).then_some(placement.epoch)
                }
                _ => holder::synced_by(placement, id(node), &answers),
            };
            if let Some(epoch) = synced {
                (own.said.1, own.heard) = (epoch as u8, Heard::default());
            }
        }
        next.nodes[node] = own;
        Some(next)
    }

    /// The writes in the log of `node` of which it lacks shards.
    fn lacking(&self, node: usize) -> impl Iterator<Item = usize> {
        let own = self.nodes[node];
        let slots = self.slots_of(node, own.epoch);
        own.log
            .iter()
            .filter(move |write| slots.0 & !own.shards[*write].0 != 0)
    }

    pub fn rebuild(&self, node: usize) -> Option<Self> {
        let own = Some(self.nodes[node]).filter(|own| own.alive)?;
        self.lacking(node).find_map(|write| {
            let (mut next, slots) = (self.clone(), self.slots_of(node, own.epoch));
            let sources = 0..self.nodes.len();
            let found = Set(sources.fold(0, |all, n| all | next.fetch(n, own.epoch, write).0));
            next.nodes[node].shards[write].0 |= slots.0;
            (found.len() >= self.latest().code().data() || slots.0 & !found.0 == 0).then_some(next)
        })
    }

    pub fn release(&self, node: usize, flaw: Option<Flaw>) -> Option<Self> {
        let mut own = Some(self.nodes[node]).filter(|own| own.alive && own.leaving.len() > 0)?;
        let mut next = self.clone();
        for slot in own.leaving.iter() {
            let tenure = self.group(own.epoch).slots[slot].holder;
            let successor = number(tenure.node);
            let standing = next
                .reach(successor, own.epoch, RequestKind::Vote)
                .ok()?
                .standing();
            let lacking = match flaw {
                Some(Flaw::HastyRelease) => 0,
                _ => next.lacking(successor).count() as u64,
            };
            let status = VaultStatus {
                current: true,
                lacking,
                ..VaultStatus::default()
            };
            holder::has_taken_over(&tenure, standing, &status).then_some(())?;
        }
        own.shards.iter_mut().for_each(|s| s.0 &= !own.leaving.0);
        own.leaving = Set::default();
        if self.slots_of(node, own.epoch).len() == 0 {
            (own.said.1, own.log, own.shards) = Default::default();
        }
        next.nodes[node] = own;
        Some(next)
    }

    pub fn fail(&self, node: usize, failure: Failure) -> Option<Self> {
        let (mut next, own) = (self.clone(), self.nodes[node]);
        let has_spare = self.nodes.iter().all(|node| node.alive);
        next.nodes[node] = match failure {
            Failure::Death if has_spare => Node {
                alive: false,
                ..Node::new(0, FOUNDING as u8)
            },
            Failure::Suspicion if has_spare => Node {
                suspected: true,
                ..own
            },
            // A node fetches the TTP's facts before it serves.
            Failure::Wipe => Node::new(own.said.0 + 1, self.epoch()),
            Failure::Rot if own.shards != [Set::default(); MAX_CLIENTS] => Node {
                shards: Default::default(),
                ..own
            },
            _ => return None,
        };
        if matches!(failure, Failure::Death | Failure::Wipe) {
            next.clients.iter_mut().for_each(|c| c.hang_up(node));
        }
        next.failures += 1;
        next.destroyed |= failure != Failure::Suspicion;
        Some(next)
    }

    /// Whether every holder counts, and has all of every write that has got past its upload.
    pub fn is_healed(&self) -> bool {
        let holders = self.group(self.epoch()).holders();
        holders.into_iter().map(number).all(|node| {
            let (own, slots) = (self.nodes[node], self.slots_of(node, self.epoch()));
            let mut writes = self
                .clients
                .iter()
                .enumerate()
                .filter(|(_, c)| c.has_uploaded());
            own.alive
                && !own.suspected
                && holder::counts(self.latest(), id(node), own.said.standing())
                && writes
                    .all(|(write, _)| own.log.has(write) && slots.0 & !own.shards[write].0 == 0)
        }) && !self.clients.iter().any(|client| client.is_uploading())
    }

    pub fn is_handed_over(&self) -> bool {
        self.nodes.iter().all(|node| node.leaving.len() == 0)
    }
}
