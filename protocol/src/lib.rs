//! Formats, checks and rules that Shardkeep nodes and clients share.

pub mod attest;
pub mod id;
pub mod time;
