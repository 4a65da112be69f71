//! The record of an unfinished `put`: which pieces are stored already.
//!
//! A later run uses such a piece only if the source still has the same bytes there. Nothing is ever
//! encrypted under a key from this file, so a source that changed cannot reuse a key and nonce.

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, File, OpenOptions},
    io::{BufReader, Read, Write},
    path::PathBuf,
    sync::Arc,
};

use parking_lot::Mutex;
use shardkeep_protocol::{
    codec,
    id::{self, Digest, StripeId},
    stripe::Stripe,
};

use super::reuse::CheckedStripes;
use crate::{
    base::VaultPath,
    catalogue::VaultCopy,
    content::{Packer, Piece, Stored},
};

/// Larger than the record of a stripe full of one-byte files.
const MAX_ENTRY: usize = 64 << 20;

#[derive(Clone, Default)]
pub(super) struct Resume {
    /// Absent if there is no cache, or another command is putting to the same place.
    path: Option<PathBuf>,
    pieces: HashMap<Digest, BTreeMap<u64, Piece>>,
    stripes: HashMap<StripeId, Stripe>,
}

pub(super) fn label_of(path: &VaultPath) -> Digest {
    Digest::from_bytes(id::hash("shardkeep 1 resume label", &[path.as_bytes()]))
}

impl Resume {
    /// Takes in what earlier runs to `target` stored, and has `packer` record what this one does.
    pub(super) async fn open(
        vault: &VaultCopy,
        target: &VaultPath,
        packer: &mut Packer,
        checked: &CheckedStripes,
    ) -> Self {
        let key = vault.log.account().keys().seed.derive(
            "shardkeep 1 resume",
            &[&vault.id().as_bytes()[..], target.as_bytes()].concat(),
        );
        let name = hex::encode(&key.derive("shardkeep 1 resume name", b"").expose()[..16]);
        let path = vault
            .log
            .account()
            .home()
            .cache_file(&format!("{name}.put"));
        let file = path.as_ref().and_then(|path| {
            OpenOptions::new()
                .read(true)
                .append(true)
                .create(true)
                .open(path)
                .ok()
        });
        let Some(file) = file.filter(|file| file.try_lock().is_ok()) else {
            return Self::default();
        };

        let (mut reader, mut earlier, mut whole) = (BufReader::new(&file), Vec::new(), 0);
        while let Some(sealed) = next_entry(&mut reader)
            && let Some(stored) = key
                .open(b"", &sealed)
                .ok()
                .and_then(|plain| codec::decode::<Stored>(&plain).ok())
        {
            whole += 4 + sealed.len() as u64;
            earlier.push(stored);
        }
        // Whatever follows was torn by the interruption.
        let _ = file.set_len(whole);
        let mut resume = Self {
            path,
            ..Self::default()
        };
        let references: Vec<_> = earlier
            .iter()
            .map(|stored| stored.stripe.reference())
            .collect();
        // The holders' indexes decide below, once they know of any damage.
        let asked = checked.ask(vault, references.iter().copied().collect());
        if asked.await.is_err() {
            earlier.clear();
        }
        for (stored, _) in earlier
            .into_iter()
            .zip(vault.holders.are_written(&references).await)
            .filter(|(_, held)| *held)
        {
            for ((label, offset), piece) in stored.pieces {
                resume
                    .pieces
                    .entry(label)
                    .or_default()
                    .insert(offset, piece);
            }
            resume.stripes.insert(stored.stripe.id(), stored.stripe);
        }
        let file = Arc::new(Mutex::new(file));
        packer.observe(move |stored| {
            let sealed = key.seal(b"", &codec::encode(stored));
            let _ = file
                .lock()
                .write_all(&[&(sealed.len() as u32).to_le_bytes()[..], &sealed].concat());
        });
        resume
    }

    /// The stored pieces of one file, by offset.
    pub(super) fn pieces(&self, label: Digest) -> BTreeMap<u64, Piece> {
        self.pieces.get(&label).cloned().unwrap_or_default()
    }

    /// The stripe of a piece that is used again, the first time that it is asked for.
    pub(super) fn take_stripe(&mut self, piece: &Piece) -> Option<Stripe> {
        self.stripes.remove(&piece.stripe.id)
    }

    pub(super) fn finish(self) {
        self.path.inspect(|path| drop(fs::remove_file(path)));
    }
}

fn next_entry(from: &mut BufReader<&File>) -> Option<Vec<u8>> {
    let mut length = [0; 4];
    from.read_exact(&mut length).ok()?;
    let mut entry =
        vec![0; Some(u32::from_le_bytes(length) as usize).filter(|length| *length <= MAX_ENTRY)?];
    from.read_exact(&mut entry).ok().map(|()| entry)
}
