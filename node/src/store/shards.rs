//! Storing and serving shards. A shard is written aside, synced, given its name, and only then
//! entered in the index, so the index never lists what a crash could have torn.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    ops::Range,
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    direct,
    file::{self, At},
    grow,
    id::{Nonce, StripeId, VaultId},
    limits::PAGE,
    stripe::{Code, Leaves, ShardProof, Stripe},
    time::Timestamp,
    wire::Denial,
};

use super::{
    Result, SHARDS, Store, StoreError, VaultState,
    folder::INCOMING,
    index::{Key, Read, Table, Writer},
    inventory::Subfolder,
    shard_file::{self, Label},
    slots::{review, stripe_key},
    unless_missing,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardName {
    pub stripe: StripeId,
    pub slot: u8,
}

impl ShardName {
    pub(super) fn key(&self, vault: VaultId) -> Key {
        stripe_key(vault, self.stripe).and([self.slot])
    }

    /// The number of its folder.
    pub(super) fn digit(&self) -> u8 {
        self.stripe.as_bytes()[0] >> 4
    }

    /// From what follows the vault in a key of the index.
    pub(super) fn of_key(key: &[u8]) -> Option<Self> {
        let (stripe, &[slot]) = key.split_first_chunk()? else {
            return None;
        };
        Some(Self {
            stripe: StripeId::from_bytes(*stripe),
            slot,
        })
    }

    pub(super) fn parse(file_name: &str) -> Option<Self> {
        let (stripe, slot) = file_name.split_once('.')?;
        Some(Self {
            stripe: stripe.parse().ok()?,
            slot: slot.parse().ok()?,
        })
    }
}

/// The index's entry for a shard.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Held {
    pub size: u64,
    pub stored: Timestamp,
}

/// Shards that are synced and named, and wait to share one commit of the index.
#[derive(Default)]
pub(super) struct Arrivals {
    waiting: Mutex<Vec<Arrival>>,
    committing: Mutex<()>,
}

struct Arrival {
    vault: VaultId,
    name: ShardName,
    size: u64,
    outcome: Arc<OnceLock<Result<()>>>,
}

pub(super) fn held_slots(from: &impl Read, vault: VaultId, stripe: StripeId) -> Result<Vec<u8>> {
    let entries =
        from.entries::<Held>(Table::Shards, &stripe_key(vault, stripe), None, usize::MAX)?;
    Ok(entries
        .into_iter()
        .filter_map(|(slot, _)| slot.first().copied())
        .collect())
}

/// Enters a shard of `size` bytes in the index, or takes it out.
pub(super) fn enter(
    writer: &Writer,
    state: &mut VaultState,
    vault: VaultId,
    name: ShardName,
    size: Option<u64>,
) -> Result<()> {
    let before = writer
        .get::<Held>(Table::Shards, &name.key(vault))?
        .map_or(0, |held| held.size);
    state.bytes = state.bytes.saturating_sub(before) + size.unwrap_or(0);
    match size {
        Some(size) => writer.put(
            Table::Shards,
            &name.key(vault),
            &Held {
                size,
                stored: Timestamp::now(),
            },
        )?,
        None => drop(writer.remove(Table::Shards, &name.key(vault))?),
    }
    review(writer, state, vault, name.stripe)
}

impl Store {
    pub(super) fn vault_folder(&self, vault: VaultId) -> PathBuf {
        self.root.join(SHARDS).join(vault.to_string())
    }

    /// Sixteen subfolders keep each within what file systems index well, and few enough that one
    /// sync often covers several shards.
    pub(super) fn subfolder(&self, (vault, digit): Subfolder) -> PathBuf {
        self.vault_folder(vault).join(format!("{digit:x}"))
    }

    pub(super) fn shard_path(&self, vault: VaultId, name: ShardName) -> PathBuf {
        self.subfolder((vault, name.digit()))
            .join(format!("{}.{}", name.stripe, name.slot))
    }

