//! How long a write waits: for a quorum that it cannot do without, and for stragglers that it can.

use std::{
    collections::{BTreeSet, HashMap},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use shardkeep_protocol::{
    id::NodeId,
    net::{CallError, Faults},
    placement::{Group, Placement},
    quorum,
    wire::Denial,
};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Holders, read_retries::refusal};
use crate::{Error, Result};

/// A lag below this is ordinary jitter, and is not held against a node. Nor is one below the time
/// that the quorum took, because connections share a full link unevenly.
const JITTER: Duration = Duration::from_millis(250);
/// The waiting that one node may cause in a whole command, plus a tenth of its duration.
const ALLOWANCE: Duration = Duration::from_millis(1750);
/// The steps in which that waiting is counted.
const TICK: Duration = Duration::from_millis(25);
/// Long enough for a restarted node to attest or a new holder to catch up.
const BRIEFLY: Duration = Duration::from_secs(5);
/// A restore that is further off than this is not waited for.
const RESTORE: Duration = Duration::from_secs(90);

/// The time that each node has held up this command. While any write still lacks its quorum, none
/// is held up: the link has other work.
pub(super) struct Stragglers {
    start: Instant,
    /// Each write that lacks its quorum holds a clone.
    at_work: Arc<()>,
    /// The total, and the moment up to which it is counted: waits that overlap count once.
    spent: Mutex<HashMap<NodeId, (Duration, Instant)>>,
}

impl Stragglers {
    pub(super) fn new() -> Self {
        Self {
            start: Instant::now(),
            at_work: Arc::default(),
            spent: Mutex::default(),
        }
    }

    /// Counts the last tick against `node`, and says whether it may take longer.
    fn charge(&self, node: NodeId) -> bool {
        let mut spent = self.spent.lock();
        let (total, until) = spent.entry(node).or_insert((Duration::ZERO, self.start));
        if Arc::strong_count(&self.at_work) == 1 {
            *total += until.elapsed().min(TICK);
        }
        *until = Instant::now();
        *total < ALLOWANCE + self.start.elapsed() / 10
    }
}

impl Holders {
    /// Whether the nodes that take new data make a write quorum, as far as the ready list says.
    pub(crate) fn has_ready_quorum(&self) -> bool {
        let (placement, directory) = (self.placement(), self.session().directory());
        let is_full = |node| {
            let listing = directory
                .ready_list()
                .and_then(|list| list.members.get(node));
            listing.is_some_and(|listing| !listing.ready)
        };
        placement.groups.iter().any(|group| {
            let slots = (0..=u8::MAX).zip(&group.slots);
            let open: Vec<_> = slots
                .filter(|(_, slot)| !is_full(&slot.holder.node))
                .map(|(number, _)| number)
                .collect();
            quorum::is_written(placement.code(), group, &open)
        })
    }

    /// Feeds the answers to `take` until it says that there is a quorum, and then for as long as the
    /// remaining nodes may keep this command waiting. `waiting` has one entry for each answer due.
    pub(crate) async fn collect_answers<T>(
        &self,
        placement: &Placement,
        mut waiting: Vec<NodeId>,
        mut answers: impl Stream<Item = (NodeId, std::result::Result<T, CallError>)> + Unpin,
        mut take: impl FnMut(NodeId, T) -> bool,
    ) -> Faults {
        let (stragglers, mut faults, mut late_from) = (&self.0.stragglers, Faults::default(), None);
        let (mut superseded, began) = (pin!(self.superseded(placement)), Instant::now());
        let mut at_work = Some(stragglers.at_work.clone());
        loop {
            let next = match late_from {
                None => tokio::select! {
                    next = answers.next() => next,
                    () = &mut superseded => None,
                },
                Some(since) => {
                    let mut worth_it = waiting.clone();
                    worth_it.retain(|node| self.session().is_promising(*node));
                    if worth_it.is_empty() {
                        break;
                    }
                    let tick = Instant::now().max(since) + TICK;
                    let Ok(next) = timeout_at(tick, answers.next()).await else {
                        worth_it.retain(|node| stragglers.charge(*node));
                        if !worth_it.is_empty() {
                            continue;
                        }
                        waiting
                            .iter()
                            .for_each(|node| self.session().health.blame(*node));
                        break;
                    };
                    next
                }
            };
            let Some((node, outcome)) = next else { break };
            if let Some(index) = waiting.iter().position(|due| *due == node) {
                waiting.swap_remove(index);
            }

            match outcome.map(|value| take(node, value)) {
                Ok(true) => {
                    at_work.take();
                    late_from.get_or_insert(Instant::now() + JITTER.max(began.elapsed()));
                }
                Ok(false) => {}
                Err(error) => drop(faults.0.insert(node, self.note_fault(node, error))),
            }
        }
        faults
    }

    /// Decides what follows an attempt that reached only `slots` of `group`: it returns when another
    /// is worth making, or with the reason why the vault is read-only.
    pub(crate) async fn await_quorum(
        &self,
        attempt: FailedAttempt<'_>,
        first: &mut Option<Instant>,
    ) -> Result<()> {
        let FailedAttempt {
            placement,
            group,
            slots,
            mut faults,
            sent,
        } = attempt;
        if self.placement().epoch > placement.epoch {
            return Ok(());
        }
        refusal(&faults, "write to")?;
        let (code, timers) = (placement.code(), self.session().timers());
        let absent: BTreeSet<_> = (0..=u8::MAX)
            .zip(&group.slots)
            .filter(|(n, _)| !slots.contains(n))
            .map(|(_, s)| s.holder.node)
            .collect();
        for node in absent {
            faults.0.entry(node).or_insert(CallError::CatchingUp);
        }
        let has_spare = self.session().directory().ready_list().is_some_and(|list| {
            list.members.iter().any(|(node, listing)| {
                listing.ready && group.slots_of(*node).count() < code.parity()
            })
        });
        let is_full = faults
            .0
            .values()
            .any(|e| matches!(e, CallError::Denied(Denial::Full(_) | Denial::Disk(_))));
        let restore = timers.replace + timers.offline + 3 * BRIEFLY;
        let limit = match () {
            () if is_full => Duration::ZERO,
            () if has_spare && slots.len() >= code.data() && restore <= RESTORE => restore,
            () => BRIEFLY,
        };
        let waited = first.get_or_insert_with(Instant::now).elapsed();
        if waited >= limit {
            let (have, needed) = (slots.len(), quorum::write_size(code));
            let why = match have < needed {
                true => format!("only {have} of the {needed} slots that a write needs can take it"),
                false => format!(
                    "on the {have} slots that can take it, a write would not survive one more lost node"
                ),
            };
            let cause = self.explain_certificates(&mut faults).await;
            let why = cause.map_or(why.clone(), |cause| format!("{why}: {cause}"));
            return Err(Error::ReadOnly { why, faults, sent });
        }
        sleep((waited / 2).clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
        self.link().refresh(&[self.id()]).await;
        Ok(())
    }
}

/// An attempt at a write that fell short.
pub(crate) struct FailedAttempt<'a> {
    pub placement: &'a Placement,
    pub group: &'a Group,
    pub slots: Vec<u8>,
    pub faults: Faults,
    /// Whether a record has gone out, and so may take effect whatever happens next.
    pub sent: bool,
}
