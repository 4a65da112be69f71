//! The tokens that this user holds for one vault: one file, encrypted and changed under a lock.
//!
//! It lies with the user's key and not in the cache, because it records which tokens are spent.

use std::{collections::BTreeSet, fs};

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    audit::token::{Batch, Spent},
    codec,
    file::{self, At, FileError},
    id::{Nonce, StripeId},
    stripe::Code,
};
use zeroize::Zeroizing;

use crate::{Result, home, log::Log};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct TokenFile {
    batches: Vec<Batch>,
    /// Every batch that was ever added, so that adding one again cannot bring spent tokens back.
    known: BTreeSet<Nonce>,
}

impl TokenFile {
    /// Applies `change` to the vault's tokens, and returns once the result is on disk.
    pub fn change<T>(vault: &Log, change: impl FnOnce(&mut Self) -> T) -> Result<T> {
        let (account, id) = (vault.account(), vault.id());
        let key = (account.keys().seed).derive("shardkeep 1 token book", id.as_bytes());
        let folder = account.home().token_folder();
        let path = folder.join(id.to_string());
        tokio::task::block_in_place(|| {
            file::create_private_folder(&folder)?;
            let _lock = home::lock(&folder).at(&folder)?;
            let mut tokens = match fs::read(&path).at(&path) {
                Err(error) if error.is_missing() => Self::default(),
                stored => {
                    let sealed = codec::decode::<serde_bytes::ByteBuf>(&stored?);
                    if let Err(why @ codec::DecodeError::Version(_)) = sealed {
                        return Err(FileError::invalid(&path, why).into());
                    }
                    let plain = sealed.ok().and_then(|sealed| key.open(b"", &sealed).ok());
                    let tokens = plain.and_then(|plain| codec::decode(&Zeroizing::new(plain)).ok());
                    let why = "these tokens are damaged; delete the file and prepare new ones";
                    tokens.ok_or(FileError::invalid(&path, why))?
                }
            };
            let value = change(&mut tokens);
            tokens.batches.retain(|batch| batch.rounds() > 0);
            let sealed = key.seal(b"", &Zeroizing::new(codec::encode(&tokens)));
            file::replace(
                &path,
                &codec::encode(&serde_bytes::ByteBuf::from(sealed)),
                0o600,
            )?;
            Ok(value)
        })
    }

    pub fn rounds(&self) -> u64 {
        self.batches.iter().map(|batch| batch.rounds() as u64).sum()
    }

    /// Adds `batch`, unless it was added before.
    pub fn add(&mut self, batch: Batch) -> bool {
        let is_new = self.known.insert(batch.id);
        self.batches.extend(is_new.then_some(batch));
        is_new
    }

    /// Takes a round from the batch that covers the most.
    pub fn spend(&mut self, code: Code, is_live: &impl Fn(&StripeId) -> bool) -> Option<Spent> {
        let batches = self.batches.iter_mut();
        let best = batches.max_by_key(|batch| batch.covered(is_live).len())?;
        best.spend(code, is_live)
    }
}
