//! How much a profile proves about the software on the machines that it admits.

use std::{collections::BTreeMap, fmt};

use serde::{Deserialize, Serialize};

use super::{
    PcrValue,
    image::{BOOT_PCR, is_image_profile},
};

/// What cannot change on a machine without its being refused. The weakest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Binds {
    /// PCR 4 is free. Any boot loader may run, and it can put what it likes in the later PCRs.
    Nothing,
    /// Root can still replace the daemon.
    BootChain,
    /// Only listed files were loaded, but root can still direct them.
    ListedFiles,
    /// An appliance image, on the word of a firmware that nobody approved.
    DaemonOnAnyFirmware,
    /// An appliance image on an approved firmware.
    Daemon,
}

impl Binds {
    pub fn of(pcrs: &BTreeMap<u8, PcrValue>, checks_ima: bool) -> Binds {
        let fixes = |pcr| pcrs.contains_key(&pcr);
        match is_image_profile(pcrs) {
            true if fixes(0) && fixes(2) => Binds::Daemon,
            true => Binds::DaemonOnAnyFirmware,
            false if !fixes(BOOT_PCR) => Binds::Nothing,
            false if checks_ima => Binds::ListedFiles,
            false => Binds::BootChain,
        }
    }

    /// Whether the profile is an appliance image's.
    pub fn is_image(self) -> bool {
        self >= Binds::DaemonOnAnyFirmware
    }
}

impl fmt::Display for Binds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Binds::Nothing => "no software",
            Binds::BootChain => "boot chain only",
            Binds::ListedFiles => "boot chain and listed files",
            Binds::DaemonOnAnyFirmware => "daemon, on any firmware",
            Binds::Daemon => "daemon",
        })
    }
}
