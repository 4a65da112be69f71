//! What systemd's EFI stub finds in an image, and measures into PCR 11.

use super::{ImageError, pe::Pe};
use crate::attest::Bank;

/// The sections in the order in which they are measured, each with the first stub that does so.
const MEASURED: [(&str, u32); 10] = [
    (".linux", 252),
    (".osrel", 252),
    (".cmdline", 252),
    (".initrd", 252),
    (".ucode", 256),
    (".splash", 252),
    (".dtb", 252),
    (".uname", 254),
    (".sbat", 254),
    (".pcrpkey", 252),
];
const OLDEST_STUB: u32 = 252;
/// From this one on, the stub starts the kernel without the firmware, which so never measures it.
const LOADING_STUB: u32 = 258;
/// With these, the stub chooses among sections as it boots.
const CHOSEN_AT_BOOT: [&str; 4] = [".profile", ".dtbauto", ".hwids", ".efifw"];

pub(super) struct Payload<'a> {
    pub kernel: Pe<'a>,
    pub stub_loads_kernel: bool,
    os_release: &'a [u8],
    measured: Vec<(&'static str, &'a [u8])>,
}

impl<'a> Payload<'a> {
    pub fn of(image: &Pe<'a>) -> Result<Payload<'a>, ImageError> {
        let needed = |name| image.section(name)?.ok_or(ImageError::Missing(name));
        let (kernel, os_release) = (needed(".linux")?, needed(".osrel")?);
        let system = value(os_release, "ID").unwrap_or_default();
        if system != "shardkeep" {
            return Err(ImageError::Foreign(system.chars().take(32).collect()));
        }
        // With no command line of its own, the stub takes any, even under Secure Boot.
        needed(".cmdline")?;
        needed(".initrd")?;
        for name in CHOSEN_AT_BOOT {
            if image.section(name) != Ok(None) {
                return Err(ImageError::Unpredictable(name));
            }
        }
        let stub = stub_version(needed(".sdmagic")?).filter(|&stub| stub >= OLDEST_STUB);
        let stub = stub.ok_or(ImageError::Damaged(
            "its stub is not systemd-stub 252 or later",
        ))?;
        let mut measured = Vec::new();
        for (name, _) in MEASURED.into_iter().filter(|&(_, since)| since <= stub) {
            measured.extend(image.section(name)?.map(|bytes| (name, bytes)));
        }
        let not_a_kernel = |_| ImageError::Damaged("its kernel is not a whole UEFI program");
        Ok(Payload {
            kernel: Pe::parse(kernel).map_err(not_a_kernel)?,
            stub_loads_kernel: stub >= LOADING_STUB,
            os_release,
            measured,
        })
    }

    pub fn version(&self) -> Option<String> {
        value(self.os_release, "VERSION_ID")
    }

    /// The digests that go into PCR 11: of each section's name, and then of its content.
    pub fn events(&self, bank: Bank) -> Vec<Vec<u8>> {
        let events = |(name, bytes): &(&str, &[u8])| {
            [bank.hash(&[name.as_bytes(), &[0]]), bank.hash(&[bytes])]
        };
        self.measured.iter().flat_map(events).collect()
    }
}

/// Reads `#### LoaderInfo: systemd-stub 252.39-1 ####`.
fn stub_version(magic: &[u8]) -> Option<u32> {
    let version = magic.strip_prefix(b"#### LoaderInfo: systemd-stub ")?;
    let digits = version.split(|byte| !byte.is_ascii_digit()).next()?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// The last value of `key` in an os-release file.
fn value(os_release: &[u8], key: &str) -> Option<String> {
    let mut lines = os_release.rsplit(|&byte| byte == b'\n' || byte == 0);
    let value = lines.find_map(|line| line.strip_prefix(key.as_bytes())?.strip_prefix(b"="))?;
    let value = str::from_utf8(value).ok()?.trim();
    Some(value.trim_matches(['"', '\'']).to_owned())
}
