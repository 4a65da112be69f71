//! Keeping standbys current. Writers write only the primary; the keeper copies later, many commits
//! at a time. It remembers only when it saw what, so it can be stopped at any moment.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use serde::Serialize;
use shardkeep_protocol::id::{RecordId, VaultId};

use crate::{Client, Result, Vault};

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

pub struct Keeper {
    client: Client,
    triggers: Triggers,
    watches: HashMap<VaultId, Watch>,
}

impl Keeper {
    pub fn new(client: Client, triggers: Triggers) -> Self {
        Self {
            client,
            triggers,
            watches: HashMap::new(),
        }
    }

    /// Looks at each of the user's vaults once. Returns those that it worked on or failed at.
    pub async fn round(&mut self) -> Vec<(String, Result<Kept>)> {
        self.client.link().refresh(&[]).await;
        let mut vaults = self.client.own_copies();
        vaults.retain(Vault::is_named);
        self.watches
            .retain(|id, _| vaults.iter().any(|vault| vault.id() == *id));
        let mut done = Vec::new();
        for vault in vaults {
            let outcome = self.keep(&vault).await.transpose();
            done.extend(outcome.map(|outcome| (vault.name(), outcome)));
        }
        done
    }

    async fn keep(&mut self, vault: &Vault) -> Result<Option<Kept>> {
        let mut vault = vault.current().await?;
        if vault.descriptor().twin_of.is_some() {
            vault.take_name().await?;
        }
        let (id, view, now) = (vault.id(), vault.view(), Instant::now());
        let (access, standby) = (&view.access, vault.standby().await?);
        let has_twin = standby.is_some() || vault.twin().is_some();
        let is_unfinished = access.seal().is_some()
            || access.owes_fresh_keys()
            || has_twin && access.has_former_readers();
        let backlog = standby.filter(|s| s.backlog_commits > 0 || s.id.is_none());
        if !is_unfinished && backlog.is_none() {
            self.watches.remove(&id);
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
            (waited >= self.triggers.idle.min(self.triggers.delay)).then_some(Trigger::Revocation)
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
            vault = vault.switch().await?;
        }
        let update = async { vault.update_twin(&vault.twin_or_new().await?).await };
        let bytes = match vault.view().access.standby().1 {
            true => match update.await {
                // A revocation has begun meanwhile, and takes the copy from here.
                Err(_) if vault.read_log().await?.access.seal().is_some() => return Ok(None),
                outcome => outcome?,
            },
            false => 0,
        };
        self.watches.remove(&id);
        Ok(Some(Kept { trigger, bytes }))
    }
}
