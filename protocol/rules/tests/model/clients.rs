//! What the clients do. A writer uploads a stripe and appends its commit; a reader reads the log
//! and then the stripe that it finds there.

use shardkeep_rules::{holder::RequestKind, quorum};

use crate::world::{Flaw, Heard, Job, MAX_NODES, Said, Set, World, answers, id, number};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Client {
    pub epoch: u8,
    pub phase: Phase,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    Uploading(Round),
    /// `landing` is an append that has passed a node's fence, and is not yet on its disk.
    Appending {
        round: Round,
        landing: Option<(usize, Said)>,
    },
    Written,
    Idle,
    /// `due` is the writes that were acknowledged when the read began.
    Viewing {
        heard: Heard,
        confirmed: bool,
        due: Set,
        seen: Set,
    },
    Fetching {
        write: usize,
        shards: Set,
    },
    Read,
    Stale,
}

/// The receipts of one epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Round {
    heard: Heard,
    holdings: [Set; MAX_NODES],
}

impl Client {
    pub fn new(job: Job) -> Self {
        let phase = match job {
            Job::Write => Phase::Uploading(Round::default()),
            Job::Read => Phase::Idle,
        };
        Self { epoch: 1, phase }
    }

    pub fn is_uploading(&self) -> bool {
        matches!(self.phase, Phase::Uploading(round) if round != Round::default())
    }

    pub fn has_uploaded(&self) -> bool {
        matches!(self.phase, Phase::Appending { .. } | Phase::Written)
    }

    pub fn hang_up(&mut self, node: usize) {
        if let Phase::Appending { landing, .. } = &mut self.phase {
            landing.take_if(|(at, _)| *at == node);
        }
    }

    /// Answers of different epochs never add up, so a later placement starts the round afresh.
    fn learn(&mut self, epoch: u8) {
        if self.epoch < epoch {
            self.epoch = epoch;
            match &mut self.phase {
                Phase::Uploading(round) | Phase::Appending { round, .. } => {
                    *round = Round::default()
                }
                Phase::Viewing { heard, seen, .. } => (*heard, *seen) = Default::default(),
                Phase::Fetching { shards, .. } => *shards = Set::default(),
                _ => {}
            }
        }
    }

    /// What a finished client knew is of no consequence, and forgetting it saves states.
    fn finish(&mut self, phase: Phase) {
        *self = Self { epoch: 0, phase };
    }
}

impl World {
    pub fn acknowledged(&self) -> Set {
        let clients = 0..self.clients.len();
        Set::of(clients.filter(|client| self.clients[*client].phase == Phase::Written))
    }

    pub fn begin(&self, client: usize) -> Option<Self> {
        (self.clients[client].phase == Phase::Idle).then(|| {
            let mut next = self.clone();
            next.clients[client].phase = Phase::Viewing {
                heard: Heard::default(),
                confirmed: false,
                due: self.acknowledged(),
                seen: Set::default(),
            };
            next
        })
    }

    /// Asks the TTP for the latest placement.
    pub fn refresh(&self, client: usize, flaw: Option<Flaw>) -> Option<Self> {
        let mut own = self.clients[client];
        match &mut own.phase {
            _ if flaw == Some(Flaw::NoRefresh) => return None,
            Phase::Idle | Phase::Written | Phase::Read | Phase::Stale => return None,
            Phase::Appending { landing, .. } if landing.is_some() => return None,
            Phase::Viewing { confirmed, .. } => *confirmed = true,
            _ => {}
        }
        own.learn(self.epoch());
        Some(self.clone().concluding(client, own, flaw))
    }

