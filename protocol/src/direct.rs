//! Bulk reads and writes that go around the page cache.
//!
//! Filling the cache with data that is used once takes more processor time than all the ciphers
//! together, and pushes out what is worth keeping. Where a file system or a disk refuses, the same
//! calls go through the cache.

use std::{
    fs::File,
    io::{self, ErrorKind, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};

/// Addresses, offsets and lengths must be multiples of this.
pub const PAGE: usize = 4096;

/// Bytes whose address is a multiple of [`PAGE`]. It never grows past its first capacity.
pub struct Aligned {
    bytes: Vec<u8>,
    start: usize,
}

impl Aligned {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes = Vec::<u8>::with_capacity(capacity + PAGE);
        let start = bytes.as_ptr().addr().wrapping_neg() % PAGE;
        bytes.resize(start, 0);
        Self { bytes, start }
    }

    pub fn extend(&mut self, more: &[u8]) {
        self.bytes.extend_from_slice(more);
    }

    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    /// Writes it at `offset`, and empties it. Whole pages at the start of one go around the cache.
    pub fn write_to(&mut self, file: &File, offset: u64) -> io::Result<()> {
        let is_whole = self.as_slice().len().is_multiple_of(PAGE);
        around_cache(file, is_whole, || {
            file.write_all_at(self.as_slice(), offset)
        })?;
        self.bytes.truncate(self.start);
        Ok(())
    }
}

fn around_cache<T>(
    file: &File,
    is_wanted: bool,
    mut work: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    let flags = fcntl_getfl(file)?;
    if is_wanted && fcntl_setfl(file, flags | OFlags::DIRECT).is_ok() {
        let outcome = work();
        fcntl_setfl(file, flags)?;
        if !matches!(&outcome, Err(error) if error.kind() == ErrorKind::InvalidInput) {
            return outcome;
        }
    }
    work()
}

/// Reads `range`, or as much of it as the file has. Returns a buffer, and where in it that is.
pub fn read(file: &File, range: Range<usize>, direct: bool) -> io::Result<(Vec<u8>, Range<usize>)> {
    let (from, to) = match direct {
        true => (range.start / PAGE * PAGE, range.end.next_multiple_of(PAGE)),
        false => (range.start, range.end),
    };
    let Aligned { mut bytes, start } = Aligned::with_capacity(to - from);
    bytes.resize(start + to - from, 0);
    let mut filled = start;
    around_cache(file, direct, || {
        while filled < bytes.len() {
            match file.read_at(&mut bytes[filled..], (from + filled - start) as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    })?;
    let place = |offset: usize| filled.min(start + offset - from);
    Ok((bytes, place(range.start)..place(range.end)))
}

/// Fills a new file from its start, in large steps. Call `flush` once, at the end.
pub struct Writer<'a> {
    file: &'a File,
    step: Aligned,
    written: u64,
}

impl<'a> Writer<'a> {
    const STEP: usize = 4 << 20;

    pub fn new(file: &'a File) -> Self {
        Self {
            file,
            step: Aligned::with_capacity(Self::STEP),
            written: 0,
        }
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.step.as_slice().len() == Self::STEP {
            self.flush()?;
        }
        let taken = bytes.len().min(Self::STEP - self.step.as_slice().len());
        self.step.extend(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        let size = self.step.as_slice().len();
        self.step.write_to(self.file, self.written)?;
        self.written += size as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_length_is_written_and_any_range_read_with_or_without_the_cache() {
        for len in [0, 1, PAGE, Writer::STEP, 2 * Writer::STEP + 777] {
            let file = tempfile::tempfile().unwrap();
            let data: Vec<_> = (0..len).map(|at| (at % 251) as u8).collect();
            let mut writer = Writer::new(&file);
            for part in data.chunks(1_000_003) {
                writer.write_all(part).unwrap();
            }
            writer.flush().unwrap();
            assert_eq!(file.metadata().unwrap().len(), len as u64);
            for range in [0..len, 1..PAGE + 2, len / 2..len + 9000, len + 5..len + 6] {
                for direct in [false, true] {
                    let (buffer, place) = read(&file, range.clone(), direct).unwrap();
                    assert!(buffer[place] == data[range.start.min(len)..range.end.min(len)]);
                }
            }
        }
    }
}
