//! OVMF, and one machine's copy of its variables.

use std::{
    fs,
    path::{Path, PathBuf},
};

const OVMF: &str = "/usr/share/OVMF";
/// The GUID of the variables that the UEFI specification defines, as it is stored.
const GLOBAL: &str = "61dfe48bca93d211aa0d00e098032b8c";
/// A variable's header opens with its mark and the state "added".
const ADDED: [u8; 4] = [0xaa, 0x55, 0x3f, 0];
/// Non-volatile, and visible both before and after the boot.
const ATTRIBUTES: u32 = 7;

pub struct Firmware {
    secure_boot: bool,
    variables: PathBuf,
}

fn utf16(text: &str) -> Vec<u8> {
    let units = text.encode_utf16().chain([0]);
    units.flat_map(u16::to_le_bytes).collect()
}

impl Firmware {
    pub fn plain(dir: &Path) -> Self {
        Self::new(dir, "OVMF_VARS_4M.fd", false)
    }

    /// Runs only what OVMF's published test key has signed.
    pub fn with_secure_boot(dir: &Path) -> Self {
        Self::new(dir, "OVMF_VARS_4M.snakeoil.fd", true)
    }

    fn new(dir: &Path, template: &str, secure_boot: bool) -> Self {
        let variables = dir.join("variables.fd");
        fs::copy(Path::new(OVMF).join(template), &variables).unwrap();
        Self {
            secure_boot,
            variables,
        }
    }

    pub fn options(&self) -> Vec<String> {
        let (machine, code) = match self.secure_boot {
            true => (
                "q35,smm=on -global driver=cfi.pflash01,property=secure,value=on",
                "OVMF_CODE_4M.secboot.fd",
            ),
            false => ("q35", "OVMF_CODE_4M.fd"),
        };
        let options = format!(
            "-machine {machine} -drive if=pflash,format=raw,readonly=on,file={OVMF}/{code}
             -drive if=pflash,format=raw,file=variables.fd"
        );
        options.split_whitespace().map(str::to_owned).collect()
    }

    /// Has the next boot start the usual file with these load options, as anyone could arrange in
    /// the firmware's menu. The machine must be off.
    pub fn boot_next_with(&self, load_options: &str) {
        let file = utf16(r"\EFI\BOOT\BOOTX64.EFI");
        let length = |bytes: usize| u16::try_from(bytes).unwrap().to_le_bytes();
        let path = [
            &[4, 4][..],
            &length(4 + file.len()),
            &file,
            &[0x7f, 0xff, 4, 0],
        ]
        .concat();
        let active = 1u32.to_le_bytes();
        let entry = [
            &active[..],
            &length(path.len()),
            &utf16("With options"),
            &path,
            &utf16(load_options),
        ];
        self.add("Boot0777", &entry.concat());
        self.add("BootNext", &0x777u16.to_le_bytes());
    }

    /// Appends a variable to EDK II's store, which is a log that ends at erased flash.
    fn add(&self, name: &str, value: &[u8]) {
        let mut flash = fs::read(&self.variables).unwrap();
        let number = |at: usize| u32::from_le_bytes(flash[at..at + 4].try_into().unwrap()) as usize;
        // The volume's header gives its own length, and the store's header has 28 bytes.
        let mut at = (number(48) & 0xffff) + 28;
        while flash[at..].starts_with(&ADDED[..2]) {
            at = (at + 60 + number(at + 36) + number(at + 40)).next_multiple_of(4);
        }
        let name = utf16(name);
        let length = |bytes: &[u8]| u32::try_from(bytes.len()).unwrap().to_le_bytes();
        let variable = [
            &ADDED[..],
            &ATTRIBUTES.to_le_bytes(),
            &[0; 28],
            &length(&name),
            &length(value),
            &hex::decode(GLOBAL).unwrap(),
            &name,
            value,
        ];
        let variable = variable.concat();
        flash[at..at + variable.len()].copy_from_slice(&variable);
        fs::write(&self.variables, flash).unwrap();
    }
}
