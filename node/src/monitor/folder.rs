//! Keeping an eye on the data folder. While it is away the node serves nothing, writes nothing and
//! sends no heartbeat, and it goes on by itself when the folder is back.

use std::{
    fs::{self, File},
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::{Error, Result};
use tokio::time::{sleep, timeout};

use super::Health;
use crate::{
    restart::Restart,
    store::{Absence, Folder, check_period, check_writable},
};

/// A disk that takes longer over a few `stat`s has stopped.
const DEADLINE: Duration = Duration::from_secs(40);

#[derive(Default)]
struct LastCheck {
    /// The lock on a mark that was made after the start.
    lock: Option<File>,
    /// When the folder that has taken the place of the node's own last changed.
    swapped: Option<SystemTime>,
}

impl Health {
    /// Returns when the node cannot go on as it is.
    pub async fn guard_folder(self: &Arc<Self>, folder: &Arc<Folder>) -> Error {
        let mut last = LastCheck::default();
        loop {
            let mut looking = pin!(tokio::task::spawn_blocking({
                let (health, folder) = (self.clone(), folder.clone());
                move || health.check_folder(&folder, &mut last).map(|()| last)
            }));
            let looked = match timeout(DEADLINE, &mut looking).await {
                Ok(looked) => looked,
                Err(_) => {
                    self.set_absence(Some("its disk does not answer; check it".into()));
                    looking.await
                }
            };
            last = match looked.map_err(Error::from).flatten() {
                Ok(last) => last,
                Err(error) => return error,
            };
            sleep(check_period(&self.session.timers())).await;
        }
    }

    fn check_folder(&self, folder: &Folder, last: &mut LastCheck) -> Result<()> {
        let store = self.membership.holder().map(|holder| &holder.store);
        let present = folder.anchor().check().and_then(|()| {
            let lock = folder.lock_again(last.lock.as_ref())?;
            last.lock = lock.or(last.lock.take());
            Ok(())
        });
        if present == Err(Absence::Swapped) {
            // A copy may still be under way.
            let changed = fs::metadata(folder.path()).and_then(|found| found.modified());
            let changed = changed.ok();
            if std::mem::replace(&mut last.swapped, changed) == changed {
                return Err(Restart(Absence::Swapped.to_string()).into());
            }
        }
        let absence = present.err().map(|why| why.to_string());
        let absence = absence.or_else(|| store?.absence_of_shards());
        self.set_absence(absence.clone());
        if let Some(ttp) = &self.ttp {
            ttp.look_after_journal()?;
        }
        if absence.is_some() {
            return Ok(());
        }
        *self.upkeep.lock() = match store {
            Some(store) => {
                let before = store.fault();
                store.upkeep();
                if store.fault() != before {
                    self.membership.beat_soon();
                }
                let error = folder.restore_sealed_key().err();
                error.map(|why| format!("it cannot keep its sealed key on disk: {why}"))
            }
            None => (check_writable(folder.path()).err())
                .map(|why| format!("it cannot write to its data folder: {why}")),
        };
        Ok(())
    }

    fn set_absence(&self, why: Option<String>) {
        if let Some(holder) = self.membership.holder() {
            holder.store.set_absence(why.clone());
        }
        if std::mem::replace(&mut *self.absence.lock(), why.clone()) != why {
            match why {
                Some(why) => tracing::error!("{why}"),
                None => tracing::info!("its data folder is back"),
            }
            self.membership.beat_soon();
        }
    }
}
