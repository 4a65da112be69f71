//! The simulated swarm, one second at a time. Each write is one commit with one stripe, and sets of
//! them are bits.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use shardkeep_protocol::{
    assign,
    id::{NodeId, StoreId},
    membership::{Certificate, Rank},
    network::Timers,
    placement::{Descriptor, FOUNDING, Placement},
    quorum::{self, Answers, Standing},
    signed::{Signed, SigningKey},
    stripe::Code,
};

use crate::ttp::{
    leader::{presence::Presence, replace_lost_nodes::Stalls, swarm},
    state::{Command, State},
};

pub type Writes = u64;
pub type Slots = BTreeSet<(u16, u8)>;

const MAX_WRITES: u32 = 24;
const CODES: [(u8, u8); 7] = [(4, 2), (4, 2), (2, 1), (2, 2), (3, 2), (1, 2), (6, 3)];
pub const MAX_WIDTH: usize = 9;

/// Presence wants one, and does not look at it.
pub static CERTIFICATE: LazyLock<Signed<Certificate>> = LazyLock::new(|| {
    SigningKey::from_seed(&[0; 32]).sign(&Certificate {
        node: id(0),
        peer: Default::default(),
        serial: 0,
        rank: Rank::default(),
        issued: Default::default(),
        expires: Default::default(),
    })
});

/// All but the first show that the oracle notices what it should.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rules {
    Present,
    FirstRelease,
    NoSpreading,
    NoOffers,
    HastyRelease,
}

/// What an index holds.
#[derive(Clone)]
pub struct Index {
    pub synced: u64,
    pub slots: Slots,
    pub leaving: Slots,
    pub log: Writes,
}

#[derive(Clone, Default)]
pub struct Machine {
    /// The second at which it next runs. One that has died never does.
    pub off_until: u64,
    pub image: u32,
    /// Whether it has attested since it started, and has not been refused since.
    pub certified: bool,
    /// The life of its store.
    pub store: u8,
    pub index: Index,
    /// For each slot, the writes of which it has the shard.
    pub shards: [Writes; MAX_WIDTH],
    /// Former holders, with their slots and the second at which their offers lapse.
    pub offers: BTreeMap<usize, (u64, Slots)>,
}

pub struct World {
    pub rules: Rules,
    pub random: StdRng,
    pub now: u64,
    pub timers: Timers,
    pub state: State,
    pub presence: Presence,
    pub stalls: Stalls,
    pub ttp_off_until: u64,
    pub machines: Vec<Machine>,
    pub approved: BTreeSet<u32>,
    /// What the operator has set going: a machine that boots an image, at some second.
    pub rollout: Vec<(u64, usize, u32)>,
    /// The seconds that one shard takes to rebuild, on average.
    pub rebuild_time: u32,
    pub writes: u32,
    pub acknowledged: Writes,
    /// Whether this seed's faults may destroy what is on disks, and how many logs they have.
    pub destroys: bool,
    pub logs_destroyed: usize,
    pub was_unreadable: bool,
    pub story: Vec<String>,
}

impl Default for Index {
    fn default() -> Self {
        Self {
            synced: FOUNDING,
            slots: Slots::new(),
            leaving: Slots::new(),
            log: 0,
        }
    }
}

impl Machine {
    pub fn standing(&self) -> Standing {
        Standing {
            store: StoreId::from_bytes([self.store; 16]),
            synced: self.index.synced,
        }
    }

    pub fn has_shards(&self) -> bool {
        self.shards.iter().any(|writes| *writes != 0)
    }

    pub fn lacking(&self) -> Writes {
        let slots = self.index.slots.iter();
        slots.fold(0, |all, (_, slot)| {
            all | self.index.log & !self.shards[usize::from(*slot)]
        })
    }
}

pub fn id(machine: usize) -> NodeId {
    NodeId::from_bytes([machine as u8; 32])
}

pub fn number(id: NodeId) -> usize {
    id.as_bytes()[0].into()
}

pub fn each(writes: Writes) -> impl Iterator<Item = Writes> {
    (0..MAX_WRITES)
        .map(|n| 1 << n)
        .filter(move |write| writes & write != 0)
}

