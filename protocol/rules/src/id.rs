//! The names of things. Each kind has its own type, so one cannot stand in for another.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Text that is not an id.
#[derive(Debug, thiserror::Error)]
#[error("{text:?} is not {what}: expected {digits} hexadecimal digits")]
pub struct BadId {
    text: String,
    what: &'static str,
    digits: usize,
}

/// Defines an id that is bytes in CBOR and hexadecimal in TOML, JSON and messages.
macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $size:expr, $what:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; $size]);

        impl $name {
            pub const fn from_bytes(bytes: [u8; $size]) -> Self {
                Self(bytes)
            }

            pub const fn as_bytes(&self) -> &[u8; $size] {
                &self.0
            }

            pub fn random() -> Self {
                Self(rand::random())
            }

            /// The first eight digits, which are enough to tell things apart in a message.
            pub fn short(&self) -> String {
                hex::encode(&self.0[..4])
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.short())
            }
        }

        impl FromStr for $name {
            type Err = BadId;

            fn from_str(text: &str) -> Result<Self, BadId> {
                hex::FromHex::from_hex(text.trim()).map(Self).map_err(|_| BadId {
                    text: text.to_owned(),
                    what: $what,
                    digits: 2 * $size,
                })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                if to.is_human_readable() {
                    to.collect_str(self)
                } else {
                    to.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                if from.is_human_readable() {
                    String::deserialize(from)?.parse().map_err(de::Error::custom)
                } else {
                    serde_bytes::deserialize(from).map(Self)
                }
            }
        }
    };
}

id!(/** An Ed25519 key whose role is not established yet. */ PublicKey, 32, "a public key");
id!(/** A network, named by its root key. */ NetworkId, 32, "a network's root key");
id!(/** The key that a TTP signs with. */ TtpKey, 32, "a TTP key");
id!(/** The key that a user or an operator signs with. */ UserId, 32, "a user's key");
id!(/** The libp2p key of one run of one program. */ PeerKey, 32, "a peer key");
id!(/** A node, named by the hash of its TPM's endorsement key. */ NodeId, 32, "a node id");
id!(/** One life of a node's index. A wiped node comes back with another. */ StoreId, 16, "a store id");
id!(/** One life of a TTP's journal. */ JournalId, 16, "a journal id");
id!(/** A vault, named by the hash of its owner, salt and code. */ VaultId, 32, "a vault id");
id!(/** A stripe, named by the hash of its shards' roots. */ StripeId, 32, "a stripe id");
id!(/** A log record, named by the hash of its signed bytes. */ RecordId, 32, "a record id");
id!(/** One generation of a vault's key. */ KeyId, 16, "a key id");
id!(/** One version of one file. */ VersionId, 12, "a version id");
id!(/** A BLAKE3 output. */ Digest, 32, "a digest");
id!(/** A random value that is used once. */ Nonce, 16, "a nonce");

macro_rules! role {
    ($($name:ident),*) => {$(
        impl From<PublicKey> for $name {
            fn from(key: PublicKey) -> Self {
                Self(key.0)
            }
        }
    )*};
}

role!(NetworkId, TtpKey, UserId, PeerKey);

/// Hashes `parts` under a domain tag. Lengths are hashed too, so parts cannot run together.
pub fn hash(domain: &str, parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_derive_key(domain);
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// Short ids, joined for a message.
pub fn list<'a>(nodes: impl IntoIterator<Item = &'a NodeId>) -> String {
    let names: Vec<_> = nodes.into_iter().map(NodeId::short).collect();
    names.join(", ")
}
