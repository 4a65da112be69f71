//! A TTP's keys at rest. They are encrypted under a key that this TPM releases only in a boot that
//! the operator has approved for them, and that key never leaves this process.

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shardkeep_protocol::{
    attest::{Approval, ApprovalPublic, Trust},
    cipher::Secret,
    codec,
    directory::News,
    file::{self, At},
    founding::TtpKeys,
    id::{NetworkId, TtpKey},
    limits::MAX_HEAD,
    net::Session,
    wire::added::appliance::{Delivery, TtpBundle},
};

use crate::{
    store::Anchor,
    tpm::{SealedKey, Tpm, TpmError},
};

const FILE: &str = "sealed-ttp";
/// Each costs the TPM a try at every start. An upgrade brings one for each model.
const MAX_APPROVALS: usize = 32;
/// The remedy when the keys or the journal are gone for good.
pub const REPLACE: &str = "replace this TTP with `shardkeep ttp remove`, `ttp add` and `appliance \
    make-ttp`, or with `network recover` if the others have no leader";

/// The file. Only `bundle` is authenticated: a change to the rest can only keep it from opening.
#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    ttp: TtpKey,
    unlocker: ApprovalPublic,
    /// The newest first.
    approvals: Vec<Approval>,
    key: SealedKey,
    bundle: Bytes,
}

struct Opened {
    stored: Stored,
    key: Secret,
    /// The approval that fits this boot.
    approval: Approval,
    bundle: TtpBundle,
}

#[derive(Clone, Default)]
pub enum KeyState {
    /// The machine is no TTP.
    #[default]
    Absent,
    Open(TtpKey),
    Shut {
        ttp: Option<TtpKey>,
        /// With the remedy.
        why: String,
        may_pass: bool,
    },
}

pub struct SealedTtp {
    folder: Anchor,
    tpm: Tpm,
    network: NetworkId,
    /// Held while the file is read or changed.
    opened: tokio::sync::Mutex<Option<Opened>>,
    state: Mutex<KeyState>,
}

impl SealedTtp {
    pub fn new(folder: Anchor, tpm: Tpm, network: NetworkId) -> Self {
        Self {
            folder,
            tpm,
            network,
            opened: Default::default(),
            state: Mutex::default(),
        }
    }

    pub fn state(&self) -> KeyState {
        self.state.lock().clone()
    }

    pub fn may_open_later(&self) -> bool {
        matches!(self.state(), KeyState::Shut { may_pass: true, .. })
    }

    pub async fn open(&self) -> Option<(TtpKeys, Trust)> {
        let mut opened = self.opened.lock().await;
        let stored = self.load();
        let ttp = stored.as_ref().ok().and_then(|s| Some(s.as_ref()?.ttp));
        let outcome = match stored {
            Ok(None) => return None,
            Ok(Some(stored)) => self.unseal(stored).await,
            Err(error) => Err(error),
        };
        match outcome {
            Ok((found, keys)) => {
                *self.state.lock() = KeyState::Open(keys.signing.public());
                Some((keys, opened.insert(found).bundle.trust.clone()))
            }
            Err(error) => {
                let (why, may_pass) = explain(&error);
                if !(may_pass && self.may_open_later()) {
                    tracing::error!("the TTP cannot start: {why}");
                }
                *self.state.lock() = KeyState::Shut { ttp, why, may_pass };
                None
            }
        }
    }

    /// Seals delivered keys, and keeps them once they have opened again. They replace only
    /// themselves, or keys that the network has no more use for.
    pub async fn take(&self, delivery: Delivery, session: &Session) -> Result<()> {
        let mut opened = self.opened.lock().await;
        let transport = self.tpm.open_credential(&delivery.credential).await?;
        let bundle = TtpBundle::decrypt(&transport, &delivery.bundle)?;
        let keys = TtpKeys::check(&bundle.secrets, self.network)?;
        let ttp = keys.signing.public();
        session.learn(News::Charter(keys.network.charter.signed().clone()))?;
        let is_serving = |key| session.directory().is_serving(key);
        ensure!(is_serving(ttp), "the root has removed that TTP");
        let held = match (opened.as_ref(), self.load()) {
            (Some(opened), _) => Some(opened.stored.ttp),
            (None, Ok(stored)) => stored.map(|stored| stored.ttp),
            (None, Err(error)) if is_damage(&error) => None,
            (None, Err(error)) => return Err(error),
        };
        if let Some(held) = held.filter(|held| *held != ttp && is_serving(*held)) {
            let held = held.short();
            bail!("it holds the keys of the TTP {held}; run `shardkeep ttp remove {held}` first");
        }
        let key = Secret::random();
        let stored = Stored {
            ttp,
            unlocker: delivery.unlocker,
            approvals: vec![delivery.approval],
            key: self.tpm.seal(&delivery.unlocker, key.expose()).await?,
            bundle: bundle.encrypt(&key),
        };
        let (found, _) = (self.unseal(stored).await).context("the keys would not open again")?;
        self.save(&found.stored)?;
        *opened = Some(found);
        Ok(())
    }

