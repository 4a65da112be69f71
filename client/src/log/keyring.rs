//! The keys that open a vault's commits. The owner derives them; others get the latest in a lockbox,
//! and it opens the earlier ones.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use shardkeep_protocol::{
    cipher::Secret,
    id::{KeyId, Nonce, RecordId, UserId},
    log::{Access, Commit, Handout, RecordBody},
};
use zeroize::Zeroizing;

use super::{Log, view::View};
use crate::{Error, Result};

/// How often a commit is sealed anew. A record that only some nodes have takes a moment to spread.
const ATTEMPTS: u32 = 12;

fn secret(plain: Vec<u8>) -> Option<Secret> {
    Zeroizing::new(plain)[..].try_into().ok().map(Secret::new)
}

impl Log {
    fn context(&self, key: KeyId) -> Vec<u8> {
        [&self.id().as_bytes()[..], key.as_bytes()].concat()
    }

    /// One of the vault's keys, if this user has been given it.
    pub(crate) fn key(&self, id: KeyId) -> Result<Secret> {
        if self.is_own() {
            let seed = &self.account().keys().seed;
            return Ok(seed.derive("shardkeep 1 vault key", &self.context(id)));
        }
        let mut keys = self.state.keys.lock();
        if !keys.contains_key(&id) {
            self.unlock(&mut keys);
        }
        keys.get(&id).cloned().ok_or(Error::invalid(
            "you have not been given this vault's latest key; its owner should run `shardkeep share` again",
        ))
    }

    /// Newest first, so that one lockbox is all that has to be opened as a rule.
    fn unlock(&self, keys: &mut BTreeMap<KeyId, Secret>) {
        let (view, user) = (self.view(), self.account().keys());
        let mut handouts: Vec<_> = view.access.handouts().collect();
        handouts.sort_by_key(|handout| Reverse(handout.generation));
        for generation in handouts.chunk_by(|a, b| a.generation == b.generation) {
            for Handout { key, lockboxes, .. } in generation {
                if !keys.contains_key(key)
                    && let Some(lockbox) = lockboxes.get(&user.id())
                {
                    let opened = user.unlock(&self.context(*key), lockbox).ok();
                    keys.extend(opened.and_then(secret).map(|secret| (*key, secret)));
                }
            }
            for handout in generation {
                for (id, sealed) in &handout.earlier {
                    let later = keys.get(&handout.key);
                    let opened = later.and_then(|later| later.open(id.as_bytes(), sealed).ok());
                    keys.extend(opened.and_then(secret).map(|secret| (*id, secret)));
                }
            }
        }
    }

    /// The current key, or the one that `salt` starts, for every reader but `without`.
    pub(crate) fn handout(&self, salt: Option<Nonce>, without: Option<UserId>) -> Result<Handout> {
        let due = self.view().access.due(salt);
        let (secret, context) = (self.key(due.key)?, self.context(due.key));
        let mut handout = Handout {
            key: due.key,
            generation: due.generation,
            ..Handout::default()
        };
        for id in due.earlier {
            let sealed = secret.seal(id.as_bytes(), self.key(id)?.expose());
            handout.earlier.insert(id, sealed.into());
        }
        for to in due.users.iter().filter(|to| Some(to.user) != without) {
            let lockbox = to.lock(&context, secret.expose()).map_err(Error::invalid)?;
            handout.lockboxes.insert(to.user, lockbox.into());
        }
        Ok(handout)
    }

    /// Gives the current key to the readers who lack it, by the log as last read. They are new, or
    /// their grant raced a revocation, or two revocations raced.
    pub(crate) async fn hand_out_keys(&self) -> Result<()> {
        let (keys, view) = (self.handout(None, None)?, self.view());
        if !keys.lockboxes.is_empty() || !view.access.knows_key(keys.key) {
            self.append_access(Access::Keys(keys)).await?;
        }
        Ok(())
    }

    /// Appends `commit` with `change` sealed into it. Nodes refuse a key that a revocation has
    /// replaced, so one that lands meanwhile makes this seal it again.
    pub(crate) async fn append_commit(
        &self,
        base: &View,
        commit: Commit,
        change: &[u8],
    ) -> Result<RecordId> {
        for attempt in 0..ATTEMPTS {
            if self.is_own() {
                self.hand_out_keys().await?;
            }
            let view = self.view();
            self.check_not_in_trash(&view)?;
            if view.access.seal().is_some() || view.access.is_open() != base.access.is_open() {
                return Err(Error::Sealed);
            }
            let (key, author) = (view.access.current_key(), self.account().keys().id());
            let sealed = Commit {
                key,
                change: self.key(key)?.seal(author.as_bytes(), change).into(),
                ..commit.clone()
            };
            match self.append_to(base, RecordBody::Commit(sealed)).await {
                Err(Error::Sealed | Error::StaleKey) => {}
                outcome => return outcome,
            }
            tokio::time::sleep(Duration::from_millis(100) * attempt).await;
            self.read_log().await?;
        }
        Err(Error::StaleKey)
    }
}
