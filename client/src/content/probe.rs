//! Asking the holders whether stored stripes can still be read, before a change relies on them.
//!
//! A holder's index knows only of damage that has been found. So each holder also reads a sample of
//! the blocks from its disk, as for an audit, and any damage makes them all read every block. No
//! shard crosses the network.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use futures::{StreamExt, stream::FuturesUnordered};
use rand::seq::{IteratorRandom, SliceRandom};
use shardkeep_protocol::{
    audit::{AuditOp, SAMPLES, Spot},
    id::NodeId,
    limits::{BLOCK, MAX_SHARD},
    net::{CallError, Faults},
    placement::Placement,
    quorum,
    stripe::{Code, StripeRef},
    wire::{Denial, VaultOp, VaultReply},
};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::ContentStore;
use crate::{
    Result,
    holders::{READ_ATTEMPTS, has_timed_out, refusal},
};

/// The stripes that share one sample.
pub(crate) const PROBED_STRIPES: usize = 2048;
/// A stripe with no shard to spare gets a sample this many times as large.
const CLOSER_LOOK: usize = 8;

/// One bit for each block of a shard. The same blocks of any k shards give the bytes back.
type Columns = u64;
const _: () = assert!(MAX_SHARD / BLOCK <= Columns::BITS as usize);

/// The parts of stripes that something relies on.
#[derive(Default)]
pub(crate) struct Needs(BTreeMap<StripeRef, Columns>);