impl World {
    pub fn new(seed: u64, rules: Rules) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let (data, parity) = *CODES.choose(&mut random).unwrap();
        let code = Code::new(data, parity).unwrap();
        let size = code.width() + random.random_range(0..=6);
        let mut world = Self {
            rules,
            now: 0,
            timers: Timers {
                offline: Duration::from_secs(3),
                replace: Duration::from_secs(10),
                ..Timers::default()
            },
            state: State::default(),
            presence: Presence::new(Rank::default()),
            stalls: Stalls::default(),
            ttp_off_until: 0,
            machines: vec![Machine::default(); size],
            approved: [0].into(),
            rollout: Vec::new(),
            rebuild_time: *[1, 2, 4, 10].choose(&mut random).unwrap(),
            writes: 0,
            acknowledged: 0,
            destroys: random.random(),
            logs_destroyed: 0,
            was_unreadable: false,
            story: vec![format!("a {code} vault among {size} machines")],
            random,
        };
        world.hear_everybody();
        let candidates = swarm::candidates(&world.state, &world.presence);
        let vault = Descriptor {
            owner: Default::default(),
            salt: Default::default(),
            code,
            name_tag: Default::default(),
            name: Default::default(),
            twin_of: None,
        };
        world.decide(Command::Place(Arc::new(Placement {
            vault,
            epoch: FOUNDING,
            groups: vec![assign::new_group(code, &candidates, FOUNDING).unwrap()],
            policy: None,
        })));
        (0..MAX_WRITES / 3).for_each(|_| world.write());
        world
    }

    pub fn tell(&mut self, what: impl std::fmt::Display) {
        self.story.push(format!("{:>5} s: {what}", self.now));
    }

    pub fn placement(&self) -> Arc<Placement> {
        self.state.vaults.values().next().unwrap().clone()
    }

    /// Whether others can and will talk to it.
    pub fn is_member(&self, machine: usize) -> bool {
        let Machine {
            off_until,
            certified,
            ..
        } = self.machines[machine];
        off_until <= self.now && certified && self.state.machines.get(&id(machine)) == Some(&None)
    }

    /// What those of `nodes` that answer say of themselves.
    pub fn answers(&self, nodes: impl IntoIterator<Item = NodeId>) -> Answers {
        let members = nodes
            .into_iter()
            .filter(|node| self.is_member(number(*node)));
        members
            .map(|node| (node, self.machines[number(node)].standing()))
            .collect()
    }

    pub fn tick(&mut self) -> Result<(), String> {
        self.now += 1;
        let due: Vec<_> = self
            .rollout
            .extract_if(.., |(at, ..)| *at <= self.now)
            .collect();
        for (_, machine, image) in due {
            self.machines[machine].image = image;
            self.switch_off(machine, 1);
        }
        if self.ttp_off_until <= self.now {
            self.lead();
        }
        let first = self.random.random_range(0..self.machines.len());
        for machine in (first..self.machines.len()).chain(0..first) {
            if self.is_member(machine) {
                self.work(machine)?;
            }
        }
        Ok(())
    }

    pub fn switch_off(&mut self, machine: usize, seconds: u64) {
        let machine = &mut self.machines[machine];
        machine.off_until = machine.off_until.max(self.now.saturating_add(seconds));
        (machine.certified, machine.offers) = Default::default();
    }

    /// A client writes, if it can. Now and then it misses a holder, or dies while it commits.
    pub fn write(&mut self) {
        let (placement, write) = (self.placement(), 1 << self.writes);
        let (group, mut answers) = (placement.log_group(), self.answers(placement.holders()));
        self.was_unreadable |= !quorum::is_read(&placement, &answers);
        if self.random.random_ratio(1, 3) {
            answers.remove(&group.slots.choose(&mut self.random).unwrap().holder.node);
        }
        let counted = quorum::counted(group, &answers);
        if self.writes == MAX_WRITES || !quorum::is_written(placement.code(), group, &counted) {
            return;
        }
        let dies = self.random.random_ratio(1, 12);
        for (order, node) in answers.into_keys().enumerate() {
            let machine = &mut self.machines[number(node)];
            group
                .slots_of(node)
                .for_each(|slot| machine.shards[usize::from(slot)] |= write);
            machine.index.log |= if dies && order > 0 { 0 } else { write };
        }
        self.acknowledged |= if dies { 0 } else { write };
        self.writes += 1;
    }
}
