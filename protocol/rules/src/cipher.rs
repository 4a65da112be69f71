//! Symmetric secrets and the two ways in which clients encrypt with them: a piece of content in
//! chunks under a key used once, and a short message under a lasting key.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305,
    aead::{Aead, Payload},
};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::{id, limits::CHUNK};

/// The bytes that encryption adds to each chunk.
pub const TAG: usize = 16;
/// A full chunk, encrypted.
pub const SEALED_CHUNK: usize = CHUNK + TAG;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("it does not decrypt: the key is wrong or the bytes were changed")]
pub struct Undecryptable;

/// 256 secret bits, wiped when dropped.
#[derive(Clone, Serialize, Deserialize, Zeroize, ZeroizeOnDrop)]
pub struct Secret(#[serde(with = "serde_bytes")] [u8; 32]);

impl Secret {
    pub fn new(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn random() -> Self {
        Self(rand::random())
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// An independent secret for one purpose and subject.
    pub fn derive(&self, purpose: &str, subject: &[u8]) -> Self {
        Self(id::hash(purpose, &[&self.0, subject]))
    }

    /// Encrypts `message` under a random nonce, which leads the result.
    pub fn seal(&self, context: &[u8], message: &[u8]) -> Vec<u8> {
        let nonce: [u8; 24] = rand::random();
        let sealed = XChaCha20Poly1305::new((&self.0).into())
            .encrypt(
                (&nonce).into(),
                Payload {
                    msg: message,
                    aad: context,
                },
            )
            .expect("a message in memory is within the cipher's limit");
        [&nonce[..], &sealed].concat()
    }

    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Vec<u8>, Undecryptable> {
        let (nonce, rest) = sealed.split_first_chunk::<24>().ok_or(Undecryptable)?;
        XChaCha20Poly1305::new((&self.0).into())
            .decrypt(
                nonce.into(),
                Payload {
                    msg: rest,
                    aad: context,
                },
            )
            .map_err(|_| Undecryptable)
    }
}

/// The encrypted size of a piece of `plain` bytes.
pub fn sealed_len(plain: usize) -> usize {
    plain + plain.div_ceil(CHUNK) * TAG
}

/// The longest piece that fits in `room` bytes once encrypted.
pub fn plain_capacity(room: usize) -> usize {
    room / SEALED_CHUNK * CHUNK + (room % SEALED_CHUNK).saturating_sub(TAG)
}

fn chunk_nonce(index: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&index.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

fn chunk_key(key: &Secret) -> LessSafeKey {
    let key = UnboundKey::new(&CHACHA20_POLY1305, key.expose());
    LessSafeKey::new(key.expect("the key has 256 bits"))
}

/// Encrypts one piece. It makes its own key and counts its own chunks, so no caller can use a key
/// and nonce twice.
pub struct PieceSealer {
    key: Secret,
    next: u32,
}

impl PieceSealer {
    pub fn fresh() -> Self {
        Self {
            key: Secret::random(),
            next: 0,
        }
    }

    /// Encrypts the next chunk in place and returns the tag that follows it.
    pub fn seal(&mut self, chunk: &mut [u8]) -> [u8; TAG] {
        let nonce = chunk_nonce(self.next);
        self.next += 1;
        let tag = chunk_key(&self.key).seal_in_place_separate_tag(nonce, Aad::empty(), chunk);
        let tag = tag.expect("a chunk is within the cipher's limit");
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    pub fn into_key(self) -> Secret {
        self.key
    }
}

/// Decrypts the chunk at `index` of a piece into `plain`, which is shorter by the tag.
pub fn open_chunk(
    key: &Secret,
    index: u32,
    sealed: &[u8],
    plain: &mut [u8],
) -> Result<(), Undecryptable> {
    let (chunk, tag) = sealed.split_last_chunk::<TAG>().ok_or(Undecryptable)?;
    chunk_key(key)
        .open_separate_gather(chunk_nonce(index), Aad::empty(), chunk, tag, plain)
        .map_err(|_| Undecryptable)
}
