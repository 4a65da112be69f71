//! The first round: whose TPM this is, and whether its keys can be believed.

use std::time::Duration;

use shardkeep_node::tpm::TpmError;
use shardkeep_protocol::attest::{self, Identity, Refusal, Trust};
use shardkeep_protocol::time::Timestamp;
use shardkeep_testnet::vendor::Vendor;

use crate::rig::{BINDING, Rig};

fn flip_attribute(area: &mut [u8], bit: usize) {
    area[7 - bit / 8] ^= 1 << (bit % 8);
}

#[tokio::test]
async fn approved_machine_is_admitted_with_the_same_id_after_a_reboot() {
    let mut rig = Rig::new();
    let id = rig.identity().await.node_id().unwrap();
    let admitted = rig.attest().await.unwrap();
    assert_eq!(
        (admitted.node_id, &admitted.profile),
        (id, &rig.profiles[0])
    );
    assert_eq!(admitted.profile, rig.profiles[0]);
    rig.reboot();
    assert_eq!(rig.attest().await.unwrap().node_id, id);
}

#[tokio::test]
async fn tpm_from_an_unknown_ca_is_refused() {
    let mut rig = Rig::new();
    let mut identity = rig.identity().await;
    let root = rig.trust.roots.pop().unwrap();
    assert!(matches!(
        rig.turned_away(&identity),
        Refusal::UnknownCa { .. }
    ));

    identity.intermediates.push(root);
    let refusal = rig.turned_away(&identity);
    assert!(
        matches!(refusal, Refusal::UnknownCa { .. }),
        "a node cannot bring its own root"
    );
}

#[tokio::test]
async fn ca_that_only_copies_a_trusted_name_is_refused() {
    let mut rig = Rig::new();
    let namesake = Vendor::open(&rig.dir.path().join("vendor")).unwrap();
    rig.trust = Trust::load_roots(&namesake.roots()).unwrap();
    let refusal = rig.turned_away(&rig.identity().await);
    assert!(
        matches!(refusal, Refusal::CertificateSignature { .. }),
        "{refusal}"
    );
}

#[tokio::test]
async fn certificate_for_another_ek_is_refused() {
    let (rig, other) = (Rig::new(), Rig::new());
    let ek_certificate = other.identity().await.ek_certificate;
    let identity = Identity {
        ek_certificate,
        ..rig.identity().await
    };
    assert_eq!(rig.turned_away(&identity), Refusal::CertificateForAnotherEk);
}

#[tokio::test]
async fn certificate_is_refused_before_it_is_valid() {
    let rig = Rig::new();
    let then = Timestamp::default().plus(Duration::from_secs(1_000_000_000));
    let outcome = attest::challenge(
        &rig.identity().await,
        &rig.trust,
        &rig.profiles,
        BINDING,
        false,
        then,
    );
    assert!(matches!(
        outcome.err(),
        Some(Refusal::CertificateOutOfDate { .. })
    ));
}

#[tokio::test]
async fn each_attribute_of_both_keys_is_checked_and_named() {
    let rig = Rig::new();
    let honest = rig.identity().await;
    for (bit, of_ak, of_ek) in [
        (1, "lacks fixedTPM", "lacks fixedTPM"),
        (4, "lacks fixedParent", "lacks fixedParent"),
        (5, "lacks sensitiveDataOrigin", "lacks sensitiveDataOrigin"),
        (16, "lacks restricted", "lacks restricted"),
        (17, "has decrypt", "lacks decrypt"),
        (18, "lacks sign", "has sign"),
    ] {
        let mut identity = honest.clone();
        flip_attribute(&mut identity.ak, bit);
        assert_eq!(
            rig.turned_away(&identity),
            Refusal::AkAttributes {
                wrong: of_ak.into()
            }
        );
        let mut identity = honest.clone();
        flip_attribute(&mut identity.ek, bit);
        assert_eq!(
            rig.turned_away(&identity),
            Refusal::EkAttributes {
                wrong: of_ek.into()
            }
        );
    }
}

#[tokio::test]
async fn misstated_attributes_give_no_second_id_and_no_activation() {
    const NO_DA: usize = 10;
    let rig = Rig::new();
    let honest = rig.identity().await;
    let mut identity = honest.clone();
    flip_attribute(&mut identity.ek, NO_DA);
    assert_eq!(identity.node_id(), honest.node_id());

    // The mask lets this through, but the name that the TTP computes is no longer the key's.
    flip_attribute(&mut identity.ak, NO_DA);
    let (_, challenge) = rig.challenge(&identity).unwrap();
    let error = rig.tpm.answer(&challenge, BINDING).await.unwrap_err();
    assert!(error.to_string().contains("activate"), "{error}");
}

#[tokio::test]
async fn attestation_key_from_another_tpm_is_refused_without_evicting_the_eks_owner() {
    let (member, stranger) = (Rig::new(), Rig::new());
    let own = stranger.identity().await;
    let mixed = Identity {
        ak: own.ak.clone(),
        ..member.identity().await
    };
    let (pending, mut challenge) = member.challenge(&mixed).unwrap();
    for holder in [&member, &stranger] {
        let outcome = holder.tpm.answer(&challenge, BINDING).await;
        assert!(
            matches!(outcome, Err(TpmError::Command { .. })),
            "{outcome:?}"
        );
    }

    // The best that the stranger can do: a perfect quote, and the secret of another credential.
    challenge.credential = stranger.challenge(&own).unwrap().1.credential;
    let evidence = stranger.tpm.answer(&challenge, BINDING).await.unwrap();
    let refusal = pending.verify(&evidence, &member.profiles).unwrap_err();
    assert_eq!(refusal, Refusal::ActivationFailed);
    assert!(!refusal.proves_tpm());
}
