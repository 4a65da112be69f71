//! The Shardkeep storage daemon and trusted third party.

pub mod tpm;
