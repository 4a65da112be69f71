//! A TPM's public keys, quotes and signatures, and certificates in all their wrappings.
#![no_main]

use std::sync::LazyLock;

use aws_lc_rs::{
    encoding::AsDer,
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair},
};
use shardkeep_fuzz::assert_printable;
use shardkeep_protocol::{
    attest::{
        self, Bank, Binding, Certificate, Identity, Measurements, PcrValue, PublicArea, PublicKey,
        Quote, Trust,
    },
    time::Timestamp,
};

/// While the seeds' certificates were valid.
const NOW: Timestamp = Timestamp::from_millis(1_900_000_000_000);

/// Stands in for an attestation key, so that quotes get past their signature.
static AK: LazyLock<(EcdsaKeyPair, PublicKey)> = LazyLock::new(|| {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
    let public = PublicKey::parse(pair.public_key().as_der().unwrap().as_ref()).unwrap();
    (pair, public)
});

fn as_key(input: &[u8]) {
    let area = match PublicArea::parse(input) {
        Ok(area) => area,
        Err(refusal) => return assert_printable(refusal),
    };
    let identity = Identity {
        ek: input.to_vec(),
        ek_certificate: None,
        intermediates: vec![],
        ak: include_bytes!("../seeds/tpm/ak-p256").to_vec(),
        banks: vec![Bank::Sha256],
    };
    let trust = Trust {
        pinned: [area.key.node_id()].into(),
        ..Trust::default()
    };
    let binding = Binding {
        network: Default::default(),
        peer: Default::default(),
    };
    if let Err(refusal) = attest::challenge(&identity, &trust, &[], binding, true, NOW) {
        assert_printable(refusal);
    }
    let signature = include_bytes!("../seeds/tpm/signature-p256");
    assert!(Quote::verify(&area.key, b"never signed", signature, true).is_err());
}

fn as_quote(input: &[u8]) {
    let (pair, public) = &*AK;
    assert_printable(Quote::verify(public, b"never signed", input, true).unwrap_err());
    if !input.starts_with(b"\xffTC") {
        return;
    }
    let signature = pair.sign(&SystemRandom::new(), input).unwrap();
    let (r, s) = signature.as_ref().split_at(32);
    let signature = [&[0, 0x18, 0, 0x0b, 0, 32], r, &[0, 32], s].concat();
    if let Ok(quote) = Quote::verify(public, input, &signature, true) {
        let made_up = quote.selection().into_iter().map(|(bank, pcrs)| {
            let values = pcrs
                .into_iter()
                .map(|n| (n, PcrValue(vec![7; bank.size()])));
            let pcrs = values.collect();
            Measurements { bank, pcrs }
        });
        let _ = quote.check_pcrs(&made_up.collect::<Vec<_>>());
    }
}

fn as_certificates(input: &[u8]) {
    let _ = PublicKey::parse(input);
    let chain = match Certificate::parse_all(input) {
        Ok(chain) => chain,
        Err(refusal) => return assert_printable(refusal),
    };
    let (leaf, rest) = chain.split_first().unwrap();
    assert_eq!(Certificate::parse(leaf.as_der()).as_ref(), Ok(leaf));
    let _ = leaf.public_key();
    assert_printable(Trust::default().check_chain(leaf, rest, NOW).unwrap_err());
    let roots = Trust {
        roots: chain.last().cloned().into_iter().collect(),
        ..Trust::default()
    };
    if let Err(refusal) = roots.check_chain(leaf, rest, NOW) {
        assert_printable(refusal);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    as_key(input);
    as_quote(input);
    as_certificates(input);
});
