//! What must hold in every state.

use shardkeep_rules::quorum::{self, Answers};
use stateright::{Model, Property};

use crate::{
    clients::Phase,
    world::{Job, Scenario, Set, World, fingerprint, id},
};

pub const KNOWN: &str = "every read quorum knows of every acknowledged write";
pub const KEPT: &str = "an acknowledged write keeps k shards, and k+1 until data is destroyed";
pub const FRESH: &str = "a read sees every write acknowledged before it began";
pub const LIVE: &str = "every write, read and restore can still complete";
/// It must be seen to happen, so that the others are known to cover it.
const REPLACED_MID_READ: &str = "a holder is replaced and erases while a read is in flight";

/// Far more than any run without failures takes.
const MAX_STEPS: usize = 1000;

pub fn all(scenario: &Scenario) -> Vec<Property<Scenario>> {
    let mut properties = vec![
        Property::always(KNOWN, |_, world| is_known(world)),
        Property::always(KEPT, |_, world| is_kept(world)),
        Property::always(FRESH, |_, world: &World| {
            world.clients.iter().all(|c| c.phase != Phase::Stale)
        }),
        Property::always(LIVE, settles),
    ];
    if scenario.jobs.contains(&Job::Read) {
        properties.push(Property::sometimes(
            REPLACED_MID_READ,
            |_, world: &World| world.has_outrun_a_read(),
        ));
    }
    properties
}

fn is_known(world: &World) -> bool {
    world.acknowledged().iter().all(|write| {
        let nodes = world.nodes.iter().enumerate();
        let ignorant: Answers = nodes
            .filter(|(_, node)| node.alive && !node.log.has(write))
            .map(|(index, node)| (id(index), node.said.standing()))
            .collect();
        !quorum::is_read(world.latest(), &ignorant)
    })
}

fn is_kept(world: &World) -> bool {
    world.acknowledged().iter().all(|write| {
        let (mut probe, nodes) = (world.clone(), 0..world.nodes.len());
        let found = nodes.fold(0, |all, n| all | probe.fetch(n, world.epoch(), write).0);
        Set(found).len() >= world.latest().code().data() + usize::from(!world.destroyed)
    })
}

/// Whether the clients finish and the swarm heals if nothing more fails. It always takes the first
/// step that is possible, so a deadlock is an end short of that, and a livelock a run with no end.
fn settles(scenario: &Scenario, world: &World) -> bool {
    let (mut known, mut world, mut trail) = (scenario.settling.lock(), world.clone(), Vec::new());
    let outcome = loop {
        let hash = fingerprint(&world);
        if let Some(outcome) = known.get(&hash) {
            break *outcome;
        }
        trail.push(hash);
        let next = scenario
            .work()
            .find_map(|step| scenario.next_state(&world, step));
        match next {
            Some(_) if trail.len() > MAX_STEPS => break false,
            Some(next) => world = next,
            None => {
                let is_done = |phase| matches!(phase, Phase::Written | Phase::Read | Phase::Stale);
                let finished = world.clients.iter().all(|client| is_done(client.phase));
                break finished && world.is_healed() && world.is_handed_over();
            }
        }
    };
    known.extend(trail.into_iter().map(|hash| (hash, outcome)));
    outcome
}
