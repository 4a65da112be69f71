use proptest::prelude::*;
use shardkeep_rules::{
    cipher::{PieceSealer, Secret, TAG, open_chunk, plain_capacity, sealed_len},
    limits::CHUNK,
};

use crate::{noise, seeded};

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn chunk_opens_only_whole_in_its_own_place_and_piece(len in 1..5 * CHUNK, pick: usize) {
        let plain = noise(3, len);
        let (mut sealed, mut sealer) = (plain.clone(), PieceSealer::fresh());
        let tags: Vec<_> = sealed.chunks_mut(CHUNK).map(|chunk| sealer.seal(chunk)).collect();
        prop_assert_eq!(sealed_len(len), len + TAG * tags.len());
        let (key, index) = (sealer.into_key(), pick % tags.len());
        let open = |key: &Secret, number: usize, chunk: &[u8]| {
            let (sealed, mut opened) = ([chunk, &tags[index]].concat(), vec![0; chunk.len()]);
            open_chunk(key, number as u32, &sealed, &mut opened).map(|()| opened).ok()
        };
        let mut chunk = sealed.chunks(CHUNK).nth(index).unwrap().to_vec();
        prop_assert!(open(&key, index, &chunk).as_deref() == plain.chunks(CHUNK).nth(index));

        prop_assert!(open(&key, index + 1, &chunk).is_none());
        prop_assert!(open(&PieceSealer::fresh().into_key(), index, &chunk).is_none());
        prop_assert!(open(&key, index, &chunk[1..]).is_none());
        let at = pick % chunk.len();
        chunk[at] ^= 1;
        prop_assert!(open(&key, index, &chunk).is_none());
    }

    #[test]
    fn capacity_is_the_longest_piece_that_fits(chunks in 0..70usize, extra in 0..40usize) {
        let room = (chunks * (CHUNK + TAG) + extra).saturating_sub(20);
        let longest = plain_capacity(room);
        prop_assert!(sealed_len(longest) <= room && sealed_len(longest + 1) > room);
    }
}
