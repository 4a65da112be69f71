//! Both methods against honest nodes and against nodes that cheat, all from fixed seeds.

use bytes::Bytes;

use super::{
    AuditOp, Proof, SAMPLES, Spot,
    proof::{self, Challenge, Coin, Stripes},
    sample::{Population, miss_chance},
    token::{self, Batch, Cell, Preparation, Question},
};
use crate::{
    cipher::Secret,
    id::{self, Nonce, StripeId},
    limits::BLOCK,
    stripe::{Code, EXCERPT, Excerpt, Leaves, Stripe, StripeRef},
};

fn key(seed: usize) -> [u8; 32] {
    id::hash("test", &[&seed.to_le_bytes()])
}

fn nonce(seed: u8) -> Nonce {
    Nonce::from_bytes([seed; 16])
}

fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut stream = blake3::Hasher::new_keyed(&key(seed)).finalize_xof();
    stream.fill(&mut bytes);
    bytes
}

/// The shards of a 2+1 vault of two groups, on nodes that answer from whatever is there.
#[derive(Clone)]
struct Swarm {
    code: Code,
    stripes: Stripes,
    shards: Vec<(StripeRef, Vec<Bytes>)>,
}

impl Swarm {
    fn new(lens: impl IntoIterator<Item = usize>) -> Self {
        let (code, mut stripes, mut shards) = (Code::new(2, 1).unwrap(), Stripes::new(), vec![]);
        for (n, len) in lens.into_iter().enumerate() {
            let (stripe, coded) = Stripe::encode(code, n as u16 % 2, noise(n, len)).unwrap();
            shards.push((stripe.reference(), coded));
            stripes.insert(stripe.id(), stripe);
        }
        Self {
            code,
            stripes,
            shards,
        }
    }

    fn coded(&self, id: StripeId) -> &(StripeRef, Vec<Bytes>) {
        self.shards.iter().find(|(s, _)| s.id == id).unwrap()
    }

    fn shard(&self, spot: &Spot) -> &Bytes {
        let (stripe, shards) = self.coded(spot.stripe);
        &shards[stripe.index_of(self.code, spot.slot)]
    }

    fn spots(&self, slot: u8) -> Vec<Spot> {
        let shards: Vec<_> = self
            .shards
            .iter()
            .map(|(s, _)| (s.id, s.len, slot))
            .collect();
        proof::draw(self.code, &shards, &key(0)).0
    }

    fn prove(&self, seed: Nonce, salt: Nonce, spots: &[Spot]) -> Proof {
        let excerpt = |spot: &Spot| {
            let shard = self.shard(spot);
            let block = shard.chunks(BLOCK).nth(spot.block() as usize).unwrap();
            let index = Coin::toss(seed, salt).excerpt(spot, block.len());
            Excerpt::cut(&Leaves::of(shard), block, index).unwrap()
        };
        let excerpts = spots.iter().map(excerpt).collect();
        Proof { salt, excerpts }
    }

    fn prepare(&self, rounds: usize) -> Batch {
        let stripes: Vec<_> = self.shards.iter().map(|(stripe, _)| *stripe).collect();
        let secrets = (0..rounds).map(|n| Secret::new(key(n))).collect();
        let mut preparation = Preparation::new(self.code, &stripes, secrets).unwrap();
        for (number, stripe) in preparation.wanted() {
            preparation.add(number, &stripe, &self.coded(stripe.id).1);
        }
        preparation.finish()
    }

    /// Answers from the shards of `slot`, whichever slot was asked about.
    fn sum(&self, question: &Question, slot: u8) -> Cell {
        let AuditOp::Sum { point, spots } = question.op() else {
            unreachable!()
        };
        let cell = |s: Spot| Cell::at(self.shard(&Spot { slot, ..s }), s.at as usize).unwrap();
        token::sum(point, spots.into_iter().map(cell))
    }
}

#[test]
fn one_percent_of_damage_is_found_99_times_in_100() {
    const TRIALS: usize = 10_000;
    let population = Population::new([1 << 20; 1000]);
    let mut order: Vec<_> = (0..64_000).collect();
    order.sort_by_cached_key(|block| key(TRIALS + block));
    let misses = |blocks: &[usize]| {
        let mut damaged = vec![false; 64_000];
        blocks.iter().for_each(|block| damaged[*block] = true);
        let missed = |trial: &usize| {
            let places = population.draw(&key(*trial));
            assert_eq!(places.len(), SAMPLES);
            !(places.iter()).any(|p| damaged[p.shard as usize * 64 + p.at as usize / BLOCK])
        };
        (0..TRIALS).filter(missed).count()
    };
    // 98 are expected at most, give or take 10.
    let scattered = misses(&order[..640]);
    let even = misses(&(0..640).map(|n| n * 100).collect::<Vec<_>>());
    println!("of {TRIALS} audits, {scattered} missed scattered damage and {even} even damage");
    assert!((65..=125).contains(&scattered), "{scattered}");
    assert!((65..=125).contains(&even), "{even}");
    assert_eq!(misses(&(0..640).collect::<Vec<_>>()), 0);
    let stated = miss_chance(population.blocks(), population.density());
    assert!((0.0097..0.01).contains(&stated));
}

