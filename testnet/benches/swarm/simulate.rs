//! The TTP's and the holders' decisions in a swarm that is too large to run.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use shardkeep_node::config::StorageConfig;
use shardkeep_protocol::{
    assign::{self, Candidate, Condition},
    grow, holder,
    id::{NodeId, Nonce, StoreId},
    placement::{Descriptor, FOUNDING, Placement},
    policy::{Deviation, Policy, Roster, Tier, nodes_tolerated},
    quorum::{self, Answers, Standing},
    stripe::Code,
};

use crate::{ceilings, table};

const ZONES: usize = 10;
const PLAN: Policy = Policy {
    tolerate: 2,
    tolerate_zones: 1,
    budget: None,
    nodes: 6,
};

/// Placement and repair with 10,000 simulated nodes, and the limits of a larger swarm
///
/// It calls the functions that the TTP and the holders call, with no network, journal or shards.
/// Nodes have 4 to 16 TiB, in ten zones and three tiers. It places 4+2 vaults one by one, kills nodes
/// at random and all at once, mends every placement, and checks that each new holder can catch up
/// and that each group is as safe as before. The time to rebuild is worked out, from the default
/// repair rate. The limits come from the encoded sizes of real signed messages.
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(100..))]
    nodes: u32,
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1..))]
    vaults: u32,
    /// More vaults, each with a plan that survives the loss of a zone
    #[arg(long, default_value_t = 100)]
    planned: u32,
    /// The percentage of nodes that die
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=50))]
    kill: u32,
    /// What each slot holds
    #[arg(long, default_value = "50GiB")]
    slot: ByteSize,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

struct Swarm {
    rng: StdRng,
    ready: Vec<Candidate>,
    roster: Roster,
    vaults: Vec<Placement>,
}

fn row(what: impl Into<String>, figure: impl ToString) {
    table::row(&[what.into(), figure.to_string()]);
}

pub fn run(args: Args) -> Result<()> {
    let mut swarm = Swarm::new(args.nodes, args.seed);
    table::head(
        &format!("{} simulated nodes", args.nodes),
        &["What", "Result"],
    );
    for (count, policy, kind) in [
        (args.vaults, None, "plain"),
        (args.planned, Some(PLAN), "planned"),
    ] {
        let start = Instant::now();
        (0..count).try_for_each(|_| swarm.place(policy))?;
        let each = table::time(start.elapsed() / count.max(1));
        row(format!("Placing each of {count} {kind} vaults"), each);
    }
    let scaled = |c: &Candidate| (c.load * (16 << 40)) / c.free;
    let loads: Vec<_> = swarm.ready.iter().map(scaled).collect();
    let [least, most] = [0, 100].map(|percent| table::percentile(&loads, percent));
    row(
        "Slots on a node, scaled to 16 TiB",
        format!("{least} to {most}"),
    );
    let (changed, time) = swarm.mend(&HashSet::new());
    ensure!(changed.is_empty(), "a healthy swarm moves slots");
    row(
        "The TTP's look at all vaults, when all is well",
        table::time(time),
    );
    swarm.strike(&args)?;
    ceilings::print(args.nodes.into(), &swarm.vaults);
    Ok(())
}

impl Swarm {
    fn new(nodes: u32, seed: u64) -> Self {
        let (mut rng, mut roster) = (StdRng::seed_from_u64(seed), Roster::default());
        for number in 0..nodes as usize {
            let value = rng.random_range(1..=3);
            let (name, price) = (format!("tier-{value}"), u32::from(value));
            let terms = Tier { name, price, value }.in_zone(&format!("zone-{}", number % ZONES));
            roster.0.insert(NodeId::from_bytes(rng.random()), terms);
        }
        let candidate = |node: &NodeId| Candidate {
            node: *node,
            store: StoreId::default(),
            free: rng.random_range(4 << 40..=16 << 40),
            load: 0,
        };
        let (ready, vaults) = (roster.0.keys().map(candidate).collect(), Vec::new());
        Self {
            rng,
            ready,
            roster,
            vaults,
        }
    }

