//! Memory for shards and stripes on their way to or from a disk.
//!
//! A few large buffers are kept in huge pages and used again, which spares clearing them and halves
//! the kernel's work for each transfer. They go back to the system after a second or two unused.

use std::{
    ops::{Deref, DerefMut, Range},
    thread,
    time::{Duration, Instant},
};

use memmap2::MmapMut;
use parking_lot::Mutex;

use crate::limits::{BULK_SHARD, MEMORY_PAGE};

/// Every buffer's address is a multiple of this.
pub const PAGE: usize = MEMORY_PAGE;
const HUGE_PAGE: usize = 2 << 20;
/// The largest buffer that is kept: the usual stripe, at any offset in a page.
const LARGEST: usize = 2 * HUGE_PAGE + PAGE;
/// The buffers kept, in use or not. Further ones come from the allocator.
const KEPT: usize = 6;
const REST: Duration = Duration::from_secs(1);

/// Bytes to be overwritten. They start as zeros, or as whatever an earlier buffer held.
pub struct Buffer {
    memory: Memory,
    place: Range<usize>,
}

enum Memory {
    Kept(MmapMut),
    Allocated(Vec<u8>),
}

struct Pool {
    /// Each with the time of its return, oldest first.
    resting: Vec<(Instant, MmapMut)>,
    count: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool {
    resting: Vec::new(),
    count: 0,
});

fn first_multiple(bytes: &[u8], of: usize) -> usize {
    bytes.as_ptr().addr().wrapping_neg() % of
}

fn borrow() -> Option<MmapMut> {
    let mut pool = POOL.lock();
    if let Some((_, memory)) = pool.resting.pop() {
        return Some(memory);
    }
    if pool.count == KEPT {
        return None;
    }
    let memory = MmapMut::map_anon(HUGE_PAGE + LARGEST).ok()?;
    // Small pages will do where there are no huge ones.
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    if pool.count == 0 {
        let sweeper = thread::Builder::new().name("buffers".into());
        sweeper.spawn(sweep).ok()?;
    }
    pool.count += 1;
    Some(memory)
}

/// Frees the buffers that rest, until none is left.
fn sweep() {
    loop {
        thread::sleep(REST);
        let pool = &mut *POOL.lock();
        let rested = (pool.resting).partition_point(|(since, _)| since.elapsed() >= REST);
        pool.resting.drain(..rested);
        pool.count -= rested;
        if pool.count == 0 {
            return;
        }
    }
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let is_worth_keeping = (BULK_SHARD..=LARGEST).contains(&len);
        let (start, memory) = match is_worth_keeping.then(borrow).flatten() {
            Some(kept) => (first_multiple(&kept, HUGE_PAGE), Memory::Kept(kept)),
            None => {
                let bytes = vec![0; PAGE + len];
                (first_multiple(&bytes, PAGE), Memory::Allocated(bytes))
            }
        };
        let place = start..start + len;
        Self { memory, place }
    }

    pub fn concat(parts: &[&[u8]]) -> Self {
        let (mut whole, mut at) = (Self::new(parts.iter().map(|part| part.len()).sum()), 0);
        for part in parts {
            whole[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        whole
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let memory = std::mem::replace(&mut self.memory, Memory::Allocated(Vec::new()));
        if let Memory::Kept(kept) = memory {
            POOL.lock().resting.push((Instant::now(), kept));
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Kept(kept) => &kept[self.place.clone()],
            Memory::Allocated(bytes) => &bytes[self.place.clone()],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Kept(kept) => &mut kept[self.place.clone()],
            Memory::Allocated(bytes) => &mut bytes[self.place.clone()],
        }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_in_use_start_at_a_page_and_share_no_byte() {
        for len in [1, BULK_SHARD, LARGEST, LARGEST + 1] {
            let filled = |number| {
                let mut buffer = Buffer::new(len);
                buffer.fill(number);
                buffer
            };
            let buffers: Vec<_> = (0..2 * KEPT as u8).map(filled).collect();
            for (number, buffer) in (0..).zip(buffers) {
                assert_eq!(first_multiple(&buffer, PAGE), 0);
                assert!(*buffer == vec![number; len]);
            }
            assert!(POOL.lock().count <= KEPT);
        }
    }
}
