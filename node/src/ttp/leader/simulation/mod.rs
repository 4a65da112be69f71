//! A seeded simulation of bad days. The TTP's state, presence, healing and moves, and the holders'
//! holders' rules, are the real ones; it supplies the disks, the network and the time.
//!
//! Each seed is one swarm with one vault. Faults come faster than repair and overlap freely, then
//! stop, and the [`oracle`] judges the outcome. `./dev simulate` runs many seeds, or replays one.

mod faults;
mod holder;
mod leader;
mod oracle;
mod world;

use std::{env, ops::Range};

use self::world::{Rules, World};

const FAULTS_OF_SEED: u64 = 25;
/// A run stops after this many failures.
const STORIES: usize = 8;

#[derive(Debug, Default)]
struct Totals {
    seeds: u64,
    faults: u64,
    /// Seeds in which no fault destroyed anything.
    harmless: u64,
    /// Seeds in which the vault could not be read for a while.
    past_tolerance: u64,
    placements: u64,
    writes: u64,
    /// Seeds in which faults left a stripe with fewer than k shards.
    beyond_repair: u64,
    /// Seeds in which the owner had to run `vault salvage`.
    salvaged: u64,
    /// Those of them in which no more than m logs had been destroyed.
    salvaged_early: u64,
}

/// Plays one seed, and says what went wrong if anything did.
fn play(seed: u64, rules: Rules, totals: &mut Totals) -> Result<(), String> {
    let mut world = World::new(seed, rules);
    let outcome = (0..FAULTS_OF_SEED)
        .try_for_each(|_| world.suffer())
        .and_then(|()| world.recover(totals));
    totals.seeds += 1;
    totals.faults += FAULTS_OF_SEED;
    totals.harmless += u64::from(!world.destroys);
    totals.past_tolerance += u64::from(world.was_unreadable);
    totals.placements += world.placement().epoch;
    totals.writes += u64::from(world.acknowledged.count_ones());
    outcome.map_err(|why| format!("seed {seed}: {why}\n{}", world.story.join("\n")))
}

fn seeds() -> Range<u64> {
    let setting = |name| {
        env::var(name)
            .ok()
            .map(|text| text.parse::<u64>().expect(name))
    };
    let first = setting("SIMULATION_SEED").unwrap_or(0);
    first
        ..first
            + setting("SIMULATION_FAULTS")
                .unwrap_or(5000)
                .div_ceil(FAULTS_OF_SEED)
}

#[test]
fn vault_heals_once_faults_stop_and_no_last_copy_is_erased() {
    let mut totals = Totals::default();
    let failures = seeds().filter_map(|seed| play(seed, Rules::Present, &mut totals).err());
    let stories: Vec<_> = failures.take(STORIES).collect();
    println!("{totals:#?}");
    assert!(
        stories.is_empty(),
        "{}\n\n`./dev simulate 1 SEED` replays one",
        stories.join("\n\n")
    );
}

fn first_failure(rules: Rules, symptom: &str) {
    let failures = (0..2000).filter_map(|seed| play(seed, rules, &mut Totals::default()).err());
    let mut headlines = failures.filter_map(|story| Some(story.lines().next()?.to_owned()));
    let found = headlines.find(|headline| headline.contains(symptom));
    println!("{rules:?}: {}", found.expect("the oracle noticed nothing"));
}

#[test]
fn oracle_finds_the_stranding_in_the_rules_of_the_first_release() {
    first_failure(Rules::FirstRelease, "stranded with every disk whole");
}

#[test]
fn oracle_finds_a_group_that_stays_doubled_up() {
    first_failure(Rules::NoSpreading, "it can lose");
}

#[test]
fn oracle_finds_former_holders_that_are_forgotten() {
    first_failure(Rules::NoOffers, "stranded");
}

#[test]
fn oracle_finds_a_former_holder_that_erases_early() {
    first_failure(Rules::HastyRelease, "erased the last copy");
}

#[test]
fn shard_for_a_slot_that_was_never_taken_on_is_kept_for_its_successor() {
    play(17716, Rules::Present, &mut Totals::default()).unwrap();
}

#[test]
fn a_seed_replays() {
    let story = || {
        let mut world = World::new(7, Rules::Present);
        (0..FAULTS_OF_SEED).for_each(|_| world.suffer().unwrap());
        (world.placement(), world.story)
    };
    assert_eq!(story(), story());
}
