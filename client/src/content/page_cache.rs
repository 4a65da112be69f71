//! The pages that lately led to some file's bytes, kept in the cache, since each costs a far client
//! two round trips. Pages never change, so one that is found is right. They hold names and keys, so
//! they rest under a key that takes both the user's seed and the page's own.

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};
use shardkeep_protocol::codec;

use super::ContentStore;
use crate::Result;

/// A page has one of 256 places, where it replaces the last. This bounds them to 32 MiB in all.
const LARGEST: usize = 128 << 10;

impl ContentStore {
    /// The page stored as `source`, from the cache or else by `fetch`.
    pub(crate) async fn cached_page<T: Serialize + DeserializeOwned>(
        &self,
        source: &impl Serialize,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (home, seed) = (self.state.account.home(), &self.state.account.keys().seed);
        let source = codec::encode(source);
        let key = seed.derive("shardkeep 1 cached page", &source);
        let [place, ..] = *seed.derive("shardkeep 1 page place", &source).expose();
        let name = format!("{place:02x}.page");
        let kept = home.cached::<Bytes>(&name);
        if let Some(page) = kept.and_then(|kept| codec::decode(&key.open(b"", &kept).ok()?).ok()) {
            return Ok(page);
        }
        let page = fetch.await?;
        let plain = codec::encode(&page);
        if plain.len() <= LARGEST {
            home.update_cache(&name, || Some(Bytes::from(key.seal(b"", &plain))));
        }
        Ok(page)
    }
}
