//! Seeded property tests of the decoders, the coding and the chunking.

mod chunking;
mod coding;
mod decoders;

use proptest::test_runner::{Config, RngSeed};

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(7410),
        failure_persistence: None,
        ..Config::default()
    }
}

/// The same bytes for the same seed.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new()
        .update(&seed.to_le_bytes())
        .finalize_xof()
        .fill(&mut bytes);
    bytes
}
