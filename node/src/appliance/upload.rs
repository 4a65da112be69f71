//! An image on its way from the operator to init. It stays in memory, out of the holder's reach,
//! and init sees it only once it is whole.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use shardkeep_program::supervision::NEXT_IMAGE;
use shardkeep_protocol::{
    attest::image::{Image, MAX_IMAGE},
    id::Digest,
    wire::added::appliance::image_digest,
};

const DRAFT: &str = "incoming.efi";

pub struct Upload {
    draft: PathBuf,
    next: PathBuf,
    progress: Mutex<Progress>,
}

#[derive(Default)]
enum Progress {
    #[default]
    Idle,
    Receiving(File, u64),
    HandedOver(Digest),
}

impl Upload {
    pub fn new(folder: &Path) -> Self {
        Self {
            draft: folder.join(DRAFT),
            next: folder.join(NEXT_IMAGE),
            progress: Mutex::default(),
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.next.exists()
    }

    pub fn begin(&self, size: u64) -> Result<()> {
        let mut progress = self.progress.lock();
        ensure!(!self.is_waiting(), "it is about to try another image");
        ensure!(size <= MAX_IMAGE as u64, "no boot slot holds {size} bytes");
        let file = File::create(&self.draft).context("it cannot keep the image")?;
        *progress = Progress::Receiving(file, size);
        Ok(())
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        let Progress::Receiving(file, size) = &*self.progress.lock() else {
            anyhow::bail!("no upload is under way; the node may have restarted");
        };
        let end = offset.saturating_add(bytes.len() as u64);
        ensure!(end <= *size, "that part lies beyond the image's end");
        (file.write_all_at(bytes, offset)).context("it has too little memory for the image")
    }

    /// The same request again, as after a lost reply, changes nothing.
    pub fn hand_over(&self, digest: Digest) -> Result<()> {
        let mut progress = self.progress.lock();
        match &*progress {
            Progress::HandedOver(last) if *last == digest => return Ok(()),
            Progress::Receiving(..) => {}
            _ => anyhow::bail!("no upload is under way; the node may have restarted"),
        }
        let image = fs::read(&self.draft).context("it cannot read the image back")?;
        ensure!(
            image_digest(&image) == digest,
            "the image did not arrive whole; is another upgrade under way?"
        );
        Image::parse(&image)?;
        fs::rename(&self.draft, &self.next).context("it cannot pass the image on")?;
        *progress = Progress::HandedOver(digest);
        Ok(())
    }
}
