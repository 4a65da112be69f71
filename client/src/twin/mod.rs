//! Twins. A twin is a vault of its own, under keys that only the owner has, into which the owner
//! copies every version of a primary. A standby is a twin that is kept ready for a switch.

mod health;
mod keeper;
mod switch;
mod takeover;

use serde::Serialize;
use shardkeep_protocol::{
    fact::Subject,
    id::VaultId,
    log::{Access, Ending},
    policy::Policy,
    stripe::Code,
    text,
    time::Timestamp,
};

pub use self::keeper::{Keeper, Kept, Trigger, Triggers};
use crate::{Client, Error, Result, Vault};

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

impl Client {
    fn is_twin(&self, vault: &Vault) -> bool {
        let has_had_name = self
            .session()
            .directory()
            .fact(Subject::Name(vault.id()))
            .is_some();
        vault.descriptor().twin_of.is_some() && !has_had_name
    }

    /// Gives up the vault `name`, which goes to the trash, and lets its standby take over. Returns
    /// that, and the last moment of which it holds everything. Shares are not carried over, since
    /// only the lost log could tell which have been revoked. A standby that was never complete,
    /// or cannot be read in full, takes over only with `force`.
    pub async fn restore_from_standby(
        &self,
        name: &str,
        force: bool,
    ) -> Result<(Vault, Option<Timestamp>)> {
        self.link().refresh(&[]).await;
        let copies = self.own_copies();
        let twin = copies.iter().find(|v| self.is_twin(v) && v.goes_by(name));
        let twin = twin.ok_or_else(|| {
            Error::invalid(format!(
                "you have no standby of a vault named `{}`",
                text::line(name)
            ))
        })?;
        let mark = twin.mark(&*twin.read_log().await?)?;
        if mark.is_none() && !force {
            return Err(Error::invalid(
                "the standby was never complete, so nothing was changed; run `shardkeep keeper --once` if the vault can still be read, or give it up with --force",
            ));
        }
        if !force {
            let check = twin.spot_check(health::THOROUGH, None).await;
            if !check.is_readable() {
                return Err(Error::invalid(format!(
                    "the standby is not whole ({}), so nothing was changed; bring those nodes back, or take what is left of it with --force",
                    check.problem()
                )));
            }
        }
        // A switch that was cut short may have repeated them.
        for user in switch::users(&twin.view().access) {
            twin.refuse(user, true).await?.outwait().await;
            twin.void_later_commits(user).await?;
            twin.withdraw_invitation(user).await;
        }
        // Only the lost log could tell that nobody else wrote.
        twin.open(true).await?;
        twin.want_standby(true).await?;
        if let Some(lost) = twin.primary() {
            lost.close(Ending::Deleted).await?;
        }
        twin.take_name().await?;
        Ok((twin.clone(), mark.map(|mark| mark.time)))
    }
}

impl Vault {
    /// The twin of this copy, as far as this client has heard.
    pub fn twin(&self) -> Option<Vault> {
        let mut copies = self.client().own_copies().into_iter();
        copies.find(|v| v.descriptor().twin_of == Some(self.id()) && self.client().is_twin(v))
    }

    fn primary(&self) -> Option<Vault> {
        let placement = self
            .session()
            .directory()
            .placement(self.descriptor().twin_of?);
        Some(Vault::new(self.client().clone(), placement?))
    }

    /// The copies before this one that have not been erased yet.
    pub fn old_copies(&self) -> Vec<Vault> {
        let (client, mut copies) = (self.client(), self.client().own_copies());
        copies.retain(|old| {
            let is_replaced = match client.closing_of(old.id()) {
                Some(closing) => closing.successor().is_some(),
                None => Some(old.id()) == self.descriptor().twin_of,
            };
            is_replaced && old.descriptor().name_tag == self.descriptor().name_tag
        });
        copies
    }

    /// Makes an empty twin with `code`. The TTP refuses if this copy has one.
    pub async fn create_twin(&self, code: Code, policy: Option<Policy>) -> Result<Vault> {
        self.require_own("copy")?;
        let mut descriptor = self.client().describe(&self.name(), code)?;
        descriptor.twin_of = Some(self.id());
        self.client().create(descriptor, policy).await
    }

    pub(crate) async fn twin_or_new(&self) -> Result<Vault> {
        if let Some(twin) = self.twin() {
            return Ok(twin);
        }
        match self.create_twin(self.code(), self.placement().policy).await {
            Ok(twin) => Ok(twin),
            Err(error) => {
                self.client().link().refresh(&[]).await;
                self.twin().ok_or(error)
            }
        }
    }

    /// Moves this copy's twin, if it has one, to the trash.
    pub async fn discard_twin(&self) -> Result<()> {
        self.client().link().refresh(&[]).await;
        if self.read_log().await?.access.seal().is_some() {
            return Err(Error::Sealed);
        }
        match self.twin() {
            Some(twin) => self.discard(&twin).await,
            None => Ok(()),
        }
    }

    /// Copies into `twin` what it lacks, while everybody goes on. Returns the file bytes that moved.
    async fn update_twin(&self, twin: &Vault) -> Result<u64> {
        let (base, view) = (twin.read_log().await?, self.read_log().await?);
        if base.access.is_open() || view.access.seal().is_some() {
            return Err(Error::Sealed);
        }
        self.mirror(view, twin, base).await
    }

    async fn want_standby(&self, wanted: bool) -> Result<()> {
        let (serial, before) = self.view().access.standby();
        if before != wanted {
            let serial = serial + 1;
            self.order(Access::Standby { wanted, serial }).await?;
        } else if serial > 0 {
            self.confirm_log(&self.view()).await?;
        }
        Ok(())
    }

    /// Says whether the vault is to have a standby. A new one is empty until the keeper fills it.
    pub async fn set_standby(&self, wanted: bool) -> Result<()> {
        self.require_own("change the standby of")?;
        let vault = self.unsealed().await?.finish_switch().await?;
        vault.want_standby(wanted).await?;
        match wanted {
            true => vault.twin_or_new().await.map(drop),
            false => vault.discard_twin().await,
        }
    }

    /// The state of the standby, by the log as last read. Only the owner can see one.
    pub async fn standby(&self) -> Result<Option<Standby>> {
        let (view, twin) = (self.view(), self.twin());
        if !self.is_own() || !view.access.standby().1 {
            return Ok(None);
        }
        let mark = match &twin {
            Some(twin) => twin.mark(&*twin.read_log().await?)?,
            None => None,
        };
        let known = mark.as_ref().map_or(&[][..], |mark| &mark.heads);
        let span = self
            .commits_between(known, &view.heads(), MAX_BACKLOG)
            .await?;
        let commits = span.commits.iter().filter_map(|record| record.commit());
        let stripes = commits.flat_map(|commit| &commit.stripes);
        Ok(Some(Standby {
            id: twin.map(|twin| twin.id()),
            copied: mark.map(|mark| mark.time),
            backlog_commits: span.commits.len() as u64,
            backlog_bytes: stripes.map(|stripe| u64::from(stripe.len)).sum(),
            backlog_is_larger: !span.is_whole,
        }))
    }
}