    fn place(&mut self, policy: Option<Policy>) -> Result<()> {
        let code = Code::default();
        let group = grow::group_for(code, policy.as_ref(), &self.ready, &self.roster, FOUNDING)?;
        let groups = vec![group];
        assign::recount(&mut self.ready, &[], &groups);
        let vault = Descriptor {
            owner: Default::default(),
            salt: Nonce::from_bytes(self.rng.random()),
            code,
            name_tag: Default::default(),
            name: vec![0; 50].into(),
            twin_of: None,
        };
        self.vaults.push(Placement {
            vault,
            epoch: FOUNDING,
            groups,
            policy,
        });
        Ok(())
    }

    /// One look of the TTP at all vaults. Returns the numbers of those that it placed anew.
    fn mend(&mut self, dead: &HashSet<NodeId>) -> (Vec<usize>, Duration) {
        let live = Condition::Live(StoreId::default());
        let known = self.ready.iter().map(|c| (c.node, live));
        let known: BTreeMap<_, _> = known.filter(|(node, _)| !dead.contains(node)).collect();
        let condition = |node| known.get(&node).copied().unwrap_or(Condition::Lost);
        self.ready.retain(|c| !dead.contains(&c.node));
        let (start, mut changed) = (Instant::now(), Vec::new());
        for (number, placement) in self.vaults.iter_mut().enumerate() {
            if assign::is_ailing(placement, condition)
                && let Some(next) = assign::mend(placement, &self.ready, &self.roster, condition)
            {
                assign::recount(&mut self.ready, &placement.groups, &next.groups);
                *placement = next;
                changed.push(number);
            }
        }
        (changed, start.elapsed())
    }

    fn strike(&mut self, args: &Args) -> Result<()> {
        let victims = (self.ready).sample(&mut self.rng, (args.nodes * args.kill / 100) as usize);
        let dead: HashSet<_> = victims.map(|victim| victim.node).collect();
        let (changed, time) = self.mend(&dead);
        row("Nodes killed at once", dead.len());
        row(
            format!("Placing {} vaults anew", changed.len()),
            table::time(time),
        );

        let (mut taken, mut lost) = (HashMap::<NodeId, u64>::new(), 0);
        for placement in &self.vaults {
            let (code, group) = (placement.code(), placement.log_group());
            let (store, synced) = (StoreId::default(), FOUNDING);
            let living = group.holders().into_iter().filter(|n| !dead.contains(n));
            let answers: Answers = living.map(|n| (n, Standing { store, synced })).collect();
            if !quorum::is_read(placement, &answers) {
                ensure!(
                    placement.epoch == FOUNDING,
                    "a vault beyond repair lost its holders"
                );
                lost += 1;
                continue;
            }
            let deviation = Deviation::of(placement.policy.as_ref(), code, group, &self.roster);
            let is_whole = answers.len() == code.width() && nodes_tolerated(code, group) == 2;
            ensure!(
                is_whole && deviation.is_none(),
                "a vault is less safe than it was"
            );
            for slot in group.slots.iter().filter(|slot| slot.previous.is_some()) {
                let synced = holder::synced_by(placement, slot.holder.node, &answers);
                ensure!(
                    synced == Some(placement.epoch),
                    "a new holder cannot catch up"
                );
                *taken.entry(slot.holder.node).or_default() += 1;
            }
        }
        let share = 100.0 * f64::from(lost) / self.vaults.len() as f64;
        row(
            "Vaults that lost three holders or more",
            format!("{lost} ({share:.2}%)"),
        );
        let (slots, most) = (
            taken.values().sum::<u64>(),
            taken.values().max().unwrap_or(&0),
        );
        let spread = format!("{slots}, on {} nodes; at most {most} on one", taken.len());
        row("Slots to rebuild", spread);
        let rate = StorageConfig::default().repair_rate;
        let minutes = (most * args.slot.0).div_ceil(60 * rate.0);
        row(
            format!("Rebuilding those, at {} each", args.slot),
            format!("{minutes} min"),
        );
        Ok(())
    }
}
