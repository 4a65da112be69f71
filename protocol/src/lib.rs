//! What Shardkeep's nodes and clients share: the network in [`net`], their files, and the formats and
//! decisions of [`shardkeep_rules`], which are re-exported here.

pub mod buffer;
pub mod direct;
pub mod file;
pub mod founding;
pub mod net;
pub mod network;

pub use shardkeep_rules::{
    assign, attest, audit, cipher, codec, custody, directory, fact, grow, heal, id, limits, log,
    membership, phrase, placement, plan, policy, quorum, quota, shift, signed, stripe, text, time,
    user, wire,
};
