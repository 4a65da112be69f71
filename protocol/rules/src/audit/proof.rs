//! Proofs: for each sampled block, one KiB of it and the hashes that tie that to the writer's root.
//!
//! A coin toss picks the KiB. The node commits to a salt before it sees the auditor's seed, and the
//! auditor learns the salt only with the answer. So a node cannot steer the audit to what it has
//! kept, and an auditor cannot choose the bytes that it is shown.

use std::collections::BTreeMap;

use super::{AuditOp, Proof, Spot, sample::Population};
use crate::{
    id::{self, Digest, Nonce, StripeId},
    limits::BLOCK,
    stripe::{Code, EXCERPT, Stripe},
};

/// The stripes that a vault's nodes must hold, by the word of its writers.
pub type Stripes = BTreeMap<StripeId, Stripe>;

/// A node's commitment to `salt`.
pub fn pledge(salt: Nonce) -> Digest {
    Digest::from_bytes(id::hash("shardkeep 1 audit pledge", &[salt.as_bytes()]))
}

/// The outcome of the toss.
pub struct Coin([u8; 32]);

impl Coin {
    pub fn toss(seed: Nonce, salt: Nonce) -> Self {
        let parts = [&seed.as_bytes()[..], salt.as_bytes()];
        Self(id::hash("shardkeep 1 audit coin", &parts))
    }

    /// Which excerpt of the shard answers for `spot`, whose block has `block_len` bytes. It is the
    /// same for all spots of a block, so asking twice shows no more.
    pub fn excerpt(&self, spot: &Spot, block_len: usize) -> usize {
        let hash = blake3::Hasher::new_keyed(&self.0)
            .update(spot.stripe.as_bytes())
            .update(&[spot.slot])
            .update(&spot.block().to_le_bytes())
            .finalize();
        let [a, b, c, d, ..] = *hash.as_bytes();
        let within = u32::from_le_bytes([a, b, c, d]) as usize % block_len.div_ceil(EXCERPT).max(1);
        spot.block() as usize * (BLOCK / EXCERPT) + within
    }
}

/// Draws spots from `shards`, which are given as (stripe, its length, slot).
pub fn draw(code: Code, shards: &[(StripeId, u32, u8)], key: &[u8; 32]) -> (Vec<Spot>, Population) {
    let population = Population::new(shards.iter().map(|(_, len, _)| code.shard_len(*len)));
    let spots = population.draw(key).into_iter().map(|place| {
        let (stripe, _, slot) = shards[place.shard as usize];
        Spot::from((stripe, slot, place.at))
    });
    (spots.collect(), population)
}

/// One request for a proof, which the auditor keeps in order to judge the answer.
pub struct Challenge<'a> {
    pledge: Digest,
    seed: Nonce,
    spots: &'a [Spot],
}

impl<'a> Challenge<'a> {
    /// `seed` must be fresh, and secret until the node has given `pledge`.
    pub fn new(pledge: Digest, seed: Nonce, spots: &'a [Spot]) -> Self {
        Self {
            pledge,
            seed,
            spots,
        }
    }

    pub fn op(&self) -> AuditOp {
        AuditOp::Prove {
            pledge: self.pledge,
            seed: self.seed,
            spots: self.spots.to_vec(),
        }
    }

    pub fn is_met_by(&self, proof: &Proof, code: Code, stripes: &Stripes) -> bool {
        let coin = Coin::toss(self.seed, proof.salt);
        let holds = |(spot, excerpt): (&Spot, &crate::stripe::Excerpt)| {
            let stripe = stripes.get(&spot.stripe)?;
            let len = code.shard_len(stripe.len);
            let block_len = len.checked_sub(spot.block() as usize * BLOCK)?.min(BLOCK);
            Some(
                excerpt.root(len, coin.excerpt(spot, block_len))?
                    == stripe.root(code, spot.slot)?,
            )
        };
        pledge(proof.salt) == self.pledge
            && proof.excerpts.len() == self.spots.len()
            && (self.spots.iter().zip(&proof.excerpts)).all(|pair| holds(pair) == Some(true))
    }
}
