//! The appliance image, and what a machine measures when it boots one.
//!
//! An image is a unified kernel image: systemd's EFI stub, with the kernel, the command line and
//! the initrd as further sections. The firmware measures the whole file into PCR 4 and the stub
//! measures those sections into PCR 11, so both can be worked out from the file alone.

mod boot_path;
mod pe;
mod stub;

use std::{collections::BTreeMap, fmt, sync::OnceLock};

pub use self::boot_path::BootPath;
use self::{pe::Pe, stub::Payload};
use super::{Bank, Measurements, PcrValue, Profile, ProfileError};
use crate::text;

/// The PCRs that all machines of one model and firmware share: the firmware, the drivers that it
/// loads, and the Secure Boot policy.
pub const MODEL_PCRS: [u8; 3] = [0, 2, 7];
/// The PCR into which the firmware measures each program that it starts.
pub const BOOT_PCR: u8 = 4;
/// The PCR into which the EFI stub measures the image's parts, alike on any firmware.
pub const IMAGE_PCR: u8 = 11;
/// The PCRs into which the stub measures what it was given besides the image: another command line
/// or credentials in 12, and extensions in 13.
pub const ADD_ON_PCRS: [u8; 2] = [12, 13];
/// The appliance never extends this PCR. A profile demands that only to mark itself as an image's.
pub const MARK_PCR: u8 = 15;
/// The PCRs that are empty after a clean boot of an image.
pub const EMPTY_PCRS: [u8; 3] = [ADD_ON_PCRS[0], ADD_ON_PCRS[1], MARK_PCR];
/// The largest image, which a boot slot must hold.
pub const MAX_IMAGE: usize = 240 << 20;
const MAX_VERSION: usize = 128;

/// Why a file is not an appliance image. Each reads as a sentence about that file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    #[error("it is a disk image; give the shardkeep.efi that was built with it")]
    Disk,
    #[error("it is larger than the {} MiB that a boot slot holds", MAX_IMAGE >> 20)]
    TooLarge,
    #[error("it is not a UEFI program; give the shardkeep.efi that `./dev image` builds")]
    NotEfi,
    #[error("it is cut short; copy it again")]
    Truncated,
    #[error("it is damaged: {0}; copy or build it again")]
    Damaged(&'static str),
    #[error(
        "it is a UEFI program with no {0} section; give the shardkeep.efi that `./dev image` builds"
    )]
    Missing(&'static str),
    #[error(
        "it is the kernel image of another system ({0:?}); give the shardkeep.efi that `./dev image` builds"
    )]
    Foreign(String),
    #[error(
        "it has a {0} section, so its measurements depend on the machine; build it without one"
    )]
    Unpredictable(&'static str),
}

/// A well-formed appliance image. That says nothing of who built it: only a profile does.
pub struct Image<'a> {
    file: Pe<'a>,
    payload: Payload<'a>,
    version: String,
    /// For each bank, once it is asked for.
    digests: [OnceLock<Digests>; 4],
}

struct Digests {
    image: Vec<u8>,
    kernel: Vec<u8>,
    sections: PcrValue,
}

