//! Getting parts of a stripe's shards, for a reader or for repair.
//!
//! Each part is first asked of the node that holds it. If one fails, is late or has a backlog, the
//! same columns of any k shards are fetched instead and decoded. Every byte is checked before it is
//! used. If damage leaves too few whole shards, the columns are halved until k are good in each part.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    ops::Range,
};

use bytes::Bytes;
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep_until};

use super::{CallError, Session};
use crate::{
    id::NodeId,
    limits::BLOCK,
    placement::Placement,
    stripe::{self, StripeRef},
    wire::Denial,
};

/// What went wrong at each node.
#[derive(Clone, Debug, Default)]
pub struct Faults(pub BTreeMap<NodeId, CallError>);

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut by_cause = BTreeMap::<String, Vec<&NodeId>>::new();
        for (node, error) in &self.0 {
            by_cause.entry(error.to_string()).or_default().push(node);
        }
        let causes = by_cause
            .into_iter()
            .map(|(why, nodes)| format!("{}: {why}", crate::id::list(nodes)));
        f.write_str(&causes.collect::<Vec<_>>().join("; "))
    }
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("only {found} of the {needed} shards needed are available, {} short ({faults})", needed - found)]
pub struct Shortfall {
    pub found: usize,
    pub needed: usize,
    pub faults: Faults,
}

impl Shortfall {
    /// The nodes not to ask again, so that each costs one wait.
    fn unreachable(mut self) -> Faults {
        (self.faults.0).retain(|_, fault| matches!(fault, CallError::Net(_)));
        self.faults
    }

    /// Whether some of the shards that failed may have good blocks.
    fn is_worth_halving(&self) -> bool {
        let mut faults = self.faults.0.values();
        faults.any(|fault| matches!(fault, CallError::Denied(Denial::Damaged)))
    }
}

/// The blocks that span all that is wanted.
fn span(wanted: &[(usize, Range<u32>)]) -> Range<u32> {
    let blocks = || wanted.iter().map(|(_, blocks)| blocks);
    let start = blocks().map(|blocks| blocks.start).min();
    start.unwrap_or(0)..blocks().map(|blocks| blocks.end).max().unwrap_or(0)
}

/// One place to get one shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    previous: bool,
    index: usize,
    node: NodeId,
}

struct Fetch {
    source: Source,
    blocks: Range<u32>,
    started: Instant,
    state: State,
}

enum State {
    Waiting,
    Late,
    Failed,
    Done(Bytes),
}

impl Fetch {
    fn covers(&self, blocks: &Range<u32>) -> bool {
        self.blocks.start <= blocks.start && blocks.end <= self.blocks.end
    }

    fn is_hopeful(&self) -> bool {
        matches!(self.state, State::Waiting | State::Done(_))
    }

    fn data(&self, blocks: &Range<u32>) -> Option<Bytes> {
        let State::Done(data) = &self.state else {
            return None;
        };
        self.covers(blocks).then(|| cut(data, &self.blocks, blocks))
    }
}

/// The part `inner` of `data`, which holds the blocks `outer`.
fn cut(data: &Bytes, outer: &Range<u32>, inner: &Range<u32>) -> Bytes {
    let offset = |block: u32| data.len().min((block - outer.start) as usize * BLOCK);
    data.slice(offset(inner.start)..offset(inner.end))
}

/// The decisions of one gather, apart from the waiting.
struct Gather<'a> {
    needed: usize,
    wanted: &'a [(usize, Range<u32>)],
    /// The blocks that span all that is wanted.
    columns: Range<u32>,
    sources: Vec<Source>,
    /// The shards that are asked for only if others fail.
    crowded: Vec<usize>,
    fetches: Vec<Fetch>,
}

