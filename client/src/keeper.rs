//! Keeping standbys current and whole. Writers write only the primary; the keeper copies later,
//! many commits at a time. It remembers only when it saw what, so it can be stopped at any moment.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use serde::Serialize;
use shardkeep_protocol::id::{RecordId, VaultId};

use crate::{
    Result,
    api::Client,
    audit::{Condition, QUICK_CHECK, THOROUGH_CHECK},
    catalogue::VaultCopy,
    connection::Account,
    standby::{self, Requirement},
    status,
};

/// A standby is audited at least once in this many `offline` periods, and at most this often.
const AUDIT_PERIODS: u32 = 5;
const AUDIT_GAP: Duration = Duration::from_secs(2);

/// When a standby is brought up to date, besides at a revocation.
#[derive(Clone, Copy, Debug)]
pub struct Triggers {
    /// The backlog has this many bytes.
    pub backlog: u64,
    /// Its oldest change has waited this long.
    pub delay: Duration,
    /// Nobody has written for this long.
    pub idle: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Trigger {
    /// A revocation was left unfinished, so the keeper made the switch.
    Revocation,
    Backlog,
    Delay,
    Idle,
}

impl Triggers {
    /// Everything is due at once.
    pub const NOW: Self = Self {
        backlog: 0,
        delay: Duration::ZERO,
        idle: Duration::ZERO,
    };

    fn due(&self, bytes: u64, waited: Duration, quiet: Duration) -> Option<Trigger> {
        let reasons = [
            (bytes >= self.backlog, Trigger::Backlog),
            (waited >= self.delay, Trigger::Delay),
            (quiet >= self.idle, Trigger::Idle),
        ];
        reasons
            .into_iter()
            .find_map(|(is_met, why)| is_met.then_some(why))
    }
}

/// What the keeper did for one vault.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Kept {
    pub trigger: Trigger,
    /// The file bytes that it copied to the standby.
    pub bytes: u64,
}

/// A vault for which there is work.
struct Watch {
    since: Instant,
    heads: Vec<RecordId>,
    changed: Instant,
    unfinished: Option<Instant>,
}

/// The last audit of a standby.
struct Audited {
    at: Instant,
    /// Since when too few of its holders have answered, if that is so.
    unreachable: Option<Instant>,
}

/// Keeps the standbys of all of one user's vaults. Call [`Keeper::round`] now and then.
pub struct Keeper {
    account: Account,
    triggers: Triggers,
    watches: HashMap<VaultId, Watch>,
    audits: HashMap<VaultId, Audited>,
    warnings: Vec<(String, String)>,
}

impl Keeper {
    pub fn new(client: Client, triggers: Triggers) -> Self {
        Self {
            account: client.account().clone(),
            triggers,
            watches: HashMap::new(),
            audits: HashMap::new(),
            warnings: Vec::new(),
        }
    }

    /// Looks at each of the user's vaults once. Returns those that it worked on or failed at.
    pub async fn round(&mut self) -> Vec<(String, Result<Kept>)> {
        self.account.link().refresh(&[]).await;
        let mut vaults = VaultCopy::own_copies(&self.account);
        self.audits
            .retain(|id, _| vaults.iter().any(|copy| copy.id() == *id));
        self.warnings.clear();
        vaults.retain(|vault| vault.log.is_named());
        self.watches
            .retain(|id, _| vaults.iter().any(|vault| vault.id() == *id));
        let mut done = Vec::new();
        for vault in vaults {
            let outcome = self.keep(&vault).await.transpose();
            done.extend(outcome.map(|outcome| (vault.log.name(), outcome)));
        }
        done
    }

    /// The damage that the last round found in standbys, by the name of the vault.
    pub fn warnings(&self) -> &[(String, String)] {
        &self.warnings
    }

