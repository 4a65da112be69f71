//! The second round: whether the quote is this TPM's, fresh, for this connection, and complete.

use shardkeep_protocol::attest::{Bank, Binding, Evidence, Identity, PcrValue, Refusal};
use shardkeep_protocol::id::{NetworkId, PeerKey};
use tss_esapi::Context;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::HashingAlgorithm::Sha256;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession::Password;
use tss_esapi::structures::{EccPoint, PcrSelectionList, PcrSlot, Public, SignatureScheme};
use tss_esapi::traits::{Marshall, UnMarshall};

use crate::rig::{BINDING, Rig, endorsement_primary, with_password};

/// The node's attestation key if `seed` is empty, and otherwise a sibling in the same TPM.
fn load_ak(context: &mut Context, identity: &Identity, seed: EccPoint) -> KeyHandle {
    let mut template = Public::unmarshall(&identity.ak).unwrap();
    let Public::Ecc { unique, .. } = &mut template else {
        panic!("the default AK is ECC")
    };
    *unique = seed;
    endorsement_primary(context, template).0
}

#[track_caller]
fn assert_refused(refusal: Refusal, expected: Refusal, evicts: bool) {
    assert_eq!(refusal, expected);
    assert_eq!(refusal.proves_tpm(), evicts);
}

#[tokio::test]
async fn replayed_quote_is_refused() {
    let rig = Rig::new();
    let (pending, _, old) = rig.round().await;
    pending.verify(&old, &rig.profiles).unwrap();

    let whole = rig
        .refused_after(|_, evidence| *evidence = old.clone())
        .await;
    assert_refused(whole, Refusal::StaleQuote, false);
    let quote_alone = rig
        .refused_after(|_, evidence| {
            (evidence.quote, evidence.signature) = (old.quote, old.signature)
        })
        .await;
    assert_refused(quote_alone, Refusal::StaleQuote, false);
}

#[tokio::test]
async fn quote_for_another_connection_or_network_is_refused() {
    let rig = Rig::new();
    for binding in [
        Binding {
            peer: PeerKey::from_bytes([9; 32]),
            ..BINDING
        },
        Binding {
            network: NetworkId::from_bytes([9; 32]),
            ..BINDING
        },
    ] {
        for (claimed, expected) in [
            (binding, Refusal::OtherConnection),
            (BINDING, Refusal::StaleQuote),
        ] {
            let (pending, challenge) = rig.challenge(&rig.identity().await).unwrap();
            let relayed = rig.tpm.answer(&challenge, binding).await.unwrap();
            let relayed = Evidence {
                binding: claimed,
                ..relayed
            };
            assert_refused(
                pending.verify(&relayed, &rig.profiles).unwrap_err(),
                expected,
                false,
            );
        }
    }
}

#[tokio::test]
async fn relayed_evidence_cannot_evict_however_bad_it_looks() {
    let rig = Rig::new();
    rig.firmware.tamper(&rig.swtpm).unwrap();
    let (pending, challenge) = rig.challenge(&rig.identity().await).unwrap();
    let own = Binding {
        peer: PeerKey::from_bytes([9; 32]),
        ..BINDING
    };
    let relayed = rig.tpm.answer(&challenge, own).await.unwrap();
    let relayed = Evidence {
        pcrs: Vec::new(),
        event_log: Vec::new(),
        ..relayed
    };
    assert!(
        !pending
            .verify(&relayed, &rig.profiles)
            .unwrap_err()
            .proves_tpm()
    );
}

#[tokio::test]
async fn old_or_missing_activation_proof_is_refused() {
    let rig = Rig::new();
    for proof in [rig.round().await.2.activation_proof, Vec::new()] {
        let refusal = rig
            .refused_after(|_, evidence| evidence.activation_proof = proof)
            .await;
        assert_refused(refusal, Refusal::ActivationFailed, false);
    }
}

#[tokio::test]
async fn damaged_signature_is_refused() {
    let rig = Rig::new();
    let refusal = rig
        .refused_after(|_, evidence| *evidence.signature.last_mut().unwrap() ^= 1)
        .await;
    assert_refused(refusal, Refusal::QuoteSignature, false);
}

