//! Proofs for parts of a shard. A shard's root is its plain BLAKE3 hash, and the proof for any of
//! its blocks is the row of that hash's tree which has one entry for each block: 2 KiB at most.

use std::ops::Range;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{id::Digest, limits::BLOCK};

/// The chaining value of each block of a shard, or the root itself if there is only one block.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Leaves(Bytes);

impl Leaves {
    pub fn of(shard: &[u8]) -> Self {
        let blocks = shard.chunks(BLOCK).enumerate();
        Self(
            blocks
                .flat_map(|(index, block)| leaf(shard.len(), index, block))
                .collect(),
        )
    }

    pub(super) fn row(&self) -> &[ChainingValue] {
        self.0.as_chunks().0
    }

    pub fn root(&self) -> Option<Digest> {
        let root = match self.0.as_chunks() {
            ([], _) | (_, [_, ..]) => return None,
            ([only], _) => *only,
            (row, _) => {
                let (left, right) = halves(row);
                hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into()
            }
        };
        Some(Digest::from_bytes(root))
    }

    /// Whether `data` is `blocks` of the shard that has `root` and `shard_len` bytes.
    pub fn prove(&self, root: Digest, shard_len: usize, blocks: &Range<u32>, data: &[u8]) -> bool {
        let (row, _) = self.0.as_chunks::<32>();
        row.len() == shard_len.div_ceil(BLOCK)
            && super::bytes_of(blocks, shard_len).is_some_and(|bytes| bytes.len() == data.len())
            && self.root() == Some(root)
            && (blocks.start as usize..)
                .zip(data.chunks(BLOCK))
                .all(|(index, block)| row.get(index) == Some(&leaf(shard_len, index, block)))
    }
}

fn leaf(shard_len: usize, index: usize, block: &[u8]) -> ChainingValue {
    if shard_len <= BLOCK {
        return blake3::hash(block).into();
    }
    blake3::Hasher::new()
        .set_input_offset((index * BLOCK) as u64)
        .update(block)
        .finalize_non_root()
}

/// BLAKE3 puts the largest power of two that leaves something over on the left.
pub(super) fn halves(row: &[ChainingValue]) -> (ChainingValue, ChainingValue) {
    let fold = |row: &[ChainingValue]| match row {
        [only] => *only,
        _ => {
            let (left, right) = halves(row);
            hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)
        }
    };
    let (left, right) = row.split_at(row.len().next_power_of_two() / 2);
    (fold(left), fold(right))
}
