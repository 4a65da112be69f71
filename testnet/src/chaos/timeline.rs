//! What was done to the swarm and when, in microseconds into the run. It is what failures are
//! explained by, and what tells a node that could answer from one that could not.

use std::ops::Range;

use super::faults::Fault;

/// The end of something that has not ended.
pub const OPEN: u64 = u64::MAX;

#[derive(Clone, Debug)]
pub struct Span {
    pub fault: Fault,
    /// The machine, profile or vault that it struck, if it struck one.
    pub target: String,
    /// The storage nodes that cannot be relied on because of it.
    pub nodes: Vec<String>,
    pub began: u64,
    pub undone: u64,
    /// When the swarm was next seen to have got over it.
    pub healed: u64,
}

impl Span {
    pub fn label(&self) -> String {
        format!("{:?} {}", self.fault, self.target).trim().into()
    }
}

#[derive(Default)]
pub struct Timeline {
    pub spans: Vec<Span>,
    /// When a machine was certainly stopped or frozen.
    outages: Vec<(String, Range<u64>)>,
    /// From the owner's first try at revoking or recoding until it succeeded.
    pub switches: Vec<(&'static str, Range<u64>)>,
    pub prunes: Vec<(&'static str, Range<u64>)>,
}

pub fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start <= other.end && other.start <= one.end
}

impl Timeline {
    pub fn went_down(&mut self, machine: &str, now: u64) {
        if !self.was_down(machine, &(now..OPEN)) {
            self.outages.push((machine.into(), now..OPEN));
        }
    }

    pub fn comes_up(&mut self, machine: &str, now: u64) {
        for (_, outage) in self.outages.iter_mut().filter(|(name, _)| name == machine) {
            outage.end = outage.end.min(now);
        }
    }

    fn outages_of(&self, machine: &str) -> impl Iterator<Item = &Range<u64>> {
        let outages = self.outages.iter();
        outages.filter_map(move |(name, outage)| (name == machine).then_some(outage))
    }

    /// Whether it was down for the whole of `during`.
    pub fn was_down(&self, machine: &str, during: &Range<u64>) -> bool {
        self.outages_of(machine)
            .any(|outage| outage.start <= during.start && during.end <= outage.end)
    }

    /// How much of `during` it ran for.
    pub fn uptime(&self, machine: &str, during: &Range<u64>) -> u64 {
        let within = |outage: &Range<u64>| {
            (outage.end.min(during.end)).saturating_sub(outage.start.max(during.start))
        };
        let down = self.outages_of(machine).map(within).sum();
        during.end.saturating_sub(during.start).saturating_sub(down)
    }

    /// Closes the faults that have been undone. Those that destroy data wait for `is_whole`.
    pub fn heal(&mut self, is_whole: bool, now: u64) {
        for span in &mut self.spans {
            if span.undone != OPEN && (is_whole || !span.fault.destroys()) {
                span.healed = span.healed.min(now);
            }
        }
    }

    /// Whether data was destroyed that is not yet known to have been rebuilt.
    pub fn has_damage(&self) -> bool {
        let mut spans = self.spans.iter();
        spans.any(|span| span.fault.destroys() && span.healed == OPEN)
    }

    pub fn has_rot(&self) -> bool {
        let mut spans = self.spans.iter();
        spans.any(|span| span.fault == Fault::Corrupt && span.healed == OPEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_that_a_node_was_down_is_not_time_that_it_had_to_notice() {
        let mut timeline = Timeline::default();
        timeline.went_down("n1", 10);
        timeline.went_down("n1", 20);
        timeline.comes_up("n1", 40);
        timeline.went_down("n1", 90);
        assert_eq!(timeline.uptime("n1", &(30..100)), 50);
        assert_eq!(timeline.uptime("n2", &(30..100)), 70);
        assert!(timeline.was_down("n1", &(15..35)));
        assert!(!timeline.was_down("n1", &(35..95)));
    }
}
