//! Signed values. A value cannot be read until its signature has been checked, and its bytes are
//! kept exactly as they were signed.

use std::{fmt, marker::PhantomData, ops::Deref};

use bytes::Bytes;
use ed25519_dalek::Signer;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    codec::{self, DecodeError},
    id::{self, PublicKey},
};

/// A type that can be signed. No two types share a domain, so no signature fits two of them.
pub trait Signable: Serialize + DeserializeOwned {
    const DOMAIN: &'static str;
}

/// Why a signed value was not accepted.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("its signature is wrong")]
    Signature,
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    #[error("it is not signed by {0}")]
    Signer(&'static str),
    #[error("{0}")]
    Content(&'static str),
}

/// An Ed25519 secret key. It is wiped when dropped.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(seed))
    }

    pub fn random() -> Self {
        Self::from_seed(crate::cipher::Secret::random().expose())
    }

    /// The public half, in the role that the caller gives it.
    pub fn public<Role: From<PublicKey>>(&self) -> Role {
        PublicKey::from_bytes(self.0.verifying_key().to_bytes()).into()
    }

    pub fn sign<T: Signable>(&self, value: &T) -> Signed<T> {
        let payload = Bytes::from(codec::encode(value));
        let signer = self.public();
        let signature = self.0.sign(&digest::<T>(&signer, &payload)).to_bytes();
        Signed {
            signer,
            payload,
            signature,
            kind: PhantomData,
        }
    }

    /// The secret itself, from which the transport and a TTP's disk get their keys.
    pub fn seed(&self) -> &[u8; 32] {
        self.0.as_bytes()
    }
}

fn digest<T: Signable>(signer: &PublicKey, payload: &[u8]) -> [u8; 32] {
    id::hash(T::DOMAIN, &[signer.as_bytes(), payload])
}

#[derive(Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Signed<T> {
    signer: PublicKey,
    payload: Bytes,
    #[serde(with = "serde_bytes")]
    signature: [u8; 64],
    #[serde(skip)]
    kind: PhantomData<fn() -> T>,
}

impl<T: Signable> Signed<T> {
    /// Checks the signature. Whether the signer matters is for the caller to decide.
    pub fn verify(self) -> Result<Verified<T>, Invalid> {
        let signature = ed25519_dalek::Signature::from_bytes(&self.signature);
        ed25519_dalek::VerifyingKey::from_bytes(self.signer.as_bytes())
            .and_then(|key| key.verify_strict(&self.digest(), &signature))
            .map_err(|_| Invalid::Signature)?;
        Ok(Verified {
            value: codec::decode(&self.payload)?,
            signed: self,
        })
    }

    /// What the signature covers: the domain, the signer and the exact bytes.
    pub fn digest(&self) -> [u8; 32] {
        digest::<T>(&self.signer, &self.payload)
    }

    pub fn size(&self) -> usize {
        self.payload.len()
    }
}

impl<T> Clone for Signed<T> {
    fn clone(&self) -> Self {
        Self {
            payload: self.payload.clone(),
            ..*self
        }
    }
}

impl<T> fmt::Debug for Signed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} bytes signed by {:?}",
            self.payload.len(),
            self.signer
        )
    }
}

/// A value whose signature holds.
#[derive(Clone, Debug)]
pub struct Verified<T> {
    value: T,
    signed: Signed<T>,
}

impl<T> Verified<T> {
    pub fn signer<Role: From<PublicKey>>(&self) -> Role {
        self.signed.signer.into()
    }

    pub fn signed(&self) -> &Signed<T> {
        &self.signed
    }

    pub fn into_value(self) -> T {
        self.value
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}
