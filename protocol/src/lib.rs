//! Formats, checks and rules that Shardkeep nodes and clients share.
//!
//! The rules touch no socket, disk or clock. That is left to [`net`], [`file`], [`direct`], [`buffer`],
//! [`founding`] and the loading of trusted certificates.

pub mod assign;
pub mod attest;
pub mod audit;
pub mod buffer;
pub mod cipher;
pub mod codec;
pub mod custody;
pub mod direct;
pub mod directory;
pub mod fact;
pub mod file;
pub mod founding;
pub mod grow;
pub mod heal;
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