    /// Stores `shard` if it is the one that `stripe` describes for `slot`.
    pub fn put(
        &self,
        vault: VaultId,
        code: Code,
        stripe: Stripe,
        slot: u8,
        shard: Vec<u8>,
    ) -> Result<()> {
        let leaves = Leaves::of(&shard);
        let root = stripe
            .root(code, slot)
            .filter(|_| shard.len() == code.shard_len(stripe.len));
        if root.is_none() || leaves.root() != root {
            return Err(Denial::malformed("the shard does not match its stripe's root").into());
        }
        self.anchor.check()?;
        let _room = self.promise(vault, grow::footprint(code, stripe.len))?;
        let name = ShardName {
            stripe: stripe.id(),
            slot,
        };
        let label = Label {
            vault,
            slot,
            proof: ShardProof { stripe, leaves },
        };
        let sealed = shard_file::seal(&self.key, label, shard);
        let size = sealed.len() as u64;
        let draft = self.root.join(INCOMING).join(Nonce::random().to_string());
        let write = || {
            let file = File::create_new(&draft)?;
            direct::write(&file, &sealed, 0)?;
            file.sync_data()?;
            // Never `shards` itself: the disk may have gone since the check.
            for folder in [
                self.vault_folder(vault),
                self.subfolder((vault, name.digit())),
            ] {
                fs::create_dir(folder).or_else(|error| match error.kind() {
                    io::ErrorKind::AlreadyExists => Ok(()),
                    _ => Err(error),
                })?;
            }
            fs::rename(&draft, self.shard_path(vault, name))
        };
        if let Err(error) = write() {
            let _ = fs::remove_file(&draft);
            return Err(self.write_failed(&error));
        }
        drop(sealed);
        self.arrive(vault, name, size)
    }

    /// Whoever gets the lock commits all that waits, its own shard and others'.
    fn arrive(&self, vault: VaultId, name: ShardName, size: u64) -> Result<()> {
        let outcome = Arc::new(OnceLock::new());
        self.arrivals.waiting.lock().push(Arrival {
            vault,
            name,
            size,
            outcome: outcome.clone(),
        });
        let _committing = self.arrivals.committing.lock();
        if outcome.get().is_none() {
            let mut by_vault = BTreeMap::<_, Vec<_>>::new();
            for arrival in std::mem::take(&mut *self.arrivals.waiting.lock()) {
                by_vault.entry(arrival.vault).or_default().push(arrival);
            }
            for (vault, batch) in by_vault {
                let committed = self.commit_arrivals(vault, &batch);
                for arrival in batch {
                    let _ = arrival.outcome.set(committed.clone());
                }
            }
        }
        outcome
            .get()
            .cloned()
            .unwrap_or(Err(StoreError::Disk("the write was abandoned".into())))
    }

    fn commit_arrivals(&self, vault: VaultId, batch: &[Arrival]) -> Result<()> {
        let mut folders = BTreeSet::new();
        for arrival in batch {
            let subfolder = (vault, arrival.name.digit());
            let folder = self.subfolder(subfolder);
            // The first shard in a folder also depends on the names of the folders above it.
            let digit = arrival.name.stripe.as_bytes()[0] & 0xf0;
            let next = self
                .index
                .read(|r| r.entries::<Held>(Table::Shards, &Key::of(vault), Some(&[digit]), 1))?;
            if !next
                .iter()
                .any(|(key, _)| key.first().is_some_and(|byte| byte & 0xf0 == digit))
            {
                folders.extend([self.vault_folder(vault), self.root.join(SHARDS)]);
            }
            folders.insert(folder);
        }
        folders
            .iter()
            .try_for_each(|folder| file::sync_folder(folder))
            .map_err(|e| self.write_failed(&e))?;
        self.change(vault, |writer, state| {
            batch.iter().try_for_each(|arrival| {
                let subfolder = (vault, arrival.name.digit());
                self.sightings.written.lock().insert(subfolder);
                enter(writer, state, vault, arrival.name, Some(arrival.size))
            })
        })
    }

