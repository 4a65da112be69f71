//! Checking that nodes hold their shards, with no key: what to ask, and how to judge the answer.
//!
//! Both methods look at the same kind of [`sample`]. A [`proof`] returns a little of each sampled
//! block with its path to the writer's root; a [`token`] returns one field element, which the owner
//! worked out beforehand. The waiting and asking are in `shardkeep_protocol::net::audit`.

pub mod proof;
pub mod report;
pub mod sample;
pub mod strikes;
#[cfg(test)]
mod tests;
pub mod token;

use serde::{Deserialize, Serialize};

use crate::{
    id::{Digest, Nonce, StripeId},
    stripe::Excerpt,
};

/// The blocks in one challenge: the fewest that find damage to 1% of all blocks 99% of the time.
pub const SAMPLES: usize = 460;

/// A byte of a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(StripeId, u8, u32)", into = "(StripeId, u8, u32)")]
pub struct Spot {
    pub stripe: StripeId,
    pub slot: u8,
    pub at: u32,
}

impl Spot {
    pub fn block(&self) -> u32 {
        self.at / crate::limits::BLOCK as u32
    }
}

impl From<(StripeId, u8, u32)> for Spot {
    fn from((stripe, slot, at): (StripeId, u8, u32)) -> Self {
        Self { stripe, slot, at }
    }
}

impl From<Spot> for (StripeId, u8, u32) {
    fn from(spot: Spot) -> Self {
        (spot.stripe, spot.slot, spot.at)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AuditOp {
    /// Asks the node to commit to a salt for one proof.
    Pledge,
    /// An excerpt of each spot's block. The seed and the pledged salt decide which.
    Prove {
        pledge: Digest,
        seed: Nonce,
        spots: Vec<Spot>,
    },
    /// The polynomial whose coefficients are the cells at `spots`, evaluated at `point`.
    Sum {
        point: token::Cell,
        spots: Vec<Spot>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AuditReply {
    Pledge(Digest),
    Proof(Proof),
    Sum(token::Cell),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proof {
    pub salt: Nonce,
    pub excerpts: Vec<Excerpt>,
}
