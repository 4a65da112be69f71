//! The ways in which firmware starts an image, each of which leaves another value in PCR 4.
//!
//! On every one of them the image is the only program that ran, so all are equally safe to approve.

use serde::{Deserialize, Serialize};

use super::BOOT_PCR;
use crate::attest::{Bank, event_log};

const ANNOUNCEMENT: &[u8] = b"Calling EFI Application from Boot Option";
const SEPARATOR: &[u8] = &[0; 4];

/// What a firmware puts in PCR 4 beside the image itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BootPath {
    /// It opens with "Calling EFI Application from Boot Option", as most do.
    pub announces: bool,
    /// It measures the kernel within the image again, as it does without Secure Boot.
    pub measures_kernel: bool,
}

impl BootPath {
    pub const ALL: [BootPath; 4] = [
        BootPath::new(true, true),
        BootPath::new(true, false),
        BootPath::new(false, true),
        BootPath::new(false, false),
    ];

    pub const fn new(announces: bool, measures_kernel: bool) -> BootPath {
        BootPath {
            announces,
            measures_kernel,
        }
    }

    /// The best guess for an unknown firmware: a signed image is meant for Secure Boot.
    pub fn usual(signed: bool) -> BootPath {
        BootPath::new(true, !signed)
    }

    /// The path that a firmware's log shows, if it is one of the four.
    pub fn of_log(event_log: &[u8]) -> Option<BootPath> {
        let logged = event_log::digests(event_log, BOOT_PCR)?;
        Bank::ALL.into_iter().find_map(|bank| {
            let logged = logged.get(&bank)?;
            BootPath::ALL.into_iter().find(|path| {
                let programs = logged.strip_prefix(&path.opening(bank)[..]);
                programs.is_some_and(|rest| rest.len() == 1 + usize::from(path.measures_kernel))
            })
        })
    }

    /// The digests that come before the image's.
    pub(super) fn opening(self, bank: Bank) -> Vec<Vec<u8>> {
        let events = self.announces.then_some(ANNOUNCEMENT).into_iter();
        let events = events.chain([SEPARATOR]);
        events.map(|event| bank.hash(&[event])).collect()
    }
}
