//! Writing and reading whole files. A file's bytes follow from the value in its first eight, so a
//! read can tell which write it got, and whether it got all of it.

use std::collections::BTreeSet;

use rand::{RngExt, seq::IndexedRandom};
use shardkeep::{Error, Vault, catalogue::VaultPath, transfer::Progress};

use super::{
    VAULTS,
    causes::Action,
    history::{File, Found, OperationKind},
    workload::Actor,
};

/// The files of each vault that all clients overwrite.
const CONTESTED: u8 = 3;
const LAST_ATTEMPTS: usize = 3;

pub fn content(value: u64) -> Vec<u8> {
    // Mostly small, and now and then more than a stripe.
    let limit = match value % 100 {
        0 => 5 << 20,
        1..30 => 200 << 10,
        _ => 4 << 10,
    };
    let mut bytes = vec![0; 8 + (value >> 8) as usize % limit];
    let (head, rest) = bytes.split_at_mut(8);
    head.copy_from_slice(&value.to_le_bytes());
    blake3::Hasher::new().update(head).finalize_xof().fill(rest);
    bytes
}

fn recognise(bytes: &[u8]) -> Found {
    let value = bytes.first_chunk().map(|head| u64::from_le_bytes(*head));
    let value = value.filter(|value| content(*value) == bytes);
    value.map_or(Found::Garbage, Found::Value)
}

fn in_any_vault(actor: &mut Actor, path: String) -> File {
    let (vault, ..) = VAULTS[actor.rng.random_range(0..VAULTS.len())];
    File { vault, path }
}

pub fn contested(actor: &mut Actor) -> File {
    let path = format!("contested-{}", actor.rng.random_range(0..CONTESTED));
    in_any_vault(actor, path)
}

pub async fn overwrite(actor: &mut Actor<'_>) {
    let file = contested(actor);
    write(actor, &file).await;
}

/// Writes a file that nothing will overwrite, so that its loss cannot be hidden.
pub async fn create(actor: &mut Actor<'_>) {
    let path = format!("kept/{:016x}", actor.rng.random::<u64>());
    let file = in_any_vault(actor, path);
    write(actor, &file).await;
}

/// Builds a file by edits under another name and moves it into place. Each step borrows the stripes
/// of the one before, and leaves a prune something to repack.
pub async fn assemble(actor: &mut Actor<'_>) {
    let (file, value) = (contested(actor), actor.rng.random());
    let edit = async |vault: &Vault| {
        let draft = VaultPath::parse(format!("draft-{value:016x}").as_bytes())?;
        let (bytes, progress) = (content(value), Progress::default());
        let (head, tail) = bytes.split_at(bytes.len() * 3 / 4);
        let padded = [&bytes[..], head].concat();
        vault
            .put_stream(&mut &padded[..], &draft, &progress)
            .await?;
        vault
            .splice(
                &mut std::io::empty(),
                &draft,
                0,
                bytes.len() as u64,
                &progress,
            )
            .await?;
        vault
            .append_stream(&mut &tail[..], &draft, &progress)
            .await?;
        vault
            .rename(&draft, &VaultPath::parse(file.path.as_bytes())?)
            .await
    };
    let deed = |outcome: Result<_, _>| OperationKind::Write {
        value,
        error: outcome.err(),
    };
    actor.attempt(Action::Write, &file, edit, deed).await;
}

pub async fn read_any(actor: &mut Actor<'_>) {
    let earlier = actor.run.history.events().choose(&mut actor.rng).cloned();
    let file = earlier.map_or_else(|| contested(actor), |event| event.file);
    read(actor, &file).await;
}

pub async fn read_all(actor: &mut Actor<'_>) {
    let history = &actor.run.history;
    let files: BTreeSet<_> = history.events().iter().map(|e| e.file.clone()).collect();
    for file in files {
        for _ in 0..LAST_ATTEMPTS {
            if read(actor, &file).await {
                break;
            }
        }
    }
}

pub async fn write(actor: &mut Actor<'_>, file: &File) {
    let value = actor.rng.random();
    let put = async |vault: &Vault| {
        let (path, bytes) = (VaultPath::parse(file.path.as_bytes())?, content(value));
        vault
            .put_stream(&mut &bytes[..], &path, &Progress::default())
            .await
    };
    let deed = |outcome: Result<_, _>| OperationKind::Write {
        value,
        error: outcome.err(),
    };
    actor.attempt(Action::Write, file, put, deed).await;
}

pub async fn read(actor: &mut Actor<'_>, file: &File) -> bool {
    let cat = async |vault: &Vault| {
        let (path, mut bytes) = (VaultPath::parse(file.path.as_bytes())?, Vec::new());
        match vault
            .cat(&path, None, 0..u64::MAX, &mut bytes, &Progress::default())
            .await
        {
            Ok(()) => Ok(recognise(&bytes)),
            Err(Error::NotFound(_)) => Ok(Found::Absent),
            Err(Error::Corrupt(_)) => Ok(Found::Garbage),
            Err(error) => Err(error),
        }
    };
    let deed = |outcome: Result<_, _>| OperationKind::Read(outcome.unwrap_or_else(Found::Error));
    actor.attempt(Action::Read, file, cat, deed).await
}
