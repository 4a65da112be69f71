//! The Reed-Solomon code. This is the only file that names the crate behind it.

use std::{cell::RefCell, collections::BTreeMap};

use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use super::Code;

/// Shards are coded in columns of this many bytes, which keeps the coder's work in cache. The code
/// treats each 64 bytes of a shard apart from the rest, so the result does not depend on it.
const COLUMN: usize = 64 << 10;
/// The decoder's work space. Each of its columns costs 0.2 ms to set up, so they are wider.
const DECODER_SPACE: usize = 2 << 20;

#[derive(Debug, Clone, thiserror::Error)]
#[error("erasure coding failed: {0}")]
pub struct CodingError(#[from] reed_solomon_simd::Error);

thread_local! {
    static ENCODER: RefCell<Option<ReedSolomonEncoder>> = const { RefCell::new(None) };
    static DECODER: RefCell<Option<ReedSolomonDecoder>> = const { RefCell::new(None) };
}

/// All k+m shards of `ciphertext`. The data shards are slices of it.
pub(super) fn encode(code: Code, mut ciphertext: Vec<u8>) -> Result<Vec<Bytes>, CodingError> {
    let size = code.shard_len(ciphertext.len() as u32);
    ciphertext.resize(size * code.data(), 0);
    let whole = Bytes::from(ciphertext);
    let mut shards: Vec<_> = (0..code.data())
        .map(|n| whole.slice(n * size..(n + 1) * size))
        .collect();
    shards.extend(parity(code, &shards, size)?);
    Ok(shards)
}

fn parity(code: Code, data: &[Bytes], size: usize) -> Result<Vec<Bytes>, CodingError> {
    let mut parity: Vec<_> = (0..code.parity())
        .map(|_| Vec::with_capacity(size))
        .collect();
    let mut encoder = match ENCODER.take() {
        Some(encoder) => encoder,
        None => ReedSolomonEncoder::new(code.data(), code.parity(), 64)?,
    };
    for start in (0..size).step_by(COLUMN) {
        let end = size.min(start + COLUMN);
        encoder.reset(code.data(), code.parity(), end - start)?;
        for shard in data {
            encoder.add_original_shard(&shard[start..end])?;
        }
        for (shard, column) in parity.iter_mut().zip(encoder.encode()?.recovery_iter()) {
            shard.extend_from_slice(column);
        }
    }
    ENCODER.set(Some(encoder));
    Ok(parity.into_iter().map(Bytes::from).collect())
}

/// The data shards that `shards` lacks.
fn missing_data(
    code: Code,
    shards: &BTreeMap<usize, Bytes>,
) -> Result<Vec<(usize, Bytes)>, CodingError> {
    let (k, size) = (code.data(), shards.values().map(Bytes::len).min());
    let (size, width) = (
        size.unwrap_or(0),
        DECODER_SPACE / code.width().next_power_of_two(),
    );
    let lacking = (0..k).filter(|index| !shards.contains_key(index));
    let mut missing: Vec<_> = lacking.map(|n| (n, Vec::with_capacity(size))).collect();
    let mut decoder = match DECODER.take() {
        Some(decoder) => decoder,
        None => ReedSolomonDecoder::new(k, code.parity(), 64)?,
    };
    // No shards at all get one turn too, for the coder to refuse.
    for start in (0..size.max(1)).step_by(width) {
        let end = size.min(start + width);
        decoder.reset(k, code.parity(), end - start)?;
        for (&index, shard) in shards {
            match index.checked_sub(k) {
                None => decoder.add_original_shard(index, &shard[start..end])?,
                Some(index) => decoder.add_recovery_shard(index, &shard[start..end])?,
            }
        }
        let decoded = decoder.decode()?;
        for ((_, shard), (_, column)) in missing.iter_mut().zip(decoded.restored_original_iter()) {
            shard.extend_from_slice(column);
        }
    }
    DECODER.set(Some(decoder));
    let missing = missing.into_iter();
    Ok(missing.map(|(index, data)| (index, data.into())).collect())
}

/// Adds the shards in `wanted` to `shards`, which must hold the same range of any k shards.
pub fn restore(
    code: Code,
    shards: &mut BTreeMap<usize, Bytes>,
    wanted: &[usize],
) -> Result<(), CodingError> {
    let k = code.data();
    if shards.range(..k).count() < k {
        let missing = missing_data(code, shards)?;
        shards.extend(missing);
    }
    if wanted.iter().any(|index| !shards.contains_key(index)) {
        let data: Vec<_> = shards.range(..k).map(|(_, shard)| shard.clone()).collect();
        let size = data.iter().map(Bytes::len).min().unwrap_or(0);
        shards.extend((k..).zip(parity(code, &data, size)?));
    }
    Ok(())
}
