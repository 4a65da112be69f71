//! Formats, checks and rules that Shardkeep nodes and clients share.
//!
//! Apart from [`net`], [`file`] and [`founding`], nothing here touches a socket, a disk or a clock.

pub mod assign;
pub mod attest;
pub mod audit;
pub mod cipher;
pub mod codec;
pub mod custody;
pub mod direct;
pub mod directory;
pub mod fact;
pub mod file;
pub mod founding;
pub mod grow;
pub mod id;
pub mod limits;
pub mod log;
pub mod membership;
pub mod net;
pub mod network;
pub mod phrase;
pub mod placement;
pub mod plan;
pub mod policy;
pub mod quorum;
pub mod quota;
pub mod shift;
pub mod signed;
pub mod stripe;
pub mod text;
pub mod time;
pub mod user;
pub mod wire;
