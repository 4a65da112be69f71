//! Reads the kernel's `binary_runtime_measurements`, in little-endian.
//!
//! ```text
//! PCR (u32) | SHA-1 of the data | template's name (u32 length) | data (u32 length)
//! ```
//!
//! Only the data is extended into the PCR, so everything that is judged is read from it, and it is
//! hashed again here. The SHA-1 beside it only marks a violation, by being all zeros.

use super::{IMA_PCR, ImaFault, is_zero};
use crate::attest::{
    Bank,
    marshal::{Flaw, Reader},
};

/// The original template hashes its name padded to this length.
const PADDED_NAME: usize = 256;

pub(super) struct Entry<'a> {
    /// The file's digest, unless this is a violation.
    pub file: Option<(Bank, &'a [u8])>,
    pub name: &'a [u8],
    hashed: [&'a [u8]; 3],
}

impl Entry<'_> {
    /// What the kernel extends the PCR with, if it hashes the entry with `hash`.
    pub fn extended(&self, hash: Bank) -> Vec<u8> {
        match self.file {
            Some(_) => hash.hash(&self.hashed),
            None => vec![0xff; hash.size()],
        }
    }
}

/// The entries for PCR 10. A policy can send others to other PCRs.
pub(super) struct Log<'a> {
    reader: Reader<'a>,
    length: usize,
}

impl<'a> Log<'a> {
    pub fn new(log: &'a [u8]) -> Self {
        Self {
            reader: Reader::new(log),
            length: log.len(),
        }
    }
}

impl<'a> Iterator for Log<'a> {
    type Item = Result<Entry<'a>, ImaFault>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.reader.remaining() > 0 {
            let offset = self.length - self.reader.remaining();
            match read_entry(&mut self.reader) {
                Ok(None) => {}
                Ok(Some(entry)) => return Some(Ok(entry)),
                Err(why) => {
                    let why = why.into();
                    return Some(Err(ImaFault::Malformed { offset, why }));
                }
            }
        }
        None
    }
}

fn field<'a>(reader: &mut Reader<'a>) -> Result<&'a [u8], Flaw> {
    let length = reader.u32_le()?;
    reader.take(length as usize)
}

fn read_entry<'a>(reader: &mut Reader<'a>) -> Result<Option<Entry<'a>>, Flaw> {
    let pcr = reader.u32_le()?;
    if pcr > u8::MAX.into() {
        return Err(
            "it names no PCR; use the binary log, and on big-endian machines ima_canonical_fmt",
        );
    }
    let is_judged = pcr == u32::from(IMA_PCR);
    let is_violation = is_zero(reader.take(Bank::Sha1.size())?);
    if field(reader)? == b"ima" {
        // Neither the data nor the digest has a length in this template.
        let (digest, name) = (reader.take(Bank::Sha1.size())?, field(reader)?);
        let padding = [0; PADDED_NAME].get(name.len()..);
        return Ok(is_judged.then_some(Entry {
            file: (!is_violation).then_some((Bank::Sha1, digest)),
            name,
            hashed: [digest, name, padding.ok_or("its file's name is too long")?],
        }));
    }
    let data = field(reader)?;
    if !is_judged {
        return Ok(None);
    }
    // Every later template opens with these two. Signatures and buffers follow them.
    let mut fields = Reader::new(data);
    let (digest, name) = (field(&mut fields)?, field(&mut fields)?);
    Ok(Some(Entry {
        file: (!is_violation).then(|| read_digest(digest)).transpose()?,
        name: name.strip_suffix(b"\0").unwrap_or(name),
        hashed: [data, &[], &[]],
    }))
}

/// `sha256:`, or `ima:sha256:` or `verity:sha256:`, then a NUL and the digest.
fn read_digest(field: &[u8]) -> Result<(Bank, &[u8]), Flaw> {
    let mut parts = field.splitn(2, |&byte| byte == 0);
    let label = parts.next().and_then(|label| str::from_utf8(label).ok());
    let (label, digest) = label
        .and_then(|label| label.strip_suffix(':'))
        .zip(parts.next())
        .ok_or("its template does not open with a digest and a name")?;
    let hash = label.rsplit(':').next().and_then(|name| name.parse().ok());
    let hash: Bank = hash.ok_or("its file's hash is neither SHA-2 nor SHA-1")?;
    if digest.len() != hash.size() {
        return Err("its file's digest has the wrong length");
    }
    Ok((hash, digest))
}
