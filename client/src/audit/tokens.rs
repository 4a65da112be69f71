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

use super::{INCOMPLETE, list_stripes, token_file::TokenFile};
use crate::{
    Error, Result, base::Progress, connection::Account, holders::Holders, log::Log, lookup,
};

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

/// Makes `rounds` of tokens and keeps them. Returns how many rounds this user has now.
pub(crate) async fn prepare_tokens(log: &Log, rounds: u16, progress: &Progress) -> Result<u64> {
    let batch = make_batch(log, rounds, progress).await?;
    TokenFile::change(log, |tokens| {
        tokens.add(batch);
        tokens.rounds()
    })
}

/// Makes `rounds` of tokens for `to`. None is kept here, so none can be used by both.
pub(crate) async fn prepare_tokens_for(
    log: &Log,
    to: PublicId,
    rounds: u16,
    progress: &Progress,
) -> Result<Signed<Handover>> {
    if !log.is_own() {
        return Err(Error::NoAccess("hand out tokens for"));
    }
    if !log.read_log().await?.access.allows(to.user, Right::Audit) {
        return Err(Error::invalid(
            "that user may not audit this vault; run `shardkeep share VAULT USER --audit` first",
        ));
    }
    let plain = Zeroizing::new(codec::encode(&make_batch(log, rounds, progress).await?));
    Ok(log.account().keys().signing.sign(&Handover {
        vault: log.id(),
        to: to.user,
        lockbox: to.lock(CONTEXT, &plain).map_err(Error::invalid)?.into(),
    }))
}

async fn make_batch(log: &Log, rounds: u16, progress: &Progress) -> Result<Batch> {
    let listing = list_stripes(log, &Auditor::new(log.session())).await?;
    if !listing.is_complete {
        return Err(Error::invalid(INCOMPLETE));
    }
    let secrets = (0..rounds).map(|_| Secret::random()).collect();
    let mut preparation =
        Preparation::new(log.code(), &listing.in_order, secrets).ok_or(Error::invalid(format!(
            "rounds times slots may be {MAX_TOKENS} at most; ask for fewer rounds"
        )))?;
    let total = listing.in_order.iter().map(|stripe| u64::from(stripe.len));
    progress.total.store(total.sum(), Relaxed);
    let fetch = async |(number, stripe)| {
        Ok::<_, Error>((number, stripe, all_shards(&log.holders, &stripe).await?))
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
async fn all_shards(holders: &Holders, stripe: &StripeRef) -> Result<Vec<Bytes>> {
    let code = holders.code();
    let blocks = stripe::blocks_covering(&(0..code.shard_len(stripe.len)));
    let wanted: Vec<_> = (0..code.data()).map(|n| (n, blocks.clone())).collect();
    let mut shards: BTreeMap<_, _> = (0..).zip(holders.gather(stripe, &wanted).await?).collect();
    stripe::restore(code, &mut shards, &[code.data()])?;
    Ok(shards.into_values().collect())
}

/// Takes in tokens that a vault's owner made for this user. Returns the vault, and how many
/// rounds this user has for it now.
pub(crate) async fn import_tokens(account: &Account, handover: &[u8]) -> Result<(Log, u64)> {
    let unusable = |why: &dyn ToString| {
        Error::invalid(format!("this is not a file of tokens: {}", why.to_string()))
    };
    let handover: Signed<Handover> = codec::decode(handover).map_err(|why| unusable(&why))?;
    let handover = handover.verify().map_err(|why| unusable(&why))?;
    if handover.to != account.keys().id() {
        return Err(Error::invalid("these tokens were made for another user"));
    }
    let vault = lookup::open(account, &handover.vault.to_string()).await?;
    // Whoever makes the tokens decides which nodes pass.
    if vault.id() != handover.vault || handover.signer::<UserId>() != vault.placement().vault.owner
    {
        return Err(Error::invalid(
            "these tokens are not from the vault's owner",
        ));
    }
    let plain = account.keys().unlock(CONTEXT, &handover.lockbox);
    let plain = Zeroizing::new(plain.map_err(|why| unusable(&why))?);
    let batch = codec::decode(&plain).map_err(|why| unusable(&why))?;
    let rounds = TokenFile::change(&vault, |tokens| tokens.add(batch).then(|| tokens.rounds()))?;
    let again = "these tokens were imported before, and each can be used only once";
    Ok((vault, rounds.ok_or(Error::invalid(again))?))
}