    /// Reads `blocks` of a shard, or all of it. A shard that proves damaged is marked as lacking.
    pub fn get(
        &self,
        vault: VaultId,
        name: ShardName,
        blocks: Option<&Range<u32>>,
    ) -> Result<(ShardProof, Bytes)> {
        let read = File::open(self.shard_path(vault, name)).and_then(|file| {
            shard_file::read(&file, &self.key, blocks, |label| {
                (label.vault, label.slot, label.proof.stripe.id())
                    == (vault, name.slot, name.stripe)
            })
        });
        let error = match read {
            Ok((label, data)) => return Ok((label.proof, data)),
            Err(error) => error,
        };
        let listed = || {
            self.index
                .read(|reader| reader.contains(Table::Shards, &name.key(vault)))
        };
        // A bad sector, or a file system's own checksum.
        let unreadable = matches!(
            Errno::from_io_error(&error),
            Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN)
        );
        match error.kind() {
            io::ErrorKind::InvalidInput => return Err(Denial::malformed(error).into()),
            io::ErrorKind::Unsupported if self.is_of_later_version(vault, name) => {
                return Err(Denial::Disk(format!("{error}; upgrade the node")).into());
            }
            io::ErrorKind::NotFound if !listed()? => return Err(Denial::Lacking.into()),
            io::ErrorKind::NotFound | io::ErrorKind::InvalidData => {}
            _ if unreadable => {}
            _ => return Err(StoreError::Disk(error.to_string())),
        }
        // The file stays until repair replaces it: its other blocks may yet be needed.
        if listed()? {
            tracing::warn!(?vault, stripe = ?name.stripe, name.slot, "a shard is damaged: {error}");
            self.change(vault, |writer, state| {
                state.damaged += 1;
                enter(writer, state, vault, name, None)
            })?;
        }
        Err(Denial::Damaged.into())
    }

    /// Whether a later version wrote the shard's file. It is then neither served nor replaced.
    pub(super) fn is_of_later_version(&self, vault: VaultId, name: ShardName) -> bool {
        let path = self.shard_path(vault, name);
        let is_later = File::open(&path).is_ok_and(|file| shard_file::is_later(&file));
        if is_later && self.sightings.note_later(vault, name) {
            tracing::error!("a later version wrote {}", file::show(&path));
        }
        is_later
    }

    /// The slots held of each of `stripes`.
    pub fn holdings(&self, vault: VaultId, stripes: &[StripeId]) -> Result<Vec<Vec<u8>>> {
        let is_seen = self.has_looked(vault);
        self.index.read(|reader| {
            let held = |&stripe: &StripeId| {
                let mut slots = held_slots(reader, vault, stripe)?;
                let path = |slot| self.shard_path(vault, ShardName { stripe, slot });
                slots.retain(|slot| is_seen || path(*slot).exists());
                Ok(slots)
            };
            stripes.iter().map(held).collect()
        })
    }

    /// One page of the shards in the index.
    pub fn shards(&self, vault: VaultId, after: Option<ShardName>) -> Result<Vec<ShardName>> {
        let after = after.map(|name| [&name.stripe.as_bytes()[..], &[name.slot]].concat());
        let page = self
            .index
            .read(|r| r.entries::<Held>(Table::Shards, &Key::of(vault), after.as_deref(), PAGE))?;
        Ok(page
            .iter()
            .filter_map(|(key, _)| ShardName::of_key(key))
            .collect())
    }

    /// Erases shards. They leave the index first, so that it never promises what is gone.
    pub(super) fn discard(&self, vault: VaultId, names: &[ShardName]) -> Result<()> {
        self.change(vault, |writer, state| {
            names
                .iter()
                .try_for_each(|name| enter(writer, state, vault, *name, None))
        })?;
        names
            .iter()
            .try_for_each(|name| self.remove_file(vault, *name))
    }

    pub(super) fn remove_file(&self, vault: VaultId, name: ShardName) -> Result<()> {
        self.anchor.check()?;
        let path = self.shard_path(vault, name);
        Ok(unless_missing(fs::remove_file(&path)).at(&path)?)
    }

    /// Records how far the scrub that `began` has got: to the shard `reached`, or else to the end.
    pub fn set_scrubbed(
        &self,
        vault: VaultId,
        began: Timestamp,
        reached: Option<ShardName>,
    ) -> Result<()> {
        self.change(vault, |_, state| {
            state.scrubbing = reached.map(|name| (began, name));
            if reached.is_none() {
                state.scrubbed = began;
            }
            Ok(())
        })
    }

    /// Fills a new index from the names of the files, and makes a scrub due to check them.
    pub(super) fn index_all_files(&self) -> Result<()> {
        let list = |folder: PathBuf| {
            fs::read_dir(&folder)
                .and_then(Iterator::collect::<io::Result<Vec<_>>>)
                .at(&folder)
        };
        for entry in list(self.root.join(SHARDS))? {
            let Some(vault) = entry
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
            else {
                continue;
            };
            for folder in list(entry.path())?
                .iter()
                .filter(|folder| folder.path().is_dir())
            {
                let files = list(folder.path())?;
                let named = files.iter().filter_map(|f| {
                    Some((
                        ShardName::parse(f.file_name().to_str()?)?,
                        f.metadata().ok()?,
                    ))
                });
                self.change(vault, |writer, state| {
                    state.scrubbed = Timestamp::default();
                    named.into_iter().try_for_each(|(name, file)| {
                        enter(writer, state, vault, name, Some(file.len()))
                    })
                })?;
            }
        }
        Ok(())
    }
}
