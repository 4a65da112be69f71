//! The model's state and steps. Each write is one record that commits one stripe, and both go by
//! the number of the client that makes it.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use parking_lot::Mutex;
use shardkeep_rules::{
    assign,
    id::{NodeId, StoreId},
    placement::{Descriptor, FOUNDING, Group, Placement},
    quorum::{Answers, Standing},
    stripe::Code,
};
use stateright::{Model, Property};

use crate::{clients::Client, properties, swarm::Node};

pub const MAX_NODES: usize = 5;
pub const MAX_CLIENTS: usize = 2;

/// One vault on k+m holders, with one spare.
pub struct Scenario {
    pub code: Code,
    /// What each client does, starting at any point.
    pub jobs: Vec<Job>,
    /// The first may come at any point, and each later one once the swarm has healed.
    pub failures: u8,
    pub flaw: Option<Flaw>,
    /// For the hash of each state that has been followed to its end, whether all went well.
    pub settling: Mutex<HashMap<u64, bool>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Job {
    Write,
    Read,
}

/// A rule that is weakened on purpose, to show that the checker notices.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    SmallWrite,
    SmallCatchUp,
    TrustingRead,
    SingleFence,
    HastyRelease,
    NoRefresh,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    Death,
    Wipe,
    Rot,
    /// The TTP gives up on a node that is alive, and that clients can still reach.
    Suspicion,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Mend,
    Gossip { node: usize },
    Pull { node: usize, from: usize },
    Rebuild { node: usize },
    Release { node: usize },
    Begin { client: usize },
    Land { client: usize },
    Ask { client: usize, node: usize },
    Refresh { client: usize },
    Fail { node: usize, failure: Failure },
}

/// A small set of numbers: writes, or slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Set(pub u8);

impl Set {
    pub fn of(numbers: impl IntoIterator<Item = usize>) -> Self {
        Self(numbers.into_iter().fold(0, |set, n| set | 1 << n))
    }

    pub fn has(self, number: impl Into<usize>) -> bool {
        self.0 >> number.into() & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..8usize).filter(move |number| self.has(*number))
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }
}

/// The life of a node's store and the epoch to which it is synced: a [`Standing`] in two bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Said(pub u8, pub u8);

impl Said {
    pub fn standing(self) -> Standing {
        Standing {
            store: StoreId::from_bytes([self.0; 16]),
            synced: self.1.into(),
        }
    }
}

/// What each node has said in one round.
pub type Heard = [Option<Said>; MAX_NODES];

pub fn answers(heard: &Heard) -> Answers {
    let said = heard.iter().enumerate();
    said.filter_map(|(node, said)| Some((id(node), (*said)?.standing())))
        .collect()
}

pub fn id(node: usize) -> NodeId {
    NodeId::from_bytes([node as u8; 32])
}

pub fn number(id: NodeId) -> usize {
    id.as_bytes()[0].into()
}

pub fn fingerprint(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// All that the TTP has signed, in order. It is most of a state, so it is hashed only once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Placements(u64, Arc<Vec<Placement>>);

impl Placements {
    pub fn push(&mut self, placement: Placement) {
        Arc::make_mut(&mut self.1).push(placement);
        self.0 = fingerprint(&self.1);
    }
}

impl Hash for Placements {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    pub placements: Placements,
    pub nodes: Vec<Node>,
    pub clients: Vec<Client>,
    pub failures: u8,
    /// Whether a failure has destroyed data, as opposed to a suspicion.
    pub destroyed: bool,
}

impl World {
    pub fn placement(&self, epoch: u8) -> &Placement {
        &self.placements.1[usize::from(epoch) - FOUNDING as usize]
    }

    pub fn epoch(&self) -> u8 {
        self.placements.1.len() as u8
    }

    pub fn latest(&self) -> &Placement {
        self.placement(self.epoch())
    }

    pub fn group(&self, epoch: u8) -> &Group {
        self.placement(epoch).log_group()
    }
}

impl Scenario {
    /// Every step but failures. The swarm's come first, and an earlier client's before a later one's.
    pub fn work(&self) -> impl Iterator<Item = Step> {
        let nodes = 0..=self.code.width();
        let of_node = |node| {
            let pulls = (0..=self.code.width()).map(move |from| Step::Pull { node, from });
            let chores = [Step::Rebuild { node }, Step::Release { node }];
            pulls.chain(chores)
        };
        let of_client = |client| {
            let asks = (0..=self.code.width()).map(move |node| Step::Ask { client, node });
            let own = [
                Step::Begin { client },
                Step::Land { client },
                Step::Refresh { client },
            ];
            own.into_iter().chain(asks)
        };
        [Step::Mend]
            .into_iter()
            .chain(nodes.clone().map(|node| Step::Gossip { node }))
            .chain(nodes.flat_map(of_node))
            .chain((0..self.jobs.len()).flat_map(of_client))
    }
}

impl Model for Scenario {
    type State = World;
    type Action = Step;

    fn init_states(&self) -> Vec<World> {
        let mut world = World {
            placements: Placements::default(),
            nodes: vec![Node::new(0, FOUNDING as u8); self.code.width() + 1],
            clients: self.jobs.iter().map(|job| Client::new(*job)).collect(),
            failures: 0,
            destroyed: false,
        };
        let vault = Descriptor {
            owner: Default::default(),
            salt: Default::default(),
            code: self.code,
            name_tag: Default::default(),
            name: Default::default(),
            twin_of: None,
        };
        let group = assign::new_group(self.code, &world.candidates(), FOUNDING).unwrap();
        world.placements.push(Placement {
            vault,
            epoch: FOUNDING,
            groups: vec![group],
            policy: None,
        });
        vec![world]
    }

    fn actions(&self, world: &World, steps: &mut Vec<Step>) {
        steps.extend(self.work());
        if world.failures < self.failures && (world.failures == 0 || world.is_healed()) {
            use Failure::*;
            // The holders start out alike, so the first failure need only strike one of them.
            let victims = if world.failures == 0 { 1 } else { MAX_NODES };
            let holders = world.group(world.epoch()).holders();
            for node in holders.into_iter().map(number).take(victims) {
                steps.extend(
                    [Death, Wipe, Rot, Suspicion].map(|failure| Step::Fail { node, failure }),
                );
            }
        }
    }

    /// `None` if the step is not possible, or changes nothing.
    fn next_state(&self, world: &World, step: Step) -> Option<World> {
        let next = match step {
            Step::Mend => world.mend(),
            Step::Gossip { node } => world.gossip(node),
            Step::Pull { node, from } => world.pull(node, from, self.flaw),
            Step::Rebuild { node } => world.rebuild(node),
            Step::Release { node } => world.release(node, self.flaw),
            Step::Begin { client } => world.begin(client),
            Step::Land { client } => world.land(client, self.flaw),
            Step::Ask { client, node } => world.ask(client, node, self.flaw),
            Step::Refresh { client } => world.refresh(client, self.flaw),
            Step::Fail { node, failure } => world.fail(node, failure),
        };
        next.filter(|next| next != world)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        properties::all(self)
    }
}
