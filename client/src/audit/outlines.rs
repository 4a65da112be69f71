//! The commits that earlier audits fetched, in the cache. They are sealed, since one flipped bit in a
//! root would make an honest node look like a liar.

use bytes::Bytes;
use shardkeep_protocol::{cipher::Secret, codec, net::audit::Outlines};

use crate::log::Log;

fn name_and_key(vault: &Log) -> (String, Secret) {
    let (id, seed) = (vault.id(), &vault.account().keys().seed);
    let key = seed.derive("shardkeep 1 audit outlines", id.as_bytes());
    (format!("{id}.outlines"), key)
}

pub(super) fn load(vault: &Log) -> Option<Outlines> {
    let (name, key) = name_and_key(vault);
    let sealed: Bytes = vault.account().home().cached(&name)?;
    codec::decode(&key.open(b"", &sealed).ok()?).ok()
}

pub(super) fn save(vault: &Log, outlines: &Outlines) {
    let (name, key) = name_and_key(vault);
    let sealed = Bytes::from(key.seal(b"", &codec::encode(outlines)));
    vault.account().home().update_cache(&name, || Some(sealed));
}
