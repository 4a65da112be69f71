//! The templates of the objects that a node makes in its TPM.
//!
//! All are noDA. None has a password to guess, and without that bit every power cut would count
//! as a failed guess, until the TPM locked the node out.

use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::key_bits::RsaKeyBits;
use tss_esapi::structures::{
    Digest, EccPoint, EccScheme, HashScheme, KeyDerivationFunctionScheme, KeyedHashScheme, Public,
    PublicEccParameters, PublicKeyRsa, PublicKeyedHashParameters, PublicRsaParameters, RsaExponent,
    RsaScheme, SymmetricDefinitionObject,
};

use super::AkKind;

const HASH: HashingAlgorithm = HashingAlgorithm::Sha256;

fn confined() -> ObjectAttributesBuilder {
    ObjectAttributesBuilder::new()
        .with_fixed_tpm(true)
        .with_fixed_parent(true)
        .with_no_da(true)
}

fn restricted_key() -> ObjectAttributesBuilder {
    confined()
        .with_sensitive_data_origin(true)
        .with_user_with_auth(true)
        .with_restricted(true)
}

fn p256(
    attributes: ObjectAttributesBuilder,
    cipher: SymmetricDefinitionObject,
    scheme: EccScheme,
) -> tss_esapi::Result<Public> {
    let kdf = KeyDerivationFunctionScheme::Null;
    Ok(Public::Ecc {
        object_attributes: attributes.build()?,
        name_hashing_algorithm: HASH,
        auth_policy: Digest::default(),
        parameters: PublicEccParameters::new(cipher, scheme, EccCurve::NistP256, kdf),
        unique: EccPoint::default(),
    })
}

pub fn attestation_key(kind: AkKind) -> tss_esapi::Result<Public> {
    let attributes = restricted_key().with_sign_encrypt(true);
    let (no_cipher, hash) = (SymmetricDefinitionObject::Null, HashScheme::new(HASH));
    match kind {
        AkKind::P256 => p256(attributes, no_cipher, EccScheme::EcDsa(hash)),
        AkKind::Rsa2048 => Ok(Public::Rsa {
            object_attributes: attributes.build()?,
            name_hashing_algorithm: HASH,
            auth_policy: Digest::default(),
            parameters: PublicRsaParameters::new(
                no_cipher,
                RsaScheme::RsaSsa(hash),
                RsaKeyBits::Rsa2048,
                RsaExponent::default(),
            ),
            unique: PublicKeyRsa::default(),
        }),
    }
}

/// The parent of sealed keys. Any change to it makes every one of them unreadable.
pub fn storage_root() -> tss_esapi::Result<Public> {
    p256(
        restricted_key().with_decrypt(true),
        SymmetricDefinitionObject::AES_128_CFB,
        EccScheme::Null,
    )
}

/// Data that `policy` alone opens: userWithAuth is clear, so the empty password does not.
pub fn sealed_data(policy: Vec<u8>) -> tss_esapi::Result<Public> {
    Ok(Public::KeyedHash {
        object_attributes: confined().with_admin_with_policy(true).build()?,
        name_hashing_algorithm: HASH,
        auth_policy: policy.try_into()?,
        parameters: PublicKeyedHashParameters::new(KeyedHashScheme::Null),
        unique: Digest::default(),
    })
}
