//! Which PCRs to ask a machine for, and whether their authenticated values are approved.
//!
//! A profile is judged on its own PCRs alone, so firmware that logs one PCR wrongly can still be
//! approved on the others.

use super::profile::never_extended;
use super::{Bank, FIRMWARE_PCRS, Measurements, Profile, Refusal, Replay, Selection};

/// The PCRs of every profile that the machine's `banks` could match, and always the firmware's,
/// so that the operator can see and approve a machine that matches none.
pub(super) fn selection(
    banks: &[Bank],
    profiles: &[Profile],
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
    if selection.is_empty() {
        return Err(Refusal::NoUsableBank);
    }
    Ok(selection)
}

/// Finds a profile that one bank of `quoted` matches, at PCRs that the log explains.
pub(super) fn judge<'a>(
    quoted: &'a [Measurements],
    log: &Replay,
    profiles: &'a [Profile],
) -> Result<(&'a Profile, &'a Measurements), Refusal> {
    let mut refusals = Vec::new();
    for bank in Bank::ALL {
        for shown in quoted.iter().filter(|shown| shown.bank == bank) {
            match judge_bank(shown, log, profiles) {
                Ok(profile) => return Ok((profile, shown)),
                Err(refusal) => refusals.push(refusal),
            }
        }
    }
    // Report the bank that came closest, since its values are the ones worth approving.
    let closest = refusals.into_iter().min_by_key(|refusal| match refusal {
        Refusal::Unapproved { differing, .. } => (0, differing.len()),
        Refusal::LogMismatch { pcrs, .. } => (1, pcrs.len()),
        _ => (2, 0),
    });
    Err(closest.unwrap_or(Refusal::WrongSelection))
}

fn judge_bank<'a>(
    shown: &Measurements,
    log: &Replay,
    profiles: &'a [Profile],
) -> Result<&'a Profile, Refusal> {
    let mut unexplained = log.mismatches(shown);
    let nearest = profiles
        .iter()
        .filter(|profile| profile.bank() == shown.bank)
        .min_by_key(|profile| {
            let log_fails = unexplained
                .iter()
                .any(|pcr| profile.pcrs().contains_key(pcr));
            (shown.differences(profile).len(), log_fails)
        });
    let judged = |pcr: &u8| nearest.is_none_or(|profile| profile.pcrs().contains_key(pcr));
    let measurements = shown.clone();

    let empty = shown
        .pcrs
        .iter()
        .filter(|(pcr, value)| judged(pcr) && never_extended(**pcr, value));
    let pcrs: Vec<u8> = empty.map(|(&pcr, _)| pcr).collect();
    if !pcrs.is_empty() {
        return Err(Refusal::Unmeasured { measurements, pcrs });
    }
    unexplained.retain(judged);
    if !unexplained.is_empty() {
        return Err(Refusal::LogMismatch {
            measurements,
            pcrs: unexplained,
        });
    }
    let differing = nearest
        .map(|profile| shown.differences(profile))
        .unwrap_or_default();
    match nearest {
        Some(profile) if differing.is_empty() => Ok(profile),
        _ => Err(Refusal::Unapproved {
            measurements,
            nearest: nearest.map(|profile| profile.name.clone()),
            differing,
        }),
    }
}
