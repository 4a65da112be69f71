//! Making tokens, and handing them to a third party.

use std::{collections::BTreeMap, sync::atomic::Ordering::Relaxed};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    audit::token::{Batch, MAX_TOKENS, Preparation},
    cipher::Secret,
    codec,
    id::{UserId, VaultId},
    log::Right,
    net::audit::Auditor,
    signed::{Signable, Signed},
    stripe::{self, StripeRef},
    user::PublicId,
};
use zeroize::Zeroizing;

use super::{INCOMPLETE, book::Book};
use crate::{Client, Error, Result, Vault, transfer::Progress};

const STRIPES_AT_ONCE: usize = 4;
const CONTEXT: &[u8] = b"shardkeep 1 tokens";

/// Tokens that a vault's owner made for another user, who alone can open them.
#[derive(Serialize, Deserialize)]
pub struct Handover {
    vault: VaultId,
    to: UserId,
    lockbox: Bytes,
}

impl Signable for Handover {
    const DOMAIN: &'static str = "shardkeep 1 token handover";
}

impl Vault {
    /// Makes `rounds` of tokens and keeps them. Returns how many rounds this user has now.
    pub async fn prepare_tokens(&self, rounds: u16, progress: &Progress) -> Result<u64> {
        let batch = self.make_batch(rounds, progress).await?;
        Book::change(self, |book| {
            book.add(batch);
            book.rounds()
        })
    }

    /// Makes `rounds` of tokens for `to`. None is kept here, so none can be used by both.
    pub async fn prepare_tokens_for(
        &self,
        to: PublicId,
        rounds: u16,
        progress: &Progress,
    ) -> Result<Signed<Handover>> {
        if !self.is_own() {
            return Err(Error::NoAccess("hand out tokens for"));
        }
        if !self.read_log().await?.access.allows(to.user, Right::Audit) {
            return Err(Error::invalid(
                "that user may not audit this vault; run `shardkeep share VAULT USER --audit` first",
            ));
        }
        let plain = Zeroizing::new(codec::encode(&self.make_batch(rounds, progress).await?));
        Ok(self.client().keys().signing.sign(&Handover {
            vault: self.id(),
            to: to.user,
            lockbox: to.lock(CONTEXT, &plain).map_err(Error::invalid)?.into(),
        }))
    }

    async fn make_batch(&self, rounds: u16, progress: &Progress) -> Result<Batch> {
        let listing = self.list(&Auditor::new(self.session())).await?;
        if !listing.is_complete {
            return Err(Error::invalid(INCOMPLETE));
        }
        let secrets = (0..rounds).map(|_| Secret::random()).collect();
        let mut preparation =
            Preparation::new(self.code(), &listing.in_order, secrets).ok_or(Error::invalid(
                format!("rounds times slots may be {MAX_TOKENS} at most; ask for fewer rounds"),
            ))?;
        let total = listing.in_order.iter().map(|stripe| u64::from(stripe.len));
        progress.total.store(total.sum(), Relaxed);
        let fetch = async |(number, stripe)| {
            Ok::<_, Error>((number, stripe, self.all_shards(&stripe).await?))
        };
        let fetched = stream::iter(preparation.wanted()).map(fetch);
        let mut fetched = fetched.buffered(STRIPES_AT_ONCE);
        while let Some((number, stripe, shards)) = fetched.try_next().await? {
            preparation.add(number, &stripe, &shards);
            progress.done.fetch_add(stripe.len.into(), Relaxed);
        }
        Ok(preparation.finish())
    }

    /// Reads the whole stripe. Reading just the sampled cells would tell the nodes which they are.
    async fn all_shards(&self, stripe: &StripeRef) -> Result<Vec<Bytes>> {
        let code = self.code();
        let blocks = stripe::blocks_covering(&(0..code.shard_len(stripe.len)));
        let wanted: Vec<_> = (0..code.data()).map(|n| (n, blocks.clone())).collect();
        let mut shards: BTreeMap<_, _> = (0..).zip(self.gather(stripe, &wanted).await?).collect();
        stripe::restore(code, &mut shards, &[code.data()])?;
        Ok(shards.into_values().collect())
    }
}

impl Client {
    /// Takes in tokens that a vault's owner made for this user. Returns the vault, and how many
    /// rounds this user has for it now.
    pub async fn import_tokens(&self, handover: &[u8]) -> Result<(Vault, u64)> {
        let unusable = |why: &dyn ToString| {
            Error::invalid(format!("this is not a file of tokens: {}", why.to_string()))
        };
        let handover: Signed<Handover> = codec::decode(handover).map_err(|why| unusable(&why))?;
        let handover = handover.verify().map_err(|why| unusable(&why))?;
        if handover.to != self.keys().id() {
            return Err(Error::invalid("these tokens were made for another user"));
        }
        let vault = self.open(&handover.vault.to_string()).await?;
        // Whoever makes the tokens decides which nodes pass.
        if vault.id() != handover.vault
            || handover.signer::<UserId>() != vault.placement().vault.owner
        {
            return Err(Error::invalid(
                "these tokens are not from the vault's owner",
            ));
        }
        let plain = self.keys().unlock(CONTEXT, &handover.lockbox);
        let plain = Zeroizing::new(plain.map_err(|why| unusable(&why))?);
        let batch = codec::decode(&plain).map_err(|why| unusable(&why))?;
        let rounds = Book::change(&vault, |book| book.add(batch).then(|| book.rounds()))?;
        let again = "these tokens were imported before, and each can be used only once";
        Ok((vault, rounds.ok_or(Error::invalid(again))?))
    }
}
