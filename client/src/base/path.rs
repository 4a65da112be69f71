//! Paths within a vault. Names are bytes, kept exactly. No path can be built or decoded that would
//! climb out of a folder, so whatever a catalogue holds is safe to join to one.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::text;

use super::error::{Error, Result};

pub const MAX_PATH: usize = 4096;

/// Names joined by `/`. The root is empty.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "Bytes")]
pub struct VaultPath(Bytes);

impl TryFrom<Bytes> for VaultPath {
    type Error = Error;

    fn try_from(bytes: Bytes) -> Result<Self> {
        let shown = || text::escape(&bytes[..bytes.len().min(200)]);
        let is_bad = |name: &[u8]| matches!(name, b"" | b"." | b"..") || name.contains(&0);
        if bytes.len() > MAX_PATH {
            return Err(Error::invalid(format!(
                "{}...: a path in a vault has at most {MAX_PATH} bytes",
                shown()
            )));
        }
        if !bytes.is_empty() && bytes.split(|byte| *byte == b'/').any(is_bad) {
            return Err(Error::invalid(format!(
                "{}: a path in a vault cannot hold `..`, an empty name or a NUL",
                shown()
            )));
        }
        Ok(Self(bytes))
    }
}

impl VaultPath {
    /// Reads a path as it is typed: spare slashes and `.` are dropped.
    pub fn parse(typed: &[u8]) -> Result<Self> {
        let names: Vec<_> = typed
            .split(|byte| *byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
            .collect();
        Bytes::from(names.join(&b'/')).try_into()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.0
            .split(|byte| *byte == b'/')
            .filter(|name| !name.is_empty())
    }

    pub fn name(&self) -> &[u8] {
        self.names().next_back().unwrap_or_default()
    }

    pub fn parent(&self) -> Self {
        Self(
            self.0
                .slice(..(self.0.len() - self.name().len()).saturating_sub(1)),
        )
    }

    /// This path followed by `rest`, which is one name or several.
    pub fn join(&self, rest: &[u8]) -> Result<Self> {
        let parts: Vec<_> = [self.as_bytes(), rest]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect();
        Bytes::from(parts.join(&b'/')).try_into()
    }

    /// The rest of this path below `folder`, if it is there or is `folder` itself.
    pub fn within(&self, folder: &Self) -> Option<Self> {
        match self.0.strip_prefix(folder.as_bytes())? {
            rest if folder.is_root() || rest.is_empty() => Some(Self(self.0.slice_ref(rest))),
            rest => Some(Self(self.0.slice_ref(rest.strip_prefix(b"/")?))),
        }
    }

    /// The prefix of the keys of everything below this folder.
    pub(crate) fn below(&self) -> Vec<u8> {
        if self.is_root() {
            vec![]
        } else {
            [self.as_bytes(), b"/"].concat()
        }
    }

    /// The key that orders the catalogue: the parent, a NUL, the name. A folder's own entries thus
    /// lie together, before everything in its subfolders.
    pub(crate) fn key(&self) -> Vec<u8> {
        [&self.parent().below()[..], b"\0", self.name()].concat()
    }

    pub(crate) fn from_key(key: &[u8]) -> Result<Self> {
        let path = Self::try_from(
            key.iter()
                .copied()
                .filter(|byte| *byte != 0)
                .collect::<Bytes>(),
        )
        .ok();
        let exact = path.filter(|path| !path.is_root() && path.key() == key);
        exact.ok_or_else(|| Error::corrupt(format!("an unsafe path: {}", text::escape(key))))
    }
}

impl fmt::Display for VaultPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&if self.is_root() {
            "/".into()
        } else {
            text::escape(&self.0)
        })
    }
}

impl fmt::Debug for VaultPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use shardkeep_protocol::codec;

    use super::*;

    #[test]
    fn path_that_could_escape_cannot_be_decoded() {
        for hostile in [
            &b"../x"[..],
            b"/etc/passwd",
            b"a/../../x",
            b"a//b",
            b"a/",
            b"a\0b",
            b".",
        ] {
            let encoded = codec::encode(&Bytes::from_static(hostile));
            assert!(codec::decode::<VaultPath>(&encoded).is_err(), "{hostile:?}");
        }
        for hostile in [&b"\0.."[..], b"../\0x", b"/\0x", b"\0a/b", b"\0"] {
            assert!(VaultPath::from_key(hostile).is_err(), "{hostile:?}");
        }
    }

    #[test]
    fn any_name_survives_its_key() {
        let path = VaultPath::parse(b"/a\n/./\xff\xfe//e\xcc\x81 ").unwrap();
        assert_eq!(path.as_bytes(), b"a\n/\xff\xfe/e\xcc\x81 ");
        assert_eq!(VaultPath::from_key(&path.key()).unwrap(), path);
        assert_eq!(path.within(&VaultPath::parse(b"a").unwrap()), None);
    }
}