impl Needs {
    pub(crate) fn add(&mut self, code: Code, stripe: StripeRef, bytes: Range<usize>) {
        let shard = code.shard_len(stripe.len).clamp(1, MAX_SHARD);
        let up_to = |offset: usize| Columns::MAX >> (63 - offset / BLOCK);
        let from = |offset: usize| up_to(shard - 1) & Columns::MAX << (offset / BLOCK);
        let (first, last) = (bytes.start % shard, bytes.end.saturating_sub(1) % shard);
        *self.0.entry(stripe).or_default() |= match () {
            () if bytes.len() >= shard => from(0),
            () if first <= last => from(first) & up_to(last),
            () => from(first) | up_to(last),
        };
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Redundancy {
    Lost,
    Readable,
    Written,
}

/// What the holders said of each stripe.
struct Poll {
    redundancy: Vec<Redundancy>,
    found_damage: bool,
    faults: Faults,
}

/// Up to `samples` blocks of `shards`, spread over as many of them as can be.
fn draw(shards: &[(StripeRef, u8, Columns)], samples: usize) -> Vec<Spot> {
    let blocks: usize = shards.iter().map(|s| s.2.count_ones() as usize).sum();
    let each = match blocks <= samples {
        true => Columns::BITS as usize,
        false => (samples / shards.len()).max(1),
    };
    let (mut spots, rng) = (Vec::new(), &mut rand::rng());
    for (stripe, slot, columns) in shards {
        let blocks = (0..Columns::BITS).filter(|block| columns >> block & 1 == 1);
        let spot = |block| Spot::from((stripe.id, *slot, block * BLOCK as u32));
        spots.extend(blocks.sample(rng, each).into_iter().map(spot));
    }
    if spots.len() > samples {
        spots.shuffle(rng);
        spots.truncate(samples);
    }
    spots
}

impl ContentStore {
    /// Those of `needs` that fewer than k slots are seen to hold whole. Each holder reads `samples`
    /// blocks for every [`PROBED_STRIPES`] stripes, and more if there is cause.
    pub(crate) async fn probe(&self, needs: Needs, samples: usize) -> Result<BTreeSet<StripeRef>> {
        let mut lost = BTreeSet::new();
        for page in Vec::from_iter(needs.0).chunks(PROBED_STRIPES) {
            let (mut open, mut depth) = (page.to_vec(), samples);
            while !open.is_empty() {
                let poll = self.poll_with_retries(&open, depth).await?;
                let is_rotting = poll.found_damage && depth < usize::MAX;
                let mut redundancy = poll.redundancy.into_iter();
                open.retain(|(stripe, _)| match redundancy.next() {
                    Some(Redundancy::Written) => is_rotting,
                    Some(Redundancy::Readable) => is_rotting || depth == samples,
                    Some(Redundancy::Lost) | None => {
                        lost.insert(*stripe);
                        false
                    }
                });
                depth = match is_rotting {
                    true => usize::MAX,
                    false => samples * CLOSER_LOOK,
                };
            }
        }
        Ok(lost)
    }

    /// A holder that has just restarted or moved must not make its stripes count as lost.
    async fn poll_with_retries(
        &self,
        needs: &[(StripeRef, Columns)],
        samples: usize,
    ) -> Result<Poll> {
        let mut failures = 0;
        loop {
            let placement = self.holders.placement();
            let poll = tokio::select! {
                poll = self.poll(&placement, needs, samples) => poll,
                () = self.holders.superseded(&placement) => continue,
            };
            if poll.faults.0.is_empty() || !poll.redundancy.contains(&Redundancy::Lost) {
                return Ok(poll);
            }
            refusal(&poll.faults, "read")?;
            failures += 1;
            if failures == READ_ATTEMPTS || has_timed_out(&poll.faults) && failures > 1 {
                return Ok(poll);
            }
            sleep(Duration::from_millis(500) * (failures - 1)).await;
            self.holders.link().refresh(&[self.holders.id()]).await;
        }
    }

    async fn poll(
        &self,
        placement: &Placement,
        needs: &[(StripeRef, Columns)],
        samples: usize,
    ) -> Poll {
        let group_of = |stripe: &StripeRef| placement.group(stripe.group);
        let numbers: BTreeSet<_> = needs.iter().map(|(stripe, _)| stripe.group).collect();
        let groups = numbers.into_iter().filter_map(|n| placement.group(n));
        let holders: BTreeSet<_> = groups.flat_map(|group| group.holders()).collect();
        let ask = |node| async move {
            (
                node,
                self.read_sample(node, placement, needs, samples).await,
            )
        };
        let mut asked: FuturesUnordered<_> = holders.into_iter().map(ask).collect();
        let mut poll = Poll {
            redundancy: vec![Redundancy::Lost; needs.len()],
            found_damage: false,
            faults: Faults::default(),
        };
        let (mut held, mut end) = (vec![Vec::new(); needs.len()], None);
        while let Some((node, outcome)) = match end {
            Some(end) => timeout_at(end, asked.next()).await.ok().flatten(),
            None => asked.next().await,
        } {
            let (holdings, found_damage) = match outcome {
                Ok(answer) => answer,
                Err(error) => {
                    poll.faults
                        .0
                        .insert(node, self.holders.note_fault(node, error));
                    continue;
                }
            };
            poll.found_damage |= found_damage;
            let each = needs.iter().zip(holdings).zip(&mut held);
            for ((((stripe, _), listed), slots), level) in each.zip(&mut poll.redundancy) {
                let Some(group) = group_of(stripe) else {
                    continue;
                };
                slots.extend(group.slots_of(node).filter(|slot| listed.contains(slot)));
                if quorum::is_written(self.code(), group, slots) {
                    *level = Redundancy::Written;
                } else if slots.len() >= self.code().data() {
                    *level = Redundancy::Readable;
                }
            }
            match poll.redundancy.iter().min() {
                Some(Redundancy::Written) | None => break,
                Some(Redundancy::Readable) => {
                    end.get_or_insert(Instant::now() + self.holders.session().health.hedge_delay());
                }
                Some(Redundancy::Lost) => {}
            }
        }
        poll
    }

    /// The slots that `node` holds of each stripe once it has read a sample, and whether that showed
    /// damage. A node takes a shard that it finds damaged out of its index.
    async fn read_sample(
        &self,
        node: NodeId,
        placement: &Placement,
        needs: &[(StripeRef, Columns)],
        samples: usize,
    ) -> std::result::Result<(Vec<Vec<u8>>, bool), CallError> {
        let holdings = || async {
            let stripes = needs.iter().map(|(stripe, _)| stripe.id).collect();
            let op = VaultOp::Holdings { stripes };
            match self.holders.session().ask(node, placement, op).await?.reply {
                VaultReply::Holdings(holdings) => Ok(holdings),
                _ => Err(CallError::WRONG_REPLY),
            }
        };
        let mut shards = Vec::new();
        for (stripe, columns) in needs {
            let slots = placement.group(stripe.group).map(|g| g.slots_of(node));
            shards.extend(slots.into_iter().flatten().map(|s| (*stripe, s, *columns)));
        }
        let spots = draw(&shards, samples);
        let read = async {
            let (mut found_damage, mut lacks) = (false, false);
            for spots in spots.chunks(SAMPLES) {
                // The sum itself is of no use here. It is the audit's smallest answer.
                let (point, spots) = (Default::default(), spots.to_vec());
                let op = VaultOp::Audit(AuditOp::Sum { point, spots });
                match self.holders.session().ask(node, placement, op).await {
                    Ok(_) => {}
                    Err(CallError::Denied(Denial::Lacking)) => lacks = true,
                    Err(CallError::Denied(Denial::Damaged)) => found_damage = true,
                    Err(error) => return Err(error),
                }
            }
            Ok((found_damage, lacks))
        };
        // A node that reads every block that is needed has shown all that its list could.
        let blocks: u32 = shards
            .iter()
            .map(|(.., columns)| columns.count_ones())
            .sum();
        if spots.len() == blocks as usize {
            let own = |(stripe, _): &(StripeRef, Columns)| {
                let group = placement.group(stripe.group).into_iter();
                group.flat_map(|group| group.slots_of(node)).collect()
            };
            return match read.await? {
                (false, false) => Ok((needs.iter().map(own).collect(), false)),
                (found_damage, _) => Ok((holdings().await?, found_damage)),
            };
        }
        match tokio::try_join!(holdings(), read)? {
            (_, (true, _)) => Ok((holdings().await?, true)),
            (listed, _) => Ok((listed, false)),
        }
    }

    /// Whether some holder says that it lacks shards of the vault.
    pub(super) async fn lacks_shards(&self) -> bool {
        let (placement, session) = (self.holders.placement(), self.holders.session());
        let ask = |node| {
            let asked = session.ask(node, &placement, VaultOp::Status { heads: vec![] });
            timeout(session.health.hedge_delay(), asked)
        };
        let holders = placement.holders().into_iter();
        let asked = holders.filter(|node| session.is_promising(*node)).map(ask);
        let answers = futures::future::join_all(asked).await.into_iter();
        let mut replies = answers.flatten().flatten().map(|answer| answer.reply);
        replies.any(|reply| matches!(reply, VaultReply::Status(status) if status.lacking > 0))
    }

    /// The present and former holders that do not answer, and so may have what the others lack.
    pub(crate) async fn silent_sources(&self) -> Faults {
        let placement = &*self.holders.placement();
        let ask = |node| async move {
            let op = VaultOp::Holdings { stripes: vec![] };
            match self.holders.session().ask(node, placement, op).await {
                Ok(_) | Err(CallError::Denied(Denial::NotHolder)) => None,
                Err(error) => Some((node, error)),
            }
        };
        let answers = futures::future::join_all(placement.sources().into_iter().map(ask)).await;
        Faults(answers.into_iter().flatten().collect())
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::id::StripeId;

    use super::*;

    fn stripe(number: u8, len: usize) -> StripeRef {
        StripeRef {
            id: StripeId::from_bytes([number; 32]),
            group: 0,
            len: len as u32,
        }
    }

    #[test]
    fn range_needs_the_blocks_under_it_in_whichever_shards_it_lies() {
        let (code, shard) = (Code::new(2, 1).unwrap(), 3 * BLOCK + 64);
        let columns = |bytes| {
            let mut needs = Needs::default();
            needs.add(code, stripe(1, 2 * shard), bytes);
            needs.0.into_values().next().unwrap()
        };
        assert_eq!(columns(BLOCK..2 * BLOCK), 0b0010);
        assert_eq!(columns(shard + BLOCK - 1..shard + BLOCK + 1), 0b0011);
        assert_eq!(columns(shard - 1..shard + 1), 0b1001);
        assert_eq!(columns(5..shard + 5), 0b1111);
    }

    #[test]
    fn sample_visits_every_shard_before_it_visits_one_twice() {
        let shard = |n| (stripe(n, 0), 0, if n < 50 { 1 } else { Columns::MAX });
        let shards: Vec<_> = (0..100).map(shard).collect();
        let visited: BTreeSet<_> = draw(&shards, 100).iter().map(|s| s.stripe).collect();
        assert_eq!(visited.len(), 100);
        assert_eq!(draw(&shards, 7).len(), 7);
        assert_eq!(draw(&shards, usize::MAX).len(), 50 + 50 * 64);
    }
}
