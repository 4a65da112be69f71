//! The storage key opens in approved states of its own TPM, and nowhere else.

use shardkeep_node::tpm::{EkKind, SealedKey, TpmError};
use shardkeep_protocol::attest::{Approval, ApprovalKey, Bank, FIRMWARE_PCRS, Profile};
use tss_esapi::constants::PropertyTag;

use crate::rig::{Rig, position};
use crate::wiretap::{CC_UNSEAL, Wiretap};

const KEY: [u8; 32] = *b"the storage key of the test node";

fn approver() -> ApprovalKey {
    ApprovalKey::from_seed(&[3; 32])
}

async fn seal(rig: &Rig) -> (SealedKey, Approval) {
    let sealed = rig.tpm.seal(&approver().public(), &KEY).await.unwrap();
    (sealed, approver().approve(&rig.profiles[0]))
}

async fn unseal(rig: &Rig, sealed: &SealedKey, approval: &Approval) -> Result<[u8; 32], TpmError> {
    Ok(*rig
        .tpm
        .unseal(sealed, &approver().public(), approval)
        .await?)
}

#[tokio::test]
async fn key_opens_after_many_power_cuts_and_none_counts_toward_lockout() {
    let mut rig = Rig::new();
    let (sealed, approval) = seal(&rig).await;
    for ek in [EkKind::Rsa2048, EkKind::P384].repeat(3) {
        rig.reboot();
        rig.configure(|config| config.ek = Some(ek));
        rig.attest().await.unwrap();
        assert_eq!(unseal(&rig, &sealed, &approval).await.unwrap(), KEY);
    }
    assert_eq!(
        rig.raw()
            .get_tpm_property(PropertyTag::LockoutCounter)
            .unwrap(),
        Some(0)
    );
}

#[tokio::test]
async fn tampered_boot_cannot_unseal() {
    let mut rig = Rig::new();
    let (sealed, approval) = seal(&rig).await;
    rig.firmware.tamper(&rig.swtpm).unwrap();
    rig.reboot();
    let outcome = unseal(&rig, &sealed, &approval).await;
    assert!(
        matches!(outcome, Err(TpmError::StateNotApproved)),
        "{outcome:?}"
    );

    // Nor can it approve itself, whether it passes its key off as the network's or not.
    let refusal = rig.attest().await.unwrap_err();
    let state = Profile::from_measurements("mine", refusal.measurements().unwrap(), &FIRMWARE_PCRS);
    let forger = ApprovalKey::from_seed(&[4; 32]);
    let forged = forger.approve(&state.unwrap());
    let outcome = unseal(&rig, &sealed, &forged).await;
    assert!(
        matches!(outcome, Err(TpmError::ForgedApproval)),
        "{outcome:?}"
    );
    let outcome = rig.tpm.unseal(&sealed, &forger.public(), &forged).await;
    assert!(
        matches!(outcome, Err(TpmError::OtherApprover)),
        "{:?}",
        outcome.err()
    );

    let narrowed = Approval {
        pcrs: [0].into(),
        ..approval
    };
    assert!(matches!(
        unseal(&rig, &sealed, &narrowed).await,
        Err(TpmError::StateNotApproved)
    ));
}

#[tokio::test]
async fn another_tpm_in_the_approved_state_cannot_unseal() {
    let (sealed, approval) = seal(&Rig::new()).await;
    let other = Rig::new();
    other.attest().await.unwrap();
    let outcome = unseal(&other, &sealed, &approval).await;
    assert!(matches!(outcome, Err(TpmError::OtherTpm)), "{outcome:?}");
}

#[tokio::test]
async fn approved_upgrade_unseals_without_resealing() {
    for bank in [Bank::Sha256, Bank::Sha384] {
        let mut rig = Rig::with_banks(&[bank], &[bank]);
        let (sealed, old) = seal(&rig).await;
        rig.firmware.release = 2;
        rig.reboot();
        assert!(matches!(
            unseal(&rig, &sealed, &old).await,
            Err(TpmError::StateNotApproved)
        ));
        let new = approver().approve(&rig.firmware.profile().unwrap());
        assert_eq!(unseal(&rig, &sealed, &new).await.unwrap(), KEY);
    }
}

#[tokio::test]
async fn key_is_in_the_clear_neither_on_the_bus_nor_on_disk() {
    let mut rig = Rig::new();
    let tap = Wiretap::install(&mut rig, |_| ());
    let (sealed, approval) = seal(&rig).await;
    assert_eq!(unseal(&rig, &sealed, &approval).await.unwrap(), KEY);
    assert_eq!(tap.count(CC_UNSEAL), 1);
    assert_eq!(position(&tap.traffic(), &KEY), None);
    assert_eq!(position(&field(&sealed, "private"), &KEY), None);
}

#[tokio::test]
async fn sealed_object_opens_by_its_policy_alone() {
    let (sealed, _) = seal(&Rig::new()).await;
    // Exactly fixedTPM, fixedParent, adminWithPolicy and noDA: userWithAuth would let the
    // administrator unseal with an empty password.
    assert_eq!(field(&sealed, "public")[4..8], 0x0492_u32.to_be_bytes());
}

#[tokio::test]
async fn unsealing_starts_again_when_an_unrelated_pcr_moves() {
    let mut rig = Rig::new();
    let (sealed, approval) = seal(&rig).await;
    let (firmware, swtpm) = (rig.firmware.clone(), rig.swtpm.clone());
    let mut moves = 0..4;
    let tap = Wiretap::install(&mut rig, move |command| {
        if command == CC_UNSEAL && moves.next().is_some() {
            firmware.measure(&swtpm, 10, "a program").unwrap();
        }
    });
    assert_eq!(unseal(&rig, &sealed, &approval).await.unwrap(), KEY);
    assert_eq!(tap.count(CC_UNSEAL), 5);
}

#[tokio::test]
async fn damaged_sealed_key_is_an_error() {
    let rig = Rig::new();
    let (sealed, approval) = seal(&rig).await;
    for (part, value, expected) in [
        ("version", 2.into(), "newer version"),
        ("public", vec![0, 8].into(), "damaged"),
        ("private", field(&sealed, "private")[..60].into(), "damaged"),
    ] {
        let mut stored = serde_json::to_value(&sealed).unwrap();
        stored[part] = value;
        let error = unseal(&rig, &serde_json::from_value(stored).unwrap(), &approval)
            .await
            .unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}

/// Every sealed key depends on this digest, so it can never change.
#[test]
fn seal_policy_is_stable() {
    assert_eq!(
        hex::encode(approver().public().seal_policy()),
        "8996c1ae9b12748a294a1e3852d6cf486e95634d37a27bada02ce55c39c7481c"
    );
}

fn field(sealed: &SealedKey, name: &str) -> Vec<u8> {
    serde_json::from_value(serde_json::to_value(sealed).unwrap()[name].take()).unwrap()
}
