//! Finding out what a disk holds.

use std::{fs::File, io};

use crate::block::{Signature, read_at};

pub const LABEL: &str = "shardkeep-data";
pub const BLOCK: u64 = 4096;
/// The end of a data disk lies outside its file system, and has the mark of an unfinished format.
const TAIL: u64 = 1 << 20;
const MARK: &str = "Shardkeep is formatting this disk as ";
/// Smaller ones have no room beside the space that a node keeps free.
pub const SMALLEST: u64 = 500 << 20;
/// How much of each end is read, and how many samples of what size between them.
const END: u64 = 4 << 20;
const SAMPLES: u64 = 256;
const SAMPLE: usize = 64 << 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    /// A data disk, with its file system's UUID.
    Data(String),
    /// A data disk whose first superblock is lost.
    Damaged,
    /// Its formatting was cut short, so it has never held a shard.
    Unfinished,
    Blank,
    /// Bytes that blkid does not recognise.
    Unknown,
    /// A file system, a partition table, or part of a RAID, LVM or LUKS volume.
    Foreign(String),
    Unreadable(String),
}

/// Where the file system ends and the mark lies.
pub fn mark_offset(size: u64) -> u64 {
    size.saturating_sub(TAIL) / BLOCK * BLOCK
}

/// The mark's block. It names the file system, so it cannot condemn one that was made later.
pub fn mark(uuid: &str) -> Vec<u8> {
    let mut block = format!("{MARK}{uuid}").into_bytes();
    block.resize(BLOCK as usize, 0);
    block
}

pub fn classify(device: &File, size: u64, signature: &Signature) -> io::Result<Contents> {
    let value = |key| signature.get(key).map(String::as_str);
    let tail = || read_at(device, mark_offset(size), BLOCK as usize);
    let found = (value("PTTYPE"), value("TYPE"), value("LABEL"));
    Ok(match (found, value("UUID")) {
        ((None, Some("ext4"), Some(LABEL)), Some(uuid)) => match tail()? == mark(uuid) {
            true => Contents::Unfinished,
            false => Contents::Data(uuid.into()),
        },
        ((Some(table), ..), _) => Contents::Foreign(format!("a partition table ({table})")),
        ((_, Some(kind), _), _) => Contents::Foreign(kind.into()),
        _ if !signature.is_empty() => Contents::Foreign("a signature".into()),
        _ if tail()?.starts_with(MARK.as_bytes()) => Contents::Unfinished,
        _ if has_spare_superblock(device, size)? => Contents::Damaged,
        _ if is_zero(device, size)? => Contents::Blank,
        _ => Contents::Unknown,
    })
}

/// Ext4 keeps copies in block groups 1 and 3, with the label 120 bytes in.
fn has_spare_superblock(device: &File, size: u64) -> io::Result<bool> {
    let starts = [1, 3].map(|group| group * 8 * BLOCK * BLOCK);
    for start in starts.into_iter().filter(|start| start + BLOCK <= size) {
        if read_at(device, start + 120, LABEL.len())? == LABEL.as_bytes() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn is_zero(device: &File, size: u64) -> io::Result<bool> {
    let end = END.min(size);
    let ends = [0, size - end].map(|start| (start, end as usize));
    let samples = (1..SAMPLES).map(|n| (size / SAMPLES * n / BLOCK * BLOCK, SAMPLE));
    for (start, length) in ends.into_iter().chain(samples) {
        let length = length.min((size - start) as usize);
        if read_at(device, start, length)? != vec![0; length] {
            return Ok(false);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    const SIZE: u64 = 1 << 30;
    const OURS: &[(&str, &str)] = &[("TYPE", "ext4"), ("LABEL", LABEL), ("UUID", "1")];

    fn contents(writes: &[(u64, &[u8])], signature: &[(&str, &str)]) -> Contents {
        let disk = tempfile::tempfile().unwrap();
        disk.set_len(SIZE).unwrap();
        for (offset, bytes) in writes {
            disk.write_all_at(bytes, *offset).unwrap();
        }
        let pairs = signature.iter().map(|&(k, v)| (k.into(), v.into()));
        classify(&disk, SIZE, &pairs.collect()).unwrap()
    }

    #[test]
    fn one_byte_at_an_end_or_in_a_sample_makes_a_disk_not_blank() {
        assert_eq!(contents(&[], &[]), Contents::Blank);
        for offset in [0, END - 1, SIZE / 2, SIZE - 1] {
            assert_eq!(contents(&[(offset, b"x")], &[]), Contents::Unknown);
        }
    }

    #[test]
    fn disk_that_cannot_be_read_to_its_end_is_not_blank() {
        let disk = tempfile::tempfile().unwrap();
        disk.set_len(SIZE - 1).unwrap();
        assert!(classify(&disk, SIZE, &Signature::new()).is_err());
    }

    #[test]
    fn format_that_was_cut_short_is_known_at_each_step() {
        let mark = mark("1");
        let marked = [(mark_offset(SIZE), &mark[..]), (BLOCK, b"tables")];
        assert_eq!(contents(&marked, &[]), Contents::Unfinished);
        assert_eq!(contents(&marked, OURS), Contents::Unfinished);
        assert_eq!(contents(&[], OURS), Contents::Data("1".into()));
    }

    #[test]
    fn old_mark_does_not_condemn_what_was_put_on_the_disk_later() {
        let mark = mark("2");
        let marked = [(mark_offset(SIZE), &mark[..])];
        assert_eq!(contents(&marked, OURS), Contents::Data("1".into()));
        for other in [("TYPE", "ext4"), ("TYPE", "crypto_LUKS"), ("PTTYPE", "gpt")] {
            assert!(matches!(contents(&marked, &[other]), Contents::Foreign(_)));
        }
    }

    #[test]
    fn data_disk_that_lost_its_first_blocks_is_still_recognised() {
        let spare = [((128 << 20) + 120, LABEL.as_bytes())];
        assert_eq!(contents(&spare, &[]), Contents::Damaged);
    }
}
