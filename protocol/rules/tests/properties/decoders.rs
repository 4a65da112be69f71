use proptest::prelude::*;
use shardkeep_rules::{
    cipher::Secret,
    codec::{self, DecodeError},
    directory::{Directory, News},
    id::{Nonce, PeerKey},
    log::Record,
    network::{Root, Timers},
    phrase,
    signed::{Invalid, Signable, Signed, SigningKey},
    stripe::{Code, Stripe},
    text,
    user::PublicId,
    wire::{Op, Request, Response, VaultOp},
};

use crate::{noise, seeded};

fn request() -> Request {
    let (stripe, _) = Stripe::encode(Code::default(), 0, noise(0, 100)).unwrap();
    let op = Op::Vault {
        vault: Default::default(),
        epoch: 1,
        op: VaultOp::PutShard { stripe, slot: 3 },
    };
    Request {
        network: Default::default(),
        from: PeerKey::default(),
        to: PeerKey::default(),
        nonce: Nonce::default(),
        op,
    }
}

fn damaged(mut bytes: Vec<u8>, changes: &[(usize, u8)]) -> Vec<u8> {
    let len = bytes.len();
    changes
        .iter()
        .for_each(|(at, byte)| bytes[at % len] ^= byte);
    bytes
}

fn changes() -> impl Strategy<Value = Vec<(usize, u8)>> {
    prop::collection::vec((any::<usize>(), 1..=255u8), 1..4)
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn damaged_request_is_refused_or_unchanged(changes in changes()) {
        let signed = SigningKey::from_seed(&[1; 32]).sign(&request());
        let decoded = codec::decode::<Signed<Request>>(&damaged(codec::encode(&signed), &changes));
        if let Some(verified) = decoded.ok().and_then(|signed| signed.verify().ok()) {
            prop_assert_eq!(verified.signed().digest(), signed.digest());
        }
        // A hostile peer can sign anything, so the inner decoder faces damage too.
        if let Ok(inner) = codec::decode::<Request>(&damaged(codec::encode(&request()), &changes)) {
            prop_assert!(codec::decode::<Request>(&codec::encode(&inner)).is_ok());
        }
    }

    #[test]
    fn damaged_charter_never_founds_a_directory(changes in changes()) {
        let root = Root(Secret::new([2; 32]));
        let charter = root.charter(1, vec![], vec![], Timers::default());
        if let Ok(news) = codec::decode::<News>(&damaged(codec::encode(&News::Charter(charter.clone())), &changes))
            && let Some(directory) = Directory::from_news(root.signing().public(), vec![news])
        {
            prop_assert_eq!(directory.network().charter.signed().digest(), charter.digest());
        }
    }

    #[test]
    fn cut_message_is_called_truncated(cut: usize) {
        let bytes = codec::encode(&request());
        prop_assert_eq!(codec::decode::<Request>(&bytes[..cut % bytes.len()]).err(), Some(DecodeError::Truncated));
    }

    #[test]
    fn noise_is_nothing(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        let versioned = [&[1], &bytes[..]].concat();
        prop_assert!(codec::decode::<Response>(&versioned).is_err());
        prop_assert!(codec::decode::<Record>(&versioned).is_err());
        let typed = String::from_utf8_lossy(&bytes);
        prop_assert!(phrase::parse(&typed).is_err());
        prop_assert!(["sk1", &typed].concat().parse::<PublicId>().is_err());
        prop_assert!(!text::escape(&bytes).contains(char::is_control));
    }
}

#[test]
fn hostile_encodings_are_refused_without_allocating_or_recursing() {
    let huge = [0xff; 8];
    assert!(codec::decode::<Vec<u64>>(&[&[1, 0x9b][..], &huge].concat()).is_err());
    assert!(codec::decode::<bytes::Bytes>(&[&[1, 0x5b][..], &huge].concat()).is_err());
    let nested = [&[1, 0xa1, 0x61, b'x'][..], &[0x81; 100_000]].concat();
    assert_eq!(
        codec::decode::<Request>(&nested).err(),
        Some(DecodeError::Malformed("too deep".into()))
    );
    assert_eq!(
        codec::decode::<u8>(&[1, 0, 0]),
        Err(DecodeError::Trailing(1))
    );
    assert_eq!(codec::decode::<u8>(&[2, 0]), Err(DecodeError::Version(2)));
    assert!(codec::decode::<Code>(&codec::encode(&(0, 200))).is_err());
}

#[test]
fn signature_for_one_kind_of_value_fits_no_other() {
    #[derive(Debug, serde::Serialize, serde::Deserialize)]
    struct Lookalike(Request);
    impl Signable for Lookalike {
        const DOMAIN: &'static str = "another domain";
    }
    let signed = codec::encode(&SigningKey::random().sign(&Lookalike(request())));
    assert_eq!(
        codec::decode::<Signed<Request>>(&signed)
            .unwrap()
            .verify()
            .err(),
        Some(Invalid::Signature)
    );
}
