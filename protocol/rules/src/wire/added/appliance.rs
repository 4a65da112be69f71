//! Requests to a machine that runs the appliance image.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::{
    attest::{
        Approval, ApprovalPublic, Challenge, Credential, Evidence, Identity, Measurements, Refusal,
        Trust, image::BootPath,
    },
    cipher::{Secret, Undecryptable},
    codec,
    id::{Digest, NodeId, TtpKey},
    network::Charter,
    signed::Signed,
};

/// All but `Status` need an operator's signature.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ApplianceOp {
    Status,
    /// This and `Prove` are the two rounds of attestation, with the operator in the TTP's place.
    Identify,
    Prove(Box<Challenge>),
    /// The machine seals these keys, and starts again as that TTP.
    TakeKeys(Box<Delivery>),
    /// More boots in which its TTP's keys may open.
    Unlock(Vec<Approval>),
    /// The TPMs that its TTP trusts from now on.
    Trust(Trust),
    /// Starts the upload of an image, in place of any unfinished one.
    BeginImage {
        size: u64,
    },
    ImagePart {
        offset: u64,
        bytes: Bytes,
    },
    /// Tries the uploaded image, if that has this [`image_digest`].
    Upgrade {
        digest: Digest,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ApplianceReply {
    Status(Box<ApplianceStatus>),
    Identity(Box<Identity>),
    Evidence(Box<Evidence>),
    Done,
}

pub fn image_digest(image: &[u8]) -> Digest {
    Digest::from_bytes(crate::id::hash("shardkeep 1 image", &[image]))
}

/// What a machine says of itself. None of it is proof.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ApplianceStatus {
    pub id: Option<NodeId>,
    /// What its firmware's log leads to, for each bank. PCRs with no events are left out.
    pub boot: Vec<Measurements>,
    /// `None` if its firmware does something else.
    pub path: Option<BootPath>,
    /// This and `advice` are what its console shows.
    pub state: String,
    pub advice: String,
    pub ttp: Option<TtpStatus>,
    /// Whether it has taken an image, and not yet restarted to try it.
    pub has_next_image: bool,
    /// Whether a restart would still go back to the image before this one.
    pub on_trial: bool,
    /// Why the latest image that it took is not the one that runs.
    pub upgrade_failure: Option<String>,
}

/// The TTP whose keys an appliance holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TtpStatus {
    /// `None` if the file of keys cannot be read.
    pub key: Option<TtpKey>,
    pub is_running: bool,
    /// Its role, or why it does not run and what to do.
    pub state: String,
}

impl TtpStatus {
    pub fn new(key: Option<TtpKey>, is_running: bool, state: String) -> Self {
        Self {
            key,
            is_running,
            state,
        }
    }
}

/// A TTP's folder as it is stored, before any check.
#[derive(Clone, Serialize, Deserialize)]
pub struct TtpSecrets {
    pub signing: Secret,
    pub approval: Secret,
    pub charter: Signed<Charter>,
}

/// All that decides whom a TTP admits, and so all that its machine's holder must not read or change.
#[derive(Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TtpBundle {
    pub secrets: TtpSecrets,
    pub trust: Trust,
}

impl TtpBundle {
    const CONTEXT: &[u8] = b"shardkeep 1 TTP bundle";

    pub fn new(secrets: TtpSecrets, trust: Trust) -> Self {
        Self { secrets, trust }
    }

    pub fn encrypt(&self, key: &Secret) -> Bytes {
        let plain = Zeroizing::new(codec::encode(self));
        key.seal(Self::CONTEXT, &plain).into()
    }

    pub fn decrypt(key: &Secret, encrypted: &[u8]) -> Result<Self, Undecryptable> {
        let plain = Zeroizing::new(key.open(Self::CONTEXT, encrypted)?);
        codec::decode(&plain).map_err(|_| Undecryptable)
    }
}

/// A TTP's keys on their way to one TPM.
///
/// A TPM opens a credential whatever its machine booted. So this may travel only on a connection
/// whose other end that TPM has quoted for.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delivery {
    /// Holds the key of `bundle`.
    pub credential: Credential,
    pub bundle: Bytes,
    /// The keys will open in any boot that this key approves. It is not the one that approves boots
    /// for storage keys, since a profile for those need not bind the daemon.
    pub unlocker: ApprovalPublic,
    /// For the present boot.
    pub approval: Approval,
}

impl Delivery {
    pub fn new(
        to: &Identity,
        bundle: &TtpBundle,
        unlocker: ApprovalPublic,
        approval: Approval,
    ) -> Result<Self, Refusal> {
        let key = Secret::random();
        Ok(Self {
            credential: Credential::for_tpm(to, key.expose())?,
            bundle: bundle.encrypt(&key),
            unlocker,
            approval,
        })
    }
}
