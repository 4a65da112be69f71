//! Replays the firmware's event log (TCG PC Client Platform Firmware Profile, section 10), in
//! the crypto-agile format or the older SHA-1 one.
//!
//! Only digests are extended into PCRs, so an event's type and text prove nothing, and nothing
//! here reports them. They only steer the replay, whose result must then equal a quote.

use std::collections::BTreeMap;

use super::bank::PCR_COUNT;
use super::marshal::{Flaw, Reader};
use super::{Bank, Measurements, PcrValue, Refusal};

/// Real logs, with a full Secure Boot revocation list, stay under 200 KiB.
pub const MAX_EVENT_LOG: usize = 1 << 20;

const EV_NO_ACTION: u32 = 0x0000_0003;
const EV_EFI_HCRTM_EVENT: u32 = 0x8000_0010;
/// A hardware root of trust measures the firmware from this locality, before the CPU starts.
const HCRTM_LOCALITY: u8 = 4;
const MAX_ALGORITHMS: u32 = 16;

/// The length of each algorithm's digests, by `TPM_ALG_ID`, as the log's header declares them.
type DigestSizes = BTreeMap<u16, usize>;

struct Event<'a> {
    pcr: u32,
    kind: u32,
    digests: Vec<(Bank, &'a [u8])>,
    data: &'a [u8],
}

/// The PCR values to which a log leads.
#[derive(Debug, Default)]
pub struct Replay {
    banks: BTreeMap<Bank, Measurements>,
    /// The locality from which the TPM was started, which is the last byte of PCR 0 at reset.
    locality: Option<u8>,
}

impl Replay {
    pub fn of(log: &[u8]) -> Result<Replay, Refusal> {
        let (mut replay, mut offset) = (Replay::default(), 0);
        match walk(log, &mut offset, |event| replay.apply(event)) {
            Ok(()) => Ok(replay),
            Err(why) => Err(Refusal::MalformedLog {
                offset,
                why: why.into(),
            }),
        }
    }

    fn apply(&mut self, event: &Event) -> Result<(), Flaw> {
        // These are never extended, and real firmware gives them indexes such as 0xffffffff.
        if event.kind == EV_NO_ACTION {
            if let (0, Some([locality, ..])) =
                (event.pcr, event.data.strip_prefix(b"StartupLocality\0"))
            {
                self.locality = Some(*locality);
            }
            return Ok(());
        }
        let pcr = u8::try_from(event.pcr).ok().filter(|&pcr| pcr < PCR_COUNT);
        let pcr = pcr.ok_or("it extends a PCR above 23")?;
        let last_byte = match (pcr, self.locality) {
            (0, Some(locality)) => locality,
            (0, None) if event.kind == EV_EFI_HCRTM_EVENT => HCRTM_LOCALITY,
            _ => 0,
        };
        for &(bank, digest) in &event.digests {
            let measurements = self
                .banks
                .entry(bank)
                .or_insert_with(|| Measurements::new(bank));
            let value = measurements
                .pcrs
                .entry(pcr)
                .or_insert_with(|| PcrValue([vec![0; bank.size() - 1], vec![last_byte]].concat()));
            value.0 = bank.hash(&[&value.0, digest]);
        }
        Ok(())
    }

    /// The PCRs that have events, bank by bank. Banks of unsupported hashes are left out.
    pub fn banks(&self) -> impl Iterator<Item = &Measurements> {
        self.banks.values()
    }

    pub fn bank(&self, bank: Bank) -> Option<&Measurements> {
        self.banks.get(&bank)
    }

    /// The PCRs of `shown` that hold something other than what the log leads to.
    pub fn mismatches(&self, shown: &Measurements) -> Vec<u8> {
        let replayed = self.bank(shown.bank);
        let explained =
            |pcr: u8, value: &PcrValue| match replayed.and_then(|all| all.pcrs.get(&pcr)) {
                Some(replayed) => replayed == value,
                // The PCRs of a dynamic launch hold ones until there is one.
                None if (17..=22).contains(&pcr) => value.0.iter().all(|&byte| byte == 0xff),
                None => value.is_zero(),
            };
        shown
            .pcrs
            .iter()
            .filter(|&(&pcr, value)| !explained(pcr, value))
            .map(|(&pcr, _)| pcr)
            .collect()
    }
}

