//! Whether the data folder is the node's, has room, and makes a write durable.

use std::{
    fs,
    io::ErrorKind,
    path::Path,
    time::{Duration, Instant},
};

use bytesize::ByteSize;
use shardkeep_protocol::{file, grow::STRIPE_ROOM, id::Nonce};

use super::{Check, Finding};
use crate::{
    config::Config,
    store::{Folder, RESERVED_INODES},
};

/// Every write waits for a sync, so one that takes longer makes the node a straggler.
const SLOW_SYNC: Duration = Duration::from_secs(1);

/// The findings, and whether a node is using the folder, unless it is no data folder.
pub(super) fn examine(config: &Config) -> (Vec<Finding>, Option<bool>) {
    let (check, path) = (Check("mark"), &config.data_dir);
    // The lock is let go of at once, so that a node can start meanwhile.
    let (mark, is_running) = match Folder::open(path).map(drop) {
        Ok(()) => (
            check.ok("the data folder is marked, and no node is running"),
            false,
        ),
        Err(error) if error.cause.kind() == ErrorKind::ResourceBusy => (
            check.ok("the data folder is marked, and its node is running"),
            true,
        ),
        Err(error) => {
            let advice = "check `data_dir`, and that its disk is mounted";
            return (vec![check.fail(error, advice)], None);
        }
    };
    let mut findings = vec![mark];
    match rustix::fs::statvfs(path) {
        Ok(disk) => findings.extend([
            space(
                disk.f_bavail.saturating_mul(disk.f_frsize),
                config.storage.reserve,
            ),
            inodes(disk.f_files, disk.f_favail),
        ]),
        Err(error) => findings.push(Check("space").fail(error, "check the disk")),
    }
    findings.push(sync(path));
    (findings, Some(is_running))
}

fn space(free: u64, reserve: ByteSize) -> Finding {
    let (check, advice) = (Check("space"), "free some space, or lower `reserve`");
    let detail = format!("{} free, with a reserve of {reserve}", ByteSize(free));
    if free < STRIPE_ROOM {
        check.fail(format!("the disk is full: {detail}"), "free some space")
    } else if free.saturating_sub(reserve.0) < STRIPE_ROOM {
        check.warn(format!("the node takes no new shards: {detail}"), advice)
    } else {
        check.ok(detail)
    }
}

fn inodes(total: u64, free: u64) -> Finding {
    let (check, detail) = (Check("inodes"), format!("{free} of {total} free"));
    let advice = "each shard takes one: delete other files, or make the file system with more";
    match (total, free) {
        (0, _) => check.ok("the file system makes them on demand"),
        (_, ..RESERVED_INODES) => check.fail(detail, advice),
        _ if free < total / 20 => check.warn(detail, advice),
        _ => check.ok(detail),
    }
}

fn sync(folder: &Path) -> Finding {
    let (check, start) = (Check("sync"), Instant::now());
    let trial = folder.join(format!(".trial-{}", Nonce::random()));
    let written = file::replace(&trial, &[0; 4096], 0o600);
    let took = start.elapsed();
    let _ = fs::remove_file(&trial);
    let detail = format!("a write was made durable in {} ms", took.as_millis());
    match written {
        Err(error) => check.fail(error, "check the disk, and that it is mounted for writing"),
        Ok(()) if took > SLOW_SYNC => {
            check.warn(detail, "check whether the disk is failing or busy")
        }
        Ok(()) => check.ok(detail),
    }
}

#[cfg(test)]
mod tests {
    use super::{super::Status::*, *};

    #[test]
    fn lack_of_space_and_lack_of_inodes_are_told_apart() {
        let with_reserve = |free| space(free, ByteSize::gib(1)).status;
        assert_eq!(
            [0, 1 << 30, 2 << 30].map(with_reserve),
            [Failure, Warning, Ok]
        );
        let of_many = |free| inodes(100_000, free).status;
        assert_eq!([63, 4_000, 50_000].map(of_many), [Failure, Warning, Ok]);
        assert_eq!(inodes(0, 0).status, Ok);
    }
}
