//! Which commits of a former writer count. A node that was cut off, or another writer, can bring
//! their commits into the log at any later time, so the owner lists those that were there.
//!
//! A bound on height would not do, because an author chooses a commit's parents. A list needs no walk
//! of the graph, and no commit that might have been lost with its only node.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Access, AccessList, Checked, Right};
use crate::id::{RecordId, UserId};

/// The ids in one record. A longer list takes several, each true by itself.
const MAX_KEPT: usize = 16_384;
const FIRST: RecordId = RecordId::from_bytes([0; 32]);
const LAST: RecordId = RecordId::from_bytes([0xff; 32]);

/// Of `user`'s commits with an id in `range`, all but `kept` are void.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cutoff {
    pub user: UserId,
    /// The user's grants and revocations until then. A later grant to write lifts the cutoff.
    seen: BTreeSet<RecordId>,
    range: RangeInclusive<RecordId>,
    kept: Arc<BTreeSet<RecordId>>,
}

impl AccessList {
    fn cutoffs(&self, user: UserId) -> impl Iterator<Item = &Cutoff> {
        let is_lifted = move |cutoff: &Cutoff| {
            let revocations = &self.revocations_of(user) & &cutoff.seen;
            self.ever_granted(user).any(|(id, grant)| {
                grant.right() == Some(Right::Write)
                    && !cutoff.seen.contains(&id)
                    && revocations.is_subset(&grant.after)
            })
        };
        self.history(user)
            .filter_map(move |(_, access)| match access {
                Access::Cutoff(cutoff) if !is_lifted(cutoff) => Some(cutoff),
                _ => None,
            })
    }

    /// Whether `record` is a commit that came after its author's right ended. It keeps its place in
    /// the graph, and changes nothing.
    pub fn is_void(&self, record: &Checked) -> bool {
        self.cutoffs(record.author())
            .any(|cutoff| cutoff.range.contains(&record.id) && !cutoff.kept.contains(&record.id))
    }

    /// Whether `user` has lost the right to write, and a new commit of theirs would still count.
    pub fn needs_cutoff(&self, user: UserId) -> bool {
        self.ever_wrote(user)
            && self
                .grants(user)
                .all(|(_, g)| g.right() != Some(Right::Write))
            && self.cutoffs(user).all(|cutoff| *cutoff.range.end() != LAST)
    }

    /// The records, to be written in order, that void all of `user`'s commits but `kept`.
    pub fn cut_off(&self, user: UserId, kept: &BTreeSet<RecordId>) -> Vec<Cutoff> {
        let inner = kept.iter().copied().step_by(MAX_KEPT).skip(1);
        let bounds: Vec<_> = [FIRST].into_iter().chain(inner).chain([LAST]).collect();
        let part = |(from, to): (&RecordId, &RecordId)| Cutoff {
            user,
            seen: self.history(user).map(|(id, _)| id).collect(),
            range: *from..=*to,
            kept: Arc::new(kept.range(*from..=*to).copied().collect()),
        };
        bounds.iter().zip(bounds.iter().skip(1)).map(part).collect()
    }
}
