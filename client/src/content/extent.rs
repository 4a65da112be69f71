//! Where bytes are stored. Content is a list of extents; an extent is part of a piece; a piece is
//! up to a stripe of bytes under a key of its own. Long lists are paged into pieces themselves.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{cipher::Secret, id::Digest, stripe::StripeRef};

/// Field names are short because a catalogue holds millions of these.
#[derive(Clone, Serialize, Deserialize)]
pub struct Piece {
    #[serde(rename = "s")]
    pub stripe: StripeRef,
    /// Where its ciphertext starts in the stripe.
    #[serde(rename = "a")]
    pub at: u32,
    /// Its length before encryption.
    #[serde(rename = "n")]
    pub len: u32,
    #[serde(rename = "k")]
    pub key: Secret,
    /// The hash of its plaintext, by which a later `put` knows that it can be used again.
    #[serde(rename = "h")]
    pub hash: Digest,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Extent {
    #[serde(rename = "p")]
    pub piece: Piece,
    /// At level 0 the piece holds the bytes. Above, it holds a list of extents of lower levels.
    #[serde(rename = "l", default, skip_serializing_if = "is_zero")]
    pub level: u8,
    /// The extent is `len` of those bytes, from `skip` on.
    #[serde(rename = "o", default, skip_serializing_if = "is_zero")]
    pub skip: u64,
    #[serde(rename = "n")]
    pub len: u64,
}

fn is_zero<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl From<Piece> for Extent {
    fn from(piece: Piece) -> Self {
        Self {
            level: 0,
            skip: 0,
            len: piece.len.into(),
            piece,
        }
    }
}

impl Extent {
    pub fn is_whole_piece(&self) -> bool {
        self.level == 0 && self.skip == 0 && self.len == u64::from(self.piece.len)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Content(pub Vec<Extent>);

impl Content {
    pub fn size(&self) -> u64 {
        self.0
            .iter()
            .fold(0, |size, extent| size.saturating_add(extent.len))
    }

    /// The part of `range` that lies within it.
    pub fn slice(&self, range: Range<u64>) -> Self {
        let mut start = 0u64;
        let cut = |extent: &Extent| {
            let (from, to) = (start, start.saturating_add(extent.len));
            start = to;
            let (first, end) = (range.start.max(from), range.end.min(to));
            (first < end).then(|| Extent {
                skip: extent.skip.saturating_add(first - from),
                len: end - first,
                ..extent.clone()
            })
        };
        Self(self.0.iter().filter_map(cut).collect())
    }
}
