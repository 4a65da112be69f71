//! Reading the whole index back, a little at a time and beside other work.

use std::ops::Bound;

use redb::ReadableTable;

use super::{
    failed,
    tables::{Read, Reader, Table, out_of_place, sound},
};
use crate::store::{Result, Store};

/// What one step reads. Its transaction keeps pages from being used again, so it is short.
const STEP: usize = 256 << 10;

/// How far a scrub of the index has got.
#[derive(Default)]
pub struct Bookmark {
    table: usize,
    after: Option<Vec<u8>>,
}

impl Store {
    /// Checks some entries from `from` on. Returns their size and the next place, or `None` at the end.
    pub fn scrub_index(&self, from: Bookmark) -> Result<Option<(usize, Bookmark)>> {
        let table = Table::all().nth(from.table);
        let step = |table| self.index.read(|reader| step(reader, table, &from));
        table.map(step).transpose()
    }
}

fn step(reader: &Reader, table: Table, from: &Bookmark) -> Result<(usize, Bookmark)> {
    let (entries, mut after, mut size) = (reader.table(table)?, from.after.clone(), 0);
    let start = (from.after.as_deref()).map_or(Bound::Unbounded, Bound::Excluded);
    let range = entries.range((start, Bound::<&[u8]>::Unbounded));
    for entry in range.map_err(failed)? {
        let (key, stored) = entry.map_err(failed)?;
        let key = key.value();
        size += key.len() + sound(table, key, stored.value())?.len();
        // The pages above the entries have no checksum of ours, so they are tried instead.
        if after.as_deref() >= Some(key) || entries.get(key).map_err(failed)?.is_none() {
            return Err(out_of_place());
        }
        after = Some(key.to_vec());
        if size >= STEP {
            return Ok((size, Bookmark { after, ..*from }));
        }
    }
    let (table, after) = (from.table + 1, None);
    Ok((size, Bookmark { table, after }))
}
