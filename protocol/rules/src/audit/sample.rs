//! Which blocks an audit looks at.
//!
//! The blocks are laid end to end and cut into [`SAMPLES`] equal strata, with one random point in
//! each. However damage to a share f of the blocks is arranged, it is missed with a chance of at
//! most (1-f)^460; and of 460 blocks or fewer, each is looked at.

use super::{SAMPLES, token::CELL};
use crate::limits::BLOCK;

/// Points are fixed-point numbers of blocks, with this many bits after the point.
const FRACTION: u32 = 24;

/// The blocks of a list of shards.
pub struct Population {
    /// Each shard's length, and the number of blocks up to its end.
    shards: Vec<(u32, u64)>,
}

/// A cell of one of a population's shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    pub shard: u32,
    pub at: u32,
}

impl Population {
    pub fn new(shard_lens: impl IntoIterator<Item = usize>) -> Self {
        let mut end = 0;
        let shards = shard_lens.into_iter().map(|len| {
            end += len.div_ceil(BLOCK) as u64;
            (len as u32, end)
        });
        Self {
            shards: shards.collect(),
        }
    }

    pub fn blocks(&self) -> u64 {
        self.shards.last().map_or(0, |(_, end)| *end)
    }

    /// The samples that a draw takes for each block.
    pub fn density(&self) -> f64 {
        (SAMPLES as f64 / self.blocks() as f64).min(1.0)
    }

    /// The sample that `key` stands for, in the order of the shards.
    pub fn draw(&self, key: &[u8; 32]) -> Vec<Place> {
        let count = self.blocks().min(SAMPLES as u64);
        let Some(stratum) = (self.blocks() << FRACTION).checked_div(count) else {
            return Vec::new();
        };
        let mut random = [[0; 8]; SAMPLES];
        blake3::Hasher::new_keyed(key)
            .finalize_xof()
            .fill(random.as_flattened_mut());
        let mut shard = 0;
        let place = |(number, random): (u64, [u8; 8])| {
            let within = (u128::from(u64::from_le_bytes(random)) * u128::from(stratum)) >> 64;
            let point = number * stratum + within as u64;
            let (block, fraction) = (point >> FRACTION, point % (1 << FRACTION));
            while self.shards[shard].1 <= block {
                shard += 1;
            }
            let (len, end) = self.shards[shard];
            let len = len as usize;
            let start = (len.div_ceil(BLOCK) - (end - block) as usize) * BLOCK;
            let cells = (len - start).min(BLOCK) / CELL;
            let cell = (fraction * cells as u64) >> FRACTION;
            Place {
                shard: shard as u32,
                at: (start + cell as usize * CELL) as u32,
            }
        };
        (0..count).zip(random).map(place).collect()
    }
}

/// The most that the chance can be of missing damage to 1% of `blocks`, if no part of them was
/// sampled more thinly than `density`.
pub fn miss_chance(blocks: u64, density: f64) -> f64 {
    if density >= 1.0 {
        return 0.0;
    }
    0.99_f64.powf(density * blocks as f64)
}
