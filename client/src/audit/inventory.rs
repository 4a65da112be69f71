//! The stripes that a vault's holders must have. The list is cached, so that a later look fetches
//! only the commits since. It is sealed, since one flipped bit would make a holder look like a liar.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{audit::proof::Stripes, codec, id::RecordId};

use crate::{
    Result,
    log::{Commits, Log, View, ledger_of},
};

/// With more new commits than this, fetching the whole log is quicker than walking back.
const MAX_WALK: usize = 64;

#[derive(Serialize, Deserialize)]
struct Inventory {
    heads: Vec<RecordId>,
    stripes: Stripes,
}

/// The stripes that some commit under `view` still claims.
pub(super) async fn live_stripes(log: &Log, view: &View) -> Result<Stripes> {
    let (id, account, heads) = (log.id(), log.account(), view.heads());
    let (home, name) = (account.home(), format!("{id}.stripes"));
    let key = (account.keys().seed).derive("shardkeep 1 live stripes", id.as_bytes());
    let cached = (home.cached::<Bytes>(&name))
        .and_then(|sealed| codec::decode::<Inventory>(&key.open(b"", &sealed).ok()?).ok());
    let extended = match cached {
        Some(cached) if cached.heads == heads => return Ok(cached.stripes),
        Some(cached) => with_new_stripes(log, cached, &heads).await,
        None => None,
    };
    let stripes = match extended {
        Some(stripes) => stripes,
        None => ledger_of(&log.history(view, &Commits::new()).await?).live(),
    };
    let inventory = Inventory { heads, stripes };
    let sealed = Bytes::from(key.seal(b"", &codec::encode(&inventory)));
    home.update_cache(&name, || Some(sealed));
    Ok(inventory.stripes)
}

/// The stripes at `heads`, if the commits since `earlier` are few and only add some.
async fn with_new_stripes(log: &Log, earlier: Inventory, heads: &[RecordId]) -> Option<Stripes> {
    let span = log.commits_between(&earlier.heads, heads, MAX_WALK).await;
    let mut stripes = earlier.stripes;
    for record in span.ok().filter(|span| span.is_whole)?.commits {
        let commit = record.commit()?;
        if !commit.claims.releases.is_empty() || !commit.claims.reuses.is_empty() {
            return None;
        }
        stripes.extend(commit.stripes.iter().map(|s| (s.id(), s.clone())));
    }
    Some(stripes)
}
