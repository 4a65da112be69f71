//! The scenarios that are checked. `./dev test` tells them from other tests by this module's name.

use shardkeep_rules::stripe::Code;
use stateright::{Checker, HasDiscoveries, Model};

use crate::{
    properties::{FRESH, KEPT, KNOWN, LIVE},
    world::{Flaw, Job, Scenario},
};

const WRITE_AND_READ: [Job; 2] = [Job::Write, Job::Read];

fn scenario(data: u8, parity: u8, jobs: &[Job], failures: u8) -> Scenario {
    Scenario {
        code: Code::new(data, parity).unwrap(),
        jobs: jobs.to_vec(),
        failures,
        flaw: None,
        settling: Default::default(),
    }
}

fn verify(scenario: Scenario) {
    let checker = scenario.checker().spawn_dfs().join();
    let Scenario {
        code,
        jobs,
        failures,
        ..
    } = checker.model();
    let states = checker.unique_state_count();
    println!("{code}, {jobs:?}, {failures} failures: {states} states");
    checker.assert_properties();
}

fn assert_caught(mut scenario: Scenario, flaw: Flaw, property: &'static str) {
    scenario.flaw = Some(flaw);
    let checker = scenario
        .checker()
        .finish_when(HasDiscoveries::AnyOf([property].into()))
        .spawn_dfs()
        .join();
    let path = checker.assert_any_discovery(property).into_actions();
    println!("{flaw:?} breaks \"{property}\": {path:?}");
}

#[test]
fn a_write_and_a_read_survive_any_failure_at_any_point() {
    verify(scenario(2, 1, &WRITE_AND_READ, 1));
}

#[test]
fn a_write_survives_two_failures_in_turn() {
    verify(scenario(2, 1, &[Job::Write], 2));
}

#[test]
#[ignore = "takes minutes"]
fn a_write_and_a_read_survive_two_failures_in_turn() {
    verify(scenario(2, 1, &WRITE_AND_READ, 2));
}

#[test]
#[ignore = "takes minutes"]
fn two_concurrent_writes_survive_any_failure() {
    verify(scenario(2, 1, &[Job::Write, Job::Write], 1));
}

#[test]
fn reads_are_fresh_with_more_parity_than_data() {
    verify(scenario(1, 2, &WRITE_AND_READ, 1));
}

#[test]
fn a_write_that_settles_for_fewer_slots_survives_any_failure() {
    verify(scenario(2, 2, &[Job::Write], 1));
}

#[test]
fn checker_catches_a_write_quorum_that_is_one_slot_short() {
    assert_caught(scenario(2, 1, &[Job::Write], 1), Flaw::SmallWrite, KEPT);
}

#[test]
fn checker_catches_a_catch_up_quorum_that_is_one_slot_short() {
    assert_caught(scenario(2, 2, &[Job::Write], 1), Flaw::SmallCatchUp, KNOWN);
}

#[test]
fn checker_catches_a_read_that_trusts_replaced_holders() {
    let scenario = scenario(1, 2, &WRITE_AND_READ, 1);
    assert_caught(scenario, Flaw::TrustingRead, FRESH);
}

#[test]
fn checker_catches_an_append_that_is_fenced_only_before_the_write() {
    assert_caught(scenario(1, 2, &[Job::Write], 1), Flaw::SingleFence, KNOWN);
}

#[test]
fn checker_catches_a_holder_that_erases_too_early() {
    assert_caught(scenario(2, 1, &[Job::Write], 1), Flaw::HastyRelease, KEPT);
}

#[test]
fn checker_catches_a_client_that_waits_for_a_replaced_node_for_ever() {
    let scenario = scenario(2, 1, &WRITE_AND_READ, 2);
    assert_caught(scenario, Flaw::NoRefresh, LIVE);
}
