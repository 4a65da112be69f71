//! The firmware's event log.
#![no_main]

use shardkeep_fuzz::assert_printable;
use shardkeep_protocol::attest::{ApprovalKey, Profile, Replay, image::BootPath};

static KEY: std::sync::LazyLock<ApprovalKey> =
    std::sync::LazyLock::new(|| ApprovalKey::from_seed(&[1; 32]));

libfuzzer_sys::fuzz_target!(|log: &[u8]| match Replay::of(log) {
    Err(refusal) => assert_printable(refusal),
    Ok(replay) => {
        let has_programs = replay.banks().any(|shown| shown.pcrs.contains_key(&4));
        assert!(has_programs || BootPath::of_log(log).is_none());
        for shown in replay.banks() {
            assert_eq!(replay.mismatches(shown), []);
            assert!(shown.pcrs.values().all(|v| v.0.len() == shown.bank.size()));
            if let Ok(profile) = Profile::new("p", shown.bank, shown.pcrs.clone()) {
                assert_eq!(KEY.approve(&profile).pcrs.len(), shown.pcrs.len());
            }
        }
    }
});
