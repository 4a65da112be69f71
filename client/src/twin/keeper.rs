//! Keeping standbys current and whole. Writers write only the primary; the keeper copies later, many commits
//! at a time. It remembers only when it saw what, so it can be stopped at any moment.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use serde::Serialize;
use shardkeep_protocol::id::{RecordId, VaultId};

use super::health::{Bar, QUICK, THOROUGH};
use crate::{Client, Error, Result, Vault, audit::Condition};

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

pub struct Keeper {
    client: Client,
    triggers: Triggers,
    watches: HashMap<VaultId, Watch>,
    audits: HashMap<VaultId, Audited>,
    warnings: Vec<(String, String)>,
}

impl Keeper {
    pub fn new(client: Client, triggers: Triggers) -> Self {
        Self {
            client,
            triggers,
            watches: HashMap::new(),
            audits: HashMap::new(),
            warnings: Vec::new(),
        }
    }

    /// Looks at each of the user's vaults once. Returns those that it worked on or failed at.
    pub async fn round(&mut self) -> Vec<(String, Result<Kept>)> {
        self.client.link().refresh(&[]).await;
        let mut vaults = self.client.own_copies();
        self.audits
            .retain(|id, _| vaults.iter().any(|copy| copy.id() == *id));
        self.warnings.clear();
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

    /// The damage that the last round found in standbys, by the name of the vault.
    pub fn warnings(&self) -> &[(String, String)] {
        &self.warnings
    }

    /// Audits the standby `twin` if that is due. Its holders repair what the audit finds; if they
    /// cannot, it gives way to an empty one.
    async fn audit(&mut self, vault: &Vault, twin: &Vault) -> Result<()> {
        let (timers, last) = (vault.session().timers(), self.audits.get(&twin.id()));
        let period = self.triggers.delay.min(AUDIT_PERIODS * timers.offline);
        let time = match last {
            Some(last) if last.at.elapsed() < period.max(AUDIT_GAP) => return Ok(()),
            Some(_) => QUICK,
            None => THOROUGH,
        };
        let since = last
            .and_then(|last| last.unreachable)
            .unwrap_or_else(Instant::now);
        let (Ok(check) | Err(check)) = twin.await_repair(Bar::Repaired, time, None).await;
        let unreachable = (check.state == Condition::Unreachable).then_some(since);
        let at = Instant::now();
        self.audits.insert(twin.id(), Audited { at, unreachable });
        // Nodes that only restart are not worth a new copy.
        let grace = self.triggers.delay.min(timers.replace);
        let remedy = match check.state {
            Condition::Healthy => return Ok(()),
            Condition::Degraded => "the swarm repairs it as nodes allow",
            Condition::Unreachable if since.elapsed() < grace => "a new one is built if that lasts",
            _ => {
                // The standby may be the way back from a writer's bad checkpoint.
                vault.catalogue().await?;
                vault.replace_twin(twin).await?;
                "a new one takes its place"
            }
        };
        let warning = format!("the standby is not whole ({}); {remedy}", check.problem());
        self.warnings.push((vault.name(), warning));
        Ok(())
    }

    async fn keep(&mut self, vault: &Vault) -> Result<Option<Kept>> {
        let mut vault = vault.current().await?;
        if vault.descriptor().twin_of.is_some() {
            vault = vault.finish_switch().await?;
        }
        let (id, view, now) = (vault.id(), vault.view(), Instant::now());
        let access = &view.access;
        let has_twin = access.standby().1 || vault.twin().is_some();
        let is_unfinished = access.seal().is_some()
            || access.owes_fresh_keys()
            || has_twin && access.has_former_readers();
        // A switch audits the twin itself.
        let mut standby = None;
        if !is_unfinished && access.standby().1 {
            if let Some(twin) = vault.twin() {
                Box::pin(self.audit(&vault, &twin)).await?;
            }
            standby = vault.standby().await?;
        }
        let backlog = standby.filter(|s| s.backlog_commits > 0 || s.id.is_none());
        if !is_unfinished && backlog.is_none() {
            self.watches.remove(&id);
            // A keeper may have been stopped between a copy and the compaction after it.
            if let Some(twin) = vault
                .twin()
                .filter(|_| access.standby().1 && view.generation() > 0)
            {
                let compaction = Box::pin(twin.compact_to(view.generation())).await;
                vault.unless_switching(compaction).await?;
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
        let bytes = match vault.view().access.standby().1 {
            true => vault.update_standby().await?,
            false => Some(0),
        };
        self.watches.remove(&id);
        Ok(bytes.map(|bytes| Kept { trigger, bytes }))
    }
}

impl Vault {
    /// Copies what the standby lacks, and has it give back what this vault has. Returns the file
    /// bytes that moved, or `None` if a revocation has begun meanwhile and takes the copy from here.
    async fn update_standby(&self) -> Result<Option<u64>> {
        let update = async {
            let (twin, generation) = (self.twin_or_new().await?, self.view().generation());
            let mut copied = self.update_twin(&twin).await;
            // Forgetting versions takes new pages of the catalogue before it frees anything.
            if matches!(copied, Err(Error::Quota(_) | Error::Full { .. }))
                && twin.announce_compaction(generation).await?
            {
                copied = self.update_twin(&twin).await;
            }
            let bytes = copied?;
            twin.compact_to(generation).await.map(|()| bytes)
        };
        self.unless_switching(Box::pin(update).await).await
    }

    async fn unless_switching<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(_) if self.read_log().await?.access.seal().is_some() => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}