impl<'a> Image<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Image<'a>, ImageError> {
        // A GPT's header is in the disk's second sector.
        if bytes.get(512..520) == Some(b"EFI PART") {
            return Err(ImageError::Disk);
        } else if bytes.len() > MAX_IMAGE {
            return Err(ImageError::TooLarge);
        }
        let file = Pe::parse(bytes)?;
        let payload = Payload::of(&file)?;
        let is_plain = |version: &String| {
            (1..=MAX_VERSION).contains(&version.len()) && text::line(version) == *version
        };
        let version = payload.version().filter(is_plain);
        Ok(Image {
            version: version.ok_or(ImageError::Damaged("it has no plain VERSION_ID"))?,
            file,
            payload,
            digests: Default::default(),
        })
    }

    /// What its builder called it: one short line with no control characters.
    pub fn version(&self) -> &str {
        &self.version
    }

    /// Whether it carries a Secure Boot signature, which only a firmware can judge.
    pub fn is_signed(&self) -> bool {
        self.file.is_signed
    }

    /// The Authenticode hash, by which a firmware knows it. A signature is no part of that.
    pub fn digest(&self, bank: Bank) -> &[u8] {
        &self.digests(bank).image
    }

    fn digests(&self, bank: Bank) -> &Digests {
        let [sha256, sha384, sha512, sha1] = &self.digests;
        let digests = match bank {
            Bank::Sha256 => sha256,
            Bank::Sha384 => sha384,
            Bank::Sha512 => sha512,
            Bank::Sha1 => sha1,
        };
        digests.get_or_init(|| Digests {
            image: self.file.digest(bank),
            kernel: self.payload.kernel.digest(bank),
            sections: extended(bank, self.payload.events(bank)),
        })
    }

    /// PCRs 4, 11, 12, 13 and 15 of a machine that has booted it by `path`.
    pub fn measurements(&self, bank: Bank, path: BootPath) -> Measurements {
        let digests = self.digests(bank);
        let mut events = path.opening(bank);
        events.push(digests.image.clone());
        events.extend(path.measures_kernel.then(|| digests.kernel.clone()));
        let mut pcrs = BTreeMap::from(EMPTY_PCRS.map(|pcr| (pcr, PcrValue::empty(bank))));
        pcrs.insert(BOOT_PCR, extended(bank, events));
        pcrs.insert(IMAGE_PCR, digests.sections.clone());
        Measurements { bank, pcrs }
    }

    /// How a machine will start this image, from how it started its `present` one if that is known.
    pub fn expected_path(&self, present: Option<BootPath>) -> BootPath {
        let path = present.unwrap_or(BootPath::usual(self.is_signed()));
        BootPath::new(
            path.announces,
            path.measures_kernel && !self.payload.stub_loads_kernel,
        )
    }

    /// How the firmware started this image and nothing else, if PCR 4 says that it did. The stub
    /// may still have been given another command line, which [`Image::path_of`] rules out.
    pub fn started_by(&self, shown: &Measurements) -> Option<BootPath> {
        BootPath::ALL.into_iter().find(|&path| {
            self.measurements(shown.bank, path).pcrs.get(&BOOT_PCR) == shown.pcrs.get(&BOOT_PCR)
        })
    }

    /// How the machine booted exactly this image, if it did. `shown` must list the empty PCRs too.
    pub fn path_of(&self, shown: &Measurements) -> Option<BootPath> {
        self.started_by(shown).filter(|&path| {
            let expected = self.measurements(shown.bank, path).pcrs;
            (expected.iter()).all(|(pcr, value)| shown.pcrs.get(pcr) == Some(value))
        })
    }

    /// The profile of this image on the machines that share `model`'s [`MODEL_PCRS`].
    pub fn profile(
        &self,
        name: impl Into<String>,
        model: &Measurements,
        path: BootPath,
    ) -> Result<Profile, ProfileError> {
        let mut pcrs = self.measurements(model.bank, path).pcrs;
        for pcr in MODEL_PCRS {
            let value = model.pcrs.get(&pcr).ok_or(ProfileError::NotMeasured(pcr))?;
            pcrs.insert(pcr, value.clone());
        }
        Profile::new(name, model.bank, pcrs)
    }

    /// Whether `pcrs` are an image profile, and one of this image.
    pub fn is_in(&self, bank: Bank, pcrs: &BTreeMap<u8, PcrValue>) -> bool {
        let fixed = || Measurements {
            bank,
            pcrs: pcrs.clone(),
        };
        is_image_profile(pcrs) && self.path_of(&fixed()).is_some()
    }
}

impl fmt::Debug for Image<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Image({:?})", self.version)
    }
}

/// Whether a profile has the shape that only `approve --image` gives to a new image. One that fixes
/// any further PCR was copied from what a machine showed, as the first release's `approve` does.
pub fn is_image_profile(pcrs: &BTreeMap<u8, PcrValue>) -> bool {
    let (filled, empty) = ([BOOT_PCR, IMAGE_PCR], EMPTY_PCRS);
    let is_zero = |pcr| pcrs.get(pcr).map(PcrValue::is_zero);
    let belongs = |pcr| filled.contains(pcr) || empty.contains(pcr) || MODEL_PCRS.contains(pcr);
    filled.iter().all(|pcr| is_zero(pcr) == Some(false))
        && empty.iter().all(|pcr| is_zero(pcr) == Some(true))
        && pcrs.keys().all(belongs)
}

/// What an empty PCR holds after `digests`.
fn extended(bank: Bank, digests: Vec<Vec<u8>>) -> PcrValue {
    digests.iter().fold(PcrValue::empty(bank), |value, digest| {
        PcrValue(bank.hash(&[&value.0, digest]))
    })
}
