//! The data disk: finding it, formatting a new one, checking it and mounting it. Root reads no file
//! on it, and the tools that parse it have no privileges.

mod choice;
mod contents;

use std::{fs::File, thread, time::Duration};

use anyhow::{Context, Result, ensure};
use rustix::mount::{MountFlags, UnmountFlags};

use self::{
    choice::{Choice, Seen, Situation, choose},
    contents::{BLOCK, Contents, LABEL, classify, mark, mark_offset},
};
use crate::{
    block::{self, Disk},
    boot::{BootDisk, Record},
    console::Console,
    drivers::Drivers,
    kernel::{self, INERT, attribute},
    process::{self, User},
};

pub const MOUNT_POINT: &str = "/data";

pub struct Search {
    pub boot: BootDisk,
    pub named: Option<String>,
    pub on_trial: bool,
    pub drivers: Drivers,
    pub console: Console,
}

impl Search {
    /// Returns once the data disk is mounted. It waits for ever, since one may yet be plugged in.
    pub fn run(self) -> Result<()> {
        let previous = self.boot.recall(Record::DataDisk)?;
        let mut seen = Vec::new();
        loop {
            // Taken first: a disk that appears during the survey has not been looked at.
            let quiet = self.drivers.quiet_for();
            seen = self.survey(&seen);
            let situation = Situation {
                named: self.named.as_deref(),
                previous: previous.as_deref(),
                on_trial: self.on_trial,
                quiet: quiet.min(self.drivers.quiet_for()),
            };
            let listed = seen.iter().map(describe).collect();
            self.console.update(|status| status.disks = listed);
            match choose(&seen, situation) {
                Choice::Use(disk, uuid) => return self.open(disk, uuid),
                Choice::Format(chosen @ (disk, _)) => {
                    let name = disk.describe();
                    self.console.say(&format!("Formatting {name}"));
                    self.console.state("formatting the data disk", "");
                    let uuid = format(chosen).with_context(|| format!("cannot format {name}"))?;
                    return self.open(disk, &uuid);
                }
                Choice::Wait => self.console.state(
                    "looking for the data disk",
                    "It waits until no more devices appear.",
                ),
                Choice::Explain(why) => {
                    self.console.state("no data disk", &why);
                    thread::sleep(Duration::from_secs(2));
                }
            }
            thread::sleep(Duration::from_millis(500));
        }
    }

    /// Looks only at the disks that are new or could not be read.
    fn survey(&self, before: &[Seen]) -> Vec<Seen> {
        let look = |disk: Disk| match before.iter().find(|(known, _)| *known == disk) {
            None | Some((_, Contents::Unreadable(_))) => (disk.clone(), inspect(&disk)),
            Some(known) => known.clone(),
        };
        let disks = Disk::all().into_iter();
        let others = disks.filter(|disk| disk.sequence != self.boot.disk.sequence);
        others.map(look).collect()
    }

    fn open(&self, disk: &Disk, uuid: &str) -> Result<()> {
        let name = disk.describe();
        self.console.update(|status| status.disks = vec![name]);
        self.console.state("checking the data disk", "");
        let name = &disk.name;
        let mut e2fsck = User::Disk.command("/sbin/e2fsck");
        e2fsck.arg("-p").arg(disk.device());
        let ending = process::finish(e2fsck)?;
        // 1 and 2 mean that it has repaired something.
        ensure!(
            matches!(ending.code, Some(0..=2)),
            "the data disk {name} has damage that cannot be repaired safely here, and has been \
             left as it is. Run `e2fsck` on it on another machine, or replace it. The check said: {}",
            ending.words()
        );
        let flags = INERT | MountFlags::NOSYMFOLLOW | MountFlags::NOATIME;
        // Spelled out, because a superblock can ask for other defaults.
        let options = "errors=remount-ro,barrier=1,data=ordered";
        disk.check_present()
            .and_then(|()| {
                Ok(kernel::mount(
                    disk.device(),
                    MOUNT_POINT,
                    "ext4",
                    flags,
                    options,
                )?)
            })
            .with_context(|| format!("cannot mount the data disk {name}; check or replace it"))?;
        if let Err(error) = self.boot.remember(Record::DataDisk, Some(uuid)) {
            let message = format!("cannot note the data disk on the boot disk: {error:#}");
            self.console.say(&message);
        }
        Ok(())
    }
}

fn inspect(disk: &Disk) -> Contents {
    let read = || -> Result<_> {
        let device = File::open(disk.device())?;
        let signature = block::signature(&disk.device())?;
        Ok(match classify(&device, disk.size, &signature)? {
            Contents::Blank | Contents::Unknown | Contents::Unfinished
                if !disk.partitions().is_empty() =>
            {
                Contents::Foreign("partitions".into())
            }
            contents => contents,
        })
    };
    read().unwrap_or_else(|error| Contents::Unreadable(format!("{error:#}")))
}

fn describe((disk, contents): &Seen) -> String {
    let contents = match contents {
        Contents::Data(_) => "a Shardkeep data disk",
        Contents::Damaged => "a damaged Shardkeep data disk",
        Contents::Unfinished => "partly formatted",
        Contents::Blank => "blank",
        Contents::Unknown => "holds unknown data",
        Contents::Foreign(what) => &format!("holds {what}"),
        Contents::Unreadable(_) => "unreadable",
    };
    format!("{}: {contents}", disk.describe())
}

/// The mark is written first and cleared last, so the next boot starts again after a power cut.
/// Returns the new file system's UUID.
fn format((disk, contents): &Seen) -> Result<String> {
    ensure!(inspect(disk) == *contents, "its contents have just changed");
    let end = mark_offset(disk.size);
    // An earlier attempt's superblock must go before its mark does, or it would pass for finished.
    if *contents == Contents::Unfinished {
        disk.write_at(&[0; BLOCK as usize], 0)?;
    }
    let uuid = attribute("/proc/sys/kernel/random/uuid").context("the kernel gave no UUID")?;
    disk.write_at(&mark(&uuid), end)?;
    let owner = User::Node as u32;
    let mut mke2fs = User::Disk.command("/sbin/mke2fs");
    mke2fs
        .args([
            "-q", "-F", "-t", "ext4", "-m", "0", "-L", LABEL, "-U", &uuid,
        ])
        .args(["-b", &BLOCK.to_string()])
        .args(["-E", &format!("nodiscard,root_owner={owner}:{owner}")])
        .arg(disk.device())
        .arg((end / BLOCK).to_string());
    process::succeed(mke2fs)?;
    File::open(disk.device())?.sync_all()?;
    disk.write_at(&[0; BLOCK as usize], end)?;
    Ok(uuid)
}

pub fn unmount() {
    rustix::fs::sync();
    let _ = rustix::mount::unmount(MOUNT_POINT, UnmountFlags::empty());
}
