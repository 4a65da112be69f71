//! Auditing a vault's standby, for those who want to know whether they can rely on it.

use futures::future::BoxFuture;

use super::spot_check::{Condition, QUICK_CHECK, SpotCheck, spot_check};
use crate::log::Log;

/// The health of the standby, by asking and auditing its holders now. `None` if there is none.
pub(crate) fn check_standby(log: &Log) -> BoxFuture<'_, Option<SpotCheck>> {
    Box::pin(async move {
        let standby = log
            .standby_copy()
            .filter(|_| log.view().access.standby().1)?;
        let check = spot_check(&standby, QUICK_CHECK, None).await;
        if check.is_healthy() {
            return Some(check);
        }
        // A holder may have restarted, or be one commit behind the keeper.
        let news = log.session().changes();
        log.holders.link().refresh(&[standby.id()]).await;
        let may_pass = check.is_repairing || news.has_changed().unwrap_or(false);
        Some(match may_pass && check.state != Condition::Lost {
            true => spot_check(&standby, QUICK_CHECK, None).await,
            false => check,
        })
    })
}
