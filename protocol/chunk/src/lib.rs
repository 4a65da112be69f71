//! ChaCha20-Poly1305 on one chunk, in place. Use it through `shardkeep_protocol::cipher`.
//!
//! The cipher is generic, so its machine code is made in whichever crate calls it. Calling it from
//! this small crate lets test builds optimise it without optimising everything else.

use chacha20poly1305::{AeadInOut, ChaCha20Poly1305, KeyInit};

#[inline(never)]
pub fn seal(key: &[u8; 32], nonce: &[u8; 12], chunk: &mut [u8]) -> [u8; 16] {
    ChaCha20Poly1305::new(key.into())
        .encrypt_inout_detached(nonce.into(), b"", chunk.into())
        .expect("a chunk is within the cipher's limit")
        .into()
}

/// Returns whether `tag` was right, and so whether `chunk` now holds the plaintext.
#[inline(never)]
#[must_use]
pub fn open(key: &[u8; 32], nonce: &[u8; 12], chunk: &mut [u8], tag: &[u8; 16]) -> bool {
    ChaCha20Poly1305::new(key.into())
        .decrypt_inout_detached(nonce.into(), b"", chunk.into(), tag.into())
        .is_ok()
}
