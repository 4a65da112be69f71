use std::collections::BTreeMap;

use proptest::prelude::*;
use shardkeep_rules::{
    limits::{BLOCK, MAX_CODED_STRIPE, MAX_SHARD},
    stripe::{self, Code, Leaves, ShardProof, Stripe, bytes_of},
};

use crate::{noise, seeded};

fn code_and_survivors() -> impl Strategy<Value = (Code, Vec<usize>)> {
    let size = || prop_oneof![1..=6u8, 1..=64u8];
    (size(), size()).prop_flat_map(|(k, m)| {
        let code = Code::new(k, m).unwrap();
        (
            Just(code),
            proptest::sample::subsequence((0..code.width()).collect::<Vec<_>>(), code.data()),
        )
    })
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn any_k_shards_restore_all((code, survivors) in code_and_survivors(), len in 1..400_000usize) {
        let data = noise(len as u64, len);
        let (stripe, shards) = Stripe::encode(code, 0, data.clone()).unwrap();
        prop_assert!(stripe.fits(code) && shards.len() == code.width());
        prop_assert!(shards[..code.data()].concat().starts_with(&data));

        let mut left: BTreeMap<_, _> = survivors.iter().map(|index| (*index, shards[*index].clone())).collect();
        let all: Vec<_> = (0..code.width()).collect();
        let mut too_few = left.clone();
        too_few.pop_first();
        prop_assert!(stripe::restore(code, &mut too_few, &all).is_err());
        stripe::restore(code, &mut left, &all).unwrap();
        prop_assert!(left.into_values().eq(shards));
    }

    #[test]
    fn range_of_k_shards_restores_that_range(len in 300_000..600_000usize, block in 0..4u32) {
        let code = Code::default();
        let (_, shards) = Stripe::encode(code, 0, noise(1, len)).unwrap();
        let range = bytes_of(&(block..shards[0].len().div_ceil(BLOCK) as u32), shards[0].len()).unwrap();
        let mut left: BTreeMap<_, _> = (2..6).map(|index| (index, shards[index].slice(range.clone()))).collect();
        stripe::restore(code, &mut left, &[0, 1]).unwrap();
        prop_assert!(left[&0] == shards[0][range.clone()] && left[&1] == shards[1][range]);
    }

    #[test]
    fn proof_accepts_only_the_written_blocks(len in 1..=2 * MAX_SHARD, picks: (usize, usize, usize)) {
        let code = Code::new(2, 1).unwrap();
        let (stripe, shards) = Stripe::encode(code, 0, noise(2, len)).unwrap();
        let (reference, shard) = (stripe.reference(), &shards[0]);
        let (slot, count) = (reference.slot_of(code, 0), shard.len().div_ceil(BLOCK));
        let first = picks.0 % count;
        let blocks = first as u32..(first + 1 + picks.1 % (count - first)) as u32;
        let mut data = shard[bytes_of(&blocks, shard.len()).unwrap()].to_vec();
        let proof = ShardProof { stripe, leaves: Leaves::of(shard) };
        prop_assert!(proof.proves(code, &reference, slot, &blocks, &data));

        prop_assert!(!proof.proves(code, &reference, slot, &blocks, &data[1..]));
        prop_assert!(!proof.proves(code, &reference, slot, &(blocks.start + 1..blocks.end + 1), &data));
        prop_assert!(!proof.proves(code, &reference, reference.slot_of(code, 1), &blocks, &data));
        let at = picks.2 % data.len();
        data[at] ^= 1;
        prop_assert!(!proof.proves(code, &reference, slot, &blocks, &data));
        // A liar who makes the leaves, or the whole stripe, fit the changed bytes fails too.
        let mut changed = shards[..2].concat()[..len].to_vec();
        changed[0] ^= 1;
        let (other, others) = Stripe::encode(code, 0, changed).unwrap();
        let (whole, leaves) = (0..count as u32, Leaves::of(&others[0]));
        for stripe in [proof.stripe, other] {
            let forged = ShardProof { stripe, leaves: leaves.clone() };
            prop_assert!(!forged.proves(code, &reference, slot, &whole, &others[0]));
        }
    }
}

#[test]
fn every_code_keeps_within_the_limits() {
    for (k, m) in (0..=65).flat_map(|k| (0..=65).map(move |m| (k, m))) {
        let Ok(code) = Code::new(k, m) else {
            assert!(k == 0 || m == 0 || k == 65 || m == 65);
            continue;
        };
        let size = code.shard_len(code.capacity() as u32);
        assert!(size <= MAX_SHARD && size * code.width() <= MAX_CODED_STRIPE && size >= 64 << 10);
    }
}

/// Stored parity can be repaired only while the coder gives these same bytes.
#[test]
fn parity_never_changes() {
    let id = |(k, m)| {
        Stripe::encode(Code::new(k, m).unwrap(), 0, noise(0, 700_001))
            .unwrap()
            .0
            .id()
            .to_string()
    };
    let ids = [(1, 2), (4, 2), (10, 4), (3, 17), (64, 64)]
        .map(id)
        .map(|id| id[..16].to_owned());
    assert_eq!(
        ids,
        [
            "e21fcefe426f2d9c",
            "3cec967f05166664",
            "4bb5c5a3a2e2f261",
            "71b96050c215e2c8",
            "c81c9967e4d8d04e"
        ]
    );
}
