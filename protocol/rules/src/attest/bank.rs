//! The TPM's hash algorithms, each of which has its own bank of PCRs, and the values in them.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use aws_lc_rs::digest;
use serde::{Deserialize, Serialize};

/// A PC's TPM has PCRs 0 to 23.
pub(super) const PCR_COUNT: u8 = 24;
/// The PCR that the kernel extends for as long as it runs.
pub const IMA_PCR: u8 = 10;

/// Which PCRs of which banks a quote covers.
pub type Selection = BTreeMap<Bank, BTreeSet<u8>>;

/// A hash algorithm, and the PCR bank that is extended with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Bank {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Bank {
    /// Every bank, in the order in which they are preferred.
    pub const ALL: [Bank; 4] = [Bank::Sha256, Bank::Sha384, Bank::Sha512, Bank::Sha1];

    /// Its `TPM_ALG_ID`.
    pub fn id(self) -> u16 {
        match self {
            Bank::Sha1 => 0x0004,
            Bank::Sha256 => 0x000b,
            Bank::Sha384 => 0x000c,
            Bank::Sha512 => 0x000d,
        }
    }

    pub fn from_id(id: u16) -> Option<Bank> {
        Bank::ALL.into_iter().find(|bank| bank.id() == id)
    }

    /// The length of its digests in bytes.
    pub fn size(self) -> usize {
        self.algorithm().output_len()
    }

    /// The digest of `parts`, one after the other.
    pub fn hash(self, parts: &[&[u8]]) -> Vec<u8> {
        let mut context = digest::Context::new(self.algorithm());
        parts.iter().for_each(|part| context.update(part));
        context.finish().as_ref().to_vec()
    }

    fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Bank::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Bank::Sha256 => &digest::SHA256,
            Bank::Sha384 => &digest::SHA384,
            Bank::Sha512 => &digest::SHA512,
        }
    }
}

impl fmt::Display for Bank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Bank::Sha1 => "sha1",
            Bank::Sha256 => "sha256",
            Bank::Sha384 => "sha384",
            Bank::Sha512 => "sha512",
        })
    }
}

impl FromStr for Bank {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Bank, Self::Err> {
        Bank::ALL
            .into_iter()
            .find(|bank| bank.to_string().eq_ignore_ascii_case(name))
            .ok_or("a bank is sha1, sha256, sha384 or sha512")
    }
}

/// The content of one PCR. Hex in text formats, bytes in binary ones.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PcrValue(#[serde(with = "super::hex_or_bytes")] pub Vec<u8>);

impl PcrValue {
    /// What a PCR holds until something is measured into it.
    pub fn empty(bank: Bank) -> PcrValue {
        PcrValue(vec![0; bank.size()])
    }

    pub fn is_zero(&self) -> bool {
        self.0.iter().all(|&byte| byte == 0)
    }
}

impl fmt::Display for PcrValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

impl fmt::Debug for PcrValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
