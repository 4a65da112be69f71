//! The Shardkeep daemon. One program stores shards, and acts as the TTP where it holds a TTP key.

mod appliance;
pub mod config;
mod counters;
pub mod doctor;
mod gossip;
mod membership;
pub mod monitor;
mod node;
mod repair;
mod restart;
mod serve;
pub mod setup;
mod signer;
pub mod store;
pub mod tpm;
mod ttp;
mod worker;

pub use self::{
    node::{run, run_appliance},
    restart::Restart,
    ttp::journal_file,
};
