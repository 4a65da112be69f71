//! Pulling the TTP's facts, since gossip can lose any of them.
//!
//! A run goes on from the last one's [`Position`], not from the highest serial on disk, below which
//! gossip may have left gaps. The position is saved with a tag, under the storage key, over the very
//! facts that lie beside it. So an old copy of the file only sets the node back, and one that was
//! edited, or rewritten by a version that keeps no position, has all facts pulled again.

use std::{collections::BTreeMap, sync::OnceLock};

use anyhow::{Result, bail};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    cipher::Secret,
    codec,
    directory::Directory,
    id::{self, Digest, TtpKey},
    membership::Peer,
    net::{CallError, Session},
    network::Edition,
    wire::{Op, Reply, TtpOp},
};

/// A charter, and the serial up to which every fact has been pulled under it.
pub(super) type Position = (Edition, u64);

/// The signer of each fact, by its serial. The two name a fact, since no TTP signs two with one serial.
pub(super) type Signers = BTreeMap<u64, TtpKey>;

pub(super) fn signers(directory: &Directory) -> Signers {
    directory.facts().map(|f| (f.serial, f.signer())).collect()
}

/// A position as it is kept on disk.
#[derive(Serialize, Deserialize)]
pub(super) struct SavedPosition {
    position: Position,
    tag: Digest,
}

#[derive(Default)]
pub struct Facts {
    /// Held during a pull.
    position: tokio::sync::Mutex<Position>,
    /// The same, but it stops at a fact that was not accepted, which a later version may understand.
    accepted: Mutex<Position>,
    /// The charter under which all facts were last pulled.
    pulled_under: Mutex<Edition>,
    /// What was on disk at the start, until there is a key to check it with.
    recalled: Mutex<Option<(SavedPosition, Signers)>>,
    tag_key: OnceLock<Secret>,
}

fn tag(key: &Secret, position: Position, facts: &Signers) -> Digest {
    let (position, facts) = (codec::encode(&position), codec::encode(facts));
    Digest::from_bytes(id::hash(
        "shardkeep 1 facts position",
        &[key.expose(), &position, &facts],
    ))
}

impl Facts {
    /// `directory` holds what was read from the same file as `saved`, and nothing else.
    pub(super) fn recalled(saved: SavedPosition, directory: &Directory) -> Self {
        Self {
            recalled: Mutex::new(Some((saved, signers(directory)))),
            ..Self::default()
        }
    }

    pub(super) fn pulled_under(&self) -> Edition {
        *self.pulled_under.lock()
    }

    /// The position that the next run may go on from. There is none before the storage key is known.
    pub(super) fn to_save(&self) -> Option<Position> {
        self.tag_key.get().map(|_| *self.accepted.lock())
    }

    /// `facts` must have been taken from the directory after `position` was from [`Self::to_save`].
    pub(super) fn tagged(&self, position: Position, facts: &Signers) -> Option<SavedPosition> {
        let tag = tag(self.tag_key.get()?, position, facts);
        Some(SavedPosition { position, tag })
    }

    /// Fetches the facts that this node lacks, and all adverts, from the leader. A follower might
    /// lack the latest.
    pub(super) async fn pull_at_start(
        &self,
        session: &Session,
        storage_key: Option<&Secret>,
    ) -> Result<()> {
        let edition = || session.directory().network().charter.edition();
        let charter = edition();
        let (leader, _) = session.ask_leader(TtpOp::Confirm { vault: None }).await?;
        let mut position = self.position.lock().await;
        let saved = storage_key.and_then(|key| self.check_recalled(key));
        // The reply has brought the charter in force. Under another, the facts may have other signers.
        if let Some(saved) = saved.filter(|(under, _)| *under == edition()) {
            (*position, *self.accepted.lock()) = (saved, saved);
        }
        let after = if position.0 == charter { position.1 } else { 0 };
        let count = self.pull(session, &leader, charter, &mut position).await?;
        tracing::info!(after, count, "fetched the TTP's facts");
        drop(position);
        Ok(session.pull_adverts(&leader).await?)
    }

    /// The position that the last run saved, if its tag holds.
    fn check_recalled(&self, storage_key: &Secret) -> Option<Position> {
        let key = (self.tag_key)
            .get_or_init(|| storage_key.derive("shardkeep 1 facts position key", &[]));
        let (saved, facts) = self.recalled.lock().take()?;
        (tag(key, saved.position, &facts) == saved.tag).then_some(saved.position)
    }

    /// Pulls from the leader if it has got to `latest` and this node has not.
    pub(super) async fn catch_up(
        &self,
        session: &Session,
        leader: &Peer,
        latest: Position,
    ) -> Result<()> {
        let mut position = self.position.lock().await;
        if *position < latest {
            self.pull(session, leader, latest.0, &mut position).await?;
        }
        Ok(())
    }

    /// `charter` is one that `from` has wholly put in force. Returns how many facts came.
    async fn pull(
        &self,
        session: &Session,
        from: &Peer,
        charter: Edition,
        position: &mut Position,
    ) -> Result<usize> {
        // Under a new charter the same facts may have other signers.
        if position.0 != charter {
            *position = (charter, 0);
            *self.accepted.lock() = *position;
        }
        let mut count = 0;
        loop {
            let op = Op::Facts { after: position.1 };
            let (Reply::Facts { news, last }, _) = session.call(from, op, Bytes::new()).await?
            else {
                bail!(CallError::WRONG_REPLY)
            };
            count += news.len();
            let mut is_whole = *self.accepted.lock() == *position;
            for item in news {
                if let Err(why) = session.learn(item) {
                    tracing::debug!("ignored news: {why}");
                    is_whole = false;
                }
            }
            let Some(last) = last.filter(|last| *last > position.1) else {
                break;
            };
            position.1 = last;
            if is_whole {
                *self.accepted.lock() = *position;
            }
        }
        *self.pulled_under.lock() = charter;
        Ok(count)
    }
}
