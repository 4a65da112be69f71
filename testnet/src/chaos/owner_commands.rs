//! The owner's commands. A round asks for some, and they run beside its other faults.

use std::{
    sync::{Mutex, atomic::Ordering::Relaxed},
    time::Duration,
};

use shardkeep::Vault;
use tokio::time::sleep;

use super::{
    Run,
    causes::{Action, Symptom},
    faults::Fault,
    lock,
    timeline::OPEN,
};

pub const REST: Duration = Duration::from_millis(500);
/// The owner gives a command up after this many errors that blame nothing which could pass.
const REFUSALS: u32 = 3;

/// An errand stays listed until it has been carried out.
#[derive(Default)]
pub struct OwnerCommands(Mutex<Vec<Fault>>);

impl OwnerCommands {
    pub fn add(&self, errand: Fault) {
        lock(&self.0).push(errand);
    }

    pub fn has(&self, errand: Fault) -> bool {
        lock(&self.0).contains(&errand)
    }

    pub fn finish(&self, errand: Fault) {
        let mut owner_commands = lock(&self.0);
        if let Some(index) = owner_commands.iter().position(|other| *other == errand) {
            owner_commands.remove(index);
        }
    }

    pub fn is_empty(&self) -> bool {
        lock(&self.0).is_empty()
    }
}

impl Run<'_> {
    /// Runs the owner's command again until it succeeds, as a user would. Returns `None` if it is
    /// given up, or the run ends first.
    pub(super) async fn persist<T>(
        &self,
        action: Action,
        name: &'static str,
        command: impl AsyncFn(&Vault) -> shardkeep::Result<T>,
    ) -> Option<T> {
        let (mut has_begun, mut refusals) = (false, 0);
        while refusals < REFUSALS && !self.over.load(Relaxed) {
            if has_begun || !self.hold_writes.load(Relaxed) {
                has_begun = true;
                let work = async { command(&self.owner().await?.open(name).await?).await };
                match self.attempt(action, Some(name), work).await {
                    Ok(value) => return Some(value),
                    Err(failed) => refusals += u32::from(failed.symptom == Symptom::Other),
                }
            }
            sleep(REST).await;
        }
        None
    }

    /// The same, for a command that changes the vault's keys or moves it to a new copy.
    pub(super) async fn persist_in_switch<T>(
        &self,
        action: Action,
        name: &'static str,
        command: impl AsyncFn(&Vault) -> shardkeep::Result<T>,
    ) -> Option<T> {
        let history = &self.history;
        let number = {
            let switches = &mut history.timeline().switches;
            switches.push((name, history.now()..OPEN));
            switches.len() - 1
        };
        let value = self.persist(action, name, command).await;
        history.timeline().switches[number].1.end = history.now();
        value
    }
}
