//! The disk that was booted: its settings partition, its two slots, and a few records.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use rustix::mount::{MountFlags, UnmountFlags, unmount};

use super::firmware::{self, Entry, Target};
use crate::{
    block::{self, Disk, Partition},
    kernel::{self, INERT},
    process::User,
};

const MOUNT_POINT: &str = "/boot";
const EFI_SYSTEM_PARTITION: &str = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";
/// The records lie between the partition table and the first partition, a block to each.
const RECORDS: u64 = 512 << 10;
const RECORD: usize = 4096;

/// What init remembers from one boot to the next, outside any file system.
#[derive(Clone, Copy)]
pub enum Record {
    /// The UUID of the data disk.
    DataDisk = 0,
    /// Present from a restart for a clean boot until the next boot.
    Restarted = 1,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slot {
    pub partition: Partition,
    pub guid: u128,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BootDisk {
    pub disk: Disk,
    settings: Partition,
    /// The slot that this image was loaded from.
    pub running: Slot,
    pub spare: Slot,
}

fn parse_guid(text: &str) -> Option<u128> {
    u128::from_str_radix(&text.replace('-', ""), 16).ok()
}

impl Slot {
    fn of(partition: &Partition) -> Option<Self> {
        let signature = block::signature(&partition.device).ok()?;
        let kind = signature.get("PART_ENTRY_TYPE");
        kind.filter(|kind| *kind == EFI_SYSTEM_PARTITION)?;
        Some(Self {
            partition: partition.clone(),
            guid: parse_guid(signature.get("PART_ENTRY_UUID")?)?,
        })
    }
}

impl BootDisk {
    /// `None` if it has not appeared yet.
    pub fn find() -> Result<Option<Self>> {
        let booted = firmware::stub_says("LoaderDevicePartUUID");
        let booted = booted.as_deref().and_then(parse_guid).context(
            "the image was not started from a disk; write shardkeep.img to one and boot that",
        )?;
        let disks = Disk::all().into_iter();
        let mut found: Vec<_> = disks.filter_map(|disk| Self::on(disk, booted)).collect();
        if let [one, another, ..] = &found[..] {
            bail!(
                "two disks were written from the same image ({} and {}), and the firmware does \
                 not say which it booted. Remove one",
                one.disk.describe(),
                another.disk.describe()
            );
        }
        Ok(found.pop())
    }

    fn on(disk: Disk, booted: u128) -> Option<Self> {
        let partitions = disk.partitions();
        let [settings, a, b] = [1, 2, 3].map(|n| partitions.iter().find(|p| p.number == n));
        // blkid reads a partition's GUID from the whole disk.
        User::Disk.give(disk.device()).ok()?;
        let (settings, a, b) = (settings?.clone(), Slot::of(a?)?, Slot::of(b?)?);
        let (running, spare) = match (a.guid == booted, b.guid == booted) {
            (true, false) => (a, b),
            (false, true) => (b, a),
            _ => return None,
        };
        Some(Self {
            disk,
            settings,
            running,
            spare,
        })
    }

    pub fn settings(&self) -> Result<Mounted> {
        self.mount(&self.settings, MountFlags::RDONLY).context(
            "the boot disk's first partition cannot be read as FAT; write the image to it again",
        )
    }

    pub fn read(&self, slot: &Slot) -> Result<Mounted> {
        self.mount(&slot.partition, MountFlags::RDONLY)
    }

    pub fn write(&self, slot: &Slot) -> Result<Mounted> {
        self.mount(&slot.partition, MountFlags::DIRSYNC)
    }

    fn mount(&self, partition: &Partition, flags: MountFlags) -> Result<Mounted> {
        self.disk.check_present()?;
        kernel::mount(&partition.device, MOUNT_POINT, "vfat", INERT | flags, "")?;
        Ok(Mounted(partition.device.clone()))
    }

    /// Makes the boot entry of this title lead to a file in a slot.
    pub fn point(&self, title: &str, slot: &Slot, file: &str) -> Result<Entry> {
        let sector = self.disk.sector_size();
        let target = Target {
            partition: slot.partition.number,
            start: slot.partition.start / sector,
            size: slot.partition.size / sector,
            guid: slot.guid,
            path: &format!("\\{}", file.replace('/', "\\")),
        };
        Entry::point(title, &target)
    }

    fn offset(record: Record) -> u64 {
        RECORDS + record as u64 * RECORD as u64
    }

    pub fn recall(&self, record: Record) -> Result<Option<String>> {
        let block = File::open(self.disk.device())
            .and_then(|device| block::read_at(&device, Self::offset(record), RECORD))
            .context("the boot disk cannot be read; write the image to another")?;
        let text = String::from_utf8_lossy(&block);
        let text = text.trim_end_matches('\0').strip_prefix("Shardkeep: ");
        Ok(text.map(str::to_owned))
    }

    pub fn remember(&self, record: Record, text: Option<&str>) -> Result<()> {
        if self.recall(record)?.as_deref() == text {
            return Ok(());
        }
        let (offset, partitions) = (Self::offset(record), self.disk.partitions());
        let is_free = partitions.iter().all(|p| p.start >= offset + RECORD as u64);
        ensure!(is_free, "its first partition has been moved");
        let mut block = text.map_or(Vec::new(), |text| format!("Shardkeep: {text}").into());
        block.resize(RECORD, 0);
        self.disk.write_at(&block, offset)
    }
}

/// A partition of the boot disk, for as long as it is needed. One is mounted at a time.
pub struct Mounted(PathBuf);

impl Mounted {
    pub fn path(&self, name: &str) -> PathBuf {
        Path::new(MOUNT_POINT).join(name)
    }

    /// Unmounts it. What was written is then on the disk, and will be read from there.
    pub fn close(self) -> Result<()> {
        let device = File::open(&self.0)?;
        rustix::fs::syncfs(File::open(MOUNT_POINT)?)?;
        drop(self);
        device.sync_all()?;
        Ok(block::forget_cached(&device)?)
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // A child that another thread is starting can hold one of its files for a moment.
        let _ = unmount(MOUNT_POINT, UnmountFlags::empty())
            .or_else(|_| unmount(MOUNT_POINT, UnmountFlags::DETACH));
    }
}
