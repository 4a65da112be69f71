//! An owner's ways out: rolling back a spoilt catalogue, and salvaging a vault whose log has lost its
//! quorum.

mod salvage;

pub use self::salvage::{Remains, Salvaged};
pub(crate) use self::salvage::{log_remains, salvage};
use futures::future::BoxFuture;

use crate::{Result, catalogue::VaultCopy, standby};

/// Makes the vault what it was after the commit whose id starts with `commit`. The commits since
/// stay in the log, so this can itself be rolled back, unless it had to finish a switch.
pub(crate) fn roll_back<'a>(vault: &'a VaultCopy, commit: &'a str) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        vault.log.require_own("roll back")?;
        let vault = vault.current().await?;
        let view = vault.log.view();
        let then = vault.catalogue_after(&view, commit).await?;
        match view.access.seal() {
            Some(_) => standby::switch_as_of(&vault, then.view.clone()).await,
            None => vault.commit_rollback(&view, &then).await,
        }
    })
}
