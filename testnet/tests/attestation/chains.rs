//! Certificate chains that no honest vendor's tool would make, so they are written byte by byte.

use std::fs;
use std::time::Duration;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair};
use shardkeep_node::tpm::EkKind;
use shardkeep_protocol::attest::{Certificate, PublicArea, PublicKey, Refusal, Trust};
use shardkeep_protocol::time::Timestamp;

use crate::rig::Rig;

fn der(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let content = parts.concat();
    let header = match (content.len() as u16).to_be_bytes() {
        [0, short @ 0..0x80] => vec![tag, short],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [header, content].concat()
}

/// One set of two attributes, in the order that DER forbids and Nuvoton uses.
fn unsorted_name(name: &str) -> Vec<u8> {
    let attribute = |id, text: &str| {
        der(
            0x30,
            &[&der(6, &[&[0x55, 4, id]]), &der(0x0c, &[text.as_bytes()])],
        )
    };
    der(
        0x30,
        &[&der(
            0x31,
            &[&attribute(10, "The TPM Company"), &attribute(3, name)],
        )],
    )
}

fn critical(id: u8, value: &[u8]) -> Vec<u8> {
    der(
        0x30,
        &[
            &der(6, &[&[0x55, 0x1d, id]]),
            &[1, 1, 0xff],
            &der(4, &[value]),
        ],
    )
}

fn ca(path_length: u8) -> Vec<u8> {
    critical(19, &[0x30, 6, 1, 1, 0xff, 2, 1, path_length])
}

fn not_ca() -> Vec<u8> {
    critical(19, &[0x30, 0])
}

fn signing_only() -> Vec<u8> {
    critical(15, &[3, 2, 7, 0x80])
}

struct Party(&'static str, EcdsaKeyPair);

impl Party {
    fn new(name: &'static str) -> Party {
        Party(
            name,
            EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).unwrap(),
        )
    }

    fn certify(&self, subject: &Party, extensions: &[u8]) -> Certificate {
        self.certify_point(subject.0, subject.1.public_key().as_ref(), extensions)
    }

    fn certify_point(&self, name: &str, point: &[u8], extensions: &[u8]) -> Certificate {
        let own_key = self.1.public_key().as_der().unwrap();
        let key = [&own_key.as_ref()[..26], point].concat();
        let algorithm = der(
            0x30,
            &[&der(6, &[&[0x2a, 0x86, 0x48, 0xce, 0x3d, 4, 3, 2]])],
        );
        let validity = der(
            0x30,
            &[
                &der(0x17, &[b"200101000000Z"]),
                &der(0x18, &[b"21000101000000Z"]),
            ],
        );
        let version_and_serial = [0xa0, 3, 2, 1, 2, 2, 1, 1];
        let (issuer, subject) = (unsorted_name(self.0), unsorted_name(name));
        let extensions = der(0xa3, &[&der(0x30, &[extensions])]);
        let body = der(
            0x30,
            &[
                &version_and_serial,
                &algorithm,
                &issuer,
                &validity,
                &subject,
                &key,
                &extensions,
            ],
        );
        let signature = self.1.sign(&SystemRandom::new(), &body).unwrap();
        let signature = der(3, &[&[0], signature.as_ref()]);
        Certificate::parse(&der(0x30, &[&body, &algorithm, &signature])).unwrap()
    }
}

/// Checks a chain of three, made with these extensions, in the given year.
fn check(root_has: &[u8], middle_has: &[u8], year: u64) -> Result<(), Refusal> {
    let [root, middle, leaf] = ["root", "middle", "leaf"].map(Party::new);
    let trust = Trust {
        roots: vec![root.certify(&root, root_has)],
        ..Trust::default()
    };
    let now = Timestamp::default().plus(Duration::from_secs((year - 1970) * 31_557_600));
    trust.check_chain(
        &middle.certify(&leaf, &not_ca()),
        &[root.certify(&middle, middle_has)],
        now,
    )
}

#[test]
fn certificates_with_unsorted_sets_verify_until_they_expire() {
    check(&ca(1), &ca(0), 2030).unwrap();
    assert!(matches!(
        check(&ca(1), &ca(0), 2101),
        Err(Refusal::CertificateOutOfDate { .. })
    ));
}

#[test]
fn only_a_ca_within_its_limits_can_issue() {
    for (root_has, middle_has) in [
        (ca(1), not_ca()),
        (ca(0), ca(0)),
        (ca(1), [ca(0), signing_only()].concat()),
    ] {
        assert!(matches!(
            check(&root_has, &middle_has, 2030),
            Err(Refusal::IssuerNotCa { .. })
        ));
    }
    let name_constraints = [ca(0), critical(30, &[0x30, 0])].concat();
    assert!(matches!(
        check(&ca(1), &name_constraints, 2030),
        Err(Refusal::Malformed { .. })
    ));
}

#[test]
fn looping_chain_ends_in_a_refusal_that_is_safe_to_print() {
    let party = Party::new("\x1b[2J\n");
    let own = party.certify(&party, &ca(100));
    let check =
        |count| Trust::default().check_chain(&own, &vec![own.clone(); count], Timestamp::now());
    let refusal = check(8).unwrap_err();
    assert!(matches!(refusal, Refusal::UnknownCa { .. }));
    assert!(!refusal.to_string().contains(char::is_control));
    assert!(matches!(check(9), Err(Refusal::Malformed { .. })));
}

#[tokio::test]
async fn vendors_certificate_for_something_other_than_an_ek_is_refused() {
    let mut rig = Rig::new();
    rig.configure(|config| config.ek = Some(EkKind::P256));
    let mut identity = rig.identity().await;
    let PublicKey::Ecc { point, .. } = PublicArea::parse(&identity.ek).unwrap().key else {
        panic!("it is ECC")
    };
    let root = Party::new("root");
    rig.trust.roots.push(root.certify(&root, &ca(0)));
    let wrong = Some(Refusal::NotAnEkCertificate);
    for (extensions, expected) in [
        (not_ca(), None),
        (ca(0), wrong.clone()),
        (signing_only(), wrong),
    ] {
        identity.ek_certificate = Some(root.certify_point("ek", &point, &extensions));
        assert_eq!(rig.challenge(&identity).err(), expected);
    }
}

#[test]
fn roots_are_found_in_subfolders_and_a_damaged_one_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let inner = dir.path().join("vendor");
    fs::create_dir(&inner).unwrap();
    let party = Party::new("root");
    let root = party.certify(&party, &ca(0));
    fs::write(inner.join("root"), root.as_der()).unwrap();
    fs::write(inner.join("README"), "our vendors").unwrap();
    std::os::unix::fs::symlink(dir.path(), inner.join("loop")).unwrap();
    assert_eq!(Trust::load_roots(dir.path()).unwrap().roots, [root]);

    fs::write(inner.join("bad.pem"), "-----BEGIN CERTIFICATE-----\n").unwrap();
    let error = Trust::load_roots(dir.path()).unwrap_err();
    assert!(error.to_string().contains("bad.pem"), "{error}");
}