impl Gather<'_> {
    /// If nearly all of k shards is wanted, any k cost the same bytes, so the least busy are asked.
    /// Parity has to be decoded, which counts as one more fetch in the backlog.
    fn pass_over_crowded(&mut self, backlog: impl Fn(NodeId) -> Option<usize>) {
        let blocks: usize = self.wanted.iter().map(|(_, blocks)| blocks.len()).sum();
        if 8 * blocks < 7 * self.needed * self.columns.len() {
            return;
        }
        let rank = |source: &Source| {
            let is_parity = source.index >= self.needed;
            Some((backlog(source.node)? + usize::from(is_parity), *source))
        };
        let present = self.sources.iter().filter(|source| !source.previous);
        let ranked: BTreeSet<_> = present.filter_map(rank).collect();
        self.crowded = ranked
            .iter()
            .skip(self.needed)
            .map(|(_, s)| s.index)
            .collect();
    }

    /// The next fetch to start, if any is needed and possible.
    fn next(&self, promising: impl Fn(NodeId) -> bool) -> Option<(Source, Range<u32>)> {
        let open = |source: &&Source, blocks: &Range<u32>| {
            let mut earlier = self.fetches.iter().filter(|fetch| fetch.source == **source);
            earlier.all(|fetch| fetch.is_hopeful() && !fetch.covers(blocks))
        };
        let hopeful = |blocks: &Range<u32>| -> BTreeSet<usize> {
            let covering = self
                .fetches
                .iter()
                .filter(|f| f.is_hopeful() && f.covers(blocks));
            covering.map(|fetch| fetch.source.index).collect()
        };
        let uncovered = || {
            self.wanted
                .iter()
                .filter(|(index, blocks)| !hopeful(blocks).contains(index))
        };
        let direct = |(index, blocks): &(usize, Range<u32>)| {
            let mut own = self
                .sources
                .iter()
                .filter(|s| s.index == *index && open(s, blocks));
            own.find(|source| promising(source.node) && !self.crowded.contains(index))
                .map(|source| (*source, blocks.clone()))
        };
        let first = uncovered().next()?;
        if uncovered().all(|part| direct(part).is_some()) {
            return direct(first);
        }
        let have = hopeful(&self.columns);
        let others = self
            .sources
            .iter()
            .filter(|s| !have.contains(&s.index) && open(s, &self.columns));
        let best = others.min_by_key(|s| {
            let is_crowded = self.crowded.contains(&s.index);
            (!promising(s.node), s.previous, is_crowded, **s)
        })?;
        (have.len() < self.needed).then(|| (*best, self.columns.clone()))
    }

    /// The fetch that will be late first. While more are under way than other sources could make
    /// up for, none is: the link is then the likely cause, and asking for more would only load it.
    fn next_overdue(&self) -> Option<usize> {
        let is_waiting = |fetch: &Fetch| matches!(fetch.state, State::Waiting);
        let is_spare = |source: &&Source| {
            let mut earlier = self.fetches.iter().filter(|fetch| fetch.source == **source);
            earlier.all(|f| matches!(f.state, State::Done(_)) && !f.covers(&self.columns))
        };
        let waiting = self.fetches.iter().filter(|f| is_waiting(f)).count();
        let oldest = self.fetches.iter().position(is_waiting);
        oldest.filter(|_| waiting <= self.sources.iter().filter(is_spare).count())
    }

    fn direct(&self) -> Option<Vec<Bytes>> {
        let part = |(index, blocks): &(usize, Range<u32>)| {
            self.fetches
                .iter()
                .filter(|f| f.source.index == *index)
                .find_map(|f| f.data(blocks))
        };
        self.wanted.iter().map(part).collect()
    }

    fn decodable(&self) -> BTreeMap<usize, Bytes> {
        self.fetches
            .iter()
            .filter_map(|f| Some((f.source.index, f.data(&self.columns)?)))
            .collect()
    }
}

