//! A TPM's signed statement of its PCRs (`TPMS_ATTEST` with a `TPMT_SIGNATURE`).
//!
//! A [`Quote`] exists only once its signature, magic and type have been checked, and it vouches
//! only for PCRs inside the selection that was signed.

use super::key::Scheme;
use super::marshal::{Flaw, Reader, trimmed};
use super::{Bank, Measurements, PublicKey, Refusal, Selection};

/// A restricted key signs bytes that start like this only if the TPM itself wrote them.
const TPM_GENERATED: u32 = 0xff54_4347;
const ATTEST_QUOTE: u16 = 0x8018;
/// The clock, the reset and restart counts, the safe flag and the firmware version.
const CLOCK_AND_FIRMWARE: usize = 8 + 4 + 4 + 1 + 8;

#[derive(Debug)]
pub struct Quote {
    extra_data: Vec<u8>,
    /// In the signed order, which is the order of the digest.
    selection: Vec<(Bank, Vec<u8>)>,
    digest: Vec<u8>,
    /// The TPM digests the PCRs with the signature's hash, whatever their bank.
    hash: Bank,
}

impl Quote {
    pub fn verify(
        ak: &PublicKey,
        attest: &[u8],
        signature: &[u8],
        allow_sha1: bool,
    ) -> Result<Quote, Refusal> {
        let (scheme, hash, signature) =
            read_signature(signature).map_err(Refusal::malformed("quote's signature"))?;
        if !ak.signed(scheme, hash, attest, &signature) {
            return Err(Refusal::QuoteSignature);
        }
        let malformed = Refusal::malformed("quote");
        let mut reader = Reader::new(attest);
        if reader.u32().map_err(malformed)? != TPM_GENERATED {
            return Err(Refusal::NotFromTpm);
        }
        if reader.u16().map_err(malformed)? != ATTEST_QUOTE {
            return Err(Refusal::NotAQuote);
        }
        let quote = Self::read_body(reader, hash).map_err(malformed)?;
        if !allow_sha1 && (hash == Bank::Sha1 || quote.selection().contains_key(&Bank::Sha1)) {
            return Err(Refusal::Sha1 {
                what: "quote".into(),
            });
        }
        Ok(quote)
    }

    fn read_body(mut reader: Reader, hash: Bank) -> Result<Quote, Flaw> {
        let _signer = reader.sized()?;
        let extra_data = reader.sized()?.to_vec();
        reader.take(CLOCK_AND_FIRMWARE)?;
        let mut selection = Vec::new();
        for _ in 0..reader.u32()? {
            let (id, size) = (reader.u16()?, reader.u8()?);
            if size > 32 {
                return Err("it selects PCRs that no TPM has");
            }
            let mut pcrs = Vec::new();
            for (byte, bits) in (0..size).zip(reader.take(size.into())?) {
                pcrs.extend(
                    (0..8)
                        .filter(|bit| bits >> bit & 1 == 1)
                        .map(|bit| 8 * byte + bit),
                );
            }
            // A TPM answers for a bank that it lacks with an empty selection.
            if !pcrs.is_empty() {
                selection.push((
                    Bank::from_id(id).ok_or("it covers an unsupported bank")?,
                    pcrs,
                ));
            }
        }
        let digest = reader.sized()?.to_vec();
        reader.finish()?;
        Ok(Quote {
            extra_data,
            selection,
            digest,
            hash,
        })
    }

    pub fn check_nonce(&self, expected: &[u8]) -> Result<(), Refusal> {
        if self.extra_data != expected {
            return Err(Refusal::StaleQuote);
        }
        Ok(())
    }

    pub fn selection(&self) -> Selection {
        let mut selection = Selection::new();
        for (bank, pcrs) in &self.selection {
            selection.entry(*bank).or_default().extend(pcrs);
        }
        selection
    }

    /// Checks that `shown` holds the values that were signed: all of them, and no others.
    pub fn check_pcrs(&self, shown: &[Measurements]) -> Result<(), Refusal> {
        let selection = self.selection();
        if selection.is_empty() {
            return Err(Refusal::WrongSelection);
        }
        let listed: Selection = shown
            .iter()
            .map(|one| (one.bank, one.pcrs.keys().copied().collect()))
            .collect();
        if listed != selection || listed.len() != shown.len() {
            return Err(Refusal::UnsignedPcrs);
        }
        let mut values = Vec::new();
        for (bank, pcrs) in &self.selection {
            let shown = shown.iter().find(|one| one.bank == *bank);
            for pcr in pcrs {
                // Without the length check, bytes could move from one PCR to its neighbour.
                let value = shown
                    .and_then(|one| one.pcrs.get(pcr))
                    .filter(|value| value.0.len() == bank.size());
                values.push(value.ok_or(Refusal::PcrDigest)?.0.as_slice());
            }
        }
        if self.hash.hash(&values) != self.digest {
            return Err(Refusal::PcrDigest);
        }
        Ok(())
    }
}

fn read_signature(bytes: &[u8]) -> Result<(Scheme, Bank, Vec<u8>), Flaw> {
    let mut reader = Reader::new(bytes);
    let scheme = match reader.u16()? {
        0x0014 => Scheme::RsaPkcs1,
        0x0016 => Scheme::RsaPss,
        0x0018 => Scheme::Ecdsa,
        _ => return Err("it is not RSASSA, RSAPSS or ECDSA"),
    };
    let hash = Bank::from_id(reader.u16()?).ok_or("its hash is not supported")?;
    let signature = match scheme {
        Scheme::RsaPkcs1 | Scheme::RsaPss => reader.sized()?.to_vec(),
        Scheme::Ecdsa => {
            let (r, s) = (der_integer(reader.sized()?)?, der_integer(reader.sized()?)?);
            der(0x30, &[r, s].concat())?
        }
    };
    reader.finish()?;
    Ok((scheme, hash, signature))
}

fn der_integer(number: &[u8]) -> Result<Vec<u8>, Flaw> {
    match trimmed(number) {
        positive @ [0..0x80, ..] => der(0x02, positive),
        other => der(0x02, &[&[0], other].concat()),
    }
}

fn der(tag: u8, content: &[u8]) -> Result<Vec<u8>, Flaw> {
    match u8::try_from(content.len()) {
        Ok(length @ 0..0x80) => Ok([&[tag, length], content].concat()),
        Ok(length) => Ok([&[tag, 0x81, length], content].concat()),
        Err(_) => Err("it is too long for any curve"),
    }
}
