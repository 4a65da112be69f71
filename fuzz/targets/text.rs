//! What people type or save: lists of PCRs and files, phrases, ids and tiers, in any encoding.
#![no_main]

use shardkeep_fuzz::{assert_printable, sow};
use shardkeep_protocol::{
    attest::{self, AllowList, ApprovalKey, Profile},
    cipher::Secret,
    id::NodeId,
    phrase,
    policy::Tier,
    text,
    user::{PublicId, UserKeys},
};

fn seeds() -> Vec<Vec<u8>> {
    let (secret, digest) = (Secret::new([1; 32]), "ab".repeat(32));
    let typed = [
        format!("sha256 0 {digest}\r\n# note\nSHA256 7 0x{digest}\n"),
        format!("{digest}  /bin/a\n\\{digest} *b\nsha256:{digest}\n"),
        phrase::spell(&secret).to_string(),
        UserKeys::new(secret).public().to_string(),
        "gold:100:5".into(),
        digest,
    ];
    let wide = |typed: &String| {
        let units = [0xfeff].into_iter().chain(typed.encode_utf16());
        units.flat_map(u16::to_le_bytes).collect()
    };
    let plain = typed.iter().map(|typed| typed.clone().into_bytes());
    plain.chain(typed.iter().map(wide)).collect()
}

libfuzzer_sys::fuzz_target!(init: sow(seeds()), |input: &[u8]| check(input));

fn check(input: &[u8]) {
    assert_printable(text::escape(input));
    let Some(typed) = text::decode(input) else {
        return;
    };
    assert_printable(text::line(&typed));
    match attest::parse_pcrs(&typed) {
        Err(error) => assert_printable(error),
        Ok(banks) => {
            for shown in banks {
                if let Ok(profile) = Profile::new("p", shown.bank, shown.pcrs) {
                    ApprovalKey::from_seed(&[1; 32]).approve(&profile);
                }
            }
        }
    }
    match attest::parse_digests(&typed) {
        Err(error) => assert_printable(error),
        Ok(listed) => {
            let mut digests = listed.iter().map(|(hash, digest)| (*hash, &digest[..]));
            let list = AllowList::new(digests.clone(), false).unwrap();
            assert!(digests.all(|(hash, digest)| list.contains(hash, digest)));
        }
    }
    if let Err(error) = phrase::parse(&typed) {
        assert_printable(error);
    }
    if let Err(error) = typed.parse::<Tier>() {
        assert_printable(error);
    }
    match typed.parse::<NodeId>() {
        Ok(id) => assert_eq!(id.to_string().parse().ok(), Some(id)),
        Err(error) => assert_printable(error),
    }
    match typed.parse::<PublicId>() {
        Ok(id) => assert!(id.to_string().parse::<PublicId>().is_ok()),
        Err(error) => assert_printable(error),
    }
}
