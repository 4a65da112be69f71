//! What Shardkeep's nodes and clients share: the network in [`net`], their files, and the formats and
//! decisions of [`shardkeep_rules`], which are re-exported here.

pub mod buffer;
pub mod direct;
pub mod file;
pub mod founding;
pub mod net;
pub mod network;
mod released;

pub use shardkeep_rules::{
    assign, attest, audit, cipher, codec, directory, fact, grow, heal, holder, id, limits, log,
    membership, moves, phrase, placement, plan, policy, quorum, quota, signed, stripe, text, time,
    user, wire,
};

#[doc(hidden)]
pub use self::released::{custody, shift};