impl Session {
    /// Returns the `wanted` blocks of the `wanted` shards of `stripe`, in that order, and the number
    /// of bytes that it fetched to get them.
    pub async fn gather(
        &self,
        placement: &Placement,
        stripe: &StripeRef,
        wanted: &[(usize, Range<u32>)],
    ) -> Result<(Vec<Bytes>, usize), Shortfall> {
        let (mut parts, mut fetched) = (vec![Vec::<Bytes>::new(); wanted.len()], 0);
        let (mut waiting, mut dead) = (vec![span(wanted)], Faults::default());
        let (mut sources, mut has_asked) = (self.sources(placement, stripe), false);
        while let Some(columns) = waiting.pop() {
            let overlap = |(number, (index, blocks)): (usize, &(usize, Range<u32>))| {
                let blocks = blocks.start.max(columns.start)..blocks.end.min(columns.end);
                (!blocks.is_empty()).then_some((number, (*index, blocks)))
            };
            let (numbers, within): (Vec<_>, Vec<_>) =
                wanted.iter().enumerate().filter_map(overlap).unzip();
            match self
                .gather_whole(placement, stripe, &sources, &within, &dead)
                .await
            {
                Ok((found, size)) => {
                    fetched += size;
                    for (number, part) in numbers.into_iter().zip(found) {
                        parts[number].push(part);
                    }
                }
                Err(shortfall) if columns.len() > 1 && shortfall.is_worth_halving() => {
                    dead = shortfall.unreachable();
                    let middle = columns.start.midpoint(columns.end);
                    waiting.extend([middle..columns.end, columns.start..middle]);
                }
                Err(shortfall) if has_asked => return Err(shortfall),
                Err(shortfall) => {
                    self.ask_for_formers(placement).await;
                    let before = std::mem::replace(&mut sources, self.sources(placement, stripe));
                    if sources.is_subset(&before) {
                        return Err(shortfall);
                    }
                    (dead, has_asked) = (shortfall.unreachable(), true);
                    waiting.push(columns);
                }
            }
        }
        let join = |part: Vec<Bytes>| match <[Bytes; 1]>::try_from(part) {
            Ok([whole]) => whole,
            Err(pieces) => pieces.concat().into(),
        };
        Ok((parts.into_iter().map(join).collect(), fetched))
    }

