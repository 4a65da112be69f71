//! Which PCRs to ask a machine for, and whether their authenticated values are approved.
//!
//! A profile is judged on its own PCRs alone, so firmware that logs one PCR wrongly can still be
//! approved on the others.

use std::{cell::LazyCell, collections::BTreeSet};

use super::image::{IMAGE_PCR, MARK_PCR};
use super::profile::never_extended;
use super::{
    Bank, Evidence, FIRMWARE_PCRS, IMA_PCR, ImaFault, Inventory, Measurements, Profile, Refusal,
    Replay, Selection,
};

/// The PCRs of every profile that the machine's `banks` could match, and always the firmware's,
/// so that the operator can see and approve a machine that matches none.
pub(super) fn selection(
    banks: &[Bank],
    profiles: &[Profile],
    is_new: bool,
    allow_sha1: bool,
) -> Result<Selection, Refusal> {
    let usable = |bank: &Bank| banks.contains(bank) && (allow_sha1 || *bank != Bank::Sha1);
    let mut selection = Selection::new();
    for profile in profiles.iter().filter(|profile| usable(&profile.bank())) {
        let pcrs = selection
            .entry(profile.bank())
            .or_insert_with(|| FIRMWARE_PCRS.into());
        pcrs.extend(profile.pcrs().keys());
    }
    if selection.is_empty() {
        // All of them: a bank can be active and yet be ignored by the firmware.
        selection.extend(
            Bank::ALL
                .into_iter()
                .filter(usable)
                .map(|bank| (bank, FIRMWARE_PCRS.into())),
        );
    }
    let checks_ima = |profile: &Profile| profile.ima.is_some() && usable(&profile.bank());
    if is_new || profiles.iter().any(checks_ima) {
        // A stranger may have booted an image, whose profile reaches past IMA's PCR.
        let last = if is_new { MARK_PCR } else { IMA_PCR };
        // The kernel chooses the bank from which it takes the boot's aggregate.
        for bank in Bank::ALL.into_iter().filter(usable) {
            selection.entry(bank).or_default().extend(0..=last);
        }
    }
    if selection.is_empty() {
        return Err(Refusal::NoUsableBank);
    }
    Ok(selection)
}

/// Finds the profiles that the evidence meets: the first of them, and the names of all.
pub(super) fn judge<'a>(
    evidence: &Evidence,
    log: &Replay,
    profiles: &'a [Profile],
    allow_sha1: bool,
) -> Result<(&'a Profile, BTreeSet<String>), Refusal> {
    let (quoted, mut met, mut refusals) = (&evidence.pcrs, Vec::new(), Vec::new());
    for bank in Bank::ALL {
        let Some(shown) = quoted.iter().find(|shown| shown.bank == bank) else {
            continue;
        };
        let unexplained = log.mismatches(shown);
        let candidates = profiles.iter().filter(|profile| profile.bank() == bank);
        let distance = |profile: &&Profile| {
            let log_fails = unexplained
                .iter()
                .any(|pcr| profile.pcrs().contains_key(pcr));
            (shown.differences(profile).len(), log_fails)
        };
        let inventory = LazyCell::new(|| Inventory::shown(evidence, bank, allow_sha1));
        let booted: Vec<_> = candidates
            .clone()
            .filter(|p| distance(p) == (0, false))
            .collect();
        if booted.is_empty() {
            // Of two that are equally near, that of the image which it booted says more.
            let image = shown.pcrs.get(&IMAGE_PCR).filter(|value| !value.is_zero());
            let is_other = |p: &Profile| image.is_some() && p.pcrs().get(&IMAGE_PCR) != image;
            let nearest = candidates.min_by_key(|p| (distance(p), is_other(p)));
            refusals.push(explain(shown, &unexplained, nearest));
        }
        for profile in booted {
            let fault = profile.ima.as_ref().and_then(|allowed| match &*inventory {
                Ok(inventory) => inventory.check(allowed).err(),
                Err(fault) => Some(fault.clone()),
            });
            match fault {
                None => met.push(profile),
                Some(fault) => refusals.push(Refusal::Ima {
                    measurements: shown.clone(),
                    profile: profile.name.clone(),
                    fault,
                }),
            }
        }
    }
    if let Some(first) = met.first() {
        return Ok((first, met.iter().map(|p| p.name.clone()).collect()));
    }
    // Report what came closest, since those values are the ones worth approving.
    let has_profile = |refusal: &Refusal| {
        let bank = refusal.measurements().map(|shown| shown.bank);
        profiles.iter().any(|profile| Some(profile.bank()) == bank)
    };
    let closest = refusals.into_iter().min_by_key(|refusal| {
        let distance = match refusal {
            Refusal::Ima {
                fault: ImaFault::Unlisted(names),
                ..
            } => (0, names.count),
            Refusal::Ima { .. } => (0, 0),
            Refusal::Unapproved { differing, .. } => (1, differing.len()),
            Refusal::LogMismatch { pcrs, .. } => (2, pcrs.len()),
            _ => (3, 0),
        };
        (!has_profile(refusal), distance)
    });
    Err(closest.unwrap_or(Refusal::WrongSelection))
}

/// Why the boot in `shown` does not meet `nearest`, or any other profile of its bank.
fn explain(shown: &Measurements, unexplained: &[u8], nearest: Option<&Profile>) -> Refusal {
    let judged = |pcr: &u8| match nearest {
        Some(profile) => profile.pcrs().contains_key(pcr),
        None => FIRMWARE_PCRS.contains(pcr),
    };
    let measurements = shown.clone();
    let empty = shown
        .pcrs
        .iter()
        .filter(|(pcr, value)| judged(pcr) && never_extended(**pcr, value));
    let pcrs: Vec<u8> = empty.map(|(&pcr, _)| pcr).collect();
    if !pcrs.is_empty() {
        return Refusal::Unmeasured { measurements, pcrs };
    }
    let pcrs: Vec<u8> = unexplained.iter().copied().filter(judged).collect();
    if !pcrs.is_empty() {
        return Refusal::LogMismatch { measurements, pcrs };
    }
    Refusal::Unapproved {
        measurements,
        nearest: nearest.map(|profile| profile.name.clone()),
        differing: nearest.map_or(vec![], |profile| shown.differences(profile)),
    }
}
