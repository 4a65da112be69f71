//! Counts the vaults by their health, for the operator, from what their holders say now.

use std::time::Duration;

use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use shardkeep_protocol::{placement::Group, quorum, wire::VaultTally};

use super::survey::{AT_ONCE, Survey};
use crate::node::Node;

/// Well within a call's deadline. The vaults that are not reached by then are a random few.
const BUDGET: Duration = Duration::from_secs(8);

pub async fn tally(node: &Node) -> VaultTally {
    let mut placements: Vec<_> = node.session.directory().placements().cloned().collect();
    placements.shuffle(&mut rand::rng());
    let mut tally = VaultTally {
        unchecked: placements.len() as u64,
        ..VaultTally::default()
    };
    let surveys = stream::iter(placements)
        .map(|placement| Survey::of(node, placement))
        .buffer_unordered(AT_ONCE)
        .take_until(tokio::time::sleep(BUDGET));
    let mut surveys = std::pin::pin!(surveys);
    while let Some(survey) = surveys.next().await {
        count(&mut tally, &survey);
    }
    tally
}

fn count(tally: &mut VaultTally, survey: &Survey) {
    let (code, groups) = (survey.placement.code(), &survey.placement.groups);
    let tolerance = |group: &Group| {
        let slots = (0..=u8::MAX).zip(&group.slots);
        let complete = slots.filter(|(_, slot)| survey.is_complete(&slot.holder));
        quorum::tolerance(code, group, &Vec::from_iter(complete.map(|(n, _)| n)))
    };
    let is_whole = groups.iter().all(|g| survey.incomplete(g).is_empty());
    tally.unchecked -= 1;
    *match groups.iter().map(tolerance).min().flatten() {
        _ if is_whole => &mut tally.healthy,
        Some(1..) => &mut tally.degraded,
        Some(0) => &mut tally.at_risk,
        None => &mut tally.unavailable,
    } += 1;
    let holders = survey.placement.holders().into_iter();
    let lacking = holders.filter_map(|holder| Some(survey.status(holder)?.lacking));
    tally.repair_pending = lacking.fold(tally.repair_pending, u64::saturating_add);
}
