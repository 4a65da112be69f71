//! What each PCR means to an operator.

use std::collections::BTreeMap;

use serde::Serialize;
use shardkeep_protocol::attest::{Measurements, PcrValue, image::EMPTY_PCRS};

/// What it means when an image's PCR 11 comes with another PCR 4.
pub const NOT_STARTED_DIRECTLY: &str = "PCR 4 shows that its firmware did not start just that file. \
    The image's stub was changed, or another program ran first, such as a boot menu, shim or a \
    network boot that failed. Put the image's disk first in the boot order, and restart the machine";
/// What it means when an image's PCR 12 or 13 is not empty.
pub const ADD_ONS: &str = "the image was given another command line or credentials (PCR 12), or \
    extensions (PCR 13), any of which could take the machine over. Remove the options of its boot \
    entry, and any added files from its boot slot";

/// What the TCG's PC Client profile, GRUB and systemd put in each PCR.
pub fn purpose(pcr: u8) -> &'static str {
    match pcr {
        0 => "firmware",
        1 => "firmware settings",
        2 => "option ROMs",
        3 => "option ROM settings",
        4 => "boot loader and kernel",
        5 => "partition table",
        6 => "vendor events",
        7 => "Secure Boot policy",
        8 => "boot commands",
        9 => "kernel and initrd",
        11 => "unified kernel image",
        12 => "kernel command line",
        13 => "initrd extensions",
        14 => "shim's keys",
        _ => "other",
    }
}

/// How a PCR differs though the firmware and the software are the same.
#[derive(Serialize)]
pub struct Variation {
    pub pcr: u8,
    pub between: &'static [&'static str],
    pub why: &'static str,
}

/// `Some` for the PCRs that a portable profile leaves out.
pub fn variation(pcr: u8) -> Option<Variation> {
    let (machines, both) = (&["machines"][..], &["machines", "boots"][..]);
    let (between, why) = match pcr {
        1 => (
            both,
            "it holds the boot entries and their order, with serial numbers and addresses",
        ),
        3 => (machines, "it holds the settings of each machine's cards"),
        5 => (
            both,
            "it holds the disk's identifiers, and events that not every boot has",
        ),
        6 => (both, "each maker puts its own events there"),
        _ => return None,
    };
    Some(Variation { pcr, between, why })
}

/// Whether something is known to have been measured into `pcr`.
pub fn is_filled(shown: &Measurements, pcr: u8) -> bool {
    shown.pcrs.get(&pcr).is_some_and(|value| !value.is_zero())
}

/// As `--pcrs` takes them: `0,2,4,7`.
pub fn numbers(pcrs: &BTreeMap<u8, PcrValue>) -> String {
    Vec::from_iter(pcrs.keys().map(u8::to_string)).join(",")
}

/// Such as `PCR 8 (boot commands), PCR 9 (kernel and initrd)`.
pub fn described(pcrs: &[u8]) -> String {
    let one = |&pcr: &u8| format!("PCR {pcr} ({})", purpose(pcr));
    Vec::from_iter(pcrs.iter().map(one)).join(", ")
}

/// A log's replay leaves out the PCRs that have no events. This adds those of an image's profile.
pub fn with_empty_pcrs(mut replayed: Measurements) -> Measurements {
    for pcr in EMPTY_PCRS {
        let empty = PcrValue::empty(replayed.bank);
        replayed.pcrs.entry(pcr).or_insert(empty);
    }
    replayed
}
