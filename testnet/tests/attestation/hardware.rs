//! The ways in which real TPMs and firmware differ, and the accidents that befall them.

use std::fs;
use std::net::TcpListener;

use shardkeep_node::tpm::{AkKind, EkKind, Tpm, TpmConfig, TpmError};
use shardkeep_protocol::attest::{Bank, Certificate, FIRMWARE_PCRS, PublicArea, Quote, Refusal};
use tss_esapi::abstraction::{AsymmetricAlgorithmSelection, DefaultKey, ek};
use tss_esapi::attributes::NvIndexAttributes;
use tss_esapi::constants::SessionType;
use tss_esapi::handles::{NvIndexTpmHandle, PersistentTpmHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm::Sha256;
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::interface_types::resource_handles::{NvAuth, Provision};
use tss_esapi::structures::{EccPoint, NvPublic, Public, SymmetricDefinition};
use tss_esapi::traits::Marshall;

use crate::rig::{BINDING, Rig, endorsement_primary, with_password};
use crate::wiretap::{CC_CREATE_PRIMARY, CC_QUOTE, Wiretap};

fn store_in_nv(rig: &Rig, index: u32, bytes: &[u8]) {
    let attributes = NvIndexAttributes::builder()
        .with_owner_read(true)
        .with_owner_write(true);
    with_password(&mut rig.raw(), |context| {
        let public = NvPublic::builder()
            .with_nv_index(NvIndexTpmHandle::new(index)?)
            .with_index_name_algorithm(Sha256)
            .with_index_attributes(attributes.build()?)
            .with_data_area_size(bytes.len())
            .build()?;
        let handle = context.nv_define_space(Provision::Owner, None, public)?;
        context.nv_write(NvAuth::Owner, handle, bytes.to_vec().try_into()?, 0)
    });
}

fn p256_template() -> Public {
    let p256 = AsymmetricAlgorithmSelection::Ecc(EccCurve::NistP256);
    ek::create_ek_public_from_default_template_2(p256, DefaultKey).unwrap()
}

#[tokio::test]
async fn rsa_and_ecc_keys_are_admitted() {
    let mut rig = Rig::new();
    for (ek, ak) in [
        (EkKind::Rsa2048, AkKind::Rsa2048),
        (EkKind::P384, AkKind::P256),
    ] {
        rig.configure(|config| (config.ek, config.ak) = (Some(ek), ak));
        rig.attest().await.unwrap();
    }
}

#[tokio::test]
async fn tpm_without_a_certificate_is_admitted_only_when_pinned() {
    let mut rig = Rig::new();
    for kind in [EkKind::P256, EkKind::Rsa3072] {
        rig.configure(|config| config.ek = Some(kind));
        let identity = rig.identity().await;
        assert_eq!(rig.turned_away(&identity), Refusal::NoCertificate);
        rig.trust.pinned.insert(identity.node_id().unwrap());
        rig.attest().await.unwrap();
    }
}

#[tokio::test]
async fn certificate_with_an_nv_header_and_padding_is_admitted() {
    let mut rig = Rig::new();
    let plain = rig.identity().await;
    let der = plain.ek_certificate.as_ref().unwrap().as_der();
    let length = (der.len() as u16 + 2).to_be_bytes();
    let path = rig.dir.path().join("ek.bin");
    fs::write(
        &path,
        [&[0x10, 1, 0][..], &length, &[0x10, 2], der, &[0xff; 300]].concat(),
    )
    .unwrap();
    rig.configure(|config| config.ek_certificate = Some(path));
    assert_eq!(rig.identity().await, plain);
}

#[tokio::test]
async fn intermediates_are_found_on_the_chip() {
    let mut rig = Rig::new();
    let chain = [rig.identity().await.intermediates, rig.trust.roots.clone()].concat();
    rig.configure(|config| config.intermediates.clear());
    assert!(matches!(
        rig.turned_away(&rig.identity().await),
        Refusal::UnknownCa { .. }
    ));

    let der: Vec<u8> = chain
        .iter()
        .flat_map(Certificate::as_der)
        .copied()
        .collect();
    for (index, part) in (0x01c0_0100..).zip(der.chunks(700)) {
        store_in_nv(&rig, index, part);
    }
    rig.configure(|config| config.intermediates.clear());
    assert_eq!(rig.identity().await.intermediates, chain);
    rig.attest().await.unwrap();
}

#[tokio::test]
async fn ek_is_derived_from_the_template_and_nonce_that_the_vendor_stored() {
    let mut rig = Rig::new();
    let mut template = p256_template();
    let Public::Ecc {
        object_attributes, ..
    } = &mut template
    else {
        panic!("it is ECC")
    };
    object_attributes.0 |= 1 << 10;
    store_in_nv(&rig, 0x01c0_000c, &template.marshall().unwrap());
    store_in_nv(&rig, 0x01c0_000b, &[5; 16]);
    let Public::Ecc { unique, .. } = &mut template else {
        panic!("it is ECC")
    };
    let x = [[5; 16], [0; 16]].concat();
    *unique = EccPoint::new(x.try_into().unwrap(), vec![0; 32].try_into().unwrap());
    let expected = endorsement_primary(&mut rig.raw(), template).1;

    rig.configure(|config| config.ek = Some(EkKind::P256));
    let identity = rig.identity().await;
    assert_eq!(identity.ek, expected.marshall().unwrap());
    rig.trust.pinned.insert(identity.node_id().unwrap());
    rig.attest().await.unwrap();
}

#[tokio::test]
async fn ek_is_derived_once_when_another_key_has_its_handle() {
    let mut rig = Rig::new();
    let id = rig.attest().await.unwrap().node_id;
    let mut context = rig.raw();
    let handle = PersistentTpmHandle::new(0x8101_0001).unwrap();
    let ek = context.tr_from_tpm_public(handle.into()).unwrap();
    let other = endorsement_primary(&mut context, p256_template()).0;
    for object in [ek, other.into()] {
        with_password(&mut context, |context| {
            context.evict_control(Provision::Owner, object, handle.into())
        });
    }
    drop(context);

    let tap = Wiretap::install(&mut rig, |_| ());
    for _ in 0..5 {
        assert_eq!(rig.attest().await.unwrap().node_id, id);
    }
    assert_eq!(tap.count(CC_CREATE_PRIMARY), 2, "one EK and one AK");
}

#[tokio::test]
async fn machines_are_judged_in_whichever_bank_has_their_profile() {
    let banks = [Bank::Sha384, Bank::Sha256];
    let mut rig = Rig::with_banks(&banks, &banks);
    rig.firmware.release = 2;
    rig.firmware.banks.reverse();
    rig.profiles.push(rig.firmware.profile().unwrap());
    assert_eq!(rig.attest().await.unwrap().profile.bank(), Bank::Sha384);
    rig.reboot();
    assert_eq!(rig.attest().await.unwrap().profile.bank(), Bank::Sha256);
}

#[tokio::test]
async fn sha1_bank_needs_the_opt_in() {
    let mut rig = Rig::with_banks(&[Bank::Sha1], &[Bank::Sha1]);
    let identity = rig.identity().await;
    assert_eq!(rig.turned_away(&identity), Refusal::NoUsableBank);
    rig.trust.allow_sha1 = true;
    let (pending, _, evidence) = rig.round().await;
    pending.verify(&evidence, &rig.profiles).unwrap();

    let ak = PublicArea::parse(&identity.ak).unwrap().key;
    let strict = Quote::verify(&ak, &evidence.quote, &evidence.signature, false);
    assert!(matches!(strict, Err(Refusal::Sha1 { .. })));
}

#[tokio::test]
async fn bank_that_the_firmware_never_extended_is_refused() {
    let rig = Rig::with_banks(&[Bank::Sha1, Bank::Sha256], &[Bank::Sha1]);
    let refusal = rig.attest().await.unwrap_err();
    assert!(
        matches!(&refusal, Refusal::Unmeasured { pcrs, .. } if *pcrs == FIRMWARE_PCRS),
        "{refusal}"
    );
}

#[tokio::test]
async fn challenge_that_the_tpm_cannot_meet_is_an_error_and_spoils_nothing() {
    let rig = Rig::new();
    let (_, mut challenge) = rig.challenge(&rig.identity().await).unwrap();
    challenge.selection = [(Bank::Sha384, [0].into())].into();
    let outcome = rig.tpm.answer(&challenge, BINDING).await;
    assert!(
        matches!(outcome, Err(TpmError::MissingBank(Bank::Sha384))),
        "{outcome:?}"
    );
    challenge.selection = [(Bank::Sha256, [200].into())].into();
    rig.tpm.answer(&challenge, BINDING).await.unwrap_err();
    challenge.credential.id_object = vec![0; 5000];
    rig.tpm.answer(&challenge, BINDING).await.unwrap_err();
    rig.attest().await.unwrap();
}

#[tokio::test]
async fn pcr_that_moves_before_the_quote_is_read_again() {
    let mut rig = Rig::new();
    let (firmware, swtpm) = (rig.firmware.clone(), rig.swtpm.clone());
    let mut moves = 0..2;
    let tap = Wiretap::install(&mut rig, move |command| {
        if command == CC_QUOTE && moves.next().is_some() {
            firmware.measure(&swtpm, 5, "late").unwrap();
        }
    });
    assert!(
        matches!(rig.attest().await, Err(Refusal::Unapproved { differing, .. }) if differing == [5])
    );
    assert_eq!(tap.count(CC_QUOTE), 3);
}

#[tokio::test]
async fn slots_filled_by_a_killed_daemon_are_freed() {
    let rig = Rig::new();
    let mut context = rig.raw();
    for kind in [SessionType::Policy, SessionType::Hmac, SessionType::Policy] {
        endorsement_primary(&mut context, p256_template());
        context
            .start_auth_session(None, None, None, kind, SymmetricDefinition::Null, Sha256)
            .unwrap();
    }
    std::mem::forget(context);
    rig.attest().await.unwrap();
    let mut context = rig.raw();
    for _ in 0..3 {
        endorsement_primary(&mut context, p256_template());
        let (kind, cipher) = (SessionType::Policy, SymmetricDefinition::Null);
        context
            .start_auth_session(None, None, None, kind, cipher, Sha256)
            .unwrap();
    }
}

#[tokio::test]
async fn tpm_starts_on_another_port_when_its_own_is_taken() {
    let mut rig = Rig::new();
    let address = rig.swtpm.connect().unwrap().peer_addr().unwrap();
    rig.swtpm.stop().unwrap();
    assert_eq!(rig.swtpm.pid(), None);
    // If this fails, something else has taken the port, which serves as well.
    let _squatter = TcpListener::bind(address);
    rig.reboot();
    rig.attest().await.unwrap();
}

#[tokio::test]
async fn wrong_configuration_is_named() {
    let mut rig = Rig::new();
    let missing = rig.dir.path().join("missing");
    let open = |tcti: String| {
        Tpm::open(&TpmConfig {
            tcti,
            ..TpmConfig::default()
        })
    };
    assert!(matches!(open("tpm0".into()), Err(TpmError::BadTcti(_))));
    let absent = open(format!("device:{}", missing.display())).unwrap();
    assert!(matches!(
        absent.identity().await,
        Err(TpmError::Unreachable(_))
    ));

    rig.configure(|config| config.event_log = missing);
    let (_, challenge) = rig.challenge(&rig.identity().await).unwrap();
    let error = rig.tpm.answer(&challenge, BINDING).await.unwrap_err();
    assert!(
        matches!(
            error,
            TpmError::File {
                what: "event log",
                ..
            }
        ),
        "{error}"
    );
}
