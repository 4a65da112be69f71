//! `TPM2_MakeCredential` without a TPM (TPM 2.0 Library, part 1, "Credential Protection").
//!
//! Only the TPM that holds the endorsement key can open a credential, and it does so only while
//! it also holds an object with the given name.

use aws_lc_rs::cipher::{self, EncryptingKey, EncryptionContext, UnboundCipherKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::kdf::{self, KbkdfCtrHmacAlgorithmId, SskdfDigestAlgorithmId};
use aws_lc_rs::rsa::{self, OaepPublicEncryptingKey, PublicKeyComponents};
use aws_lc_rs::{agreement, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::marshal::sized;
use super::{Bank, Curve, Identity, PublicArea, PublicKey, Refusal};

const IDENTITY: &[u8] = b"IDENTITY\0";

type Secret = Zeroizing<Vec<u8>>;

/// The two inputs of `TPM2_ActivateCredential`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Credential {
    #[serde(with = "serde_bytes")]
    pub id_object: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub encrypted_seed: Vec<u8>,
}

impl Credential {
    /// Encrypts `secret` so that only the TPM of `identity` can open it.
    pub fn for_tpm(identity: &Identity, secret: &[u8; 32]) -> Result<Self, Refusal> {
        let ak = PublicArea::parse(&identity.ak)?;
        Self::make(&PublicArea::parse(&identity.ek)?, &ak.name, secret)
    }

    pub(super) fn make(ek: &PublicArea, name: &[u8], secret: &[u8]) -> Result<Self, Refusal> {
        Self::wrap(ek, name, secret).map_err(|Unspecified| {
            Refusal::malformed("endorsement key")("nothing can be encrypted to it")
        })
    }

    fn wrap(ek: &PublicArea, name: &[u8], secret: &[u8]) -> Result<Self, Unspecified> {
        let suite = Suite::of(ek.name_hash)?;
        let (seed, encrypted_seed) = match &ek.key {
            PublicKey::Rsa { modulus, exponent } => suite.rsa_seed(modulus, exponent)?,
            PublicKey::Ecc { curve, point } => suite.ecc_seed(*curve, point)?,
        };
        let (cipher, key_size) = match ek.aes_key_size {
            Some(16) => (&cipher::AES_128, 16),
            Some(24) => (&cipher::AES_192, 24),
            Some(32) => (&cipher::AES_256, 32),
            _ => return Err(Unspecified),
        };
        let key = suite.kdfa(&seed, b"STORAGE\0", name, key_size)?;
        let mut encrypted = sized(secret);
        // The specification fixes a zero IV; the key is used once.
        EncryptingKey::cfb128(UnboundCipherKey::new(cipher, &key)?)?
            .less_safe_encrypt(&mut encrypted, EncryptionContext::Iv128([0; 16].into()))?;

        let key = suite.kdfa(&seed, b"INTEGRITY\0", &[], suite.size)?;
        let tag = hmac::sign(
            &hmac::Key::new(suite.hmac, &key),
            &[&encrypted, name].concat(),
        );
        let id_object = [sized(tag.as_ref()), encrypted].concat();
        Ok(Self {
            id_object,
            encrypted_seed,
        })
    }
}

/// Every algorithm that follows from the endorsement key's name hash.
struct Suite {
    size: usize,
    oaep: &'static rsa::OaepAlgorithm,
    hmac: hmac::Algorithm,
    kdfa: KbkdfCtrHmacAlgorithmId,
    kdfe: SskdfDigestAlgorithmId,
}

impl Suite {
    fn of(hash: Bank) -> Result<Self, Unspecified> {
        use {KbkdfCtrHmacAlgorithmId as A, SskdfDigestAlgorithmId as E};
        let (oaep, hmac, kdfa, kdfe) = match hash {
            Bank::Sha1 => return Err(Unspecified),
            Bank::Sha256 => (
                &rsa::OAEP_SHA256_MGF1SHA256,
                hmac::HMAC_SHA256,
                A::Sha256,
                E::Sha256,
            ),
            Bank::Sha384 => (
                &rsa::OAEP_SHA384_MGF1SHA384,
                hmac::HMAC_SHA384,
                A::Sha384,
                E::Sha384,
            ),
            Bank::Sha512 => (
                &rsa::OAEP_SHA512_MGF1SHA512,
                hmac::HMAC_SHA512,
                A::Sha512,
                E::Sha512,
            ),
        };
        Ok(Self {
            size: hash.size(),
            oaep,
            hmac,
            kdfa,
            kdfe,
        })
    }

    /// A random seed, and its encryption to an RSA key.
    fn rsa_seed(&self, n: &[u8], e: &[u8]) -> Result<(Secret, Vec<u8>), Unspecified> {
        let mut seed = Zeroizing::new(vec![0; self.size]);
        aws_lc_rs::rand::fill(&mut seed)?;
        let key = OaepPublicEncryptingKey::new(PublicKeyComponents { n, e }.try_into()?)?;
        let mut buffer = vec![0; key.ciphertext_size()];
        let encrypted = key
            .encrypt(self.oaep, &seed, &mut buffer, Some(IDENTITY))?
            .to_vec();
        Ok((seed, encrypted))
    }

    /// A seed agreed with an ECC key, and the ephemeral point from which the TPM derives it too.
    fn ecc_seed(&self, curve: Curve, point: &[u8]) -> Result<(Secret, Vec<u8>), Unspecified> {
        let algorithm = match curve {
            Curve::P256 => &agreement::ECDH_P256,
            Curve::P384 => &agreement::ECDH_P384,
            Curve::P521 => &agreement::ECDH_P521,
        };
        let ephemeral = agreement::PrivateKey::generate(algorithm)?;
        let public = ephemeral.compute_public_key()?;
        let (x, y) = coordinates(curve, public.as_ref())?;
        let info = [IDENTITY, x, coordinates(curve, point)?.0].concat();
        let kdfe = kdf::get_sskdf_digest_algorithm(self.kdfe).ok_or(Unspecified)?;
        let mut seed = Zeroizing::new(vec![0; self.size]);
        let theirs = agreement::UnparsedPublicKey::new(algorithm, point);
        agreement::agree(&ephemeral, theirs, Unspecified, |shared| {
            kdf::sskdf_digest(kdfe, shared, &info, &mut seed)
        })?;
        Ok((seed, [sized(x), sized(y)].concat()))
    }

    fn kdfa(
        &self,
        seed: &[u8],
        label: &[u8],
        context: &[u8],
        size: usize,
    ) -> Result<Secret, Unspecified> {
        let algorithm = kdf::get_kbkdf_ctr_hmac_algorithm(self.kdfa).ok_or(Unspecified)?;
        let info = [label, context, &(8 * size as u32).to_be_bytes()].concat();
        let mut key = Zeroizing::new(vec![0; size]);
        kdf::kbkdf_ctr_hmac(algorithm, seed, &info, &mut key)?;
        Ok(key)
    }
}

fn coordinates(curve: Curve, point: &[u8]) -> Result<(&[u8], &[u8]), Unspecified> {
    point
        .get(1..)
        .and_then(|both| both.split_at_checked(curve.size()))
        .ok_or(Unspecified)
}
