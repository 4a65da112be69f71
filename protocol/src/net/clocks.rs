//! Finding the clock that is out of step. Two clocks can only disagree, so several are read, and
//! the largest group that agrees is taken to be right. The result is advice, and decides nothing.

use std::{fmt, sync::Arc, time::Duration};

use futures::future::join_all;
use rand::seq::IteratorRandom;
use tokio::time::timeout;

use super::{CallError, NetError, Session};
use crate::{
    id::{NodeId, TtpKey},
    limits::CLOCK_SKEW,
    membership::Peer,
    text,
    time::Timestamp,
    wire::{
        Denial, TtpOp, TtpReply,
        added::{
            AddedOp, AddedReply,
            health::{HealthOp, HealthReply},
        },
    },
};

/// Two clocks that are each this close to a third are within the allowed skew of each other.
pub const TOLERANCE: Duration = Duration::from_secs(CLOCK_SKEW.as_secs() / 2);
const DEADLINE: Duration = Duration::from_secs(3);
/// The nodes that are asked beside the TTPs.
const SAMPLED_NODES: usize = 6;

/// What a program says of itself. One of the first release says little.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Checkup {
    /// The milliseconds by which its clock is ahead of this machine's.
    pub offset: Option<i64>,
    pub serves: bool,
    pub fault: Option<String>,
    pub ttp_fault: Option<String>,
}

/// Whose clock it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Machine {
    This,
    Ttp(TtpKey),
    Node(NodeId),
}

/// A clock that is out of step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SkewedClock {
    pub machine: Machine,
    /// The milliseconds by which it is ahead.
    pub offset: i64,
    /// Whether that is against a majority. If not, it is against this machine's clock alone.
    pub is_outvoted: bool,
}

impl fmt::Display for SkewedClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let minutes = self.offset.unsigned_abs().saturating_add(30_000) / 60_000;
        let span = humantime::format_duration(Duration::from_secs(60 * minutes));
        let way = if self.offset > 0 {
            "ahead of"
        } else {
            "behind"
        };
        match self.machine {
            Machine::This => write!(f, "this machine's clock")?,
            Machine::Ttp(key) => write!(f, "the clock of TTP {}", key.short())?,
            Machine::Node(id) => write!(f, "the clock of node {}", id.short())?,
        }
        match self.is_outvoted {
            true => write!(f, " is {span} {way} the others; set it right, as with NTP"),
            false => write!(
                f,
                " is {span} {way} this machine's, and too few others answer to tell which is \
                 right; check both"
            ),
        }
    }
}

/// The clocks that are out of step, this machine's first and then the TTPs'. `readings` are offsets
/// from this machine's clock, which has a vote only if it is among them.
fn skewed(readings: &[(Machine, i64)]) -> Vec<SkewedClock> {
    let agree = |a: i64, b: i64| u128::from(a.abs_diff(b)) <= TOLERANCE.as_millis();
    let offsets = || readings.iter().map(|(_, offset)| *offset);
    let votes = |offset| offsets().filter(|other| agree(offset, *other)).count();
    let right = offsets()
        .max_by_key(|offset| votes(*offset))
        .filter(|best| {
            let rivals = offsets().filter(|offset| !agree(*offset, *best));
            votes(*best) > rivals.map(votes).max().unwrap_or(1)
        });
    let others = readings.iter().filter(|(who, _)| *who != Machine::This);
    let mut skewed: Vec<_> = [&(Machine::This, 0)]
        .into_iter()
        .chain(others)
        .filter(|(_, offset)| !agree(*offset, right.unwrap_or(0)))
        .map(|&(machine, offset)| SkewedClock {
            machine,
            offset: offset.saturating_sub(right.unwrap_or(0)),
            is_outvoted: right.is_some(),
        })
        .collect();
    skewed.sort_by_key(|skew| matches!(skew.machine, Machine::Node(_)));
    skewed
}

