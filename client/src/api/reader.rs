//! Reading content as programs see it.

use bytes::Bytes;

use super::vault::Vault;
use crate::{
    Result,
    content::{Content, ContentReader},
};

/// Reads stored content in order, and fetches ahead in bounded memory.
pub struct Reader(ContentReader);

impl Reader {
    /// `vault` is the copy that the content is in: see
    /// [`Catalogue::vault`](crate::Catalogue::vault).
    pub fn new(vault: Vault) -> Self {
        Self(ContentReader::new(vault.copy.content))
    }

    /// Queues `content` behind what is queued already.
    pub fn push(&mut self, content: Content) {
        self.0.push(content);
    }

    /// The next bytes, at least one and at most `limit`.
    pub async fn take(&mut self, limit: u64) -> Result<Bytes> {
        self.0.take(limit).await
    }
}
