//! Linux's Integrity Measurement Architecture: what the kernel measured into PCR 10 after boot.
//!
//! An [`Inventory`] holds only the part of a log that replays to the quoted PCR 10, and only if
//! that log began on the quoted boot. Like the firmware's log, it is judged on digests.

mod log;

use serde::{Deserialize, Serialize};

use self::log::{Entry, Log};
use super::{AllowList, Bank, Evidence, IMA_PCR, ImaFault, Measurements, Names, Replay};

/// About 19,000 entries of the usual template. It shares one message with the firmware's log.
pub const MAX_IMA_LOG: usize = 5 << 19;

/// A file, or a buffer such as a kernel command line, as the kernel hashed it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MeasuredFile {
    pub hash: Bank,
    #[serde(with = "super::hex_or_bytes")]
    pub digest: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
}

/// All that a kernel had measured when its TPM made a quote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub files: Vec<MeasuredFile>,
    /// The files whose content the kernel could not vouch for, as when one was being written while
    /// it was read. The TPM records that there was one, but not its name.
    pub violations: Vec<serde_bytes::ByteBuf>,
}

impl Inventory {
    /// What the kernel behind `evidence` measured. Later programs, systemd among them, may extend
    /// PCRs 8 and 9 after the kernel took its aggregate, which then has them as the firmware's log
    /// does. That still binds PCRs 0 to 7, which is all that an older kernel's aggregate does.
    pub fn shown(evidence: &Evidence, bank: Bank, allow_sha1: bool) -> Result<Inventory, ImaFault> {
        let outcome = Self::of(&evidence.ima_log, &evidence.pcrs, bank, allow_sha1);
        let (Err(ImaFault::OtherBoot), Ok(log)) = (&outcome, Replay::of(&evidence.event_log))
        else {
            return outcome;
        };
        let mut at_boot = evidence.pcrs.clone();
        for shown in &mut at_boot {
            let logged = log.bank(shown.bank).map(|logged| &logged.pcrs);
            for (pcr, value) in shown.pcrs.range_mut(8..=9) {
                match logged.and_then(|logged| logged.get(pcr)) {
                    Some(logged) => *value = logged.clone(),
                    None => value.0.fill(0),
                }
            }
        }
        Self::of(&evidence.ima_log, &at_boot, bank, allow_sha1)
    }

    /// Replays `log` as far as PCR 10 of `bank` in `quoted`. The kernel goes on measuring, so
    /// whatever follows that point is left for the next quote.
    pub fn of(
        log: &[u8],
        quoted: &[Measurements],
        bank: Bank,
        allow_sha1: bool,
    ) -> Result<Inventory, ImaFault> {
        let target = pcr(quoted, bank, IMA_PCR).ok_or(ImaFault::Mismatch)?;
        if is_zero(target) {
            return Err(ImaFault::NothingMeasured);
        }
        let (entries, padded) = replay(log, bank, target)?;
        let by_sha1 = |entry: &Entry| entry.file.is_some_and(|(hash, _)| hash == Bank::Sha1);
        if !allow_sha1 && (padded || bank == Bank::Sha1 || entries.iter().any(by_sha1)) {
            return Err(ImaFault::Sha1);
        }
        let (first, rest) = entries.split_first().ok_or(ImaFault::OtherBoot)?;
        if !is_aggregate(first, quoted) {
            return Err(ImaFault::OtherBoot);
        }
        let mut inventory = Inventory::default();
        // A kernel that kexec started adds an aggregate of its own to the log that it inherits.
        for entry in rest.iter().filter(|entry| !is_aggregate(entry, quoted)) {
            let name = entry.name.to_vec();
            match entry.file {
                // Zeros stand for a file that could not be read, as with direct I/O.
                Some((hash, digest)) if !is_zero(digest) => inventory.files.push(MeasuredFile {
                    hash,
                    digest: digest.to_vec(),
                    name,
                }),
                _ => inventory.violations.push(name.into()),
            }
        }
        if inventory.files.is_empty() {
            return Err(ImaFault::NothingMeasured);
        }
        Ok(inventory)
    }

    pub fn unlisted<'a>(
        &'a self,
        allowed: &'a AllowList,
    ) -> impl Iterator<Item = &'a MeasuredFile> + Clone {
        let files = self.files.iter();
        files.filter(|file| !allowed.contains(file.hash, &file.digest))
    }

    pub fn check(&self, allowed: &AllowList) -> Result<(), ImaFault> {
        if let Some(names) = Names::of(self.unlisted(allowed).map(|file| &file.name[..])) {
            return Err(ImaFault::Unlisted(names));
        }
        match Names::of(self.violations.iter().map(|name| &name[..])) {
            Some(names) if !allowed.violations => Err(ImaFault::Violations(names)),
            _ => Ok(()),
        }
    }
}

/// The entries that lead to `target`, and whether the kernel padded SHA-1 hashes to get there, as
/// it did before Linux 5.8 and still does for a bank whose hash it lacks.
fn replay<'a>(
    log: &'a [u8],
    bank: Bank,
    target: &[u8],
) -> Result<(Vec<Entry<'a>>, bool), ImaFault> {
    if log.is_empty() {
        return Err(ImaFault::NoLog);
    }
    let (bounded, beyond) = log.split_at(log.len().min(MAX_IMA_LOG));
    let (mut native, mut padded) = (vec![0; bank.size()], vec![0; bank.size()]);
    let mut entries = Vec::new();
    for entry in Log::new(bounded) {
        let entry = match entry {
            Err(_) if !beyond.is_empty() => break,
            entry => entry?,
        };
        let padding = vec![0; bank.size() - Bank::Sha1.size()];
        native = bank.hash(&[&native, &entry.extended(bank)]);
        padded = bank.hash(&[&padded, &entry.extended(Bank::Sha1), &padding]);
        entries.push(entry);
        if native == target || padded == target {
            return Ok((entries, native != target));
        }
    }
    Err(match beyond {
        [] => ImaFault::Mismatch,
        _ => ImaFault::TooLarge,
    })
}

/// The aggregate is the hash of PCRs 0 to 7 of its own hash's bank, or since Linux 5.8, of 0 to 9.
fn is_aggregate(entry: &Entry, quoted: &[Measurements]) -> bool {
    let (b"boot_aggregate", Some((bank, digest))) = (entry.name, entry.file) else {
        return false;
    };
    [8, 10].into_iter().any(|count| {
        let values: Option<Vec<_>> = (0..count).map(|index| pcr(quoted, bank, index)).collect();
        values.is_some_and(|values| bank.hash(&values) == digest)
    })
}

fn pcr(quoted: &[Measurements], bank: Bank, index: u8) -> Option<&[u8]> {
    let shown = quoted.iter().find(|shown| shown.bank == bank)?;
    Some(&shown.pcrs.get(&index)?.0)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
