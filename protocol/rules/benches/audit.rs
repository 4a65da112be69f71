//! The owner's work for one token: deriving the point and 460 positions, and summing the cells
//! there, with the shards in memory.

use divan::{Bencher, black_box};
use shardkeep_rules::{
    audit::{SAMPLES, sample::Population, token::TokenBuilder},
    cipher::Secret,
    limits::{BLOCK, MAX_SHARD},
};

fn main() {
    divan::main();
}

/// `blocks` is what the slot holds: just 460 blocks, or its share of 1 GiB at 4+2.
#[divan::bench(args = [SAMPLES, (256 << 20) / BLOCK], sample_count = 2000)]
fn precompute_one_token(bencher: Bencher, blocks: usize) {
    let mut data = vec![0; blocks * BLOCK];
    blake3::Hasher::new().finalize_xof().fill(&mut data);
    let shards: Vec<_> = data.chunks(MAX_SHARD).collect();
    let population = Population::new(shards.iter().map(|shard| shard.len()));
    bencher.with_inputs(Secret::random).bench_refs(|secret| {
        let mut builder = TokenBuilder::new(secret, 0, 0, &population, shards.len());
        for (number, shard) in (0..).zip(&shards) {
            builder.add(number, black_box(shard));
        }
        builder.finish()
    });
}
