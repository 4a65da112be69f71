//! The commits that readers asked for lately. Each reader who is behind makes the node walk the same
//! few dozen, and this spares it their signatures. A record never changes, so nothing goes stale.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use shardkeep_protocol::{
    id::{RecordId, VaultId},
    log::Checked,
};

use super::Result;

/// The memory for each of the two generations.
const GENERATION: usize = 1 << 20;

type Records = HashMap<(VaultId, RecordId), Arc<Checked>>;

#[derive(Default)]
pub(super) struct RecordCache(Mutex<Generations>);

#[derive(Default)]
struct Generations {
    young: Records,
    size: usize,
    old: Records,
}

impl RecordCache {
    pub(super) fn get_or_load(
        &self,
        key: (VaultId, RecordId),
        load: impl FnOnce() -> Result<Checked>,
    ) -> Result<Arc<Checked>> {
        let aged = {
            let mut kept = self.0.lock();
            if let Some(record) = kept.young.get(&key) {
                return Ok(record.clone());
            }
            kept.old.remove(&key)
        };
        let record = aged.map_or_else(|| load().map(Arc::new), Ok)?;
        let mut kept = self.0.lock();
        if kept.size >= GENERATION {
            (kept.old, kept.size) = (std::mem::take(&mut kept.young), 0);
        }
        // It is held both as signed and as decoded.
        kept.size += 2 * record.signed().size() + size_of::<Checked>();
        kept.young.insert(key, record.clone());
        Ok(record)
    }
}
