//! The part of the commit graph that a reader needs: the newest checkpoint, and the commits that it
//! does not cover. Nodes run this to choose what to send, and clients to check that they got it all.

use std::{collections::BTreeMap, sync::Arc};

use super::{AccessList, Checked};
use crate::id::RecordId;

#[derive(Clone, Debug, Default)]
pub struct Frontier {
    /// The commits that no other commit descends from, oldest first.
    pub heads: Vec<Arc<Checked>>,
    pub checkpoint: Option<Arc<Checked>>,
    /// The commits that are not ancestors of the checkpoint, oldest first.
    pub tail: Vec<Arc<Checked>>,
    /// Every commit that the walk had to look at.
    pub visited: Vec<Arc<Checked>>,
}

#[derive(Clone, Copy, Default)]
struct Marks {
    has_child: bool,
    covered: bool,
}

/// Walks back from `starts`, highest first, until all that remains lies under one checkpoint.
/// A void checkpoint covers nothing. `get` supplies commits, and its error ends the walk.
pub fn frontier<E>(
    access: &AccessList,
    starts: impl IntoIterator<Item = RecordId>,
    mut get: impl FnMut(RecordId) -> Result<Arc<Checked>, E>,
) -> Result<Frontier, E> {
    let mut queue = BTreeMap::new();
    for id in starts {
        let record = get(id)?;
        queue.insert(record.order(), (record, Marks::default()));
    }
    let mut found = Frontier::default();
    while let Some((order, (record, marks))) = queue.pop_last() {
        found.visited.push(record.clone());
        let Some(commit) = record.commit() else {
            continue;
        };
        if !marks.has_child {
            found.heads.push(record.clone());
        }
        let mut covered = marks.covered;
        if !covered && commit.checkpoint && found.checkpoint.is_none() && !access.is_void(&record) {
            found.checkpoint = Some(record.clone());
            covered = true;
        } else if !covered {
            found.tail.push(record.clone());
        }
        if covered && queue.values().all(|(_, marks)| marks.covered) {
            break;
        }
        for parent in &commit.parents {
            let parent = get(*parent)?;
            // Nodes refuse such a commit. Skipping the edge keeps the walk finite regardless.
            if parent.order() >= order {
                continue;
            }
            let (_, marks) = queue
                .entry(parent.order())
                .or_insert((parent, Marks::default()));
            marks.has_child = true;
            marks.covered |= covered;
        }
    }
    found
        .visited
        .extend(queue.into_values().map(|(record, _)| record));
    found.heads.reverse();
    found.tail.reverse();
    Ok(found)
}
