//! The machine's disks, as the kernel and blkid describe them.

use std::{
    collections::BTreeMap,
    fs::{self, File, OpenOptions},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use bytesize::ByteSize;
use rustix::fs::{Advice, fadvise};

use crate::{
    kernel::{attribute, names_in},
    process::{self, User},
};

/// The unit of sizes in sysfs, whatever a disk's own sectors are.
const SECTOR: u64 = 512;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Disk {
    /// Such as `sda`. It can change from one boot to the next.
    pub name: String,
    /// A disk that takes over another's name gets another number.
    pub sequence: u64,
    pub size: u64,
    pub read_only: bool,
    /// Its serial number and its WWN, where it has them.
    pub ids: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    pub device: PathBuf,
    pub number: u32,
    /// In bytes.
    pub start: u64,
    pub size: u64,
}

fn number(folder: &Path, name: &str) -> Option<u64> {
    attribute(folder.join(name))?.parse().ok()
}

impl Disk {
    pub fn all() -> Vec<Self> {
        let names = names_in("/sys/block");
        names.iter().filter_map(|name| Self::named(name)).collect()
    }

    fn named(name: &str) -> Option<Self> {
        let folder = Path::new("/sys/block").join(name);
        // The first is one of several paths to an NVMe disk, and the second is for firmware.
        if number(&folder, "hidden") == Some(1) || name.contains("boot") {
            return None;
        }
        let first = |names: [&str; 2]| names.iter().find_map(|name| attribute(folder.join(name)));
        let of_scsi = || {
            let page = fs::read(folder.join("device/vpd_pg80")).ok()?;
            Some(String::from_utf8_lossy(page.get(4..)?).replace('\0', " "))
        };
        let serial = first(["serial", "device/serial"]).or_else(of_scsi);
        let ids = serial.into_iter().chain(first(["wwid", "device/wwid"]));
        // Without spaces, an id can be copied from the console.
        let ids = ids.map(|id| id.split_whitespace().collect::<Vec<_>>().join("_"));
        Some(Self {
            name: name.into(),
            sequence: number(&folder, "diskseq")?,
            size: number(&folder, "size").filter(|size| *size > 0)? * SECTOR,
            read_only: number(&folder, "ro") == Some(1),
            ids: ids.filter(|id| !id.is_empty()).collect(),
        })
    }

    pub fn device(&self) -> PathBuf {
        Path::new("/dev").join(&self.name)
    }

    fn folder(&self) -> PathBuf {
        Path::new("/sys/block").join(&self.name)
    }

    pub fn sector_size(&self) -> u64 {
        number(&self.folder(), "queue/logical_block_size").map_or(SECTOR, |size| size.max(SECTOR))
    }

    pub fn partitions(&self) -> Vec<Partition> {
        let read = |name: String| {
            let folder = self.folder().join(&name);
            Some(Partition {
                device: Path::new("/dev").join(name),
                number: number(&folder, "partition")?.try_into().ok()?,
                start: number(&folder, "start")? * SECTOR,
                size: number(&folder, "size")? * SECTOR,
            })
        };
        let names = names_in(self.folder());
        names.into_iter().filter_map(read).collect()
    }

    /// Fails if the name now belongs to another disk, or to none.
    pub fn check_present(&self) -> Result<()> {
        let sequence = number(&self.folder(), "diskseq");
        ensure!(sequence == Some(self.sequence), "it has been unplugged");
        Ok(())
    }

    /// Writes `bytes`, and makes sure that the disk itself has them.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        let mut options = OpenOptions::new();
        let device = options.read(true).write(true).open(self.device())?;
        self.check_present()?;
        device.write_all_at(bytes, offset)?;
        device.sync_all()?;
        forget_cached(&device)?;
        let kept = read_at(&device, offset, bytes.len())?;
        ensure!(kept == bytes, "it does not keep what is written to it");
        Ok(())
    }

    pub fn describe(&self) -> String {
        let size = ByteSize(self.size).display().si().to_string();
        let words = [self.name.clone(), size].into_iter();
        words.chain(self.ids.clone()).collect::<Vec<_>>().join(", ")
    }
}

pub fn read_at(device: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    device.read_exact_at(&mut bytes, offset)?;
    Ok(bytes)
}

/// Makes the next reads come from the disk.
pub fn forget_cached(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

/// What blkid finds, by its own names: `TYPE`, `LABEL`, `UUID`, `PTTYPE`, `PART_ENTRY_UUID`.
pub type Signature = BTreeMap<String, String>;

/// An empty answer does not show that the device can be read.
pub fn signature(device: &Path) -> Result<Signature> {
    User::Disk.give(device)?;
    let mut blkid = User::Disk.command("/sbin/blkid");
    blkid.args(["--probe", "--output", "export"]).arg(device);
    let ending = process::finish(blkid)?;
    let pairs = ending.lines.iter().filter_map(|line| line.split_once('='));
    match ending.code {
        Some(0) => Ok(pairs.map(|(k, v)| (k.into(), v.into())).collect()),
        Some(2) if ending.lines.is_empty() => Ok(Signature::new()),
        Some(8) => Ok([("TYPE".into(), "several file systems".into())].into()),
        _ => bail!("blkid failed: {}", ending.words()),
    }
}
