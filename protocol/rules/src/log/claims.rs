//! Which stripes a vault still needs, as a function of the set of its commits.
//!
//! A commit claims the stripes that it adds or reuses. The owner releases claims by naming them, and
//! a stripe is live while any claim stands. A claim that raced a release is not named in it, so the
//! stripe stays, or comes back from the trash, on every node and in any order of arrival.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Checked, Commit};
use crate::{
    id::{RecordId, StripeId},
    stripe::{Stripe, StripeRef},
    time::Timestamp,
};

/// The heights in one generation. A prune skips to the next, so that its checkpoint outranks all
/// that did not know of it.
const GENERATION: u64 = 1 << 32;

pub fn generation_of(height: u64) -> u64 {
    height / GENERATION
}

/// The first height of the generation after that of `height`.
pub fn next_generation(height: u64) -> u64 {
    (generation_of(height) + 1).saturating_mul(GENERATION)
}

/// What a commit says about stripes other than those that it adds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Claims {
    /// Stripes of earlier commits that it claims too.
    pub reuses: Vec<StripeRef>,
    /// It uses earlier stripes without listing them, which keeps an edit of a large file small.
    /// Until this loan is settled, nodes erase nothing that a later generation released.
    pub borrows: bool,
    /// Earlier commits whose borrowed stripes are now claimed. Others than the owner can settle
    /// only their own.
    pub settles: Vec<RecordId>,
    /// The owner's order: these earlier commits no longer claim these stripes.
    pub releases: Vec<(RecordId, Vec<StripeId>)>,
    /// The owner's order: shards stored before this time, which no commit names, are abandoned.
    pub sweep: Option<Timestamp>,
}

impl Claims {
    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Commit {
    pub fn generation(&self) -> u64 {
        generation_of(self.height)
    }

    pub fn opens_generation(&self) -> bool {
        self.height.is_multiple_of(GENERATION)
    }

    /// Whether its height is right for a commit whose highest parent has `height`. A prune's
    /// checkpoint skips a generation, which a second prune may have opened on top of its notice.
    pub fn follows(&self, height: u64) -> bool {
        let next = next_generation(height);
        let skips = self.checkpoint && self.height == next_generation(next);
        self.height > height && (skips || [height + 1, next].contains(&self.height))
    }

    /// The stripes that it adds, then those that it reuses.
    pub fn claimed(&self) -> impl Iterator<Item = StripeRef> {
        let added = self.stripes.iter().map(Stripe::reference);
        added.chain(self.claims.reuses.iter().copied())
    }

    pub(super) fn needs_owner(&self) -> bool {
        self.opens_generation() || !self.claims.releases.is_empty() || self.claims.sweep.is_some()
    }
}

/// The claims and loans that stand after some commits, which may be added in any order.
#[derive(Default)]
pub struct Ledger {
    stripes: BTreeMap<StripeId, Stripe>,
    claimed: BTreeSet<(StripeId, RecordId)>,
    released: BTreeSet<(StripeId, RecordId)>,
    borrowers: BTreeSet<RecordId>,
    settled: BTreeSet<RecordId>,
}

impl Ledger {
    pub fn add(&mut self, record: &Checked) {
        if let Some(commit) = record.commit() {
            self.add_commit(record.id, commit);
        }
    }

    pub fn add_commit(&mut self, id: RecordId, commit: &Commit) {
        let (added, claims) = (commit.stripes.iter(), &commit.claims);
        self.stripes.extend(added.map(|s| (s.id(), s.clone())));
        self.claimed
            .extend(commit.claimed().map(|stripe| (stripe.id, id)));
        for (claimant, stripes) in &claims.releases {
            self.released
                .extend(stripes.iter().map(|stripe| (*stripe, *claimant)));
        }
        self.borrowers.extend(claims.borrows.then_some(id));
        self.settled.extend(&claims.settles);
    }

    /// Each claim that stands, in order of stripe.
    pub fn claims(&self) -> impl Iterator<Item = (&Stripe, RecordId)> {
        let standing = self.claimed.difference(&self.released);
        standing.filter_map(|(stripe, claimant)| Some((self.stripes.get(stripe)?, *claimant)))
    }

    /// The stripes that the vault's nodes must hold.
    pub fn live(&self) -> BTreeMap<StripeId, Stripe> {
        self.claims()
            .map(|(stripe, _)| (stripe.id(), stripe.clone()))
            .collect()
    }

    /// The commits that borrow and are not settled.
    pub fn loans(&self) -> impl Iterator<Item = RecordId> {
        self.borrowers.difference(&self.settled).copied()
    }
}
