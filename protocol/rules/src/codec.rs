//! The one encoding of everything stored or sent: a version byte, then one CBOR value.

use serde::{Serialize, de::DeserializeOwned};

const VERSION: u8 = 1;
/// No format nests this deeply; hostile input could otherwise exhaust the stack.
const MAX_DEPTH: usize = 32;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is cut short")]
    Truncated,
    #[error("it has format version {0}, and this program reads version {VERSION}; upgrade it")]
    Version(u8),
    #[error("it is malformed ({0})")]
    Malformed(String),
    #[error("it has {0} stray bytes at its end")]
    Trailing(usize),
}

pub fn encode<T: Serialize>(value: &T) -> Vec<u8> {
    let mut bytes = vec![VERSION];
    ciborium::into_writer(value, &mut bytes).expect("plain data always encodes into memory");
    bytes
}

/// Decodes what [`encode`] made. The caller has already capped the size of `bytes`.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    use ciborium::de::Error;
    let (&version, mut rest) = bytes.split_first().ok_or(DecodeError::Truncated)?;
    if version != VERSION {
        return Err(DecodeError::Version(version));
    }
    match ciborium::de::from_reader_with_recursion_limit(&mut rest, MAX_DEPTH) {
        Ok(value) if rest.is_empty() => Ok(value),
        Ok(_) => Err(DecodeError::Trailing(rest.len())),
        Err(Error::Io(_)) => Err(DecodeError::Truncated),
        Err(Error::Syntax(at)) => Err(DecodeError::Malformed(format!("bad CBOR at byte {at}"))),
        Err(Error::Semantic(_, why)) => Err(DecodeError::Malformed(crate::text::line(&why))),
        Err(Error::RecursionLimitExceeded) => Err(DecodeError::Malformed("too deep".into())),
    }
}
