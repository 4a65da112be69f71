//! What every Shardkeep program has, whatever its job.

pub mod dumps;
pub mod log;
pub mod manual;
