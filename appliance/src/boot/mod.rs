//! The boot slots, and upgrades between them. At every step some slot holds a BOOTX64.EFI that has
//! worked, and the entry that the firmware boots first leads to such a file.

mod disk;
mod firmware;
mod state;

use std::{
    fs::{self, File},
    io::{self, Seek},
    process::Command,
};

use anyhow::{Context, Result, ensure};
use shardkeep_protocol::attest::image::MAX_IMAGE;

use self::{
    disk::Slot,
    firmware::Entry,
    state::{CURRENT, Files, NO_WORD, RETIRED, TRIAL},
};
pub use self::{
    disk::{BootDisk, Record},
    firmware::mount as mount_variables,
    state::Standing,
};
use crate::{block, kernel::EVENT_LOG, process};

const ENTRY: &str = "Shardkeep";
const TRIAL_ENTRY: &str = "Shardkeep trial";
/// Variables: the slot of the latest trial, why it failed, and the twin of [`Record::Restarted`].
const TRIED_SLOT: &str = "ShardkeepTriedSlot";
const FAILURE: &str = "ShardkeepFailure";
const RESTARTED: &str = "ShardkeepRestarted";

pub fn booted_as_trial() -> bool {
    let path = firmware::stub_says("LoaderImageIdentifier").unwrap_or_default();
    path.to_ascii_uppercase().ends_with("TRIAL.EFI")
}

/// Leaves word for the old image, which the next boot runs. Neither slot is touched, so this works
/// even if the new image cannot reach the boot disk.
pub fn fall_back(why: &str) -> Result<()> {
    let short: String = why.chars().take(600).collect();
    let noted = firmware::set_note(FAILURE, Some(&short));
    remove_trial_entry()?;
    Entry::find(ENTRY).map_or(Ok(()), Entry::boot_next)?;
    noted
}

fn remove_trial_entry() -> Result<()> {
    Entry::find(TRIAL_ENTRY).map_or(Ok(()), Entry::remove)
}

pub struct Slots {
    pub boot: BootDisk,
    pub standing: Standing,
    /// Why the latest image that was sent is not the one that runs.
    pub failure: Option<String>,
}

impl Slots {
    pub fn read(boot: BootDisk) -> Self {
        let spare = files(&boot, &boot.spare);
        let standing = state::standing(booted_as_trial(), spare);
        let is_of_spare = firmware::note(TRIED_SLOT) == Some(boot.spare.guid.to_string());
        let note = is_of_spare.then(|| firmware::note(FAILURE).unwrap_or(NO_WORD.into()));
        Self {
            failure: state::failure(standing, spare, note.as_deref()),
            boot,
            standing,
        }
    }

    /// Makes the next boot run the image that has worked, with no other attempt before it.
    pub fn tidy(&self) -> Result<()> {
        remove_trial_entry()?;
        match self.standing {
            Standing::Settled | Standing::Shared => self.lead_to(&self.boot.running),
            Standing::Trial => self.lead_to(&self.boot.spare),
            Standing::Stranded => Ok(()),
        }
    }

    fn lead_to(&self, slot: &Slot) -> Result<()> {
        self.boot.point(ENTRY, slot, CURRENT)?.put_first()
    }

    /// Whether to restart at once because this boot was not clean. It never says so twice in a row:
    /// either the disk or the firmware remembering the first time is enough.
    pub fn arm_clean_boot(&self) -> Result<bool> {
        let restarted =
            self.boot.recall(Record::Restarted)?.is_some() || firmware::note(RESTARTED).is_some();
        let again = !restarted
            && matches!(self.standing, Standing::Settled | Standing::Shared)
            && state::is_unclean(&fs::read(EVENT_LOG).unwrap_or_default());
        let guard = again.then_some("restarted");
        self.boot.remember(Record::Restarted, guard)?;
        firmware::set_note(RESTARTED, guard)?;
        if again {
            let entry = Entry::find(ENTRY).context("the firmware has no entry for this disk")?;
            entry.boot_next()?;
        }
        Ok(again)
    }

