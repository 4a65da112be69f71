//! Letting a standby take over from a primary that can no longer be read.

use futures::future::BoxFuture;
use shardkeep_protocol::{log::Ending, text, time::Timestamp};

use super::{
    switch::{open_standby, users},
    takeover::take_name,
    want_standby,
};
use crate::{
    Error, Result,
    audit::{self, THOROUGH_CHECK},
    catalogue::VaultCopy,
    connection::Account,
};

/// Gives up the vault `name`, which goes to the trash, and lets its standby take over. Returns
/// that, and the last moment of which it holds everything. Shares are not carried over, since
/// only the lost log could tell which have been revoked. A standby that was never complete,
/// or cannot be read in full, takes over only with `force`.
pub(crate) fn restore_from_standby<'a>(
    account: &'a Account,
    name: &'a str,
    force: bool,
) -> BoxFuture<'a, Result<(VaultCopy, Option<Timestamp>)>> {
    Box::pin(async move {
        account.link().refresh(&[]).await;
        let copies = VaultCopy::own_copies(account);
        let standby = copies
            .iter()
            .find(|v| v.log.is_standby() && v.log.goes_by(name));
        let standby = standby.ok_or_else(|| {
            Error::invalid(format!(
                "you have no standby of a vault named `{}`",
                text::line(name)
            ))
        })?;
        let mark = standby.read_sync_mark().await?;
        if mark.is_none() && !force {
            return Err(Error::invalid(
                "the standby was never complete, so nothing was changed; run `shardkeep keeper --once` if the vault can still be read, or give it up with --force",
            ));
        }
        if !force {
            let check = audit::spot_check(&standby.log, THOROUGH_CHECK, None).await;
            if !check.is_readable() {
                return Err(Error::invalid(format!(
                    "the standby is not whole ({}), so nothing was changed; bring those nodes back, or take what is left of it with --force",
                    check.problem()
                )));
            }
        }
        // A switch that was cut short may have repeated them.
        for user in users(&standby.log.view().access) {
            standby.log.refuse(user, true).await?.outwait().await;
            standby.log.void_later_commits(user).await?;
            standby.log.withdraw_invitation(user).await;
        }
        // Only the lost log could tell that nobody else wrote.
        open_standby(&standby.log, true).await?;
        want_standby(&standby.log, true).await?;
        if let Some(lost) = standby.primary() {
            lost.log.close(Ending::Deleted).await?;
        }
        take_name(standby).await?;
        Ok((standby.clone(), mark.map(|mark| mark.time)))
    })
}
