//! The part of a vault's log that a reader needs. Its size does not depend on the length of the log.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use shardkeep_protocol::{
    id::RecordId,
    limits::MAX_PARENTS,
    log::{self, AccessList, Checked, Frontier, Record},
    net::CallError,
    placement::Descriptor,
    signed::Signed,
};

/// The access records of a vault, and the commits that a reader needs.
pub struct View {
    pub frontier: Frontier,
    pub access: AccessList,
    /// Those, and the commits that show how they are related.
    pub(super) records: BTreeMap<RecordId, Arc<Checked>>,
}

/// A view in the making.
pub(super) struct ViewDraft {
    pub records: BTreeMap<RecordId, Arc<Checked>>,
    pub starts: BTreeSet<RecordId>,
}

impl View {
    pub(crate) fn empty(vault: &Descriptor) -> Self {
        Self {
            frontier: Frontier::default(),
            access: AccessList::new(vault.owner, []),
            records: BTreeMap::new(),
        }
    }

    pub fn heads(&self) -> Vec<RecordId> {
        self.frontier.heads.iter().map(|head| head.id).collect()
    }

    pub fn height(&self) -> u64 {
        self.frontier.heads.last().map_or(0, |head| head.order().0)
    }

    /// Rises with each step of a prune, and with a rollback.
    pub fn generation(&self) -> u64 {
        log::generation_of(self.height())
    }

    pub(crate) fn record(&self, id: RecordId) -> Option<Arc<Checked>> {
        self.records.get(&id).cloned()
    }

    /// Every record in it, each after those that it depends on.
    pub(crate) fn in_order(&self) -> Vec<&Arc<Checked>> {
        let mut records: Vec<_> = self.records.values().collect();
        records.sort_by_key(|record| record.order());
        records
    }

    pub(super) fn draft(&self) -> ViewDraft {
        ViewDraft {
            records: self.records.clone(),
            starts: self.heads().into_iter().collect(),
        }
    }

    /// The parents of a commit on top of this view: as many of its highest heads as fit.
    pub(crate) fn parents(&self) -> Vec<RecordId> {
        self.heads().into_iter().rev().take(MAX_PARENTS).collect()
    }
}

impl ViewDraft {
    pub fn add(
        &mut self,
        vault: &Descriptor,
        records: Vec<Signed<Record>>,
    ) -> Result<(), CallError> {
        let mut new = BTreeMap::new();
        for signed in records
            .into_iter()
            .filter(|signed| !self.records.contains_key(&signed.id()))
        {
            let record = signed.check(vault).map_err(CallError::bad_record)?;
            new.insert(record.id, Arc::new(record));
        }
        let access = AccessList::new(
            vault.owner,
            self.records.values().chain(new.values()).map(|r| &**r),
        );
        // A reader has the vault's key, so only the signature tells its commits from a writer's.
        let (sound, forged): (BTreeMap<_, _>, _) = new
            .into_iter()
            .partition(|(_, r)| access.ever_wrote(r.author()));
        self.records.extend(sound);
        if forged.is_empty() {
            Ok(())
        } else {
            Err(CallError::Lied("a commit by somebody who may not write"))
        }
    }

    pub fn height(&self, id: &RecordId) -> Option<u64> {
        self.records.get(id).map(|record| record.order().0)
    }

    /// The view, or a commit that it lacks.
    pub fn finish(&self, vault: &Descriptor) -> Result<View, RecordId> {
        let grants = self
            .records
            .values()
            .filter(|record| record.access().is_some());
        let access = AccessList::new(vault.owner, grants.clone().map(|record| &**record));
        let frontier = log::frontier(&access, self.starts.iter().copied(), |id| {
            self.records.get(&id).cloned().ok_or(id)
        })?;
        let records = grants
            .chain(&frontier.visited)
            .map(|record| (record.id, record.clone()))
            .collect();
        Ok(View {
            frontier,
            access,
            records,
        })
    }
}
