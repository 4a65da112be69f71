//! The latest view that this client has seen, in memory and in the cache. It only moves forward.

use std::sync::Arc;

use shardkeep_protocol::{
    id::RecordId,
    log::{Checked, Record},
    placement::Descriptor,
    signed::Signed,
};

use super::{Log, view::View};
use crate::Home;

/// What is cached: the heads, and the records of the view.
type Cached = (Vec<RecordId>, Vec<Signed<Record>>);

fn cache_name(vault: &Descriptor) -> String {
    format!("{}.log", vault.id())
}

impl View {
    /// The view in the cache. The records that it shares with this one are not checked again.
    pub(crate) fn cached(&self, home: &Home, vault: &Descriptor) -> Self {
        let mut draft = self.draft();
        draft.starts.clear();
        if let Some((heads, records)) = home.cached::<Cached>(&cache_name(vault))
            && draft.add(vault, records).is_ok()
        {
            draft.starts.extend(heads);
        }
        draft.finish(vault).unwrap_or_else(|_| Self::empty(vault))
    }
}

/// Both views in one. If they are too far apart to relate, the higher one stands.
fn merge(vault: &Descriptor, ours: Arc<View>, theirs: &View) -> Arc<View> {
    let mut draft = ours.draft();
    draft.records.extend(theirs.records.clone());
    draft.starts.extend(theirs.heads());
    let merged = draft.finish(vault).or_else(|_| {
        let is_ours = ours.height() >= theirs.height();
        let higher = if is_ours { &ours } else { theirs };
        draft.starts = higher.heads().into_iter().collect();
        draft.finish(vault)
    });
    merged.map_or(ours, Arc::new)
}

impl Log {
    /// The log as last read or written.
    pub(crate) fn view(&self) -> Arc<View> {
        self.state.view.lock().clone()
    }

    /// Adds a record that this client wrote.
    pub(super) fn adopt_record(&self, base: &View, record: Checked) {
        let mut draft = base.draft();
        draft.starts.extend(record.commit().map(|_| record.id));
        draft.records.insert(record.id, Arc::new(record));
        if let Ok(view) = draft.finish(self.descriptor()) {
            self.adopt(view);
        }
    }

    /// Makes `view` the latest, with what another command or task has seen meanwhile.
    pub(super) fn adopt(&self, view: View) -> Arc<View> {
        let (vault, home) = (self.descriptor(), self.account().home());
        let mut latest = self.state.view.lock();
        let before = latest.clone();
        *latest = merge(vault, Arc::new(view), &before);
        if !latest.records.keys().eq(before.records.keys()) {
            home.update_cache(&cache_name(vault), || {
                let kept = merge(vault, latest.clone(), &before.cached(home, vault));
                let records = kept.records.values().map(|r| r.signed().clone());
                Some::<Cached>((kept.heads(), records.collect()))
            });
        }
        latest.clone()
    }
}
