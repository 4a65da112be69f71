//! Why a machine's IMA log was refused.

use serde::{Deserialize, Serialize};

use crate::text;

/// The files that a refusal names, and the characters of each name. It must fit on one line.
const NAMED_FILES: usize = 5;
const NAME_LENGTH: usize = 120;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum ImaFault {
    #[error("there is no IMA log; `shardkeep-node doctor` on that machine says why")]
    NoLog,
    #[error("the kernel has measured no file into PCR 10; boot it with an IMA policy")]
    NothingMeasured,
    #[error("the IMA log is malformed at the entry at byte {offset}: {why}")]
    Malformed { offset: usize, why: String },
    #[error("the IMA log is larger than 2.5 MiB; narrow the kernel's IMA policy, and reboot")]
    TooLarge,
    #[error("the IMA log does not replay to the quoted value of PCR 10")]
    Mismatch,
    #[error(
        "the IMA log relies on SHA-1, which is not allowed; boot Linux 5.8 or later with ima_template=ima-ng ima_hash=sha256"
    )]
    Sha1,
    #[error("the IMA log does not open with the boot_aggregate of the quoted PCRs")]
    OtherBoot,
    #[error("measured files are not on the allow-list: {0}")]
    Unlisted(Names),
    #[error("the kernel could not measure files reliably (IMA violations): {0}")]
    Violations(Names),
}

/// The first few of `count` names, safe to print.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Names {
    pub count: usize,
    pub first: Vec<String>,
}

impl Names {
    pub(super) fn of<'a>(names: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Names> {
        let shown = |name| text::escape(name).chars().take(NAME_LENGTH).collect();
        let count = names.clone().count();
        let first = names.take(NAMED_FILES).map(shown).collect();
        (count > 0).then_some(Names { count, first })
    }
}

impl std::fmt::Display for Names {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.first.join(", "))?;
        match self.count.saturating_sub(self.first.len()) {
            0 => Ok(()),
            rest => write!(f, " and {rest} more"),
        }
    }
}
