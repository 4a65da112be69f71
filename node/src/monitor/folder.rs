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

use crate::{
    node::{Node, Restart},
    store::{Absence, check_writable},
};

/// A disk that takes longer over a few `stat`s has stopped.
const DEADLINE: Duration = Duration::from_secs(40);

/// How often the folder and its files are looked at.
pub fn period(node: &Node) -> Duration {
    (node.session.timers().offline / 3).min(Duration::from_secs(5))
}

#[derive(Default)]
struct Memory {
    /// The lock on a mark that was made after the start.
    lock: Option<File>,
    /// When the folder that has taken the place of the node's own last changed.
    swapped: Option<SystemTime>,
}

/// Returns when the node cannot go on as it is.
pub async fn guard(node: &Arc<Node>) -> Error {
    let mut memory = Memory::default();
    loop {
        let mut looking = pin!(tokio::task::spawn_blocking({
            let node = node.clone();
            move || look(&node, &mut memory).map(|()| memory)
        }));
        let looked = match timeout(DEADLINE, &mut looking).await {
            Ok(looked) => looked,
            Err(_) => {
                set_absence(node, Some("its disk does not answer; check it".into()));
                looking.await
            }
        };
        memory = match looked.map_err(Error::from).flatten() {
            Ok(memory) => memory,
            Err(error) => return error,
        };
        sleep(period(node)).await;
    }
}

fn look(node: &Node, memory: &mut Memory) -> Result<()> {
    let (folder, store) = (&node.folder, node.holder.get().map(|holder| &holder.store));
    let present = folder.anchor().check().and_then(|()| {
        let lock = folder.lock_again(memory.lock.as_ref())?;
        memory.lock = lock.or(memory.lock.take());
        Ok(())
    });
    if present == Err(Absence::Swapped) {
        // A copy may still be under way.
        let changed = fs::metadata(folder.path()).and_then(|found| found.modified());
        let changed = changed.ok();
        if std::mem::replace(&mut memory.swapped, changed) == changed {
            return Err(Restart(Absence::Swapped.to_string()).into());
        }
    }
    let absence = present.err().map(|why| why.to_string());
    let absence = absence.or_else(|| store?.absence_of_shards());
    set_absence(node, absence.clone());
    if let Some(ttp) = &node.ttp {
        ttp.look_after_journal()?;
    }
    if absence.is_some() {
        return Ok(());
    }
    *node.condition.upkeep.lock() = match store {
        Some(store) => {
            let before = store.fault();
            store.upkeep();
            if store.fault() != before {
                node.membership.beat.notify_one();
            }
            let error = folder.restore_sealed_key().err();
            error.map(|why| format!("it cannot keep its sealed key on disk: {why}"))
        }
        None => (check_writable(folder.path()).err())
            .map(|why| format!("it cannot write to its data folder: {why}")),
    };
    Ok(())
}

fn set_absence(node: &Node, why: Option<String>) {
    if let Some(holder) = node.holder.get() {
        holder.store.set_absence(why.clone());
    }
    if std::mem::replace(&mut *node.condition.absence.lock(), why.clone()) != why {
        match why {
            Some(why) => tracing::error!("{why}"),
            None => tracing::info!("its data folder is back"),
        }
        node.membership.beat.notify_one();
    }
}