#[test]
fn every_block_of_a_small_vault_is_sampled() {
    let places = Population::new([64, 2 * BLOCK + 64, BLOCK]).draw(&key(1));
    let blocks = places.iter().map(|p| (p.shard, p.at as usize / BLOCK));
    assert!(blocks.eq([(0, 0), (1, 0), (1, 1), (1, 2), (2, 0)]));
    assert!(Population::new([]).draw(&key(1)).is_empty());
}

#[test]
fn excerpt_leads_to_the_plain_hash_of_its_shard_from_its_own_place_only() {
    for len in [64, 1024, 1088, 3072, BLOCK, BLOCK + 64, 5 * BLOCK + 2112] {
        let shard = noise(len, len);
        let (leaves, root) = (Leaves::of(&shard), *blake3::hash(&shard).as_bytes());
        for index in 0..len.div_ceil(EXCERPT) {
            let block = shard.chunks(BLOCK).nth(index * EXCERPT / BLOCK).unwrap();
            let excerpt = Excerpt::cut(&leaves, block, index).unwrap();
            let found = |index| excerpt.root(len, index).map(|root| *root.as_bytes());
            assert_eq!(found(index), Some(root), "{len} {index}");
            assert_ne!(found(index ^ 1), Some(root));
        }
    }
}

#[test]
fn proof_that_is_forged_replayed_ground_borrowed_or_short_does_not_pass() {
    let swarm = Swarm::new([200_000, 1, 70_000]);
    let (seed, salt, spots) = (nonce(1), nonce(2), swarm.spots(0));
    let challenge = Challenge::new(proof::pledge(salt), seed, &spots);
    let passes = |proof: &Proof| challenge.is_met_by(proof, swarm.code, &swarm.stripes);
    let honest = swarm.prove(seed, salt, &spots);
    assert!(passes(&honest));

    assert!(!passes(&swarm.prove(nonce(3), salt, &spots)), "replayed");
    assert!(!passes(&swarm.prove(seed, nonce(3), &spots)), "other salt");
    assert!(
        !passes(&swarm.prove(seed, salt, &swarm.spots(1))),
        "borrowed"
    );
    let changes: [fn(&mut Vec<Excerpt>); 5] = [
        |all| drop(all.pop()),
        |all| all.swap(0, 1),
        |all| all[3].data = vec![0; EXCERPT].into(),
        |all| all[3].data.clear(),
        |all| all[3].path.truncate(32),
    ];
    for change in changes {
        let mut forged = honest.clone();
        change(&mut forged.excerpts);
        assert!(!passes(&forged));
    }
}

#[test]
fn token_is_met_only_by_the_right_slot_in_the_right_round() {
    // No padding, where two slots would rightly hold the same bytes.
    let swarm = Swarm::new([204_800, 128, 71_680]);
    let mut batch = swarm.prepare(2);
    let [first, second] = [(); 2].map(|()| batch.spend(swarm.code, &|_| true).unwrap());
    assert!(batch.spend(swarm.code, &|_| true).is_none());
    assert_eq!((first.questions.len(), first.covered.len()), (6, 3));
    let mut zeroed = swarm.clone();
    for shard in zeroed.shards[..2].iter_mut().flat_map(|(_, all)| all) {
        *shard = vec![0xff; shard.len()].into();
    }
    for (earlier, question) in first.questions.iter().zip(&second.questions) {
        let slot = question.slot;
        assert!(question.is_met_by(swarm.sum(question, slot)));
        assert!(!question.is_met_by(swarm.sum(earlier, slot)));
        assert!(!question.is_met_by(swarm.sum(question, (slot + 1) % 3)));
        assert!(!question.is_met_by(zeroed.sum(question, slot)));
    }
}

#[test]
fn tokens_still_add_up_when_stripes_are_pruned() {
    // 70 stripes to a group make pieces of three.
    let mut swarm = Swarm::new((0..140).map(|n| 1000 + 300 * n));
    let mut batch = swarm.prepare(1);
    for pruned in [139, 50, 7, 0] {
        swarm.stripes.remove(&swarm.shards.remove(pruned).0.id);
    }
    let is_live = |id: &StripeId| swarm.stripes.contains_key(id);
    let spent = batch.spend(swarm.code, &is_live).unwrap();
    assert_eq!(spent.covered.len(), 140 - 1 - 3 * 3);
    for question in &spent.questions {
        assert!(question.spots.len() > 60);
        assert!(question.is_met_by(swarm.sum(question, question.slot)));
    }
}
