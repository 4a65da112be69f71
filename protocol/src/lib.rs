//! Formats, checks and rules that Shardkeep nodes and clients share.

pub mod id;
pub mod time;
