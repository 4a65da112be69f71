//! A local Shardkeep network of real daemons and software TPMs.

pub mod chaos;
pub mod estate;
pub mod firmware;
pub mod hosts;
pub mod kernel;
mod machine;
mod network;
mod process;
pub mod swtpm;
pub mod tpm_proxy;
mod ttps;
pub mod uki;
pub mod vendor;

pub use self::{
    machine::Machine,
    network::{NodeRow, Testnet, USERS},
    process::find_program,
};
