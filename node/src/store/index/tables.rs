//! Ordered tables of plain bytes. Each value ends in a checksum over its entry, because redb checks
//! its own only in a walk of the whole file.

use std::{cmp::Ordering, ops::Bound};

use redb::{ReadableTable, TableDefinition, TableHandle};
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::{
    codec,
    id::{self, VaultId},
};

use super::failed;
use crate::store::{Result, StoreError};

const CHECKSUM: usize = 8;

/// Every key but `Meta`'s starts with a vault id. The comments give the rest, then the value.
#[derive(Clone, Copy)]
pub enum Table {
    /// The store's id.
    Meta,
    /// → `VaultState`
    Vaults,
    /// record id → the signed record
    Records,
    /// arrival number → record id
    Arrivals,
    /// id of a commit without children
    Heads,
    /// id of an access record
    Access,
    /// node id → how far its log has been pulled
    Cursors,
    /// stripe id → `Stripe`, for committed stripes
    Stripes,
    /// stripe id, slot → `Held`
    Shards,
    /// stripe id → when a shard of it was found to be lacking
    Lacking,
    /// stripe id, id of a commit that claims it
    Claims,
    /// generation, id of a commit that borrows and is not settled → the generation
    Loans,
    /// stripe id → `Trashed`
    Trash,
    /// stripe id → `Stripe`, in case a late commit claims it
    Erased,
}

impl Table {
    pub const OF_VAULTS: [Self; 12] = [
        Self::Records,
        Self::Arrivals,
        Self::Heads,
        Self::Access,
        Self::Cursors,
        Self::Stripes,
        Self::Shards,
        Self::Lacking,
        Self::Claims,
        Self::Loans,
        Self::Trash,
        Self::Erased,
    ];

    pub(super) fn all() -> impl Iterator<Item = Self> {
        [Self::Meta, Self::Vaults]
            .into_iter()
            .chain(Self::OF_VAULTS)
    }

    pub(super) fn definition(self) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
        TableDefinition::new(match self {
            Self::Meta => "meta",
            Self::Vaults => "vaults",
            Self::Records => "records",
            Self::Arrivals => "arrivals",
            Self::Heads => "heads",
            Self::Access => "access",
            Self::Cursors => "cursors",
            Self::Stripes => "stripes",
            Self::Shards => "shards",
            Self::Lacking => "lacking",
            Self::Claims => "claims",
            Self::Loans => "loans",
            Self::Trash => "trash",
            Self::Erased => "erased",
        })
    }
}

#[derive(Clone, Default)]
pub struct Key(pub(super) Vec<u8>);

impl Key {
    pub fn of(vault: VaultId) -> Self {
        Self(vault.as_bytes().to_vec())
    }

    pub fn and(mut self, part: impl AsRef<[u8]>) -> Self {
        self.0.extend_from_slice(part.as_ref());
        self
    }
}

fn checksum(table: Table, key: &[u8], value: &[u8]) -> [u8; CHECKSUM] {
    let definition = table.definition();
    let parts = [definition.name().as_bytes(), key, value];
    let hash = id::hash("shardkeep 1 index entry", &parts);
    std::array::from_fn(|index| hash[index])
}

pub(super) fn summed(table: Table, key: &[u8], mut value: Vec<u8>) -> Vec<u8> {
    value.extend(checksum(table, key, &value));
    value
}

/// The value in `stored`, if the entry is as it was written.
pub(super) fn sound<'a>(table: Table, key: &[u8], stored: &'a [u8]) -> Result<&'a [u8]> {
    match stored.split_last_chunk() {
        Some((value, sum)) if *sum == checksum(table, key, value) => Ok(value),
        _ => Err(StoreError::Index("an entry fails its checksum".into())),
    }
}

pub(super) fn out_of_place() -> StoreError {
    StoreError::Index("an entry is out of place".into())
}