    /// Audits `standby` if that is due. Its holders repair what the audit finds; if they
    /// cannot, it gives way to an empty one.
    async fn audit(&mut self, vault: &VaultCopy, standby: &VaultCopy) -> Result<()> {
        let (timers, last) = (
            vault.holders.session().timers(),
            self.audits.get(&standby.id()),
        );
        let period = self.triggers.delay.min(AUDIT_PERIODS * timers.offline);
        let time = match last {
            Some(last) if last.at.elapsed() < period.max(AUDIT_GAP) => return Ok(()),
            Some(_) => QUICK_CHECK,
            None => THOROUGH_CHECK,
        };
        let since = last
            .and_then(|last| last.unreachable)
            .unwrap_or_else(Instant::now);
        let (Ok(check) | Err(check)) =
            standby::await_repair(&standby.log, Requirement::Repaired, time, None).await;
        let unreachable = (check.state == Condition::Unreachable).then_some(since);
        let at = Instant::now();
        self.audits
            .insert(standby.id(), Audited { at, unreachable });
        // Nodes that only restart are not worth a new copy.
        let grace = self.triggers.delay.min(timers.replace);
        let remedy = match check.state {
            Condition::Healthy => return Ok(()),
            Condition::Degraded => "the swarm repairs it as nodes allow",
            Condition::Unreachable if since.elapsed() < grace => "a new one is built if that lasts",
            _ => {
                // The standby may be the way back from a writer's bad checkpoint.
                vault.catalogue().await?;
                standby::replace_standby(vault, standby).await?;
                "a new one takes its place"
            }
        };
        let warning = format!("the standby is not whole ({}); {remedy}", check.problem());
        self.warnings.push((vault.log.name(), warning));
        Ok(())
    }

    fn keep<'a>(&'a mut self, vault: &'a VaultCopy) -> BoxFuture<'a, Result<Option<Kept>>> {
        Box::pin(async move {
            let mut vault = vault.current().await?;
            if vault.descriptor().twin_of.is_some() {
                vault = standby::finish_switch(vault).await?;
            }
            let (id, view, now) = (vault.id(), vault.log.view(), Instant::now());
            let access = &view.access;
            let has_standby = access.standby().1 || vault.standby_copy().is_some();
            let is_unfinished = access.seal().is_some()
                || access.owes_fresh_keys()
                || has_standby && access.has_former_readers();
            // A switch audits the standby itself.
            let mut state = None;
            if !is_unfinished && access.standby().1 {
                if let Some(standby) = vault.standby_copy() {
                    Box::pin(self.audit(&vault, &standby)).await?;
                }
                state = status::backlog(&vault).await?;
            }
            let backlog = state.filter(|s| s.backlog_commits > 0 || s.id.is_none());
            if !is_unfinished && backlog.is_none() {
                self.watches.remove(&id);
                // A keeper may have been stopped between a copy and the compaction after it.
                if let Some(standby) = vault
                    .standby_copy()
                    .filter(|_| access.standby().1 && view.generation() > 0)
                {
                    let compaction =
                        Box::pin(standby::compact_to(&standby, view.generation())).await;
                    standby::unless_switching(&vault.log, compaction).await?;
                }
                return Ok(None);
            }
            let watch = self.watches.entry(id).or_insert(Watch {
                since: now,
                heads: view.heads(),
                changed: now,
                unfinished: None,
            });
            if watch.heads != view.heads() {
                (watch.heads, watch.changed) = (view.heads(), now);
            }
            let trigger = if is_unfinished {
                // The command that began it is most likely still at work.
                let waited = now - *watch.unfinished.get_or_insert(now);
                (waited >= self.triggers.idle.min(self.triggers.delay))
                    .then_some(Trigger::Revocation)
            } else {
                backlog.and_then(|standby| {
                    // Without a complete copy, the backlog is the whole vault and protects nothing.
                    let is_whole = standby.copied.is_none() || standby.backlog_is_larger;
                    let bytes = if is_whole {
                        u64::MAX
                    } else {
                        standby.backlog_bytes
                    };
                    self.triggers
                        .due(bytes, now - watch.since, now - watch.changed)
                })
            };
            let Some(trigger) = trigger else {
                return Ok(None);
            };
            if trigger == Trigger::Revocation {
                vault = standby::switch(&vault).await?;
            }
            let bytes = match vault.log.view().access.standby().1 {
                true => standby::update_standby(&vault).await?,
                false => Some(0),
            };
            self.watches.remove(&id);
            Ok(bytes.map(|bytes| Kept { trigger, bytes }))
        })
    }
}
