//! A local Shardkeep network of real daemons and software TPMs.

pub mod firmware;
pub mod swtpm;
pub mod vendor;
