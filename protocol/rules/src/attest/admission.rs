//! The two rounds of admission: identity and challenge, then evidence and verdict.
//!
//! A challenge has one attempt, because verifying consumes its [`Pending`]. The key that is
//! checked in the first round is kept there, so the second round cannot bring another.

use std::collections::BTreeSet;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::hmac;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{
    Bank, Binding, Certificate, Credential, Evidence, IMA_PCR, Profile, PublicArea, PublicKey,
    Quote, Refusal, Replay, Selection, Trust, verdict,
};
use crate::id::NodeId;
use crate::time::Timestamp;

/// What a node says about its TPM. All of it is public, so it proves nothing about the sender.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// The endorsement key, as a `TPMT_PUBLIC`.
    #[serde(with = "serde_bytes")]
    pub ek: Vec<u8>,
    pub ek_certificate: Option<Certificate>,
    pub intermediates: Vec<Certificate>,
    /// The attestation key, as a `TPMT_PUBLIC`.
    #[serde(with = "serde_bytes")]
    pub ak: Vec<u8>,
    /// The TPM's active PCR banks.
    pub banks: Vec<Bank>,
}

impl Identity {
    pub fn node_id(&self) -> Result<NodeId, Refusal> {
        Ok(PublicArea::parse(&self.ek)?.key.node_id())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Challenge {
    #[serde(with = "serde_bytes")]
    pub nonce: [u8; 32],
    pub credential: Credential,
    pub selection: Selection,
}

impl Challenge {
    /// Whether the answer should carry the kernel's IMA log.
    pub fn wants_ima(&self) -> bool {
        self.selection.values().any(|pcrs| pcrs.contains(&IMA_PCR))
    }

    /// What the quote must carry as its extra data.
    pub fn extra_data(&self, binding: &Binding) -> Vec<u8> {
        let (network, peer) = (binding.network.as_bytes(), binding.peer.as_bytes());
        Bank::Sha256.hash(&[b"shardkeep quote v1", &self.nonce, network, peer])
    }

    /// Shows knowledge of the credential's secret without sending it.
    pub fn activation_proof(&self, secret: &[u8]) -> Vec<u8> {
        let message = [&b"shardkeep activation v1"[..], &self.nonce].concat();
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), &message)
            .as_ref()
            .to_vec()
    }
}

/// A machine that passed every check.
#[derive(Clone, Debug)]
pub struct Admitted {
    pub node_id: NodeId,
    /// The first of the profiles that it meets, and the names of them all.
    pub profile: Profile,
    pub matched: BTreeSet<String>,
}

/// What the TTP remembers between a challenge and its answer.
pub struct Pending {
    node_id: NodeId,
    ak: PublicKey,
    secret: Zeroizing<[u8; 32]>,
    challenge: Challenge,
    binding: Binding,
    allow_sha1: bool,
}

/// Checks a node's keys, and sets it a challenge that only their TPM can answer.
///
/// A machine that `is_new` is asked for all that a profile could be made from, needed yet or not.
pub fn challenge(
    identity: &Identity,
    trust: &Trust,
    profiles: &[Profile],
    binding: Binding,
    is_new: bool,
    now: Timestamp,
) -> Result<(Pending, Challenge), Refusal> {
    let ek = PublicArea::parse(&identity.ek)?;
    ek.check_as_ek()?;
    let node_id = ek.key.node_id();
    if !trust.pinned.contains(&node_id) {
        let certificate = identity
            .ek_certificate
            .as_ref()
            .ok_or(Refusal::NoCertificate)?;
        trust.check_chain(certificate, &identity.intermediates, now)?;
        certificate.check_endorses(&ek.key)?;
    }
    let ak = PublicArea::parse(&identity.ak)?;
    ak.check_as_ak()?;

    let allow_sha1 = trust.allow_sha1;
    let secret = Zeroizing::new(rand::random::<[u8; 32]>());
    let challenge = Challenge {
        nonce: rand::random(),
        selection: verdict::selection(&identity.banks, profiles, is_new, allow_sha1)?,
        credential: Credential::make(&ek, &ak.name, &*secret)?,
    };
    let pending = Pending {
        node_id,
        ak: ak.key,
        secret,
        challenge: challenge.clone(),
        binding,
        allow_sha1,
    };
    Ok((pending, challenge))
}

impl Pending {
    /// The node that the peer claims to be. It is proved only by [`Pending::verify`].
    pub fn node_id(&self) -> NodeId {
        self.node_id
    }

    pub fn verify(self, evidence: &Evidence, profiles: &[Profile]) -> Result<Admitted, Refusal> {
        let quote = self.authenticate(evidence)?;
        // From here on, every refusal is one that `Refusal::proves_tpm`.
        if quote.selection() != self.challenge.selection {
            return Err(Refusal::WrongSelection);
        }
        quote.check_pcrs(&evidence.pcrs)?;
        let log = Replay::of(&evidence.event_log)?;
        let (profile, matched) = verdict::judge(evidence, &log, profiles, self.allow_sha1)?;
        Ok(Admitted {
            node_id: self.node_id,
            profile: profile.clone(),
            matched,
        })
    }

    /// Checks that the endorsed TPM made this quote, just now, for this connection.
    fn authenticate(&self, evidence: &Evidence) -> Result<Quote, Refusal> {
        let quote = Quote::verify(
            &self.ak,
            &evidence.quote,
            &evidence.signature,
            self.allow_sha1,
        )?;
        let made_for = |binding| quote.check_nonce(&self.challenge.extra_data(binding));
        made_for(&self.binding).map_err(|stale| match made_for(&evidence.binding) {
            Ok(()) => Refusal::OtherConnection,
            Err(_) => stale,
        })?;
        let expected = self.challenge.activation_proof(&*self.secret);
        verify_slices_are_equal(&expected, &evidence.activation_proof)
            .map_err(|_| Refusal::ActivationFailed)?;
        Ok(quote)
    }
}
