//! What the two slots mean at the start of a boot, after an upgrade has stopped at any step.

/// The image that any firmware boots from a disk, even with no boot entry.
pub const CURRENT: &str = "EFI/BOOT/BOOTX64.EFI";
/// An image that only an entry leads to.
pub const TRIAL: &str = "EFI/BOOT/TRIAL.EFI";
pub const RETIRED: &str = "EFI/BOOT/OLD.EFI";

pub const NO_WORD: &str =
    "the new image did not start, or the machine was reset or lost power during its trial";

/// The files in a slot. One that cannot be read has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Files {
    pub current: bool,
    pub trial: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Settled,
    /// A restart goes back to the other slot.
    Trial,
    /// It was booted as a trial, but there is nothing to go back to.
    Stranded,
    /// A power cut left both slots bootable. The other is retired once this one works.
    Shared,
}

pub fn standing(booted_as_trial: bool, spare: Files) -> Standing {
    match (booted_as_trial, spare.current) {
        (true, true) => Standing::Trial,
        (true, false) => Standing::Stranded,
        (false, true) => Standing::Shared,
        (false, false) => Standing::Settled,
    }
}

/// Why the image in the spare slot does not run, if it is the later one. `note` is what the
/// firmware has kept about that slot.
pub fn failure(standing: Standing, spare: Files, note: Option<&str>) -> Option<String> {
    match standing {
        Standing::Settled if spare.trial => Some(note.unwrap_or(NO_WORD).into()),
        Standing::Shared => note.map(str::to_owned),
        _ => None,
    }
}

/// Whether the firmware tried another boot option first. That leaves events in PCR 4 which no
/// profile foresees.
pub fn is_unclean(event_log: &[u8]) -> bool {
    let count = |text: &[u8]| event_log.windows(text.len()).filter(|w| *w == text).count();
    count(b"Returning from EFI Application from Boot Option") > 0
        || count(b"Calling EFI Application from Boot Option") > 1
}

#[cfg(test)]
mod tests {
    use super::{Standing::*, *};

    fn boot(as_trial: bool, spare: &[&str], note: Option<&str>) -> (Standing, Option<String>) {
        let spare = Files {
            current: spare.contains(&CURRENT),
            trial: spare.contains(&TRIAL),
        };
        let standing = standing(as_trial, spare);
        (standing, failure(standing, spare, note))
    }

    #[test]
    fn old_image_says_why_the_new_one_does_not_run() {
        let because = |why: &str| Some(why.to_owned());
        let refused = Some("refused");
        assert_eq!(
            boot(false, &[TRIAL], refused),
            (Settled, because("refused"))
        );
        // The firmware has lost its variables.
        assert_eq!(boot(false, &[TRIAL], None), (Settled, because(NO_WORD)));
        // The power failed between renaming the new image and pointing the entry at it.
        let cut = boot(false, &[CURRENT], Some(NO_WORD));
        assert_eq!(cut, (Shared, because(NO_WORD)));
    }

    #[test]
    fn new_image_reports_no_failure_and_finishes_an_interrupted_commit() {
        assert_eq!(boot(true, &[CURRENT], None), (Trial, None));
        assert_eq!(boot(false, &[CURRENT], None), (Shared, None));
        assert_eq!(boot(false, &[RETIRED], None), (Settled, None));
        // The disk has been written afresh since the note was made.
        assert_eq!(boot(false, &[], Some("refused")), (Settled, None));
    }

    #[test]
    fn trial_does_not_fall_back_to_an_empty_slot() {
        assert_eq!(boot(true, &[], None), (Stranded, None));
    }

    #[test]
    fn only_a_second_attempt_makes_a_boot_unclean() {
        let call = "\0Calling EFI Application from Boot Option\0";
        let back = "\0Returning from EFI Application from Boot Option\0";
        let logs = ["", call, &call.repeat(2), &[call, back].concat()];
        assert_eq!(
            logs.map(|log| is_unclean(log.as_bytes())),
            [false, false, true, true]
        );
    }
}
