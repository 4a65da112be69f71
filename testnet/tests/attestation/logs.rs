//! Event logs and profiles: whether what was measured is explained, and approved.

use std::fs;

use shardkeep_protocol::attest::{
    Bank, FIRMWARE_PCRS, Measurements, PcrValue, Profile, ProfileError, Refusal, Replay,
};
use shardkeep_testnet::firmware::{BOOT_PCR, Firmware};

use crate::rig::{Rig, position};

const KERNEL: &[u8] = b"testnet kernel 1";
const EV_POST_CODE: u32 = 1;
const EV_NO_ACTION: u32 = 3;
const EV_EFI_HCRTM_EVENT: u32 = 0x8000_0010;

#[tokio::test]
async fn edited_log_is_refused_and_the_pcr_is_named() {
    let rig = Rig::new();
    let refusal = rig
        .refused_after(|_, evidence| {
            let digest = position(&evidence.event_log, &Bank::Sha256.hash(&[KERNEL])).unwrap();
            evidence.event_log[digest] ^= 1;
        })
        .await;
    assert!(matches!(&refusal, Refusal::LogMismatch { pcrs, .. } if *pcrs == [BOOT_PCR]));
    assert!(
        refusal.proves_tpm() && refusal.to_string().ends_with("sha256 PCR 4"),
        "{refusal}"
    );

    let cut = rig
        .refused_after(|_, evidence| evidence.event_log.truncate(100))
        .await;
    assert!(
        matches!(cut, Refusal::MalformedLog { offset: 65, .. }),
        "{cut}"
    );
}

#[tokio::test]
async fn unapproved_measurement_is_refused_at_once_and_after_a_reboot() {
    let mut rig = Rig::new();
    rig.attest().await.unwrap();
    rig.firmware.tamper(&rig.swtpm).unwrap();
    let refusal = rig.attest().await.unwrap_err();
    let expected = "unapproved measurements: the nearest profile, \"testnet-1\", differs at PCR 4";
    assert_eq!(refusal.to_string(), expected);
    assert!(refusal.proves_tpm());
    rig.reboot();
    assert_eq!(rig.attest().await.unwrap_err(), refusal);
}

#[tokio::test]
async fn event_text_cannot_disguise_another_kernel() {
    let mut rig = Rig::new();
    rig.firmware.release = 2;
    rig.reboot();
    let refusal = rig.refused_after(|_, evidence| *evidence.event_log.last_mut().unwrap() = b'1');
    assert!(
        matches!(refusal.await, Refusal::Unapproved { differing, .. } if differing == [BOOT_PCR])
    );
}

#[tokio::test]
async fn first_machine_can_be_approved_from_its_refusal() {
    let mut rig = Rig::new();
    rig.profiles.clear();
    let refusal = rig.attest().await.unwrap_err();
    assert!(matches!(refusal, Refusal::Unapproved { nearest: None, .. }));
    let shown = refusal.measurements().unwrap();
    rig.profiles
        .push(Profile::from_measurements("first", shown, &FIRMWARE_PCRS).unwrap());
    assert_eq!(rig.attest().await.unwrap().profile.name, "first");
}

#[tokio::test]
async fn profiles_overlap_during_an_upgrade_and_can_be_withdrawn() {
    let mut rig = Rig::new();
    let next = Firmware {
        release: 2,
        ..Firmware::default()
    };
    rig.profiles.push(next.profile().unwrap());
    assert_eq!(rig.attest().await.unwrap().profile.name, "testnet-1");

    let (pending, _, evidence) = rig.round().await;
    rig.profiles.remove(0);
    assert!(matches!(
        pending.verify(&evidence, &rig.profiles),
        Err(Refusal::Unapproved { .. })
    ));
    rig.firmware = next;
    rig.reboot();
    assert_eq!(rig.attest().await.unwrap().profile.name, "testnet-2");
}

