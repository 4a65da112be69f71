//! Small files that programs keep: read with a bound, and replaced whole or not at all.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::{
    cipher::Secret,
    id::{NodeId, Nonce},
    limits::MAX_TEXT_FILE,
    phrase, text,
};

/// A failure, with the file that it concerns.
#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", show(.path))]
pub struct FileError {
    pub path: PathBuf,
    pub cause: io::Error,
}

impl FileError {
    pub fn invalid(path: &Path, why: impl ToString) -> Self {
        let cause = io::Error::new(io::ErrorKind::InvalidData, why.to_string());
        Self {
            path: path.to_owned(),
            cause,
        }
    }

    pub fn is_missing(&self) -> bool {
        self.cause.kind() == io::ErrorKind::NotFound
    }
}

/// Adds the path to an I/O error.
pub trait At<T> {
    fn at(self, path: &Path) -> Result<T, FileError>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T, FileError> {
        self.map_err(|cause| FileError {
            path: path.to_owned(),
            cause: cause.into(),
        })
    }
}

/// A path, safe to print.
pub fn show(path: &Path) -> String {
    text::escape(path.as_os_str().as_encoded_bytes())
}

/// Reads text that a person may have saved or typed.
pub fn read_text(from: impl Read) -> io::Result<String> {
    let mut bytes = Zeroizing::new(Vec::new());
    from.take(MAX_TEXT_FILE + 1).read_to_end(&mut bytes)?;
    let invalid = |why| io::Error::new(io::ErrorKind::InvalidData, why);
    if bytes.len() as u64 > MAX_TEXT_FILE {
        return Err(invalid("it is larger than the limit of 1 MiB"));
    }
    text::decode(&bytes).ok_or_else(|| invalid("it is not UTF-8 text; save it as UTF-8"))
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    let text = File::open(path).and_then(read_text).at(path)?;
    toml::from_str(&text).map_err(|error| {
        let before = error
            .span()
            .and_then(|span| text.get(..span.start))
            .unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        // The line itself is not quoted: a key file given by mistake must not end up in a log.
        let key = before
            .lines()
            .next_back()
            .and_then(|start| start.split_once('='))
            .filter(|_| !before.ends_with('\n'));
        let place = key.map_or(String::new(), |(key, _)| format!(", `{}`", key.trim()));
        FileError::invalid(
            path,
            text::line(&format!("line {line}{place}: {}", error.message())),
        )
    })
}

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
