//! File content that costs little to make and to check, since the benchmark shares its cores with
//! what it measures. Each page is noise stamped with a seed and its number, so no two are alike.

use std::{
    io::{self, Read, Write},
    ops::Range,
    sync::LazyLock,
};

use anyhow::{Result, ensure};

const PAGE: usize = 4096;
const PAGES: usize = 61;
const BUFFER: usize = 64 << 10;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PAGES * PAGE];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    noise
});

#[derive(Clone)]
pub struct Sample {
    pub seed: u64,
    pub range: Range<u64>,
}

impl Sample {
    pub fn new(seed: u64, size: u64) -> Self {
        let range = 0..size;
        Self { seed, range }
    }

    pub fn write_to(mut self, output: &mut impl Write) -> io::Result<()> {
        let mut buffer = vec![0; BUFFER];
        loop {
            match self.read(&mut buffer)? {
                0 => return Ok(()),
                size => output.write_all(&buffer[..size])?,
            }
        }
    }

    /// Fails unless `input` yields exactly this.
    pub fn check(mut self, mut input: impl Read) -> Result<()> {
        let (mut found, mut wanted) = (vec![0; BUFFER], vec![0; BUFFER]);
        loop {
            let (at, size) = (self.range.start, input.read(&mut found)?);
            if size == 0 {
                ensure!(self.range.is_empty(), "the file ends early, at {at}");
                return Ok(());
            }
            let due = self.read(&mut wanted[..size])?;
            ensure!(found[..size] == wanted[..due], "wrong bytes after {at}");
        }
    }
}

impl Read for Sample {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size = (buffer.len() as u64).min(self.range.end - self.range.start) as usize;
        let (mut rest, mut page) = (&mut buffer[..size], [0; PAGE]);
        while !rest.is_empty() {
            let (number, skip) = (
                self.range.start / PAGE as u64,
                self.range.start % PAGE as u64,
            );
            page.copy_from_slice(&NOISE[number as usize % PAGES * PAGE..][..PAGE]);
            page[..8].copy_from_slice(&self.seed.to_le_bytes());
            page[8..16].copy_from_slice(&number.to_le_bytes());
            self.range.start += rest.write(&page[skip as usize..])? as u64;
        }
        Ok(size)
    }
}
