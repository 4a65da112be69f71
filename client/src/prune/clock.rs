//! Checking this machine's clock against the swarm's, since a prune forgets versions by their age.
//!
//! The holders have a say beside the TTPs, so the check works with every TTP down, and one machine
//! with a wrong clock neither stops a prune nor misleads it.

use std::time::Duration;

use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use shardkeep_protocol::{
    limits::{CLOCK_SKEW, DIAL_DEADLINE},
    time::Timestamp,
    wire::{
        TtpOp, TtpReply,
        added::{
            AddedOp, AddedReply,
            space::{SpaceOp, SpaceReply},
        },
    },
};
use tokio::time::{Instant, timeout_at};

use crate::{Error, Result, holders::Holders};

/// The holders that are asked.
const SAMPLE: usize = 15;

/// How many milliseconds another clock is ahead of this machine's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Offset(i64);

impl Offset {
    fn of(theirs: Timestamp) -> Self {
        let signed = |time: Timestamp| i64::try_from(time.as_millis()).unwrap_or(i64::MAX);
        Self(signed(theirs) - signed(Timestamp::now()))
    }

    fn is_tolerable(self) -> bool {
        Duration::from_millis(self.0.unsigned_abs()) <= CLOCK_SKEW
    }

    /// The time by the other clock.
    pub(crate) fn now(self) -> Timestamp {
        Timestamp::from_millis(Timestamp::now().as_millis().saturating_add_signed(self.0))
    }

    /// The time by whichever of the two clocks is behind, and so keeps more.
    pub(super) fn earlier_now(self) -> Timestamp {
        self.min(Self(0)).now()
    }
}

fn agreeing(offsets: &[Offset]) -> usize {
    offsets.iter().filter(|o| o.is_tolerable()).count()
}

/// The median of `offsets`, if more than half of them are tolerable.
fn judge(mut offsets: Vec<Offset>) -> Result<Option<Offset>> {
    offsets.sort();
    let (all, agreeing) = (offsets.len(), agreeing(&offsets));
    if all == 0 || 2 * agreeing > all {
        return Ok(offsets.get(all / 2).copied());
    }
    offsets.retain(|offset| !offset.is_tolerable());
    let Offset(millis) = offsets.get(offsets.len() / 2).copied().unwrap_or_default();
    Err(Error::invalid(format!(
        "this machine's clock is {} {} {} of the {all} clocks in the swarm that answered, and {} are allowed; nothing was changed. Set the wrong clock right, as with NTP, and try again",
        humantime::format_duration(Duration::from_secs((millis.unsigned_abs() + 500) / 1000)),
        if millis < 0 { "ahead of" } else { "behind" },
        offsets.len(),
        format_args!("{} minutes", CLOCK_SKEW.as_secs() / 60),
    )))
}

/// The swarm's clock, if any machine tells it. Fails if this machine's is too far from it.
pub(super) async fn check_clock(holders: &Holders) -> Result<Option<Offset>> {
    let (session, placement) = (holders.session(), &*holders.placement());
    let ttps: Vec<_> = session.directory().ttps().cloned().collect();
    let mut nodes = Vec::from_iter(placement.holders());
    nodes.sort_by_key(|node| !session.is_promising(*node));
    let mut asked = FuturesUnordered::new();
    for node in nodes.into_iter().take(SAMPLE) {
        let ask = session.ask_added(node, placement, AddedOp::Space(SpaceOp::Clock));
        let time = ask.map(|reply| match reply {
            Ok(AddedReply::Space(SpaceReply::Clock(time))) => Some(time),
            _ => None,
        });
        asked.push(time.boxed());
    }
    for ttp in &ttps {
        let ask = session.ask_one_ttp(ttp, TtpOp::Clock);
        let time = ask.map(|reply| match reply {
            Ok(TtpReply::Clock(time)) => Some(time),
            _ => None,
        });
        asked.push(time.boxed());
    }
    let (end, mut offsets) = (Instant::now() + DIAL_DEADLINE, Vec::new());
    while 2 * agreeing(&offsets) <= offsets.len() + asked.len()
        && let Ok(Some(time)) = timeout_at(end, asked.next()).await
    {
        offsets.extend(time.map(Offset::of));
    }
    judge(offsets)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn judged(minutes: &[i64]) -> std::result::Result<Option<i64>, String> {
        let outcome = judge(minutes.iter().map(|m| Offset(m * 60_000)).collect());
        let minutes = outcome.map(|median| median.map(|offset| offset.0 / 60_000));
        minutes.map_err(|why| why.to_string())
    }

    #[test]
    fn clock_is_refused_unless_most_of_the_swarm_agrees_with_it() {
        assert_eq!(judged(&[]), Ok(None));
        assert_eq!(judged(&[-5, -5, 600]), Ok(Some(-5)));
        assert!(
            judged(&[0, 6])
                .unwrap_err()
                .contains("6m behind 1 of the 2")
        );
        let refusal = judged(&[0, -780, -780]).unwrap_err();
        assert!(refusal.contains("13h ahead of 2 of the 3"), "{refusal}");
    }
}
