//! Small files that programs keep: read with a bound, and replaced whole or not at all.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use serde::de::DeserializeOwned;
pub use shardkeep_rules::io::{At, FileError, read_text, read_toml, show};
use zeroize::Zeroizing;

use crate::{
    cipher::Secret,
    id::{NodeId, Nonce},
    phrase,
};

/// Reads `version` first, so that the new keys of a later file are not reported as mistakes.
pub fn read_versioned_toml<T: DeserializeOwned>(path: &Path, known: u32) -> Result<T, FileError> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        version: Option<u32>,
    }
    match read_toml::<Versioned>(path)?.version {
        Some(version) if version != known => Err(FileError::invalid(
            path,
            format!("version {version} needs a newer program"),
        )),
        _ => read_toml(path),
    }
}

/// Reads at most one byte past `limit`, so that the caller can tell a file that is too large.
pub fn read_past(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(limit as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads one or more node ids, one a line, with comments after `#`.
pub fn read_node_ids(path: &Path) -> Result<Vec<NodeId>, FileError> {
    let text = File::open(path).and_then(read_text).at(path)?;
    let mut ids = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let id = line.split('#').next().unwrap_or_default().trim();
        if !id.is_empty() {
            // The line is not quoted: it could be from a key file that was given by mistake.
            let why = format!("line {number} is not a node's id, which has 64 hexadecimal digits");
            ids.push(id.parse().map_err(|_| FileError::invalid(path, why))?);
        }
    }
    match ids.is_empty() {
        true => Err(FileError::invalid(path, "it lists no id")),
        false => Ok(ids),
    }
}

/// Reads a key file: a recovery phrase, and comment lines that start with `#`.
pub fn read_secret(path: &Path) -> Result<Secret, FileError> {
    let text = Zeroizing::new(File::open(path).and_then(read_text).at(path)?);
    let lines: Vec<_> = text
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'))
        .collect();
    phrase::parse(&Zeroizing::new(lines.join(" "))).map_err(|why| FileError::invalid(path, why))
}

/// Writes a key file that only its owner can read. An existing file is never replaced.
pub fn create_secret(path: &Path, what: &str, secret: &Secret) -> Result<(), FileError> {
    let text = Zeroizing::new(format!(
        "# Shardkeep {what}, format 1. Keep it secret.\n{}\n",
        *phrase::spell(secret)
    ));
    publish(path, text.as_bytes(), 0o600, |from, to| {
        fs::hard_link(from, to)
    })
}

/// Replaces `path` durably. `mode` gives its permissions.
pub fn replace(path: &Path, bytes: &[u8], mode: u32) -> Result<(), FileError> {
    publish(path, bytes, mode, |from, to| fs::rename(from, to))
}

fn publish(
    path: &Path,
    bytes: &[u8],
    mode: u32,
    name: fn(&Path, &Path) -> io::Result<()>,
) -> Result<(), FileError> {
    let folder = path
        .parent()
        .filter(|p| !p.as_os_str().is_empty())
        .unwrap_or(Path::new("."));
    let draft = folder.join(format!(".draft-{}", Nonce::random()));
    let write = || {
        let mut file = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&draft)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        name(&draft, path)
    };
    let written = write();
    let _ = fs::remove_file(&draft);
    written.and_then(|()| sync_folder(folder)).at(path)
}

/// Makes the names in `folder` survive a power cut.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

/// Creates `folder` and its parents, open to their owner only.
pub fn create_private_folder(folder: &Path) -> Result<(), FileError> {
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .at(folder)
}