#[tokio::test]
async fn quote_by_a_key_other_than_the_activated_one_is_refused() {
    let rig = Rig::new();
    let identity = rig.identity().await;
    let slots = Vec::from_iter((0..8).map(|pcr| PcrSlot::try_from(1u32 << pcr).unwrap()));
    let pcrs = PcrSelectionList::builder()
        .with_selection(Sha256, &slots)
        .build()
        .unwrap();
    let sibling = EccPoint::new(vec![1].try_into().unwrap(), vec![1].try_into().unwrap());
    for (seed, expected) in [
        (EccPoint::default(), None),
        (sibling, Some(Refusal::QuoteSignature)),
    ] {
        let (pending, challenge, mut evidence) = rig.round().await;
        let mut context = rig.raw();
        let key = load_ak(&mut context, &identity, seed);
        let extra_data = challenge.extra_data(&BINDING).try_into().unwrap();
        let (quote, signature) = with_password(&mut context, |context| {
            context.quote(key, extra_data, SignatureScheme::Null, pcrs.clone())
        });
        evidence.quote = quote.marshall().unwrap();
        evidence.signature = signature.marshall().unwrap();
        assert_eq!(pending.verify(&evidence, &rig.profiles).err(), expected);
    }
}

#[tokio::test]
async fn quote_that_the_administrator_wrote_and_had_signed_is_refused() {
    let rig = Rig::new();
    let identity = rig.identity().await;
    let refusal = rig.refused_after(|_, evidence| {
        // A restricted key signs anything that does not start with the TPM's magic.
        evidence.quote[0] = 0xfe;
        let mut context = rig.raw();
        let ak = load_ak(&mut context, &identity, EccPoint::default());
        let forged = evidence.quote.clone().try_into().unwrap();
        let (digest, ticket) = context.hash(forged, Sha256, Hierarchy::Owner).unwrap();
        let signature = with_password(&mut context, |context| {
            context.sign(ak, digest, SignatureScheme::Null, ticket)
        });
        evidence.signature = signature.marshall().unwrap();
    });
    assert_refused(refusal.await, Refusal::NotFromTpm, false);
}

#[tokio::test]
async fn tpm_statement_that_is_not_a_quote_is_refused() {
    let rig = Rig::new();
    let identity = rig.identity().await;
    let refusal = rig.refused_after(|challenge, evidence| {
        let mut context = rig.raw();
        let ak = load_ak(&mut context, &identity, EccPoint::default());
        let extra_data = challenge.extra_data(&BINDING).try_into().unwrap();
        context.set_sessions((Some(Password), Some(Password), None));
        let (statement, signature) = context
            .certify(ak.into(), ak, extra_data, SignatureScheme::Null)
            .unwrap();
        evidence.quote = statement.marshall().unwrap();
        evidence.signature = signature.marshall().unwrap();
    });
    assert_refused(refusal.await, Refusal::NotAQuote, false);
}

#[tokio::test]
async fn quote_that_leaves_out_a_requested_pcr_is_refused() {
    let rig = Rig::new();
    let honest = rig.round().await.2;
    rig.firmware.tamper(&rig.swtpm).unwrap();
    let (pending, mut challenge) = rig.challenge(&rig.identity().await).unwrap();
    challenge
        .selection
        .get_mut(&Bank::Sha256)
        .unwrap()
        .remove(&4);
    let partial = rig.tpm.answer(&challenge, BINDING).await.unwrap();
    let evidence = Evidence {
        pcrs: honest.pcrs,
        event_log: honest.event_log,
        ..partial
    };
    assert_refused(
        pending.verify(&evidence, &rig.profiles).unwrap_err(),
        Refusal::WrongSelection,
        true,
    );
}

#[tokio::test]
async fn pcr_outside_the_signed_selection_is_not_believed() {
    let rig = Rig::new();
    let extra = rig.refused_after(|_, evidence| {
        evidence.pcrs[0].pcrs.insert(8, PcrValue(vec![0; 32]));
    });
    assert_refused(extra.await, Refusal::UnsignedPcrs, true);
    let twice = rig.refused_after(|_, evidence| evidence.pcrs.push(evidence.pcrs[0].clone()));
    assert_refused(twice.await, Refusal::UnsignedPcrs, true);
}

#[tokio::test]
async fn tampered_machine_cannot_show_its_earlier_pcrs_and_log() {
    let rig = Rig::new();
    let honest = rig.round().await.2;
    rig.firmware.tamper(&rig.swtpm).unwrap();
    let refusal = rig.refused_after(|_, evidence| {
        (evidence.pcrs, evidence.event_log) = (honest.pcrs, honest.event_log)
    });
    assert_refused(refusal.await, Refusal::PcrDigest, true);
}

#[tokio::test]
async fn bytes_cannot_move_from_one_pcr_to_the_next() {
    let rig = Rig::new();
    let refusal = rig.refused_after(|_, evidence| {
        let pcrs = &mut evidence.pcrs[0].pcrs;
        let byte = pcrs.get_mut(&0).unwrap().0.pop().unwrap();
        pcrs.get_mut(&1).unwrap().0.insert(0, byte);
    });
    assert_refused(refusal.await, Refusal::PcrDigest, true);
}
