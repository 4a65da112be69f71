//! The firmware's variables: what the stub says about this boot, and the boot entries.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Write},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use rustix::fs::{IFlags, ioctl_setflags};

use crate::kernel::{self, INERT, names_in};

const FOLDER: &str = "/sys/firmware/efi/efivars";
const GLOBAL: &str = "8be4df61-93ca-11d2-aa0d-00e098032b8c";
const STUB: &str = "4a67b082-0a4c-41cf-b6c7-440b29bb8c4f";
const OURS: &str = "5d0c7e3a-91b4-4f6e-8a27-c3e1b6f04d59";
/// Kept without power, and readable before and after the boot.
const LASTING: [u8; 4] = 7u32.to_le_bytes();
const ACTIVE: [u8; 4] = 1u32.to_le_bytes();

pub fn mount() -> Result<()> {
    kernel::mount("efivarfs", FOLDER, "efivarfs", INERT, "")
        .context("the firmware's variables cannot be read; boot this machine by UEFI")
}

fn path(name: &str, owner: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{name}-{owner}"))
}

fn get(name: &str, owner: &str) -> Option<Vec<u8>> {
    let bytes = fs::read(path(name, owner)).ok()?;
    bytes.get(LASTING.len()..).map(<[u8]>::to_vec)
}

/// Writes only a change, since the firmware's memory wears out.
fn set(name: &str, owner: &str, value: Option<&[u8]>) -> Result<()> {
    if get(name, owner).as_deref() == value {
        return Ok(());
    }
    let path = path(name, owner);
    let write = || -> io::Result<()> {
        // The kernel protects the variables that it does not know.
        if let Ok(file) = File::open(&path) {
            ioctl_setflags(&file, IFlags::empty())?;
        }
        let Some(value) = value else {
            return fs::remove_file(&path);
        };
        let mut options = OpenOptions::new();
        let options = options.write(true).create(true).truncate(false);
        options.open(&path)?.write_all(&[&LASTING, value].concat())
    };
    write().with_context(|| format!("the firmware does not accept its variable {name}"))?;
    let kept = get(name, owner).as_deref() == value;
    ensure!(kept, "the firmware does not keep its variable {name}");
    Ok(())
}

fn units(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_le_bytes)
}

fn narrow(bytes: &[u8]) -> String {
    let text: Vec<_> = units(bytes).take_while(|unit| *unit != 0).collect();
    String::from_utf16_lossy(&text)
}

fn wide(text: &str) -> Vec<u8> {
    let units = text.encode_utf16().chain([0]);
    units.flat_map(u16::to_le_bytes).collect()
}

pub fn stub_says(name: &str) -> Option<String> {
    get(name, STUB).map(|bytes| narrow(&bytes))
}

/// Reads one of Shardkeep's own variables.
pub fn note(name: &str) -> Option<String> {
    get(name, OURS).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

pub fn set_note(name: &str, text: Option<&str>) -> Result<()> {
    set(name, OURS, text.map(str::as_bytes))
}

/// A file on a GPT partition.
pub struct Target<'a> {
    pub partition: u32,
    /// In the disk's sectors.
    pub start: u64,
    pub size: u64,
    pub guid: u128,
    pub path: &'a str,
}

/// An `EFI_LOAD_OPTION`. It has no optional data, which the stub would take for a command line.
fn load_option(title: &str, target: &Target) -> Vec<u8> {
    let node =
        |kind: [u8; 2], body: &[u8]| [&kind, &(body.len() as u16 + 4).to_le_bytes(), body].concat();
    // A GUID's first three fields are stored with their lowest byte first.
    let mut guid = target.guid.to_be_bytes();
    for field in [0..4, 4..6, 6..8] {
        guid[field].reverse();
    }
    let partition = [
        &target.partition.to_le_bytes()[..],
        &target.start.to_le_bytes(),
        &target.size.to_le_bytes(),
        &guid,
        // Of a GPT, and known by its GUID.
        &[2, 2],
    ];
    let path = [
        node([4, 1], &partition.concat()),
        node([4, 4], &wide(target.path)),
        node([0x7f, 0xff], &[]),
    ]
    .concat();
    let length = (path.len() as u16).to_le_bytes();
    [&ACTIVE[..], &length, &wide(title), &path].concat()
}

/// A boot entry, by its number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Entry(u16);

impl Entry {
    fn name(self) -> String {
        format!("Boot{:04X}", self.0)
    }

    pub fn find(title: &str) -> Option<Self> {
        let number = |name: &String| {
            let digits = name.strip_prefix("Boot")?.strip_suffix(GLOBAL)?;
            u16::from_str_radix(digits.strip_suffix('-')?, 16).ok()
        };
        let has_title = |entry: &Self| {
            let option = get(&entry.name(), GLOBAL).unwrap_or_default();
            option.get(6..).is_some_and(|rest| narrow(rest) == title)
        };
        let names = names_in(FOLDER);
        names.iter().filter_map(number).map(Self).find(has_title)
    }

    /// Makes the entry of this title lead to `target`.
    pub fn point(title: &str, target: &Target) -> Result<Self> {
        let order = boot_order();
        let is_free =
            |entry: &Self| !order.contains(entry) && !path(&entry.name(), GLOBAL).exists();
        let entry = Self::find(title).or_else(|| (0..=u16::MAX).map(Self).find(is_free));
        let entry = entry.context("the firmware has no room for a boot entry")?;
        set(&entry.name(), GLOBAL, Some(&load_option(title, target)))?;
        Ok(entry)
    }

    pub fn put_first(self) -> Result<()> {
        set_boot_order([self].into_iter().chain(self.others()))
    }

    /// Has the firmware boot it once.
    pub fn boot_next(self) -> Result<()> {
        set("BootNext", GLOBAL, Some(&self.0.to_le_bytes()))
    }

    pub fn remove(self) -> Result<()> {
        if get("BootNext", GLOBAL).is_some_and(|next| next == self.0.to_le_bytes()) {
            set("BootNext", GLOBAL, None)?;
        }
        set(&self.name(), GLOBAL, None)?;
        match boot_order().contains(&self) {
            true => set_boot_order(self.others()),
            false => Ok(()),
        }
    }

    fn others(self) -> impl Iterator<Item = Self> {
        boot_order().into_iter().filter(move |entry| *entry != self)
    }
}

fn boot_order() -> Vec<Entry> {
    let order = get("BootOrder", GLOBAL).unwrap_or_default();
    units(&order).map(Entry).collect()
}

fn set_boot_order(order: impl Iterator<Item = Entry>) -> Result<()> {
    let bytes: Vec<_> = order.flat_map(|entry| entry.0.to_le_bytes()).collect();
    set(
        "BootOrder",
        GLOBAL,
        Some(&bytes[..]).filter(|b| !b.is_empty()),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn boot_entry_ends_with_its_path_and_so_has_nothing_to_measure() {
        let target = Target {
            partition: 2,
            start: 0x10800,
            size: 0x80000,
            guid: 0x00112233_4455_6677_8899_aabbccddeeff,
            path: "\\A",
        };
        let option = load_option("S", &target);
        let hex: String = option.iter().map(|byte| format!("{byte:02x}")).collect();
        let expected = "01000000 3800 53000000 \
            04012a00 02000000 0008010000000000 0000080000000000 33221100554477668899aabbccddeeff 0202 \
            04040a00 5c0041000000 7fff0400";
        assert_eq!(hex, expected.replace(' ', ""));
    }
}
