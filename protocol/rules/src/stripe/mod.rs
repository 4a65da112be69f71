//! Stripes: a run of ciphertext, cut into k contiguous data shards and extended by m parity shards.
//!
//! A stripe's id is the hash of its length and its shards' roots, so whoever knows the id can check
//! any block of any shard, with no key.

mod erasure;
mod excerpt;
mod proof;

use std::{fmt, ops::Range};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::{
    erasure::{CodingError, restore},
    excerpt::{EXCERPT, Excerpt},
    proof::Leaves,
};
use crate::{
    id::{self, Digest, StripeId},
    limits::{BLOCK, MAX_CODED_STRIPE, MAX_SHARD, MAX_SHARDS},
};

/// The numbers of data and parity shards, k and m.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)")]
pub struct Code(u8, u8);

#[derive(Debug, thiserror::Error)]
#[error("data and parity must each be from 1 to {MAX_SHARDS}")]
pub struct BadCode;

impl TryFrom<(u8, u8)> for Code {
    type Error = BadCode;

    fn try_from((data, parity): (u8, u8)) -> Result<Self, BadCode> {
        Self::new(data, parity)
    }
}

impl Code {
    pub fn new(data: u8, parity: u8) -> Result<Self, BadCode> {
        let allowed = 1..=MAX_SHARDS;
        (allowed.contains(&data) && allowed.contains(&parity))
            .then_some(Self(data, parity))
            .ok_or(BadCode)
    }

    pub fn data(self) -> usize {
        self.0.into()
    }

    pub fn parity(self) -> usize {
        self.1.into()
    }

    pub fn width(self) -> usize {
        self.data() + self.parity()
    }

    /// The ciphertext in a full stripe.
    pub fn capacity(self) -> usize {
        self.data() * MAX_SHARD.min(MAX_CODED_STRIPE / self.width() / BLOCK * BLOCK)
    }

    /// The size of each shard of a stripe of `len` bytes. The coder wants a multiple of 64.
    pub fn shard_len(self, len: u32) -> usize {
        (len as usize).div_ceil(self.data()).next_multiple_of(64)
    }
}

impl Default for Code {
    fn default() -> Self {
        Self(4, 2)
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.0, self.1)
    }
}

/// Enough to find any byte of a stripe without asking first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeRef {
    #[serde(rename = "i")]
    pub id: StripeId,
    #[serde(rename = "g")]
    pub group: u16,
    #[serde(rename = "n")]
    pub len: u32,
}

impl StripeRef {
    /// The id shifts the shards over the slots, so that parity does not rest on the same nodes.
    fn rotation(&self, code: Code) -> usize {
        let [low, high, ..] = *self.id.as_bytes();
        usize::from(u16::from_le_bytes([low, high])) % code.width()
    }

    /// The slot that holds shard `index`. Data shards come first.
    pub fn slot_of(&self, code: Code, index: usize) -> u8 {
        ((index + self.rotation(code)) % code.width()) as u8
    }

    pub fn index_of(&self, code: Code, slot: u8) -> usize {
        (usize::from(slot) + code.width() - self.rotation(code)) % code.width()
    }
}

/// A stripe as its writer describes it in a commit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub group: u16,
    pub len: u32,
    /// The BLAKE3 hash of each shard, data shards first.
    pub roots: Vec<Digest>,
}

impl Stripe {
    /// Codes `ciphertext`, which must not be empty. The shards are in the order of the roots.
    pub fn encode(
        code: Code,
        group: u16,
        ciphertext: Vec<u8>,
    ) -> Result<(Self, Vec<Bytes>), CodingError> {
        let len = ciphertext.len() as u32;
        let shards = erasure::encode(code, ciphertext)?;
        let roots = shards
            .iter()
            .map(|s| Digest::from_bytes(blake3::hash(s).into()))
            .collect();
        Ok((Self { group, len, roots }, shards))
    }

    pub fn id(&self) -> StripeId {
        let roots: Vec<u8> = self
            .roots
            .iter()
            .flat_map(|root| *root.as_bytes())
            .collect();
        let parts = [
            &self.group.to_le_bytes()[..],
            &self.len.to_le_bytes(),
            &roots,
        ];
        StripeId::from_bytes(id::hash("shardkeep 1 stripe id", &parts))
    }

    pub fn reference(&self) -> StripeRef {
        StripeRef {
            id: self.id(),
            group: self.group,
            len: self.len,
        }
    }

    pub fn fits(&self, code: Code) -> bool {
        self.roots.len() == code.width() && self.len > 0 && code.shard_len(self.len) <= MAX_SHARD
    }

    /// The root of the shard in `slot`.
    pub fn root(&self, code: Code, slot: u8) -> Option<Digest> {
        let known = self.fits(code) && usize::from(slot) < code.width();
        known.then(|| self.roots[self.reference().index_of(code, slot)])
    }
}

/// What a node sends beside some blocks of a shard to show that they are the written ones.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardProof {
    pub stripe: Stripe,
    pub leaves: Leaves,
}

impl ShardProof {
    /// Whether `data` is exactly `blocks` of the shard of `wanted` in `slot`.
    pub fn proves(
        &self,
        code: Code,
        wanted: &StripeRef,
        slot: u8,
        blocks: &Range<u32>,
        data: &[u8],
    ) -> bool {
        self.stripe.reference() == *wanted
            && self.stripe.root(code, slot).is_some_and(|root| {
                self.leaves
                    .prove(root, code.shard_len(wanted.len), blocks, data)
            })
    }
}

/// The blocks that cover `bytes` of a shard.
pub fn blocks_covering(bytes: &Range<usize>) -> Range<u32> {
    (bytes.start / BLOCK) as u32..bytes.end.div_ceil(BLOCK) as u32
}

/// The bytes of `blocks` in a shard of `shard_len` bytes, if there are such blocks.
pub fn bytes_of(blocks: &Range<u32>, shard_len: usize) -> Option<Range<usize>> {
    let (start, end) = (blocks.start as usize, blocks.end as usize);
    (start < end && end <= shard_len.div_ceil(BLOCK))
        .then(|| start * BLOCK..shard_len.min(end * BLOCK))
}
