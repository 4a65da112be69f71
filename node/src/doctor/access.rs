//! Whether this user can open what the node needs, and whether others can open what they must not.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::{fs::Access, io::Errno, process::geteuid};
use shardkeep_protocol::file::show;

use super::{Check, Finding};
use crate::{config::Config, store::SEALED_KEY};

const OPEN_TO_OTHERS: u32 = 0o077;

pub(super) fn examine(config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    if config.storage.enabled {
        let device = config.tpm.tcti.strip_prefix("device:").map(Path::new);
        findings.extend(device.map(self::device));
        findings.push(logs(config));
    }
    findings.extend(data_folder(&config.data_dir));
    findings.push(key_files(config));
    findings
}

fn device(path: &Path) -> Finding {
    let (check, shown) = (Check("device"), show(path));
    match rustix::fs::access(path, Access::READ_OK | Access::WRITE_OK) {
        Ok(()) => check.ok(format!("this user can open {shown}")),
        Err(Errno::NOENT) => check.fail(
            format!("there is no {shown}"),
            "turn the TPM on in the firmware's settings, or correct `tcti`",
        ),
        Err(error) => check.fail(
            format!("cannot open {shown}: {error}"),
            "add the node's user to the device's group, usually tss",
        ),
    }
}

fn logs(config: &Config) -> Finding {
    const GRANT: &str = "give the node's user read access at each boot, as with chgrp tss";
    let (check, tpm) = (Check("logs"), &config.tpm);
    let [events, ima] =
        [&tpm.event_log, &tpm.ima_log].map(|log| rustix::fs::access(log, Access::READ_OK));
    let unreadable = |path, error| format!("cannot read {}: {error}", show(path));
    match (events, ima) {
        (Err(Errno::NOENT), _) => check.fail(
            format!("there is no {}", show(&tpm.event_log)),
            "mount securityfs and boot with UEFI, or correct `event_log`",
        ),
        (Err(error), _) => check.fail(unreadable(&tpm.event_log, error), GRANT),
        (Ok(()), Ok(())) => check.ok("this user can read the event log and the IMA log"),
        (Ok(()), Err(Errno::NOENT)) => {
            check.ok("this user can read the event log; there is no IMA log")
        }
        (Ok(()), Err(error)) => check.warn(
            unreadable(&tpm.ima_log, error),
            format!("if a profile checks IMA, {GRANT}"),
        ),
    }
}

/// The disk's checks report a folder that is missing.
fn data_folder(path: &Path) -> Option<Finding> {
    let (check, shown, folder) = (Check("data folder"), show(path), fs::metadata(path).ok()?);
    let needed = Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK;
    Some(if let Err(error) = rustix::fs::access(path, needed) {
        check.fail(
            format!("cannot write to {shown}: {error}"),
            "make the node's user its owner, and mount its disk for writing",
        )
    } else if folder.uid() != geteuid().as_raw() {
        check.warn(
            format!("{shown} belongs to another user, uid {}", folder.uid()),
            "run this as the node's user, whose permissions are the ones that count",
        )
    } else if folder.mode() & OPEN_TO_OTHERS != 0 {
        check.warn(
            format!("other users can open {shown}"),
            "set its mode to 700",
        )
    } else {
        check.ok(format!("{shown} is this user's alone"))
    })
}

fn key_files(config: &Config) -> Finding {
    let check = Check("key files");
    let of_ttp = config.ttp.iter().flat_map(|ttp| fs::read_dir(&ttp.keys));
    let mut keys: Vec<PathBuf> = of_ttp.flatten().flatten().map(|key| key.path()).collect();
    keys.retain(|path| path.extension().is_some_and(|kind| kind == "key"));
    keys.sort();
    keys.extend(Some(config.data_dir.join(SEALED_KEY)).filter(|key| key.exists()));
    for key in &keys {
        if let Err(error) = rustix::fs::access(key, Access::READ_OK) {
            return check.fail(
                format!("cannot read {}: {error}", show(key)),
                "make the node's user its owner",
            );
        }
        if fs::metadata(key).is_ok_and(|key| key.mode() & OPEN_TO_OTHERS != 0) {
            return check.fail(
                format!("other users can open {}", show(key)),
                "set its mode to 600",
            );
        }
    }
    match keys.len() {
        0 => check.ok("there are none yet"),
        count => check.ok(format!("{count} found, and only their owner can read them")),
    }
}