impl Session {
    pub async fn checkup(&self, peer: &Peer) -> Result<Checkup, CallError> {
        let ask = async {
            let op = AddedOp::Health(HealthOp::Checkup);
            let (clock, serves, fault, ttp_fault) = match self.caller.call_added(peer, op).await {
                Ok(AddedReply::Health(HealthReply::Checkup {
                    clock,
                    serves,
                    fault,
                    ttp_fault,
                })) => (Some(clock), serves, fault, ttp_fault),
                Ok(_) => return Err(CallError::WRONG_REPLY),
                Err(CallError::Denied(Denial::Malformed(_))) => {
                    match self.ask_one_ttp(peer, TtpOp::Clock).await {
                        Ok(TtpReply::Clock(clock)) => (Some(clock), true, None, None),
                        _ => (None, true, None, None),
                    }
                }
                Err(error) => return Err(error),
            };
            let millis = |time: Timestamp| i64::try_from(time.as_millis()).unwrap_or(i64::MAX);
            Ok(Checkup {
                offset: clock.map(|clock| millis(clock) - millis(Timestamp::now())),
                serves,
                fault: fault.as_deref().map(text::line),
                ttp_fault: ttp_fault.as_deref().map(text::line),
            })
        };
        let late = Err(NetError::Silent(DEADLINE).into());
        timeout(DEADLINE, ask).await.unwrap_or(late)
    }

    /// Compares this machine's clock with those of the TTPs and a few nodes.
    pub async fn skewed_clocks(&self) -> Vec<SkewedClock> {
        let peers: Vec<_> = {
            let (directory, own) = (self.directory(), self.caller.endpoint.peer());
            let is_listed = |peer: &Arc<Peer>| {
                let listed = directory.ready_list().zip(peer.node());
                listed.is_none_or(|(list, node)| list.is_live(&node) || list.members.is_empty())
            };
            let nodes = directory.nodes().filter(|peer| peer.ttp().is_none());
            let nodes = nodes
                .filter(is_listed)
                .sample(&mut rand::rng(), SAMPLED_NODES);
            let peers = directory.ttps().cloned().chain(nodes);
            peers.filter(|peer| peer.key != own).collect()
        };
        let checkups = join_all(peers.iter().map(|peer| self.checkup(peer))).await;
        let answers = peers.iter().zip(&checkups);
        self.skewed_among(answers.filter_map(|(peer, said)| Some((&**peer, said.as_ref().ok()?))))
    }

    /// The same, from checkups that are at hand.
    pub fn skewed_among<'a>(
        &self,
        checkups: impl Iterator<Item = (&'a Peer, &'a Checkup)>,
    ) -> Vec<SkewedClock> {
        let reading = |(peer, checkup): (&Peer, &Checkup)| {
            let machine = (peer.ttp().map(Machine::Ttp)).or(peer.node().map(Machine::Node));
            machine.zip(checkup.offset)
        };
        let mut readings: Vec<_> = checkups.filter_map(reading).collect();
        // A client may run on a node's machine, whose clock must not vote twice.
        let (directory, own) = (self.directory(), self.caller.endpoint.peer());
        if directory.node_of(own).is_some() || directory.ttps().any(|ttp| ttp.key == own) {
            readings.push((Machine::This, 0));
        }
        skewed(&readings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    /// What a client says when the TTP and the nodes are these offsets ahead of it.
    fn verdict(ttp: i64, nodes: &[i64]) -> Vec<String> {
        let nodes = nodes.iter().map(|n| (Machine::Node(NodeId::default()), *n));
        let readings: Vec<_> = nodes
            .chain([(Machine::Ttp(TtpKey::default()), ttp)])
            .collect();
        skewed(&readings)
            .iter()
            .map(SkewedClock::to_string)
            .collect()
    }

    #[test]
    fn the_outvoted_clock_is_blamed_and_a_tie_blames_nobody() {
        assert!(verdict(900, &[0, -60_000]).is_empty());
        for (ttp, nodes, expected) in [
            (HOUR, &[0, 5][..], "TTP 00000000 is 1h ahead of the others"),
            (0, &[-HOUR, 5], "node 00000000 is 1h behind the others"),
            (HOUR, &[HOUR], "this machine's clock is 1h behind"),
            (HOUR, &[0], "too few others answer"),
            (HOUR, &[], "too few others answer"),
        ] {
            let said = verdict(ttp, nodes);
            assert!(said.len() == 1 && said[0].contains(expected), "{said:?}");
        }
    }
}
