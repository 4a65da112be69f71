//! Clearing abandoned uploads. A *stray* is a shard whose stripe is neither live nor in the trash.
//!
//! Every prune orders a sweep, which waits for a trash period. The owner can also abandon stripes
//! by name: the node first refuses the commits that name them, and erases them on a second order.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    id::{StripeId, VaultId},
    time::Timestamp,
};

use super::{TrashState, Trashed, on_loan};
use crate::store::{
    Result, ShardName, Store,
    index::{Key, Read, Table},
    shards::Held,
    slots::stripe_key,
};

/// For how many trash periods a stray is spared because later ones keep coming. They may be of the
/// same slow upload, or just as well of others.
const LONGEST_UPLOAD: u32 = 4;

/// An order to clear abandoned uploads that has not been carried out yet.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sweep {
    stored_before: Timestamp,
    pub since: Timestamp,
}

/// The strays among one page of shards, each with its age.
pub(crate) struct Strays {
    pub strays: Vec<(StripeId, Duration)>,
    pub next: Option<StripeId>,
}

impl TrashState {
    /// A new order waits behind the pending one, so that it cannot put that off.
    pub(super) fn order_sweep(&mut self, stored_before: Timestamp) {
        let place = match self.sweep {
            None => &mut self.sweep,
            Some(_) => &mut self.next_sweep,
        };
        let earlier = place.map(|sweep| sweep.stored_before);
        *place = Some(Sweep {
            stored_before: stored_before.max(earlier.unwrap_or_default()),
            since: Timestamp::now(),
        });
    }

    /// What `sweep` has left undone passes to the next order, or stays pending if there is none.
    fn end_sweep(&mut self, sweep: Sweep, is_done: bool) {
        if self.sweep != Some(sweep) {
            return;
        }
        let next = self.next_sweep.take().map(|next| Sweep {
            stored_before: next.stored_before.max(sweep.stored_before),
            since: next.since,
        });
        self.sweep = next.or((!is_done).then_some(sweep));
    }
}

/// The mark, in `Erased`, of a stripe that the owner has abandoned.
pub(super) fn abandoned_key(vault: VaultId, stripe: StripeId) -> Key {
    stripe_key(vault, stripe).and(b"a")
}

/// Whether a commit claims `stripe`, or may have borrowed it.
pub(super) fn is_needed(from: &impl Read, vault: VaultId, stripe: StripeId) -> Result<bool> {
    let key = stripe_key(vault, stripe);
    Ok(from.contains(Table::Stripes, &key)? || on_loan(from, vault, &key)?.is_some())
}

/// When a shard was stored, if it is a stray.
fn stray_since(from: &impl Read, vault: VaultId, name: ShardName) -> Result<Option<Timestamp>> {
    let key = stripe_key(vault, name.stripe);
    if from.contains(Table::Stripes, &key)? || from.contains(Table::Trash, &key)? {
        return Ok(None);
    }
    let held = from.get::<Held>(Table::Shards, &key.and([name.slot]))?;
    Ok(held.map(|held| held.stored))
}

impl Store {
    fn strays_in(&self, vault: VaultId, page: &[ShardName]) -> Result<Vec<(ShardName, Timestamp)>> {
        self.index.read(|reader| {
            let mut strays = Vec::new();
            for name in page {
                strays.extend(stray_since(reader, vault, *name)?.map(|at| (*name, at)));
            }
            Ok(strays)
        })
    }

    pub fn count_strays(&self, vault: VaultId) -> Result<u64> {
        let mut strays = 0;
        self.each_page_of_shards(vault, |page| {
            strays += self.strays_in(vault, page)?.len() as u64;
            Ok(())
        })?;
        Ok(strays)
    }

    /// Carries out `sweep`, and returns how many shards it erased. If a stray came within `period`,
    /// an upload may be under way, and those that may be its too are left for later.
    pub fn sweep(&self, vault: VaultId, sweep: Sweep, period: Duration) -> Result<usize> {
        let mut strays = Vec::new();
        self.each_page_of_shards(vault, |page| {
            strays.extend(self.strays_in(vault, page)?);
            Ok(())
        })?;
        let now = Timestamp::now();
        let least_age = match strays.iter().any(|(_, stored)| now.since(*stored) < period) {
            true => period.saturating_mul(LONGEST_UPLOAD),
            false => period,
        };
        strays.retain(|(_, stored)| *stored < sweep.stored_before);
        self.change(vault, |writer, state| {
            let (mut erased, mut is_done) = (0, true);
            for (name, stored) in strays {
                if now.since(stored) < least_age {
                    is_done = false;
                } else if stray_since(writer, vault, name)? == Some(stored) {
                    self.unlink(writer, state, vault, name)?;
                    erased += 1;
                }
            }
            state.trash.end_sweep(sweep, is_done);
            Ok(erased)
        })
    }

    pub(crate) fn strays(&self, vault: VaultId, after: Option<StripeId>) -> Result<Strays> {
        let slot = u8::MAX;
        let page = self.shards(vault, after.map(|stripe| ShardName { stripe, slot }))?;
        let aged = |(name, stored): (ShardName, _)| (name.stripe, Timestamp::now().since(stored));
        Ok(Strays {
            strays: Vec::from_iter(self.strays_in(vault, &page)?.into_iter().map(aged)),
            next: page.last().map(|name| name.stripe),
        })
    }

    /// Refuses users' commits that name `stripes` from now on, and returns those for which that
    /// comes too late. A stripe in the trash is one of them, unless `from_trash` is set.
    pub(crate) fn abandon(
        &self,
        vault: VaultId,
        stripes: &[StripeId],
        from_trash: bool,
    ) -> Result<Vec<StripeId>> {
        self.change(vault, |writer, state| {
            let mut needed = Vec::new();
            for id in stripes {
                let trashed = writer.get::<Trashed>(Table::Trash, &stripe_key(vault, *id))?;
                if is_needed(writer, vault, *id)? || trashed.is_some() && !from_trash {
                    needed.push(*id);
                    continue;
                }
                // A commit that borrows does not name what it needs.
                let generation = trashed.map_or(0, |trashed| trashed.generation);
                state.trash.erased = state.trash.erased.max(generation);
                writer.put(Table::Erased, &abandoned_key(vault, *id), &())?;
            }
            Ok(needed)
        })
    }

    /// Erases those of `stripes` that are still abandoned, and returns how many they were.
    pub(crate) fn erase_abandoned(&self, vault: VaultId, stripes: &[StripeId]) -> Result<usize> {
        self.change(vault, |writer, state| {
            let mut erased = 0;
            for id in stripes {
                if writer.contains(Table::Erased, &abandoned_key(vault, *id))?
                    && !is_needed(writer, vault, *id)?
                {
                    self.erase_stripe(writer, state, vault, *id)?;
                    erased += 1;
                }
            }
            Ok(erased)
        })
    }
}
