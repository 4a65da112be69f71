//! The smallest provable part of a shard: one BLAKE3 chunk, and its path to the shard's root.

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Leaves, proof::halves};
use crate::{id::Digest, limits::BLOCK};

pub const EXCERPT: usize = blake3::CHUNK_LEN;
const PER_BLOCK: usize = BLOCK / EXCERPT;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Excerpt {
    #[serde(rename = "d")]
    pub data: Bytes,
    /// The siblings of the nodes on its way to the root, lowest first.
    #[serde(rename = "p")]
    pub path: Bytes,
}

impl Excerpt {
    /// Excerpt `index` of the shard that has `leaves`, cut from the `block` in which it lies.
    pub fn cut(leaves: &Leaves, block: &[u8], index: usize) -> Option<Self> {
        let (number, within) = (index / PER_BLOCK, index % PER_BLOCK);
        let data = block.chunks(EXCERPT).nth(within)?;
        let row = (number * PER_BLOCK..).zip(block.chunks(EXCERPT));
        let row: Vec<_> = row.map(|(index, chunk)| value(index, chunk)).collect();
        let mut path = Vec::new();
        siblings(&row, within, &mut path);
        siblings(leaves.row(), number, &mut path);
        Some(Self {
            data: Bytes::copy_from_slice(data),
            path: path.into(),
        })
    }

    /// The root of the shard, if this is excerpt `index` of one of `shard_len` bytes.
    pub fn root(&self, shard_len: usize, index: usize) -> Option<Digest> {
        let count = shard_len.div_ceil(EXCERPT);
        let (path, []) = self.path.as_chunks() else {
            return None;
        };
        if index >= count || self.data.len() != EXCERPT.min(shard_len - index * EXCERPT) {
            return None;
        }
        let root = if count == 1 {
            path.is_empty().then(|| blake3::hash(&self.data))?
        } else {
            let (left, right) = children(count, index, value(index, &self.data), path)?;
            hazmat::merge_subtrees_root(&left, &right, Mode::Hash)
        };
        Some(Digest::from_bytes(root.into()))
    }
}

fn value(index: usize, chunk: &[u8]) -> ChainingValue {
    blake3::Hasher::new()
        .set_input_offset((index * EXCERPT) as u64)
        .update(chunk)
        .finalize_non_root()
}

fn siblings(row: &[ChainingValue], index: usize, path: &mut Vec<u8>) {
    if row.len() > 1 {
        let (split, (left, right)) = (row.len().next_power_of_two() / 2, halves(row));
        match index.checked_sub(split) {
            None => siblings(&row[..split], index, path),
            Some(index) => siblings(&row[split..], index, path),
        }
        path.extend(if index < split { right } else { left });
    }
}

/// The two halves of a tree of `count` chunks, two or more, whose chunk `index` has `leaf`.
fn children(
    count: usize,
    index: usize,
    leaf: ChainingValue,
    path: &[ChainingValue],
) -> Option<(ChainingValue, ChainingValue)> {
    let (split, (sibling, below)) = (count.next_power_of_two() / 2, path.split_last()?);
    let half = |count, index| match count {
        1 => below.is_empty().then_some(leaf),
        _ => children(count, index, leaf, below)
            .map(|(left, right)| hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash)),
    };
    Some(match index.checked_sub(split) {
        None => (half(split, index)?, *sibling),
        Some(index) => (*sibling, half(count - split, index)?),
    })
}