    /// Adds boots in which the keys open. Returns whether they were shut, and now open.
    pub async fn approve(&self, mut approvals: Vec<Approval>) -> Result<bool> {
        ensure!(
            approvals.len() < MAX_APPROVALS,
            "it takes fewer than {MAX_APPROVALS} approvals at once"
        );
        let mut opened = self.opened.lock().await;
        let mut stored = match opened.as_ref() {
            Some(opened) => opened.stored.clone(),
            None => self.load()?.context("it holds no TTP's keys")?,
        };
        // A fallback needs the one of this boot, so that is never the one to go.
        approvals.extend(opened.as_ref().map(|opened| opened.approval.clone()));
        for approval in std::mem::take(&mut stored.approvals) {
            if approvals.iter().all(|new| new.policy != approval.policy) {
                approvals.push(approval);
            }
        }
        approvals.truncate(MAX_APPROVALS);
        stored.approvals = approvals;
        if let Some(opened) = opened.as_mut() {
            self.save(&stored)?;
            opened.stored = stored;
            return Ok(false);
        }
        let found = self.unseal(stored).await;
        let (found, _) = found.map_err(|error| anyhow::anyhow!(explain(&error).0))?;
        self.save(&found.stored)?;
        *opened = Some(found);
        Ok(true)
    }

    /// Calls `apply` once `trust` is on disk.
    pub async fn set_trust(&self, trust: Trust, apply: impl FnOnce(Trust)) -> Result<()> {
        let mut opened = self.opened.lock().await;
        let opened = opened.as_mut().context("its TTP's keys are not open")?;
        let bundle = TtpBundle::new(opened.bundle.secrets.clone(), trust.clone());
        let stored = Stored {
            bundle: bundle.encrypt(&opened.key),
            ..opened.stored.clone()
        };
        self.save(&stored)?;
        (opened.stored, opened.bundle) = (stored, bundle);
        apply(trust);
        Ok(())
    }

    async fn unseal(&self, stored: Stored) -> Result<(Opened, TtpKeys)> {
        let mut failure = TpmError::StateNotApproved;
        for approval in stored.approvals.iter().take(MAX_APPROVALS) {
            let unsealed = self.tpm.unseal(&stored.key, &stored.unlocker, approval);
            let key = match unsealed.await {
                Ok(key) => Secret::new(*key),
                Err(TpmError::StateNotApproved | TpmError::ForgedApproval) => continue,
                // It may be for a bank that this TPM lacks, so the next can still fit.
                Err(error @ TpmError::Command { .. }) => {
                    failure = error;
                    continue;
                }
                Err(error) => return Err(error.into()),
            };
            let bundle = TtpBundle::decrypt(&key, &stored.bundle)?;
            let keys = TtpKeys::check(&bundle.secrets, self.network)?;
            let opened = Opened {
                approval: approval.clone(),
                stored: Stored {
                    ttp: keys.signing.public(),
                    ..stored
                },
                key,
                bundle,
            };
            return Ok((opened, keys));
        }
        Err(failure.into())
    }

    fn load(&self) -> Result<Option<Stored>> {
        self.folder.check()?;
        let path = self.folder.path().join(FILE);
        match file::read_past(&path, 2 * MAX_HEAD).at(&path) {
            Ok(bytes) => Ok(Some(codec::decode(&bytes)?)),
            Err(error) if error.is_missing() => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn save(&self, stored: &Stored) -> Result<()> {
        self.folder.check()?;
        let (path, bytes) = (self.folder.path().join(FILE), codec::encode(stored));
        let replace = || file::replace(&path, &bytes, 0o600);
        Ok(tokio::task::block_in_place(replace)?)
    }
}

/// A file of a later version is not damaged.
fn is_damage(error: &anyhow::Error) -> bool {
    let decoding = error.downcast_ref::<codec::DecodeError>();
    decoding.is_some_and(|why| !matches!(why, codec::DecodeError::Version(_)))
}

/// Why the keys do not open and what to do, and whether that may pass by itself.
fn explain(error: &anyhow::Error) -> (String, bool) {
    const UNLOCK: &str = "after a firmware update, run `shardkeep appliance unlock`";
    match error.downcast_ref() {
        Some(TpmError::StateNotApproved) => (
            format!("its keys are not approved for this firmware and image; {UNLOCK}"),
            false,
        ),
        Some(TpmError::OtherTpm) => {
            let why = "its keys were sealed by another TPM, or this one has been cleared since";
            let back = "if the disk is another machine's, put it back, and otherwise";
            (format!("{why}; {back} {REPLACE}"), false)
        }
        Some(TpmError::OtherApprover) => (format!("its keys are damaged; {REPLACE}"), false),
        Some(error) => (format!("its keys do not open: {error}"), true),
        None => (
            format!("its keys do not open: {error:#}; if this lasts, {REPLACE}"),
            error.is::<file::FileError>() || error.is::<crate::store::Absence>(),
        ),
    }
}
