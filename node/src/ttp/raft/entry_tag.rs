//! Tags on a journal's entries, for a TTP whose disk is in the hands of someone who lacks its keys.
//! Without them that person could write an approval into the journal, and the TTP would sign it.
//!
//! Each tag also covers the one before, so no entry can be dropped, moved or exchanged. The journal
//! can still be cut short, which is for the other TTPs and the nodes' facts to show.

use anyhow::{Result, bail};
use aws_lc_rs::hmac;
use redb::ReadableTable;
use shardkeep_protocol::{cipher::Secret, id::JournalId};

const TAG: usize = 32;

/// It leaves entries as they are if it has no key.
#[derive(Clone)]
pub struct Tagger(Option<hmac::Key>);

impl Tagger {
    pub fn new(key: Option<&Secret>, journal: JournalId) -> Self {
        let own = key.map(|key| key.derive("shardkeep 1 journal tags", journal.as_bytes()));
        Self(own.map(|key| hmac::Key::new(hmac::HMAC_SHA256, key.expose())))
    }

    /// What to store for `entry` at `index`.
    pub fn add(
        &self,
        entries: &impl ReadableTable<u64, &'static [u8]>,
        index: u64,
        mut entry: Vec<u8>,
    ) -> Result<Vec<u8>, redb::Error> {
        if let Some(key) = &self.0 {
            let tag = hmac::sign(key, &covered(entries, index, &entry)?);
            entry.extend(tag.as_ref());
        }
        Ok(entry)
    }

    /// The entry in what is `stored` at `index`.
    pub fn check<'a>(
        &self,
        entries: &impl ReadableTable<u64, &'static [u8]>,
        index: u64,
        stored: &'a [u8],
    ) -> Result<&'a [u8]> {
        let Some(key) = &self.0 else {
            return Ok(stored);
        };
        if let Some((entry, tag)) = stored.split_last_chunk::<TAG>()
            && hmac::verify(key, &covered(entries, index, entry)?, tag).is_ok()
        {
            return Ok(entry);
        }
        bail!("entry {index} is not as this TTP wrote it: the disk is damaged or was tampered with")
    }
}

fn covered(
    entries: &impl ReadableTable<u64, &'static [u8]>,
    index: u64,
    entry: &[u8],
) -> Result<Vec<u8>, redb::Error> {
    let before = index.checked_sub(1).map(|before| entries.get(before));
    let before = before.transpose()?.flatten();
    let tag = before.and_then(|stored| stored.value().last_chunk::<TAG>().copied());
    Ok([&index.to_be_bytes()[..], &tag.unwrap_or_default(), entry].concat())
}
