//! The file of the sealed storage key, and the reasons for which it may not open.

use std::{fs, io::ErrorKind, path::Path};

use serde::Deserialize;
use shardkeep_protocol::{
    attest::ApprovalPublic,
    codec::{self, DecodeError},
    file, id,
};

use super::folder::{SEALED_KEY, SHARDS, STORE_ID};
use crate::tpm::{SealedKey, Tpm, TpmError};

/// A real one has under 400 bytes.
pub(super) const MAX_SIZE: usize = 64 << 10;
/// What a file system keeps at its top, where `shards` is a disk of its own.
pub(super) const LOST_AND_FOUND: &str = "lost+found";

/// Why a sealed key does not open. The texts name no path, since anyone may ask for them.
#[derive(Debug, thiserror::Error)]
pub enum KeyFault {
    #[error("it was sealed by another TPM, or this one has been cleared since")]
    OtherTpm,
    #[error("the file `{SEALED_KEY}` is damaged")]
    Damaged,
    #[error("the file `{SEALED_KEY}` is missing, and the shards cannot be read without it")]
    Missing,
    #[error("it was sealed for another network")]
    OtherNetwork,
    #[error("a later version of this program sealed it")]
    LaterVersion,
    #[error("the file `{SEALED_KEY}` cannot be read ({0})")]
    Unreadable(std::io::Error),
    /// The TPM gave no verdict on the key.
    #[error("{0}")]
    Tpm(TpmError),
}

impl From<TpmError> for KeyFault {
    fn from(error: TpmError) -> Self {
        match error {
            TpmError::OtherTpm => Self::OtherTpm,
            TpmError::OtherApprover => Self::OtherNetwork,
            TpmError::SealVersion(0) => Self::Damaged,
            TpmError::SealVersion(_) => Self::LaterVersion,
            _ if error.is_damaged_key() => Self::Damaged,
            _ => Self::Tpm(error),
        }
    }
}

impl KeyFault {
    /// Whether it proves that this file can never open in this TPM.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::OtherTpm | Self::Damaged | Self::Missing)
    }

    pub fn remedy(&self) -> &'static str {
        match self {
            Self::OtherTpm => {
                "put a swapped disk back in its own machine, or else start afresh with `shardkeep-node reset`"
            }
            Self::Damaged | Self::Missing => {
                "restore that file from a copy, or else start afresh with `shardkeep-node reset`"
            }
            Self::OtherNetwork => {
                "give the node that network's file again, or an empty data folder for this one"
            }
            Self::LaterVersion => "run that version again",
            Self::Unreadable(_) => "check the disk, and the file's permissions",
            Self::Tpm(_) => "check that the TPM is on and answers",
        }
    }
}

/// The sealed key in the data folder, or `None` if the store is new. It needs no lock.
pub fn read(folder: &Path) -> Result<Option<SealedKey>, KeyFault> {
    match file::read_past(&folder.join(SEALED_KEY), MAX_SIZE) {
        Ok(bytes) => decode(&bytes).map(Some),
        Err(error) if error.kind() != ErrorKind::NotFound => Err(KeyFault::Unreadable(error)),
        Err(_) => match fs::read_dir(folder.join(SHARDS)) {
            Ok(mut all) => {
                match all.all(|one| one.is_ok_and(|e| e.file_name() == LOST_AND_FOUND)) {
                    true => Ok(None),
                    false => Err(KeyFault::Missing),
                }
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(KeyFault::Unreadable(error)),
        },
    }
}

/// What a later version wrote must not pass for damage, which is a ground for discarding it.
fn decode(bytes: &[u8]) -> Result<SealedKey, KeyFault> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u8,
    }
    match codec::decode(bytes) {
        Ok(Versioned { version: 2.. }) | Err(DecodeError::Version(2..=8)) => {
            Err(KeyFault::LaterVersion)
        }
        _ => codec::decode(bytes).map_err(|_| KeyFault::Damaged),
    }
}

/// Checks that the folder's key is this TPM's, and `approver`'s if that is known. Returns whether
/// there is one. It needs no approval, and opens nothing.
pub async fn check(
    folder: &Path,
    tpm: &Tpm,
    approver: Option<ApprovalPublic>,
) -> Result<bool, KeyFault> {
    let Some(sealed) = read(folder)? else {
        return Ok(false);
    };
    tpm.check_sealed(sealed, approver).await?;
    Ok(true)
}

/// Eight hexadecimal digits that name the folder's sealed key, even a damaged one. One that is
/// missing is named after the store that it leaves behind.
pub fn fingerprint(folder: &Path) -> std::io::Result<String> {
    let read = |path: &Path| match file::read_past(path, MAX_SIZE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    };
    let bytes = match read(&folder.join(SEALED_KEY))? {
        Some(bytes) => bytes,
        None => read(&folder.join(SHARDS).join(STORE_ID))?.unwrap_or_default(),
    };
    let [a, b, c, d, ..] = id::hash("shardkeep 1 sealed key", &[&bytes]);
    Ok(format!("{:08x}", u32::from_be_bytes([a, b, c, d])))
}