#[tokio::test]
async fn firmware_that_logs_one_pcr_wrongly_can_be_approved_on_the_others() {
    let mut rig = Rig::new();
    let log = fs::read(rig.swtpm.event_log()).unwrap();
    rig.firmware
        .measure(&rig.swtpm, 5, "exit boot services")
        .unwrap();
    fs::write(rig.swtpm.event_log(), log).unwrap();
    let refusal = rig.attest().await.unwrap_err();
    assert!(matches!(&refusal, Refusal::LogMismatch { pcrs, .. } if *pcrs == [5]));

    let shown = refusal.measurements().unwrap();
    rig.profiles = vec![Profile::from_measurements("all", shown, &FIRMWARE_PCRS).unwrap()];
    assert!(matches!(
        rig.attest().await,
        Err(Refusal::LogMismatch { .. })
    ));
    rig.profiles
        .push(Profile::from_measurements("some", shown, &[0, 2, 4, 7]).unwrap());
    assert_eq!(rig.attest().await.unwrap().profile.name, "some");
}

#[tokio::test]
async fn profile_can_name_pcrs_beyond_the_firmwares() {
    let mut rig = Rig::new();
    rig.firmware.measure(&rig.swtpm, 9, "initrd").unwrap();
    let replay = Replay::of(&fs::read(rig.swtpm.event_log()).unwrap()).unwrap();
    let shown = replay.bank(Bank::Sha256).unwrap();
    rig.profiles = vec![Profile::from_measurements("initrd", shown, &[0, 9]).unwrap()];
    rig.attest().await.unwrap();
    rig.reboot();
    assert!(
        matches!(rig.attest().await, Err(Refusal::Unapproved { differing, .. }) if differing == [9])
    );
}

#[test]
fn profile_that_enforces_nothing_cannot_be_made_or_loaded() {
    let values =
        [(0, 0), (1, 1), (9, 1), (16, 1)].map(|(pcr, fill)| (pcr, PcrValue(vec![fill; 32])));
    let shown = Measurements {
        bank: Bank::Sha256,
        pcrs: values.into(),
    };
    for (pcrs, error) in [
        (&[][..], ProfileError::NoFirmwarePcr),
        (&[9], ProfileError::NoFirmwarePcr),
        (&[0, 1], ProfileError::NeverExtended(0)),
        (&[1, 16], ProfileError::Resettable(16)),
        (&[1, 2], ProfileError::NotMeasured(2)),
    ] {
        assert_eq!(Profile::from_measurements("p", &shown, pcrs), Err(error));
    }
    let profile = Profile::from_measurements("p", &shown, &[1]).unwrap();
    let text = toml::to_string(&profile).unwrap();
    assert_eq!(toml::from_str::<Profile>(&text).unwrap(), profile);
    let zeroed = toml::from_str::<Profile>(&text.replace("01", "00")).unwrap_err();
    assert!(zeroed.to_string().contains("all zeros"), "{zeroed}");
}

/// An event of the SHA-1 format, whose digest is all sevens.
fn event(pcr: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let length = (data.len() as u32).to_le_bytes();
    [
        &pcr.to_le_bytes()[..],
        &kind.to_le_bytes(),
        &[7; 20],
        &length,
        data,
    ]
    .concat()
}

#[test]
fn pcr_0_replays_from_the_locality_that_started_the_tpm() {
    let code = event(0, EV_POST_CODE, b"code");
    for (log, locality) in [
        (vec![code.clone()], 0),
        (
            vec![
                event(0, EV_NO_ACTION, b"StartupLocality\0\x03"),
                code.clone(),
            ],
            3,
        ),
        (vec![event(0, EV_EFI_HCRTM_EVENT, b"HCRTM")], 4),
        (
            vec![event(u32::MAX, EV_NO_ACTION, b"vendor"), code.clone()],
            0,
        ),
        (vec![code.clone(), vec![0xff; 99]], 0),
        (vec![code.clone(), vec![0; 99]], 0),
    ] {
        let replay = Replay::of(&log.concat()).unwrap();
        let expected = Bank::Sha1.hash(&[&[0; 19], &[locality], &[7; 20]]);
        assert_eq!(
            replay.bank(Bank::Sha1).unwrap().pcrs,
            [(0, PcrValue(expected))].into()
        );
    }
    assert!(Replay::of(&event(24, EV_POST_CODE, b"code")).is_err());
}