    /// A stick may have been pulled and put back, or joined by its twin.
    fn find_again(&mut self) -> Result<()> {
        self.boot = BootDisk::find()?.context("the boot disk has been removed; put it back")?;
        Ok(())
    }

    /// Writes `image` to the spare slot, and has the firmware boot it once.
    pub fn stage(&mut self, mut image: File) -> Result<()> {
        ensure!(
            matches!(self.standing, Standing::Settled | Standing::Shared),
            "the image that runs is itself still on trial"
        );
        let size = image.metadata()?.len();
        ensure!(size <= MAX_IMAGE as u64, "it is too large for a boot slot");
        self.find_again()?;
        let (boot, spare) = (&self.boot, &self.boot.spare);
        ensure!(
            files(boot, &boot.running).current,
            "the running image is no longer on the boot disk, so there would be nothing to go \
             back to; write the disk again"
        );
        self.tidy()?;
        firmware::set_note(FAILURE, None)?;

        let mut write = || -> Result<()> {
            let mut mkfs = Command::new("/sbin/mkfs.fat");
            mkfs.args(["-F", "32", "-s", "1", "-n", "SLOT"]);
            mkfs.arg(&spare.partition.device);
            process::succeed(mkfs)?;
            let slot = boot.write(spare)?;
            fs::create_dir_all(slot.path(TRIAL).with_file_name(""))?;
            let mut copy = File::create_new(slot.path(TRIAL))?;
            io::copy(&mut image, &mut copy)?;
            copy.sync_all()?;
            drop(copy);
            slot.close()?;
            image.rewind()?;
            let slot = boot.read(spare)?;
            let same = same_bytes(&image, &File::open(slot.path(TRIAL))?)?;
            ensure!(same, "it reads back differently; replace the boot disk");
            Ok(())
        };
        let written = write().context("cannot write it to the boot disk");
        self.standing = state::standing(false, files(boot, spare));
        written?;

        firmware::set_note(TRIED_SLOT, Some(&spare.guid.to_string()))?;
        boot.point(TRIAL_ENTRY, spare, TRIAL)?.boot_next()
    }

    /// Makes the running image the one that boots. A failure leaves the old one in that place.
    pub fn commit(&mut self) -> Result<()> {
        self.find_again()?;
        if !files(&self.boot, &self.boot.running).current {
            rename(&self.boot, &self.boot.running, TRIAL, CURRENT)?;
        }
        self.lead_to(&self.boot.running)?;
        self.standing = Standing::Shared;
        Ok(())
    }

    /// Follows [`Self::commit`], so that a firmware without its entries cannot boot the old image.
    pub fn retire_spare(&mut self) -> Result<()> {
        if files(&self.boot, &self.boot.spare).current {
            let is_safe = files(&self.boot, &self.boot.running).current;
            ensure!(is_safe, "the running image is not on the boot disk");
            rename(&self.boot, &self.boot.spare, CURRENT, RETIRED)?;
        }
        self.standing = Standing::Settled;
        firmware::set_note(TRIED_SLOT, None)
    }
}

fn files(boot: &BootDisk, slot: &Slot) -> Files {
    boot.read(slot).map_or(Files::default(), |slot| Files {
        current: slot.path(CURRENT).is_file(),
        trial: slot.path(TRIAL).is_file(),
    })
}

fn rename(boot: &BootDisk, slot: &Slot, from: &str, to: &str) -> Result<()> {
    let slot = boot.write(slot)?;
    fs::rename(slot.path(from), slot.path(to))?;
    slot.close()
}

fn same_bytes(one: &File, other: &File) -> io::Result<bool> {
    const CHUNK: u64 = 1 << 20;
    let size = one.metadata()?.len();
    if other.metadata()?.len() != size {
        return Ok(false);
    }
    for start in (0..size).step_by(CHUNK as usize) {
        let read = |file| block::read_at(file, start, CHUNK.min(size - start) as usize);
        if read(one)? != read(other)? {
            return Ok(false);
        }
    }
    Ok(true)
}
