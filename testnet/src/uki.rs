//! Small stand-ins for the appliance image, which the testnet's firmware can measure.
//!
//! Each is a well-formed unified kernel image with nothing in it to run. What is measured of it
//! comes from the parts that it was built of, not from the parser that it is there to test.

use serde::{Deserialize, Serialize};

const HEADERS: usize = 1024;
const SECTOR: usize = 512;
/// Where the PE signature is, and the two fields after it that signing changes.
const PE: usize = 64;
const CHECKSUM: usize = PE + 88;
const SIGNATURE_ENTRY: usize = PE + 168;
const SECTION_TABLE: usize = PE + 264;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uki {
    /// The `ID` in its os-release.
    pub system: String,
    pub version: String,
    pub cmdline: String,
    /// Stands for the daemon.
    pub initrd: Vec<u8>,
    /// The major version of systemd's stub.
    pub stub: u32,
    pub is_signed: bool,
}

impl Uki {
    pub fn new(version: &str) -> Uki {
        Uki {
            system: "shardkeep".into(),
            version: version.into(),
            cmdline: "lockdown=confidentiality".into(),
            initrd: format!("testnet daemon {version}").into(),
            stub: 252,
            is_signed: false,
        }
    }

    /// The file, as `shardkeep.efi` would hold it.
    pub fn bytes(&self) -> Vec<u8> {
        let mut file = self.unsigned();
        if self.is_signed {
            let (end, signature) = (file.len(), b"stands for a signature..");
            put(&mut file, CHECKSUM, &[0x5eed]);
            put(&mut file, SIGNATURE_ENTRY, &[end, signature.len()]);
            file.extend(signature);
        }
        file
    }

    fn unsigned(&self) -> Vec<u8> {
        let magic = format!("#### LoaderInfo: systemd-stub {}.1 ####\0", self.stub);
        let mut sections = self.sections();
        sections.push((".sdmagic", magic.into()));
        // The order in the file is not the order of measurement.
        sections.reverse();
        program(&sections)
    }

    fn sections(&self) -> Vec<(&'static str, Vec<u8>)> {
        let release = format!("ID={}\nVERSION_ID=\"{}\"\n", self.system, self.version);
        vec![
            (".linux", kernel()),
            (".osrel", release.into()),
            (".cmdline", self.cmdline.clone().into()),
            (".initrd", self.initrd.clone()),
            (".sbat", "sbat,1\n".into()),
        ]
    }

    /// What the firmware hashes of the image, and of the kernel in it.
    pub(crate) fn programs(&self) -> [Vec<u8>; 2] {
        [self.unsigned(), kernel()].map(|mut file| {
            file.drain(SIGNATURE_ENTRY..SIGNATURE_ENTRY + 8);
            file.drain(CHECKSUM..CHECKSUM + 4);
            file
        })
    }

    /// What the stub hashes into PCR 11.
    pub(crate) fn parts(&self) -> Vec<Vec<u8>> {
        let sections = self.sections().into_iter();
        sections
            .filter(|(name, _)| *name != ".sbat" || self.stub >= 254)
            .flat_map(|(name, content)| [format!("{name}\0").into(), content])
            .collect()
    }
}

fn kernel() -> Vec<u8> {
    program(&[(".text", "testnet kernel".into())])
}

/// Writes 32-bit fields, one after the other.
fn put(file: &mut [u8], at: usize, fields: &[usize]) {
    for (field, place) in fields.iter().zip(file[at..].chunks_mut(4)) {
        place.copy_from_slice(&(*field as u32).to_le_bytes());
    }
}

/// A PE32+ application for x86-64 UEFI.
fn program(sections: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut file = vec![0; HEADERS];
    file[..2].copy_from_slice(b"MZ");
    put(&mut file, 60, &[PE]);
    put(&mut file, PE, &[0x4550, 0x8664 | sections.len() << 16]);
    put(&mut file, PE + 20, &[240, 0x20b]); // the optional header's length and kind
    put(&mut file, PE + 84, &[HEADERS, 0, 10]); // no checksum, an EFI application
    put(&mut file, PE + 132, &[16]); // data directories
    for (number, (name, content)) in sections.iter().enumerate() {
        let (entry, start) = (SECTION_TABLE + 40 * number, file.len());
        let padded = content.len().next_multiple_of(SECTOR);
        file[entry..][..name.len()].copy_from_slice(name.as_bytes());
        put(&mut file, entry + 8, &[content.len(), start, padded, start]);
        file.extend(content);
        file.resize(start + padded, 0);
    }
    file
}