    pub fn ask(&self, client: usize, node: usize, flaw: Option<Flaw>) -> Option<Self> {
        let mut own = self.clients[client];
        let slots = match own.phase {
            Phase::Idle | Phase::Written | Phase::Read | Phase::Stale => return None,
            Phase::Appending { landing, .. } if landing.is_some() => return None,
            _ => self.slots_of(node, own.epoch),
        };
        let mut next = self.clone();
        if let Phase::Fetching { write, shards } = &mut own.phase {
            shards.0 |= next.fetch(node, own.epoch, *write).0;
            return Some(next.concluding(client, own, flaw));
        }
        (slots.len() > 0).then_some(())?;
        match (
            next.reach(node, own.epoch, RequestKind::Vote),
            &mut own.phase,
        ) {
            (Err(later), _) => own.learn(later?),
            (Ok(said), Phase::Uploading(round)) => {
                next.nodes[node].shards[client].0 |= slots.0;
                (round.heard[node], round.holdings[node]) = (Some(said), slots);
            }
            (Ok(said), Phase::Appending { round, landing }) => {
                let holdings = next.nodes[node].shards[client];
                let is_news = (round.heard[node], round.holdings[node]) != (Some(said), holdings);
                *landing = is_news.then_some((node, said));
            }
            (Ok(said), Phase::Viewing { heard, seen, .. }) => {
                heard[node] = Some(said);
                seen.0 |= next.nodes[node].log.0;
            }
            _ => return None,
        }
        Some(next.concluding(client, own, flaw))
    }

    /// An append reaches the node's disk, and passes the fence a second time.
    pub fn land(&self, client: usize, flaw: Option<Flaw>) -> Option<Self> {
        let mut own = self.clients[client];
        let Phase::Appending { round, landing } = &mut own.phase else {
            return None;
        };
        let ((node, said), mut next) = (landing.take()?, self.clone());
        next.nodes[node].log.0 |= 1 << client;
        match next.reach(node, own.epoch, RequestKind::Vote) {
            Err(later) if flaw != Some(Flaw::SingleFence) => own.learn(later.unwrap_or(own.epoch)),
            _ => {
                round.heard[node] = Some(said);
                round.holdings[node] = next.nodes[node].shards[client];
            }
        }
        Some(next.concluding(client, own, flaw))
    }

    fn is_written(&self, epoch: u8, round: &Round, flaw: Option<Flaw>) -> bool {
        let (code, group) = (self.latest().code(), self.group(epoch));
        let has = |node, slot| round.holdings[number(node)].has(slot);
        let slots = quorum::holding(group, &answers(&round.heard), has);
        match flaw {
            Some(Flaw::SmallWrite) => slots.len() + 1 >= quorum::write_size(code),
            _ => quorum::is_written(code, group, &slots),
        }
    }

    /// Moves the client on if it has heard enough.
    fn concluding(mut self, client: usize, mut own: Client, flaw: Option<Flaw>) -> Self {
        let placement = self.placement(own.epoch);
        match own.phase {
            Phase::Uploading(round) if self.is_written(own.epoch, &round, flaw) => {
                own.phase = Phase::Appending {
                    round: Round::default(),
                    landing: None,
                };
            }
            Phase::Appending { round, .. } if self.is_written(own.epoch, &round, flaw) => {
                own.finish(Phase::Written);
            }
            Phase::Viewing {
                heard,
                confirmed,
                due,
                seen,
            } => {
                let confirmed = confirmed || flaw == Some(Flaw::TrustingRead);
                match seen.iter().next() {
                    _ if !quorum::is_fresh(placement, &answers(&heard), confirmed) => {}
                    _ if due.0 & !seen.0 != 0 => own.finish(Phase::Stale),
                    None => own.finish(Phase::Read),
                    Some(write) => {
                        let shards = Set::default();
                        own.phase = Phase::Fetching { write, shards };
                    }
                }
            }
            Phase::Fetching { shards, .. } if shards.len() >= placement.code().data() => {
                own.finish(Phase::Read);
            }
            _ => {}
        }
        self.clients[client] = own;
        self
    }

    /// Whether a reader is under way with a placement of which one holder has given up its shards.
    pub fn has_outrun_a_read(&self) -> bool {
        self.clients.iter().any(|client| {
            let is_gone = |node: usize| {
                let own = self.nodes[node];
                own.said.1 == 0 && self.group(client.epoch).holders().contains(&id(node))
            };
            matches!(client.phase, Phase::Fetching { .. }) && (0..self.nodes.len()).any(is_gone)
        })
    }
}
