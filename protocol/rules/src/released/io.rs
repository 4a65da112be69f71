//! The three methods of this crate's types that read a clock or a disk, and what they need.
//!
//! They were released as methods, and only a type's own crate can define those. They exist under the
//! feature `io`, which `shardkeep-protocol` turns on. No rule may call them, and nothing is to be added.

#![expect(clippy::disallowed_methods, clippy::disallowed_types)]

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::{
    attest::{Certificate, RootsError, Trust},
    limits::MAX_TEXT_FILE,
    network::Timers,
    text,
    time::Timestamp,
};

impl Timestamp {
    pub fn now() -> Self {
        Self::from_millis(0).plus(
            SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .unwrap_or_default(),
        )
    }
}

impl Timers {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let timers: Self = read_toml(path)?;
        // A charter may hold a timer that this program does not know, but a typed file may not.
        let known = toml::Table::try_from(timers).map_err(|why| FileError::invalid(path, why))?;
        let typed: toml::Table = read_toml(path)?;
        if let Some(key) = typed.keys().find(|key| !known.contains_key(*key)) {
            return Err(FileError::invalid(
                path,
                format!("there is no timer {key:?}"),
            ));
        }
        let Self {
            certificate,
            reattest,
            offline,
            replace,
            lease,
            trash,
            scrub,
            audit,
        } = timers;
        let sensible = Duration::from_secs(1)..=Duration::from_secs(10 * 365 * 24 * 3600);
        let all = [
            certificate,
            reattest,
            offline,
            replace,
            lease,
            trash,
            scrub,
            audit,
        ];
        if !all.iter().all(|period| sensible.contains(period)) {
            return Err(FileError::invalid(
                path,
                "each period must be from a second to ten years",
            ));
        }
        if replace <= offline || certificate < 2 * reattest {
            let why = "`replace` must be longer than `offline`, and `certificate` twice `reattest` or more";
            return Err(FileError::invalid(path, why));
        }
        Ok(timers)
    }
}

impl Trust {
    /// Trusts every PEM or DER certificate under `dir`, and nothing else. Other files are
    /// skipped, unless their names say that they are certificates.
    pub fn load_roots(dir: &Path) -> Result<Trust, RootsError> {
        let mut roots = Vec::new();
        let mut seen = BTreeSet::new();
        let mut waiting = vec![dir.to_owned()];
        while let Some(path) = waiting.pop() {
            let unreadable = |error| RootsError::Unreadable {
                path: path.clone(),
                error,
            };
            // Trust stores are full of symbolic links, which may loop.
            if !seen.insert(path.canonicalize().map_err(unreadable)?) {
                continue;
            }
            if path.is_dir() {
                for entry in fs::read_dir(&path).map_err(unreadable)? {
                    waiting.push(entry.map_err(unreadable)?.path());
                }
            } else if path.is_file() {
                let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
                match Certificate::parse_all(&fs::read(&path).map_err(unreadable)?) {
                    Ok(found) => roots.extend(found),
                    Err(refusal)
                        if ["pem", "der", "crt", "cer"].iter().any(|e| extension == *e) =>
                    {
                        return Err(RootsError::Damaged { path, refusal });
                    }
                    Err(_) => {}
                }
            }
        }
        Ok(Trust {
            roots,
            ..Trust::default()
        })
    }
}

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
