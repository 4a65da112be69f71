//! One shard on disk, under the node's storage key: a second layer over the client's encryption.
//!
//! ```text
//! "SKS" 1 | header length (u16 LE) | padding length (u16 LE) | salt (16)
//!         | header, sealed | padding | blocks, sealed
//! ```
//!
//! The key is derived from the storage key and the salt, so each file has its own and AES-256-GCM's
//! nonces can simply count: the header is 0, and block n is n+1. The header says whose shard this
//! is, and holds the blocks' tags, so that the blocks lie end to end and decrypt in place. The
//! padding makes a large file a whole number of pages, which can go around the page cache.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    buffer::{Buffer, PAGE},
    cipher::{Secret, TAG},
    codec, direct,
    id::VaultId,
    limits::{BLOCK, BULK_SHARD, MAX_SHARD},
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

/// The whole file of `shard`.
pub fn seal(storage_key: &Secret, label: Label, mut shard: Vec<u8>) -> Buffer {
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
    header.extend_from_slice(tag.as_ref());
    let size = PREFIX + header.len() + shard.len();
    let padding = match shard.len() >= BULK_SHARD {
        true => size.next_multiple_of(PAGE) - size,
        false => 0,
    };
    let lengths = [header.len(), padding].map(|length| (length as u16).to_le_bytes());
    let (lengths, padding) = (lengths.as_flattened(), &[0; PAGE][..padding]);
    Buffer::concat(&[&MAGIC, lengths, &salt, &header, padding, &shard])
}

fn damaged(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// What the first bytes of a file say.
struct Layout {
    header: Range<usize>,
    blocks: usize,
    salt: [u8; 16],
}

impl Layout {
    fn of(start: &[u8]) -> io::Result<Self> {
        let prefix = start.first_chunk::<PREFIX>();
        let [m0, m1, m2, m3, h0, h1, p0, p1, salt @ ..] = *prefix.ok_or_else(cut_short)?;
        let [header, padding] = [[h0, h1], [p0, p1]].map(|n| usize::from(u16::from_le_bytes(n)));
        if is_later_magic([m0, m1, m2, m3]) {
            let why = format!("a shard file has format version {m3}");
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        if [m0, m1, m2, m3] != MAGIC || header > MAX_HEADER || padding >= PAGE {
            return Err(damaged("it is not a shard file"));
        }
        Ok(Self {
            header: PREFIX..PREFIX + header,
            blocks: PREFIX + header + padding,
            salt,
        })
    }
}

fn is_later_magic([name @ .., version]: [u8; 4]) -> bool {
    name == MAGIC[..3] && version > MAGIC[3]
}

/// Whether `file` says that it has a later format than this program's.
pub fn is_later(file: &File) -> bool {
    let mut magic = [0; 4];
    file.read_exact_at(&mut magic, 0).is_ok() && is_later_magic(magic)
}

fn cut_short() -> io::Error {
    damaged("it is cut short")
}

/// Reads and decrypts `blocks`, or all. `InvalidData` means damage, `Unsupported` a later format,
/// and `InvalidInput` that the shard has no such blocks. A large read comes from the disk and not
/// from the page cache, so a scrub checks what is really stored.
pub fn read(
    file: &File,
    storage_key: &Secret,
    blocks: Option<&Range<u32>>,
    is_expected: impl FnOnce(&Label) -> bool,
) -> io::Result<(Label, Bytes)> {
    let wanted = blocks.map_or(0..MAX_SHARD, |blocks| {
        let offset = |block: u32| (block as usize).saturating_mul(BLOCK).min(MAX_SHARD);
        offset(blocks.start)..offset(blocks.end)
    });
    let is_bulk = wanted.len() >= BULK_SHARD;
    // Blocks that follow the header come in the same read.
    let reach = PREFIX + MAX_HEADER + PAGE + if wanted.start == 0 { wanted.end } else { 0 };
    let size = usize::try_from(file.metadata()?.len()).unwrap_or(usize::MAX);
    let (mut buffer, mut place) =
        direct::read(file, 0..reach.min(size), is_bulk).or_else(|_| {
            // A bad sector among the first blocks must not take the others with it.
            let (start, place) = direct::read(file, 0..PREFIX, false)?;
            direct::read(file, 0..Layout::of(&start[place])?.header.end, false)
        })?;

    let layout = Layout::of(&buffer[place.clone()])?;
    let key = file_key(storage_key, &layout.salt);
    let sealed = buffer[place.clone()].get_mut(layout.header);
    let header = key.open_in_place(nonce(0), Aad::empty(), sealed.ok_or_else(cut_short)?);
    let header = (header.ok()).and_then(|plain| codec::decode::<Header>(plain).ok());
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

    let stored = layout.blocks + bytes.start..layout.blocks + bytes.end;
    if stored.end <= place.len() {
        place = place.start + stored.start..place.start + stored.end;
    } else {
        (buffer, place) = direct::read(file, stored, is_bulk)?;
    }
    if place.len() < bytes.len() {
        return Err(cut_short());
    }
    for (index, block) in (bytes.start / BLOCK..).zip(buffer[place.clone()].chunks_mut(BLOCK)) {
        let tag = header.tags.get(index * TAG..(index + 1) * TAG);
        key.open_in_place_separate_tag(nonce(index + 1), Aad::empty(), tag.unwrap_or(&[]), block)
            .map_err(|_| damaged("a block does not decrypt"))?;
    }
    Ok((header.label, Bytes::from_owner(buffer).slice(place)))
}

/// Where each block lies in a shard file. It needs no key.
pub fn stored_blocks(file: &File) -> io::Result<Vec<Range<u64>>> {
    let (buffer, place) = direct::read(file, 0..PREFIX, false)?;
    let start = Layout::of(&buffer[place])?.blocks as u64;
    let end = file.metadata()?.len();
    Ok((start..end)
        .step_by(BLOCK)
        .map(|at| at..end.min(at + BLOCK as u64))
        .collect())
}
