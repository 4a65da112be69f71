//! How far a standby is behind its vault.

use serde::Serialize;
use shardkeep_protocol::{id::VaultId, time::Timestamp};

use crate::{Result, catalogue::VaultCopy};

/// The commits that are looked at to measure a backlog.
const MAX_BACKLOG: usize = 256;

/// How far a standby is behind its vault.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Standby {
    /// `None` until the keeper has made it.
    pub id: Option<VaultId>,
    /// The last moment of which it holds everything.
    pub copied: Option<Timestamp>,
    pub backlog_commits: u64,
    pub backlog_bytes: u64,
    /// Whether the backlog was too long to count to its end.
    pub backlog_is_larger: bool,
}

/// The state of the standby, by the log as last read. Only the owner can see one.
pub(crate) async fn backlog(vault: &VaultCopy) -> Result<Option<Standby>> {
    let (view, standby) = (vault.log.view(), vault.standby_copy());
    if !vault.log.is_own() || !view.access.standby().1 {
        return Ok(None);
    }
    let mark = match &standby {
        Some(standby) => standby.read_sync_mark().await?,
        None => None,
    };
    let known = mark.as_ref().map_or(&[][..], |mark| &mark.heads);
    let span = vault
        .log
        .commits_between(known, &view.heads(), MAX_BACKLOG)
        .await?;
    let commits = span.commits.iter().filter_map(|record| record.commit());
    let stripes = commits.flat_map(|commit| &commit.stripes);
    Ok(Some(Standby {
        id: standby.map(|standby| standby.id()),
        copied: mark.map(|mark| mark.time),
        backlog_commits: span.commits.len() as u64,
        backlog_bytes: stripes.map(|stripe| u64::from(stripe.len)).sum(),
        backlog_is_larger: !span.is_whole,
    }))
}
