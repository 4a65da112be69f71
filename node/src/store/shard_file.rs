//! One shard on disk, under the node's storage key: a second layer over the client's encryption.
//!
//! ```text
//! "SKS" 1 | header length (u32 LE) | salt (16) | header, sealed | blocks, sealed
//! ```
//!
//! The key is derived from the storage key and the salt, so each file has its own and AES-256-GCM's
//! nonces can simply count: the header is 0, and block n is n+1. The header says whose shard this
//! is, and holds the blocks' tags, so that the blocks lie end to end and decrypt in place.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    cipher::{Secret, TAG},
    codec,
    id::VaultId,
    limits::BLOCK,
    stripe::{ShardProof, bytes_of},
};

const MAGIC: [u8; 4] = *b"SKS\x01";
const PREFIX: usize = 24;
/// Twice the header of the widest code.
const MAX_HEADER: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
pub struct Label {
    pub vault: VaultId,
    pub slot: u8,
    pub proof: ShardProof,
}

#[derive(Serialize, Deserialize)]
struct Header {
    label: Label,
    len: u32,
    tags: Bytes,
}

fn file_key(storage_key: &Secret, salt: &[u8]) -> LessSafeKey {
    let key = storage_key.derive("shardkeep 1 shard file", salt);
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose()).expect("the key has 256 bits"))
}

fn nonce(number: usize) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&(number as u64).to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

/// Encrypts `shard` in place, and returns all that goes before it in the file.
pub fn seal(storage_key: &Secret, label: Label, shard: &mut [u8]) -> Vec<u8> {
    let salt: [u8; 16] = rand::random();
    let key = file_key(storage_key, &salt);
    let seal = |number, data: &mut [u8]| {
        key.seal_in_place_separate_tag(nonce(number), Aad::empty(), data)
            .expect("it is within the cipher's limit")
    };
    let mut tags = Vec::new();
    for (index, block) in shard.chunks_mut(BLOCK).enumerate() {
        tags.extend_from_slice(seal(index + 1, block).as_ref());
    }
    let mut header = codec::encode(&Header {
        label,
        len: shard.len() as u32,
        tags: tags.into(),
    });
    let tag = seal(0, &mut header);
    let length = ((header.len() + TAG) as u32).to_le_bytes();
    [&MAGIC[..], &length, &salt, &header, tag.as_ref()].concat()
}

fn damaged(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The header's length and the salt.
fn prefix(file: &File) -> io::Result<(usize, [u8; 16])> {
    let mut bytes = [0; PREFIX];
    file.read_exact_at(&mut bytes, 0)?;
    let [m0, m1, m2, m3, l0, l1, l2, l3, salt @ ..] = bytes;
    let length = u32::from_le_bytes([l0, l1, l2, l3]) as usize;
    if [m0, m1, m2, m3] != MAGIC || length > MAX_HEADER {
        return Err(damaged("it is not a shard file"));
    }
    Ok((length, salt))
}

/// Reads and decrypts `blocks`, or all. `InvalidData` and `UnexpectedEof` mean damage, and
/// `InvalidInput` that the shard has no such blocks.
pub fn read(
    file: &File,
    storage_key: &Secret,
    blocks: Option<&Range<u32>>,
    is_expected: impl FnOnce(&Label) -> bool,
) -> io::Result<(Label, Vec<u8>)> {
    let (length, salt) = prefix(file)?;
    let (key, mut sealed) = (file_key(storage_key, &salt), vec![0; length]);
    file.read_exact_at(&mut sealed, PREFIX as u64)?;
    let header = key.open_in_place(nonce(0), Aad::empty(), &mut sealed).ok();
    let header = header.and_then(|plain| codec::decode::<Header>(plain).ok());
    let header = header.ok_or_else(|| damaged("its header does not decrypt"))?;
    if !is_expected(&header.label) {
        return Err(damaged("it holds another shard"));
    }
    let bytes = blocks.map_or(Some(0..header.len as usize), |blocks| {
        bytes_of(blocks, header.len as usize)
    });
    let bytes = bytes.ok_or_else(|| {
        io::Error::new(io::ErrorKind::InvalidInput, "the shard has no such blocks")
    })?;
    let mut data = vec![0; bytes.len()];
    file.read_exact_at(&mut data, (PREFIX + length + bytes.start) as u64)?;
    for (index, block) in (bytes.start / BLOCK..).zip(data.chunks_mut(BLOCK)) {
        let tag = header
            .tags
            .get(index * TAG..(index + 1) * TAG)
            .unwrap_or_default();
        key.open_in_place_separate_tag(nonce(index + 1), Aad::empty(), tag, block)
            .map_err(|_| damaged("a block does not decrypt"))?;
    }
    Ok((header.label, data))
}

/// Where each block lies in a shard file. It needs no key.
pub fn stored_blocks(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (start, end) = ((PREFIX + prefix(file)?.0) as u64, file.metadata()?.len());
    Ok((start..end)
        .step_by(BLOCK)
        .map(|at| at..end.min(at + BLOCK as u64))
        .collect())
}
