//! The Shardkeep daemon. One program stores shards, and acts as the TTP where it holds a TTP key.

mod appliance;
pub mod config;
pub mod doctor;
mod membership;
pub mod monitor;
mod node;
mod repair;
mod serve;
pub mod setup;
pub mod store;
pub mod tpm;
mod ttp;
mod worker;

pub use self::{
    node::{Restart, run, run_appliance},
    ttp::journal_file,
};
