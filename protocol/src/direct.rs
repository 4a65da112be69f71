//! Bulk reads and writes that go around the page cache.
//!
//! Filling the cache with data that is used once takes more processor time than all the ciphers
//! together, and pushes out what is worth keeping. Where a file system or a disk refuses, the same
//! calls go through the cache.

use std::{
    fs::File,
    io::{self, ErrorKind, IoSlice, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use rustix::{
    fs::{OFlags, fcntl_getfl, fcntl_setfl},
    io::pwritev,
};

use crate::buffer::{Buffer, PAGE};

/// Writes `bytes` at `offset`. They go around the cache if they are whole pages, in memory and in
/// the file.
pub fn write(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let is_whole = bytes.len().is_multiple_of(PAGE);
    around_cache(file, is_whole, || file.write_all_at(bytes, offset))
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
pub fn read(file: &File, range: Range<usize>, direct: bool) -> io::Result<(Buffer, Range<usize>)> {
    let (from, to) = match direct {
        true => (range.start / PAGE * PAGE, range.end.next_multiple_of(PAGE)),
        false => (range.start, range.end),
    };
    let (mut bytes, mut filled) = (Buffer::new(to - from), 0);
    around_cache(file, direct, || {
        while filled < bytes.len() {
            match file.read_at(&mut bytes[filled..], (from + filled) as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    })?;
    let place = |offset: usize| filled.min(offset - from);
    Ok((bytes, place(range.start)..place(range.end)))
}

/// Fills a new file from its start, in large steps. Call `flush` once, at the end.
///
/// Many bytes that lie at the same offset in a page as they will in the file are not copied.
pub struct Writer<'a> {
    file: &'a File,
    step: Buffer,
    /// The bytes that wait in `step`, and those that are in the file.
    waiting: usize,
    written: u64,
}

impl<'a> Writer<'a> {
    const STEP: usize = 2 << 20;

    pub fn new(file: &'a File) -> Self {
        Self {
            file,
            step: Buffer::new(Self::STEP),
            waiting: 0,
            written: 0,
        }
    }

    /// Writes what waits and then `pages`, in one call if it can. Returns the part of `pages` taken.
    fn write_through(&mut self, pages: &[u8]) -> io::Result<usize> {
        let parts = [&self.step[..self.waiting], pages].map(IoSlice::new);
        let count = around_cache(self.file, true, || {
            Ok(pwritev(self.file, &parts, self.written)?)
        })?;
        let taken = count.saturating_sub(self.waiting);
        if taken == 0 {
            // The disk may be full. The plain way says so.
            self.flush()?;
            return self.wait(pages);
        }
        (self.waiting, self.written) = (0, self.written + count as u64);
        Ok(taken)
    }

    fn wait(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.waiting == Self::STEP {
            self.flush()?;
        }
        let taken = (&mut self.step[self.waiting..]).write(bytes)?;
        self.waiting += taken;
        Ok(taken)
    }
}

impl Write for Writer<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let offset = self.waiting % PAGE;
        match bytes.len() >= Self::STEP / 2 && bytes.as_ptr().addr() % PAGE == offset {
            false => self.wait(bytes),
            true if offset > 0 => self.wait(&bytes[..PAGE - offset]),
            true => self.write_through(&bytes[..bytes.len() / PAGE * PAGE]),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        write(self.file, &self.step[..self.waiting], self.written)?;
        self.written += std::mem::take(&mut self.waiting) as u64;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_length_is_written_and_any_range_read_with_or_without_the_cache() {
        let lengths = [0, 1, PAGE, Writer::STEP, 3 * Writer::STEP + 777];
        // Without a shift, the large parts are written from where they are.
        for (len, shift) in lengths.into_iter().flat_map(|len| [(len, 0), (len, 1)]) {
            let file = tempfile::tempfile().unwrap();
            let data: Vec<_> = (0..len).map(|at| (at % 251) as u8).collect();
            let mut writer = Writer::new(&file);
            for part in Buffer::concat(&[&vec![0; shift], &data])[shift..].chunks(1_500_007) {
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
