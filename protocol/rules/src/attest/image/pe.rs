//! A UEFI program's sections, and the Authenticode hash by which firmware measures it.

use object::{
    LittleEndian as LE,
    pe::{self, ImageDosHeader, ImageNtHeaders64, ImageSectionHeader},
    read::pe::{ImageNtHeaders, ImageOptionalHeader},
};

use super::ImageError::{self, Damaged, NotEfi, Truncated};
use crate::attest::Bank;

/// Offsets from the PE signature to the two fields that signing changes, and their lengths.
const CHECKSUM: (usize, usize) = (88, 4);
const SIGNATURE_ENTRY: (usize, usize) = (168, 8);
/// The length of the headers from the PE signature on, with all sixteen data directories.
const NT_HEADERS: usize = 264;
/// The place of the signatures' entry among the data directories.
const SIGNATURE_DIRECTORY: usize = 4;

pub(super) struct Pe<'a> {
    /// Each with its bytes in the file.
    sections: Vec<(&'a ImageSectionHeader, &'a [u8])>,
    /// What Authenticode covers, in order. Together they are no longer than the file.
    hashed: Vec<&'a [u8]>,
    pub is_signed: bool,
}

impl<'a> Pe<'a> {
    pub fn parse(file: &'a [u8]) -> Result<Pe<'a>, ImageError> {
        if !file.starts_with(b"MZ") {
            return Err(NotEfi);
        }
        let part = |start: usize, length: usize| {
            let rest = file.get(start..);
            rest.and_then(|rest| rest.get(..length)).ok_or(Truncated)
        };
        let dos = ImageDosHeader::parse(file).map_err(|_| Truncated)?;
        let start = dos.nt_headers_offset() as usize;
        part(start, NT_HEADERS)?;
        let mut offset = start as u64;
        let (headers, directories) =
            ImageNtHeaders64::parse(file, &mut offset).map_err(|_| NotEfi)?;
        if headers.optional_header().subsystem() != pe::IMAGE_SUBSYSTEM_EFI_APPLICATION {
            return Err(NotEfi);
        }
        let table = headers.sections(file, offset).map_err(|_| Truncated)?;
        let head = part(0, headers.optional_header().size_of_headers() as usize)?;
        if head.len() < offset as usize + table.len() * pe::IMAGE_SIZEOF_SECTION_HEADER {
            return Err(Damaged("its table of sections lies outside its headers"));
        }

        let signatures = directories.iter().nth(SIGNATURE_DIRECTORY);
        let skipped = signatures.map(|_| SIGNATURE_ENTRY);
        let (mut hashed, mut from) = (Vec::new(), 0);
        for (at, length) in [CHECKSUM].into_iter().chain(skipped) {
            hashed.push(head.get(from..start + at).ok_or(Truncated)?);
            from = start + at + length;
        }
        hashed.push(head.get(from..).ok_or(Truncated)?);

        let mut in_order: Vec<_> = table.iter().collect();
        in_order.sort_by_key(|section| section.pointer_to_raw_data.get(LE));
        let (mut sections, mut end) = (Vec::new(), head.len());
        for section in in_order {
            let at = section.pointer_to_raw_data.get(LE) as usize;
            let length = section.size_of_raw_data.get(LE) as usize;
            if length == 0 {
                sections.push((section, &[][..]));
                continue;
            } else if at < end {
                return Err(Damaged("its sections overlap"));
            }
            let bytes = part(at, length)?;
            hashed.push(bytes);
            sections.push((section, bytes));
            end = at + length;
        }

        let (at, length) = signatures.map_or((0, 0), |entry| entry.address_range());
        let (at, length) = (at as usize, length as usize);
        if length > 0 {
            part(at, length)?;
            if at < end || at + length != file.len() {
                return Err(Damaged("its signature is not at its end"));
            }
        }
        // The rest starts at the count of bytes so far, even if there were gaps between sections.
        let counted = head.len() + sections.iter().map(|(_, bytes)| bytes.len()).sum::<usize>();
        hashed.push(file.get(counted..file.len() - length).ok_or(Truncated)?);
        Ok(Pe {
            sections,
            hashed,
            is_signed: length > 0,
        })
    }

    pub fn digest(&self, bank: Bank) -> Vec<u8> {
        bank.hash(&self.hashed)
    }

    /// A section as it is in memory, without its padding in the file. An empty one counts as none.
    pub fn section(&self, name: &str) -> Result<Option<&'a [u8]>, ImageError> {
        let mut named = (self.sections.iter()).filter(|(one, _)| one.raw_name() == name.as_bytes());
        match (named.next(), named.next()) {
            (None, _) => Ok(None),
            (Some((section, bytes)), None) => {
                let bytes = bytes.get(..section.virtual_size.get(LE) as usize);
                let bytes = bytes.ok_or(Damaged("a section is longer than its content"))?;
                Ok(Some(bytes).filter(|bytes| !bytes.is_empty()))
            }
            _ => Err(Damaged("two of its sections have one name")),
        }
    }
}
