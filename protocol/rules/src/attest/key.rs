//! RSA and ECC public keys, in one form whether they came from a TPM or from X.509.
//!
//! The form is canonical, so equal keys compare equal and hash to the same node id.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use x509_parser::pem::Pem;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};
use x509_parser::public_key::RSAPublicKey;

use super::marshal::{Flaw, trimmed};
use super::{Bank, Refusal};
use crate::id::NodeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    /// The length of a coordinate in bytes.
    pub(super) fn size(self) -> usize {
        match self {
            Curve::P256 => 32,
            Curve::P384 => 48,
            Curve::P521 => 66,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PublicKey {
    /// Both numbers are big-endian, without leading zeros.
    #[non_exhaustive]
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
    /// An uncompressed SEC 1 point.
    #[non_exhaustive]
    Ecc { curve: Curve, point: Vec<u8> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    RsaPkcs1,
    RsaPss,
    /// The signature is in ASN.1 form.
    Ecdsa,
}

impl PublicKey {
    pub(super) fn rsa(modulus: &[u8], exponent: &[u8]) -> Result<Self, Flaw> {
        let (modulus, exponent) = (trimmed(modulus).to_vec(), trimmed(exponent).to_vec());
        if !(256..=1024).contains(&modulus.len()) || !(1..=4).contains(&exponent.len()) {
            return Err("only RSA keys of 2048 to 8192 bits are supported");
        }
        Ok(PublicKey::Rsa { modulus, exponent })
    }

    pub(super) fn ecc(curve: Curve, x: &[u8], y: &[u8]) -> Result<Self, Flaw> {
        let mut point = vec![4];
        for coordinate in [trimmed(x), trimmed(y)] {
            let padding = curve.size().checked_sub(coordinate.len());
            point.extend(vec![
                0;
                padding.ok_or("its point is too large for its curve")?
            ]);
            point.extend(coordinate);
        }
        Ok(PublicKey::Ecc { curve, point })
    }

    /// Reads an X.509 `SubjectPublicKeyInfo`, as PEM or DER.
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let text = crate::text::decode(bytes).unwrap_or_default();
        let pem = Pem::iter_from_buffer(text.as_bytes())
            .next()
            .and_then(Result::ok);
        let der = pem.as_ref().map_or(bytes, |pem| &pem.contents);
        SubjectPublicKeyInfo::from_der(der)
            .map_err(|_| "it is not a PEM or DER public key")
            .and_then(|(_, info)| Self::from_x509(&info))
            .map_err(Refusal::malformed("public key"))
    }

    pub(super) fn from_x509(info: &SubjectPublicKeyInfo) -> Result<Self, Flaw> {
        let bits = info.subject_public_key.data.as_ref();
        match info.algorithm.algorithm.to_id_string().as_str() {
            // rsaEncryption, and the rsaesOaep with which some vendors label an EK.
            "1.2.840.113549.1.1.1" | "1.2.840.113549.1.1.7" => {
                let (_, key) =
                    RSAPublicKey::from_der(bits).map_err(|_| "its RSA key is damaged")?;
                Self::rsa(key.modulus, key.exponent)
            }
            "1.2.840.10045.2.1" => {
                let parameters = info.algorithm.parameters.as_ref();
                let name = parameters.and_then(|any| Some(any.as_oid().ok()?.to_id_string()));
                let curve = match name.as_deref() {
                    Some("1.2.840.10045.3.1.7") => Curve::P256,
                    Some("1.3.132.0.34") => Curve::P384,
                    Some("1.3.132.0.35") => Curve::P521,
                    _ => return Err("its curve is not P-256, P-384 or P-521"),
                };
                match bits {
                    [4, point @ ..] if point.len() == 2 * curve.size() => {
                        let (x, y) = point.split_at(curve.size());
                        Self::ecc(curve, x, y)
                    }
                    _ => Err("its key is not an uncompressed point"),
                }
            }
            _ => Err("its key is neither RSA nor ECC"),
        }
    }

    /// The id of the node whose endorsement key this is. It covers the key alone: the rest of a
    /// public area is the node's own claim, and varying it must not yield a second id.
    pub fn node_id(&self) -> NodeId {
        let mut hasher = blake3::Hasher::new_derive_key("shardkeep node id v1");
        match self {
            PublicKey::Rsa { modulus, exponent } => hasher
                .update(&[0, exponent.len() as u8])
                .update(exponent)
                .update(modulus),
            PublicKey::Ecc { curve, point } => hasher.update(&[curve.size() as u8]).update(point),
        };
        NodeId::from_bytes(hasher.finalize().into())
    }

    /// Whether this key signed `message`. A scheme that does not fit the key never verifies.
    pub(super) fn signed(&self, scheme: Scheme, hash: Bank, message: &[u8], sig: &[u8]) -> bool {
        match self {
            PublicKey::Rsa { modulus, exponent } => {
                let key = RsaPublicKeyComponents {
                    n: modulus,
                    e: exponent,
                };
                rsa_algorithm(scheme, hash).is_some_and(|how| key.verify(how, message, sig).is_ok())
            }
            PublicKey::Ecc { curve, point } => ecdsa_algorithm(*curve, hash)
                .filter(|_| scheme == Scheme::Ecdsa)
                .is_some_and(|how| {
                    UnparsedPublicKey::new(how, point)
                        .verify(message, sig)
                        .is_ok()
                }),
        }
    }
}

fn rsa_algorithm(scheme: Scheme, hash: Bank) -> Option<&'static signature::RsaParameters> {
    Some(match (scheme, hash) {
        (Scheme::RsaPkcs1, Bank::Sha1) => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
        (Scheme::RsaPkcs1, Bank::Sha256) => &signature::RSA_PKCS1_2048_8192_SHA256,
        (Scheme::RsaPkcs1, Bank::Sha384) => &signature::RSA_PKCS1_2048_8192_SHA384,
        (Scheme::RsaPkcs1, Bank::Sha512) => &signature::RSA_PKCS1_2048_8192_SHA512,
        (Scheme::RsaPss, Bank::Sha256) => &signature::RSA_PSS_2048_8192_SHA256,
        (Scheme::RsaPss, Bank::Sha384) => &signature::RSA_PSS_2048_8192_SHA384,
        (Scheme::RsaPss, Bank::Sha512) => &signature::RSA_PSS_2048_8192_SHA512,
        (Scheme::RsaPss, Bank::Sha1) | (Scheme::Ecdsa, _) => return None,
    })
}

fn ecdsa_algorithm(
    curve: Curve,
    hash: Bank,
) -> Option<&'static signature::EcdsaVerificationAlgorithm> {
    Some(match (curve, hash) {
        (Curve::P256, Bank::Sha1) => &signature::ECDSA_P256_SHA1_ASN1,
        (Curve::P256, Bank::Sha256) => &signature::ECDSA_P256_SHA256_ASN1,
        (Curve::P256, Bank::Sha384) => &signature::ECDSA_P256_SHA384_ASN1,
        (Curve::P256, Bank::Sha512) => &signature::ECDSA_P256_SHA512_ASN1,
        (Curve::P384, Bank::Sha256) => &signature::ECDSA_P384_SHA256_ASN1,
        (Curve::P384, Bank::Sha384) => &signature::ECDSA_P384_SHA384_ASN1,
        (Curve::P384, Bank::Sha512) => &signature::ECDSA_P384_SHA512_ASN1,
        (Curve::P521, Bank::Sha256) => &signature::ECDSA_P521_SHA256_ASN1,
        (Curve::P521, Bank::Sha384) => &signature::ECDSA_P521_SHA384_ASN1,
        (Curve::P521, Bank::Sha512) => &signature::ECDSA_P521_SHA512_ASN1,
        (Curve::P384 | Curve::P521, Bank::Sha1) => return None,
    })
}
