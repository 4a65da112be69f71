//! What a machine measured, and the measurements that an operator approved.
//!
//! A [`Profile`] always constrains the boot: one that any machine could satisfy cannot be built
//! or deserialised, so it can neither admit a node nor be signed as an approval.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::bank::PCR_COUNT;
use super::{AllowList, Bank, IMA_PCR, PcrValue};

/// The PCRs that every PC firmware extends, at the least with a separator.
pub const FIRMWARE_PCRS: [u8; 8] = [0, 1, 2, 3, 4, 5, 6, 7];
const RESETTABLE_PCRS: [u8; 2] = [16, 23];

/// The PCRs of one bank, as a machine showed them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Measurements {
    pub bank: Bank,
    pub pcrs: BTreeMap<u8, PcrValue>,
}

impl Measurements {
    pub fn new(bank: Bank) -> Self {
        Self {
            bank,
            pcrs: BTreeMap::new(),
        }
    }

    /// The PCRs of `profile` that are missing here or hold another value.
    pub fn differences(&self, profile: &Profile) -> Vec<u8> {
        let same = |pcr, value| self.bank == profile.bank && self.pcrs.get(pcr) == Some(value);
        profile
            .pcrs
            .iter()
            .filter(|(pcr, value)| !same(*pcr, *value))
            .map(|(&pcr, _)| pcr)
            .collect()
    }
}

/// An approved state: the values that some PCRs of one bank must hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Unchecked")]
pub struct Profile {
    pub name: String,
    bank: Bank,
    pcrs: BTreeMap<u8, PcrValue>,
    /// What the kernel may measure after the boot, if that is checked. A TPM cannot check it, so it
    /// is no part of an approval.
    pub ima: Option<AllowList>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    name: String,
    bank: Bank,
    pcrs: BTreeMap<u8, PcrValue>,
    ima: Option<AllowList>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProfileError {
    #[error("a profile must name at least one of the firmware's PCRs, 0 to 7")]
    NoFirmwarePcr,
    #[error("PCR {0} is not among the machine's measurements")]
    NotMeasured(u8),
    #[error("there is no PCR {0}; the last is 23")]
    NoSuchPcr(u8),
    #[error("PCR {0} can be reset by any program, so it proves nothing")]
    Resettable(u8),
    #[error("PCR {0} is all zeros: the firmware measured nothing into it, so it proves nothing")]
    NeverExtended(u8),
    #[error("the value of PCR {0} does not have the length of a {1} digest")]
    WrongLength(u8, Bank),
    #[error("PCR 10 moves for as long as the kernel runs; check it with an IMA allow-list instead")]
    Moving,
    #[error("an allow-list needs at least one file")]
    EmptyList,
    #[error(
        "an allow-list holds 1 MiB of digests (32,768 of SHA-256), and this one has {0} digests"
    )]
    LongList(usize),
    #[error("the allow-list's digests are out of order or have the wrong length")]
    MalformedList,
}

impl Profile {
    pub fn new(
        name: impl Into<String>,
        bank: Bank,
        pcrs: BTreeMap<u8, PcrValue>,
    ) -> Result<Profile, ProfileError> {
        for (&pcr, value) in &pcrs {
            if pcr >= PCR_COUNT {
                return Err(ProfileError::NoSuchPcr(pcr));
            } else if RESETTABLE_PCRS.contains(&pcr) {
                return Err(ProfileError::Resettable(pcr));
            } else if pcr == IMA_PCR {
                return Err(ProfileError::Moving);
            } else if value.0.len() != bank.size() {
                return Err(ProfileError::WrongLength(pcr, bank));
            } else if never_extended(pcr, value) {
                return Err(ProfileError::NeverExtended(pcr));
            }
        }
        if !FIRMWARE_PCRS.iter().any(|pcr| pcrs.contains_key(pcr)) {
            return Err(ProfileError::NoFirmwarePcr);
        }
        Ok(Profile {
            name: name.into(),
            bank,
            pcrs,
            ima: None,
        })
    }

    /// Approves what a machine showed in `pcrs`.
    pub fn from_measurements(
        name: impl Into<String>,
        shown: &Measurements,
        pcrs: &[u8],
    ) -> Result<Profile, ProfileError> {
        let value = |&pcr: &u8| match shown.pcrs.get(&pcr) {
            Some(value) => Ok((pcr, value.clone())),
            None => Err(ProfileError::NotMeasured(pcr)),
        };
        Profile::new(
            name,
            shown.bank,
            pcrs.iter().map(value).collect::<Result<_, _>>()?,
        )
    }

    pub fn bank(&self) -> Bank {
        self.bank
    }

    pub fn pcrs(&self) -> &BTreeMap<u8, PcrValue> {
        &self.pcrs
    }
}

impl TryFrom<Unchecked> for Profile {
    type Error = ProfileError;

    fn try_from(unchecked: Unchecked) -> Result<Profile, ProfileError> {
        Ok(Profile {
            ima: unchecked.ima,
            ..Profile::new(unchecked.name, unchecked.bank, unchecked.pcrs)?
        })
    }
}

/// Whether a firmware PCR still holds its reset value: zeros, ending in the startup locality.
pub(super) fn never_extended(pcr: u8, value: &PcrValue) -> bool {
    FIRMWARE_PCRS.contains(&pcr) && value.0.iter().rev().skip(1).all(|&byte| byte == 0)
}
