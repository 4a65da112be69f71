//! The keys that open a vault's commits. The owner derives them; others get them in a lockbox.

use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    cipher::Secret,
    codec,
    id::KeyId,
    log::{Access, RecordBody, Right},
    user::PublicId,
    wire::TtpOp,
};

use super::Vault;
use crate::{Error, Result};

/// What a grant tells its user. An auditor's holds no key.
#[derive(Serialize, Deserialize)]
struct Lockbox {
    name: String,
    keys: Vec<(KeyId, Secret)>,
}

impl Vault {
    fn lockboxes(&self) -> Vec<Lockbox> {
        let (view, keys) = (self.view(), self.client().keys());
        let open = |sealed: &[u8]| {
            codec::decode(&zeroize::Zeroizing::new(
                keys.unlock(self.id().as_bytes(), sealed).ok()?,
            ))
            .ok()
        };
        view.access
            .grants(keys.id())
            .filter_map(|(_, sealed)| open(sealed))
            .collect()
    }

    /// The name that its owner gave it, or else the start of its id.
    pub fn name(&self) -> String {
        let own = self.client().own_name(&self.0.opened.vault);
        own.or_else(|| self.lockboxes().pop().map(|lockbox| lockbox.name))
            .unwrap_or_else(|| self.id().short())
    }

    /// The key for new commits.
    pub(crate) fn current_key(&self) -> Result<(KeyId, Secret)> {
        Ok((KeyId::default(), self.key(KeyId::default())?))
    }

    pub(crate) fn key(&self, id: KeyId) -> Result<Secret> {
        if self.is_own() {
            let subject = [&self.id().as_bytes()[..], id.as_bytes()].concat();
            return Ok(self
                .client()
                .keys()
                .seed
                .derive("shardkeep 1 vault key", &subject));
        }
        let mut keys = self
            .lockboxes()
            .into_iter()
            .flat_map(|lockbox| lockbox.keys);
        keys.find(|(held, _)| *held == id)
            .map(|(_, key)| key)
            .ok_or(Error::NoAccess("read"))
    }

    /// Gives `user` a right. They need not be online, or even registered unless they are to write.
    pub async fn share(&self, user: PublicId, right: Right) -> Result<()> {
        if !self.is_own() {
            return Err(Error::NoAccess("share"));
        }
        let after = self.read_log().await?.access.revocations_of(user.user);
        let keys = if right >= Right::Read {
            vec![self.current_key()?]
        } else {
            vec![]
        };
        let plain = zeroize::Zeroizing::new(codec::encode(&Lockbox {
            name: self.name(),
            keys,
        }));
        let lockbox = user
            .lock(self.id().as_bytes(), &plain)
            .map_err(Error::invalid)?
            .into();
        self.client()
            .link()
            .ask_ttp(TtpOp::Invite {
                vault: self.id(),
                user: user.user,
            })
            .await?;
        self.append(RecordBody::Access(Access::Grant {
            to: user,
            right,
            after,
            lockbox,
        }))
        .await
    }
}
