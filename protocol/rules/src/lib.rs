//! The formats and decisions that Shardkeep's nodes and clients share.
//!
//! Nothing here opens a socket, reads a disk or a clock, or waits: the time and the answers of others
//! are arguments. So the model checks run the same code as the programs. The dependencies keep the
//! network out, and `clippy.toml` the rest. `shardkeep-protocol` drives these rules, and re-exports them.

pub mod assign;
pub mod attest;
pub mod audit;
pub mod cipher;
pub mod codec;
pub mod directory;
pub mod fact;
pub mod grow;
pub mod heal;
pub mod holder;
pub mod id;
pub mod limits;
pub mod log;
pub mod membership;
pub mod moves;
pub mod network;
pub mod phrase;
pub mod placement;
pub mod plan;
pub mod policy;
pub mod quorum;
pub mod quota;
mod released;
pub mod signed;
pub mod stripe;
pub mod text;
pub mod time;
pub mod user;
pub mod wire;

#[cfg(feature = "io")]
#[doc(hidden)]
pub use released::io;