/// Checks the entries on both sides of where a search for `key` ends. A damaged key would
/// otherwise make an entry seem absent, and nodes erase shards and serve users on such a finding.
fn check_around(
    table: Table,
    entries: &impl ReadableTable<&'static [u8], &'static [u8]>,
    key: &[u8],
    is_absent: bool,
) -> Result<()> {
    let before = entries.range(..key).map_err(failed)?.next_back();
    let after = entries.range(key..).map_err(failed)?.next();
    for (entry, side) in [(before, Ordering::Less), (after, Ordering::Greater)] {
        if let Some((found, stored)) = entry.transpose().map_err(failed)? {
            sound(table, found.value(), stored.value())?;
            let order = found.value().cmp(key);
            if order != side && (is_absent || order.is_ne() || side.is_lt()) {
                return Err(out_of_place());
            }
        }
    }
    Ok(())
}

/// Reading, in either kind of transaction.
pub trait Read {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>>;

    fn get<T: DeserializeOwned>(&self, table: Table, key: &Key) -> Result<Option<T>> {
        let entries = self.table(table)?;
        match entries.get(&key.0[..]).map_err(failed)? {
            Some(stored) => Ok(Some(codec::decode(sound(table, &key.0, stored.value())?)?)),
            None => check_around(table, &entries, &key.0, true).map(|()| None),
        }
    }

    fn contains(&self, table: Table, key: &Key) -> Result<bool> {
        let entries = self.table(table)?;
        match entries.get(&key.0[..]).map_err(failed)? {
            Some(_) => Ok(true),
            None => check_around(table, &entries, &key.0, true).map(|()| false),
        }
    }

    /// Up to `limit` entries under `prefix`, each with the rest of its key. With `after`, those
    /// whose rest is greater.
    fn entries<T: DeserializeOwned>(
        &self,
        table: Table,
        prefix: &Key,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Vec<u8>, T)>> {
        let start = prefix.clone().and(after.unwrap_or_default()).0;
        let (entries, mut found) = (self.table(table)?, Vec::new());
        check_around(table, &entries, &start, false)?;
        let start = if after.is_some() {
            Bound::Excluded(&start[..])
        } else {
            Bound::Included(&start[..])
        };
        for entry in entries
            .range((start, Bound::<&[u8]>::Unbounded))
            .map_err(failed)?
            .take(limit)
        {
            let (key, stored) = entry.map_err(failed)?;
            // First, so that a damaged key cannot pass for the end of the range.
            let value = sound(table, key.value(), stored.value())?;
            let Some(rest) = key.value().strip_prefix(&prefix.0[..]) else {
                break;
            };
            found.push((rest.to_vec(), codec::decode(value)?));
        }
        Ok(found)
    }
}

pub struct Reader(pub(super) redb::ReadTransaction);

impl Read for Reader {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>> {
        self.0.open_table(table.definition()).map_err(failed)
    }
}

pub struct Writer(pub(super) redb::WriteTransaction);

impl Read for Writer {
    fn table(&self, table: Table) -> Result<impl ReadableTable<&'static [u8], &'static [u8]>> {
        self.0.open_table(table.definition()).map_err(failed)
    }
}

impl Writer {
    pub fn put<T: Serialize>(&self, table: Table, key: &Key, value: &T) -> Result<()> {
        let mut entries = self.0.open_table(table.definition()).map_err(failed)?;
        entries
            .insert(&key.0[..], &summed(table, &key.0, codec::encode(value))[..])
            .map(drop)
            .map_err(failed)
    }

    /// Returns whether there was such an entry.
    pub fn remove(&self, table: Table, key: &Key) -> Result<bool> {
        let mut table = self.0.open_table(table.definition()).map_err(failed)?;
        Ok(table.remove(&key.0[..]).map_err(failed)?.is_some())
    }

    pub fn remove_all(&self, table: Table, vault: VaultId) -> Result<()> {
        let (first, last) = (Key::of(vault).0, Key::of(vault).and([0xff; 64]).0);
        let mut table = self.0.open_table(table.definition()).map_err(failed)?;
        table
            .retain_in(&first[..]..=&last[..], |_, _| false)
            .map_err(failed)
    }
}