/// The digests that a well-formed log extends into `pcr`, in order.
pub(super) fn digests(log: &[u8], pcr: u8) -> Option<BTreeMap<Bank, Vec<Vec<u8>>>> {
    let mut banks: BTreeMap<Bank, Vec<_>> = BTreeMap::new();
    let walked = walk(log, &mut 0, |event| {
        if event.pcr == u32::from(pcr) && event.kind != EV_NO_ACTION {
            for (bank, digest) in &event.digests {
                banks.entry(*bank).or_default().push(digest.to_vec());
            }
        }
        Ok(())
    });
    walked.ok().map(|()| banks)
}

/// Visits each event in turn, and keeps in `offset` where it starts.
fn walk(
    log: &[u8],
    offset: &mut usize,
    mut visit: impl FnMut(&Event) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    if log.len() > MAX_EVENT_LOG {
        return Err("the log is larger than 1 MiB");
    }
    // A log copied from its ACPI region is followed by the unused rest of that region.
    let padding = match log.last() {
        Some(fill @ (0x00 | 0xff)) => log.iter().rev().take_while(|&byte| byte == fill).count(),
        _ => 0,
    };
    if padding == log.len() {
        return Err("the log is empty");
    }
    let mut reader = Reader::new(log);
    let first = read_event(&mut reader, None)?;
    let sizes = read_header(&first)?;
    visit(&first)?;
    while reader.remaining() > padding {
        *offset = log.len() - reader.remaining();
        visit(&read_event(&mut reader, sizes.as_ref())?)?;
    }
    Ok(())
}

/// Reads a `TCG_PCR_EVENT2`, or without `sizes` a SHA-1 `TCG_PCClientPCREvent`.
fn read_event<'a>(reader: &mut Reader<'a>, sizes: Option<&DigestSizes>) -> Result<Event<'a>, Flaw> {
    let (pcr, kind) = (reader.u32_le()?, reader.u32_le()?);
    let mut digests = Vec::new();
    if let Some(sizes) = sizes {
        let count = reader.u32_le()?;
        if count > MAX_ALGORITHMS {
            return Err("it has more than 16 digests");
        }
        for _ in 0..count {
            let id = reader.u16_le()?;
            let size = sizes
                .get(&id)
                .ok_or("it uses a hash that the header does not declare")?;
            let digest = reader.take(*size)?;
            digests.extend(Bank::from_id(id).map(|bank| (bank, digest)));
        }
    } else {
        digests.push((Bank::Sha1, reader.take(Bank::Sha1.size())?));
    }
    let length = reader.u32_le()?;
    let data = reader.take(length as usize)?;
    Ok(Event {
        pcr,
        kind,
        digests,
        data,
    })
}

/// Reads the `TCG_EfiSpecIdEvent` that opens a crypto-agile log, if `first` is one.
fn read_header(first: &Event) -> Result<Option<DigestSizes>, Flaw> {
    let (EV_NO_ACTION, Some(header)) = (first.kind, first.data.strip_prefix(b"Spec ID Event03\0"))
    else {
        return Ok(None);
    };
    let mut reader = Reader::new(header);
    let _class_and_version = reader.take(8)?;
    let count = reader.u32_le()?;
    if !(1..=MAX_ALGORITHMS).contains(&count) {
        return Err("the header must declare 1 to 16 hashes");
    }
    let mut sizes = DigestSizes::new();
    for _ in 0..count {
        let (id, size) = (reader.u16_le()?, usize::from(reader.u16_le()?));
        if Bank::from_id(id).is_some_and(|bank| bank.size() != size) {
            return Err("the header gives a hash the wrong length");
        }
        sizes.insert(id, size);
    }
    Ok(Some(sizes))
}
