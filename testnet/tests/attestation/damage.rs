//! Real evidence, cut short and mutated from a fixed seed: never a panic, and never believed.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use shardkeep_node::tpm::{AkKind, EkKind};
use shardkeep_protocol::attest::{
    Bank, Certificate, Identity, PublicArea, PublicKey, Quote, Replay,
};
use shardkeep_protocol::time::Timestamp;

use crate::rig::Rig;

const SEED: u64 = 0x7470_6d32;
const MUTATIONS: usize = 1500;

/// Every proper prefix of `bytes`, then copies with a few bytes changed, added or removed.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = StdRng::seed_from_u64(SEED);
    let mutations = (0..MUTATIONS).map(move |_| {
        let mut copy = bytes.to_vec();
        for _ in 0..rng.random_range(1..4) {
            let at = rng.random_range(0..copy.len());
            match rng.random_range(0..5) {
                0 => copy.insert(at, rng.random()),
                1 => drop(copy.remove(at)),
                2 => copy[at] = 0xff,
                3 => copy[at] = 0,
                _ => copy[at] ^= 1 << rng.random_range(0..8),
            }
        }
        copy
    });
    let prefixes = (0..bytes.len()).map(move |length| bytes[..length].to_vec());
    prefixes.chain(mutations).filter(move |copy| copy != bytes)
}

#[tokio::test]
async fn damaged_quote_or_signature_never_verifies() {
    let mut rig = Rig::new();
    for kind in [AkKind::P256, AkKind::Rsa2048] {
        rig.configure(|config| config.ak = kind);
        let ak = PublicArea::parse(&rig.identity().await.ak).unwrap().key;
        let (_, _, evidence) = rig.round().await;
        Quote::verify(&ak, &evidence.quote, &evidence.signature, true).unwrap();
        for quote in damaged(&evidence.quote) {
            assert!(Quote::verify(&ak, &quote, &evidence.signature, true).is_err());
        }
        for signature in damaged(&evidence.signature) {
            assert!(Quote::verify(&ak, &evidence.quote, &signature, true).is_err());
        }
    }
}

/// A node chooses its attestation key, so it can put a good signature on any bytes.
#[tokio::test]
async fn well_signed_nonsense_never_vouches_for_other_pcr_values() {
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};

    let (_, _, mut evidence) = Rig::new().round().await;
    evidence.pcrs[0].pcrs.get_mut(&0).unwrap().0[0] ^= 1;
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let ak = PublicKey::parse(pair.public_key().as_der().unwrap().as_ref()).unwrap();
    let mut parsed = 0;
    for bytes in damaged(&evidence.quote) {
        let signature = pair
            .sign(&aws_lc_rs::rand::SystemRandom::new(), &bytes)
            .unwrap();
        let (r, s) = signature.as_ref().split_at(32);
        let signature = [&[0, 0x18, 0, 0x0b, 0, 32], r, &[0, 32], s].concat();
        if let Ok(quote) = Quote::verify(&ak, &bytes, &signature, true) {
            assert!(quote.check_pcrs(&evidence.pcrs).is_err());
            parsed += 1;
        }
    }
    assert!(parsed > 0);
}

#[tokio::test]
async fn damaged_keys_never_pass_as_another_node() {
    let mut rig = Rig::new();
    for kind in [EkKind::Rsa2048, EkKind::P384] {
        rig.configure(|config| config.ek = Some(kind));
        let honest = rig.identity().await;
        let eks = damaged(&honest.ek).map(|ek| Identity {
            ek,
            ..honest.clone()
        });
        let aks = damaged(&honest.ak).step_by(8).map(|ak| Identity {
            ak,
            ..honest.clone()
        });
        for identity in eks.step_by(3).chain(aks) {
            if let Ok((pending, _)) = rig.challenge(&identity) {
                assert_eq!(Ok(pending.node_id()), honest.node_id());
            }
        }
    }
}

#[tokio::test]
async fn damaged_certificate_never_vouches_for_another_key() {
    let rig = Rig::new();
    let identity = rig.identity().await;
    let honest = identity.ek_certificate.unwrap();
    for certificate in damaged(honest.as_der()).filter_map(|der| Certificate::parse(&der).ok()) {
        let key = certificate.public_key();
        if rig
            .trust
            .check_chain(&certificate, &identity.intermediates, Timestamp::now())
            .is_ok()
        {
            assert_eq!(key, honest.public_key());
        }
    }
    let pem = std::fs::read(&rig.swtpm.config().unwrap().intermediates[0]).unwrap();
    for bytes in damaged(&pem) {
        assert!(PublicKey::parse(&bytes).is_err());
        assert!(!Certificate::parse_all(&bytes).is_ok_and(|found| found.is_empty()));
    }
}

#[tokio::test]
async fn damaged_log_replays_only_if_it_has_every_digest() {
    let (_, _, evidence) = Rig::new().round().await;
    let kernel = Bank::Sha256.hash(&[b"testnet kernel 1"]);
    for log in damaged(&evidence.event_log) {
        if Replay::of(&log).is_ok_and(|replay| replay.mismatches(&evidence.pcrs[0]).is_empty()) {
            assert!(crate::rig::position(&log, &kernel).is_some());
        }
    }
    assert!(
        Replay::of(&[1; 2 << 20])
            .unwrap_err()
            .to_string()
            .contains("larger than")
    );
}
