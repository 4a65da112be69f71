//! Approvals: the TTP's signature on a profile, in a form that a TPM checks for itself.
//!
//! A storage key is sealed under `PolicyAuthorize` to the network's approval key, not to PCR
//! values. It opens in any state that has an approval, so an upgrade needs no resealing.

use std::collections::BTreeSet;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use p256::elliptic_curve::sec1::ToSec1Point;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::marshal::sized;
use super::public_area::{self, ALG_ECC, ALG_NULL, CURVE_P256, SIGN};
use super::{Bank, Profile};

const CC_POLICY_AUTHORIZE: [u8; 4] = 0x16a_u32.to_be_bytes();
const CC_POLICY_PCR: [u8; 4] = 0x17f_u32.to_be_bytes();
const EMPTY_POLICY: [u8; 32] = [0; 32];

/// The P-256 key that signs approvals. TPMs cannot verify Ed25519.
pub struct ApprovalKey {
    pair: EcdsaKeyPair,
    public: ApprovalPublic,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ApprovalPublic {
    #[serde(with = "super::hex_or_bytes")]
    x: [u8; 32],
    #[serde(with = "super::hex_or_bytes")]
    y: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Approval {
    pub bank: Bank,
    pub pcrs: BTreeSet<u8>,
    /// The digest of a policy session after `TPM2_PolicyPCR` in the approved state.
    #[serde(with = "super::hex_or_bytes")]
    pub policy: Vec<u8>,
    /// ECDSA's r and s, 32 bytes each, over the policy and [`Approval::POLICY_REF`].
    #[serde(with = "super::hex_or_bytes")]
    pub signature: Vec<u8>,
}

impl ApprovalKey {
    pub fn from_seed(seed: &[u8; 32]) -> ApprovalKey {
        let mut stream = blake3::Hasher::new_derive_key("shardkeep approval key v1")
            .update(seed)
            .finalize_xof();
        let mut scalar = Zeroizing::new([0; 32]);
        // One candidate in 2^32 is outside the curve's order.
        let secret = loop {
            stream.fill(&mut *scalar);
            if let Ok(secret) = p256::SecretKey::from_slice(&*scalar) {
                break secret;
            }
        };
        let point = secret.public_key().as_affine().to_sec1_point(false);
        let point = point.as_bytes();
        let algorithm = &ECDSA_P256_SHA256_FIXED_SIGNING;
        let pair = EcdsaKeyPair::from_private_key_and_public_key(algorithm, &*scalar, point)
            .expect("the point was computed from the scalar");
        let mut public = ApprovalPublic {
            x: [0; 32],
            y: [0; 32],
        };
        public.x.copy_from_slice(&point[1..33]);
        public.y.copy_from_slice(&point[33..]);
        ApprovalKey { pair, public }
    }

    pub fn public(&self) -> ApprovalPublic {
        self.public
    }

    pub fn approve(&self, profile: &Profile) -> Approval {
        let pcrs: BTreeSet<u8> = profile.pcrs().keys().copied().collect();
        let [bits @ .., _] = pcrs
            .iter()
            .fold(0u32, |bits, pcr| bits | 1 << pcr)
            .to_le_bytes();
        let one_bank = [
            &1u32.to_be_bytes()[..],
            &profile.bank().id().to_be_bytes(),
            &[3],
            &bits,
        ]
        .concat();
        let values: Vec<&[u8]> = profile.pcrs().values().map(|value| &value.0[..]).collect();
        let values = Bank::Sha256.hash(&values);
        let policy = Bank::Sha256.hash(&[&EMPTY_POLICY, &CC_POLICY_PCR, &one_bank, &values]);
        let signature = self
            .pair
            .sign(
                &SystemRandom::new(),
                &[&policy, Approval::POLICY_REF].concat(),
            )
            .expect("a valid key signs any message");
        Approval {
            bank: profile.bank(),
            pcrs,
            policy,
            signature: signature.as_ref().to_vec(),
        }
    }
}

impl Approval {
    /// The domain tag of approvals, which the TPM calls `policyRef`.
    pub const POLICY_REF: &[u8] = b"shardkeep storage key v1";
}

impl ApprovalPublic {
    /// The key as a `TPMT_PUBLIC`. Sealed keys depend on every byte of it.
    pub fn public_area(&self) -> Vec<u8> {
        [
            &ALG_ECC.to_be_bytes()[..],
            &Bank::Sha256.id().to_be_bytes(),
            &SIGN.0.to_be_bytes(),
            &sized(&[]),             // policy
            &ALG_NULL.to_be_bytes(), // cipher
            &ALG_NULL.to_be_bytes(), // signature scheme
            &CURVE_P256.to_be_bytes(),
            &ALG_NULL.to_be_bytes(), // key derivation
            &sized(&self.x),
            &sized(&self.y),
        ]
        .concat()
    }

    /// The policy digest that means "any state that this key has approved".
    pub fn seal_policy(&self) -> Vec<u8> {
        let name = public_area::name(Bank::Sha256, &self.public_area());
        let digest = Bank::Sha256.hash(&[&EMPTY_POLICY, &CC_POLICY_AUTHORIZE, &name]);
        Bank::Sha256.hash(&[&digest, Approval::POLICY_REF])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::attest::PcrValue;

    #[test]
    fn profiles_and_approvals_survive_cbor_and_toml() {
        let key = ApprovalKey::from_seed(&[1; 32]);
        let profile = Profile::new("p", Bank::Sha384, [(7, PcrValue(vec![9; 48]))].into()).unwrap();

        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        struct Stored {
            key: ApprovalPublic,
            approval: Approval,
            profile: Profile,
        }
        let stored = Stored {
            key: key.public(),
            approval: key.approve(&profile),
            profile,
        };
        let mut cbor = Vec::new();
        ciborium::into_writer(&stored, &mut cbor).unwrap();
        assert_eq!(
            ciborium::from_reader::<Stored, _>(&cbor[..]).unwrap(),
            stored
        );
        let text = toml::to_string(&stored).unwrap();
        assert!(text.contains(&hex::encode(stored.key.x)));
        assert_eq!(toml::from_str::<Stored>(&text).unwrap(), stored);
    }
}
