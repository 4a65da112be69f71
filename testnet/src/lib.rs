//! A local Shardkeep network of real daemons and software TPMs.

pub mod chaos;
pub mod firmware;
pub mod hosts;
pub mod kernel;
mod machine;
mod network;
mod process;
pub mod swtpm;
pub mod tpm_proxy;
pub mod uki;
pub mod vendor;

pub use self::{
    machine::Machine,
    network::{NodeRow, Testnet, USERS, zones},
    process::find_program,
};

#[doc(hidden)]
pub mod estate {
    pub use crate::zones;
}