    async fn gather_whole(
        &self,
        placement: &Placement,
        stripe: &StripeRef,
        sources: &BTreeSet<Source>,
        wanted: &[(usize, Range<u32>)],
        dead: &Faults,
    ) -> Result<(Vec<Bytes>, usize), Shortfall> {
        let (code, mut sources) = (placement.code(), Vec::from_iter(sources.iter().copied()));
        sources.retain(|source| !dead.0.contains_key(&source.node));
        let mut plan = Gather {
            needed: code.data(),
            wanted,
            columns: span(wanted),
            sources,
            crowded: Vec::new(),
            fetches: Vec::new(),
        };
        plan.pass_over_crowded(|node| self.is_promising(node).then(|| self.health.backlog(node)));
        let (mut pending, mut faults, mut fetched) = (FuturesUnordered::new(), dead.clone(), 0);
        let mut slowest = std::time::Duration::ZERO;
        loop {
            if let Some(parts) = plan.direct() {
                return Ok((parts, fetched));
            }
            let mut shards = plan.decodable();
            let found = shards.len();
            let indexes: Vec<_> = wanted.iter().map(|(index, _)| *index).collect();
            if found >= code.data() && stripe::restore(code, &mut shards, &indexes).is_ok() {
                let part = |(index, blocks): &(usize, _)| {
                    Some(cut(shards.get(index)?, &plan.columns, blocks))
                };
                if let Some(parts) = wanted.iter().map(part).collect() {
                    return Ok((parts, fetched));
                }
            }
            while let Some((source, blocks)) = plan.next(|node| self.is_promising(node)) {
                let (number, slot) = (plan.fetches.len(), stripe.slot_of(code, source.index));
                let fetch = self.get_shard(source.node, placement, stripe, slot, blocks.clone());
                let under_way = self.health.begin(source.node);
                pending.push(async move {
                    let _under_way = under_way;
                    (number, fetch.await)
                });
                plan.fetches.push(Fetch {
                    source,
                    blocks,
                    started: Instant::now(),
                    state: State::Waiting,
                });
            }
            let (waiting, hedge_delay) = (
                plan.next_overdue(),
                self.health.hedge_delay().max(2 * slowest),
            );
            let due = waiting.map(|oldest| plan.fetches[oldest].started + hedge_delay);
            let (number, outcome) = tokio::select! {
                biased;
                done = pending.next() => match done {
                    Some(done) => done,
                    None => return Err(Shortfall { found: found.min(code.data()), needed: code.data(), faults }),
                },
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                    if let Some(fetch) = waiting.and_then(|oldest| plan.fetches.get_mut(oldest)) {
                        fetch.state = State::Late;
                        self.health.suspect(fetch.source.node);
                    }
                    continue;
                }
            };
            let fetch = &mut plan.fetches[number];
            fetch.state = match outcome {
                Ok(data) => {
                    self.health
                        .delivered(fetch.source.node, fetch.started.elapsed());
                    slowest = slowest.max(fetch.started.elapsed());
                    fetched += data.len();
                    State::Done(data)
                }
                Err(error) => {
                    self.note_failure(fetch.source, &error);
                    if !fetch.source.previous {
                        faults.0.insert(fetch.source.node, error);
                    }
                    State::Failed
                }
            };
        }
    }

    fn note_failure(&self, source: Source, error: &CallError) {
        match error {
            // It says nothing about the node's other shards.
            CallError::Denied(Denial::Lacking) => {}
            CallError::Net(_) | CallError::Lied(_) | CallError::Denied(Denial::Damaged)
                if !source.previous =>
            {
                self.health.blame(source.node);
            }
            _ => self.health.suspect(source.node),
        }
    }

    /// The holders of the stripe's slots, those before them, and the earlier ones that are known.
    fn sources(&self, placement: &Placement, stripe: &StripeRef) -> BTreeSet<Source> {
        let (mut sources, formers) = (BTreeSet::new(), self.formers(placement.id()));
        let slots = placement.group(stripe.group).into_iter();
        for (number, slot) in slots.flat_map(|group| (0..=u8::MAX).zip(&group.slots)) {
            let index = stripe.index_of(placement.code(), number);
            let earlier = formers
                .iter()
                .filter(|(_, slots)| slots.contains(&(stripe.group, number)));
            let earlier = earlier.map(|(node, _)| *node);
            let nodes = earlier.chain(slot.previous.map(|tenure| tenure.node));
            sources.extend(nodes.chain([slot.holder.node]).map(|node| Source {
                previous: node != slot.holder.node,
                index,
                node,
            }));
        }
        sources
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The shards of a 4+2 stripe that are asked for first. `None` is a node that is not promising.
    fn asked(wanted: &[(usize, Range<u32>)], backlogs: [Option<usize>; 6]) -> BTreeSet<usize> {
        let node = |index: usize| NodeId::from_bytes([index as u8; 32]);
        let backlog = |node: NodeId| backlogs[usize::from(node.as_bytes()[0])];
        let source = |index| Source {
            previous: false,
            index,
            node: node(index),
        };
        let mut plan = Gather {
            needed: 4,
            wanted,
            columns: span(wanted),
            sources: (0..6).map(source).collect(),
            crowded: Vec::new(),
            fetches: Vec::new(),
        };
        plan.pass_over_crowded(backlog);
        while let Some((source, blocks)) = plan.next(|node| backlog(node).is_some()) {
            let (started, state) = (Instant::now(), State::Waiting);
            plan.fetches.push(Fetch {
                source,
                blocks,
                started,
                state,
            });
        }
        plan.fetches.iter().map(|f| f.source.index).collect()
    }

    #[test]
    fn holder_with_a_backlog_is_passed_over_only_where_that_costs_no_more_bytes() {
        let whole = [0, 1, 2, 3].map(|index| (index, 0..64));
        assert_eq!(asked(&whole, [Some(0); 6]), [0, 1, 2, 3].into());
        assert_eq!(
            asked(&whole, [1, 0, 0, 0, 0, 0].map(Some)),
            [0, 1, 2, 3].into()
        );
        let uneven = [0, 3, 0, 0, 1, 0].map(Some);
        assert_eq!(asked(&whole, uneven), [0, 2, 3, 5].into());
        assert_eq!(asked(&whole[1..2], uneven), [1].into());
        let needed_anyway = [None, Some(9), Some(0), Some(0), None, Some(0)];
        assert_eq!(asked(&whole, needed_anyway), [1, 2, 3, 5].into());
    }
}
