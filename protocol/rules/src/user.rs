//! A user's keys, all derived from the secret behind the recovery phrase, and the public id with
//! which others reach that user.

use std::{fmt, str::FromStr};

use hpke::{Deserializable, Serializable};
use serde::{Deserialize, Serialize};

use crate::{
    cipher::{Secret, Undecryptable},
    id::{self, PublicKey, UserId},
    signed::SigningKey,
};

type Kem = hpke::kem::X25519HkdfSha256;
type Kdf = hpke::kdf::HkdfSha256;
type Aead = hpke::aead::ChaCha20Poly1305;

const PREFIX: &str = "sk1";

#[derive(Clone)]
pub struct UserKeys {
    pub seed: Secret,
    pub signing: SigningKey,
    exchange: x25519_dalek::StaticSecret,
}

impl UserKeys {
    pub fn new(seed: Secret) -> Self {
        Self {
            signing: SigningKey::from_seed(seed.derive("shardkeep 1 user signing", b"").expose()),
            exchange: (*seed.derive("shardkeep 1 user exchange", b"").expose()).into(),
            seed,
        }
    }

    pub fn id(&self) -> UserId {
        self.signing.public()
    }

    pub fn public(&self) -> PublicId {
        let exchange = x25519_dalek::PublicKey::from(&self.exchange).to_bytes();
        PublicId {
            user: self.id(),
            exchange: PublicKey::from_bytes(exchange),
        }
    }

    /// Opens a lockbox that [`PublicId::lock`] made for this user.
    pub fn unlock(&self, context: &[u8], lockbox: &[u8]) -> Result<Vec<u8>, Undecryptable> {
        let (sender, sealed) = lockbox.split_at_checked(32).ok_or(Undecryptable)?;
        let open = || {
            let key = Deserializable::from_bytes(self.exchange.as_bytes())?;
            let sender = Deserializable::from_bytes(sender)?;
            let mode = hpke::OpModeR::Base;
            hpke::single_shot_open::<Aead, Kdf, Kem>(&mode, &key, &sender, context, sealed, b"")
        };
        open().map_err(|_| Undecryptable)
    }
}

/// What `whoami` prints: both public keys, with a checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicId {
    pub user: UserId,
    exchange: PublicKey,
}

#[derive(Debug, thiserror::Error)]
pub enum BadPublicId {
    #[error(
        "a user's id is `{PREFIX}` and 136 hexadecimal digits, as `shardkeep whoami` prints it"
    )]
    Form,
    #[error("this user id fails its checksum; copy it again")]
    Checksum,
    #[error("this user id holds an unusable key")]
    Key,
}

impl PublicId {
    /// Encrypts `message` so that only this user can read it (HPKE, base mode).
    pub fn lock(&self, context: &[u8], message: &[u8]) -> Result<Vec<u8>, BadPublicId> {
        let seal = || {
            let key = Deserializable::from_bytes(self.exchange.as_bytes())?;
            hpke::single_shot_seal::<Aead, Kdf, Kem>(
                &hpke::OpModeS::Base,
                &key,
                context,
                message,
                b"",
            )
        };
        let (sender, sealed) = seal().map_err(|_| BadPublicId::Key)?;
        Ok([&sender.to_bytes()[..], &sealed].concat())
    }

    fn checksum(&self) -> String {
        let keys = [&self.user.as_bytes()[..], self.exchange.as_bytes()];
        hex::encode(&id::hash("shardkeep 1 public id", &keys)[..4])
    }
}

impl fmt::Display for PublicId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{PREFIX}{}{}{}",
            self.user,
            self.exchange,
            self.checksum()
        )
    }
}

impl FromStr for PublicId {
    type Err = BadPublicId;

    fn from_str(text: &str) -> Result<Self, BadPublicId> {
        let text = text.split_whitespace().collect::<String>().to_lowercase();
        let parse = || {
            let (user, rest) = text.strip_prefix(PREFIX)?.split_at_checked(64)?;
            let (exchange, checksum) = rest.split_at_checked(64)?;
            let id = Self {
                user: user.parse().ok()?,
                exchange: exchange.parse().ok()?,
            };
            (checksum.len() == 8).then_some((id, checksum))
        };
        let (id, checksum) = parse().ok_or(BadPublicId::Form)?;
        if id.checksum() == checksum {
            Ok(id)
        } else {
            Err(BadPublicId::Checksum)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lockbox_opens_only_for_its_user_and_context() {
        let [alice, bob] = [1, 2].map(|n| UserKeys::new(Secret::new([n; 32])));
        let typed: PublicId = alice.public().to_string().to_uppercase().parse().unwrap();
        let lockbox = typed.lock(b"vault", b"key").unwrap();
        assert_eq!(alice.unlock(b"vault", &lockbox).unwrap(), b"key");
        assert!(alice.unlock(b"other", &lockbox).is_err());
        assert!(bob.unlock(b"vault", &lockbox).is_err());
    }

    #[test]
    fn mistyped_id_is_refused() {
        let mut text = UserKeys::new(Secret::new([1; 32])).public().to_string();
        let other = if &text[9..10] == "0" { "1" } else { "0" };
        text.replace_range(9..10, other);
        assert!(matches!(
            text.parse::<PublicId>(),
            Err(BadPublicId::Checksum)
        ));
    }
}
