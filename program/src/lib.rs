//! What every Shardkeep program has, whatever its job.

pub mod dumps;
pub mod log;
pub mod manual;
#[doc(hidden)]
pub mod supervision;

/// It keeps freed buffers for a moment. The system's allocator hands those of a shard's size back to
/// the kernel at once, and pays for their pages again with the next shard.
pub use mimalloc::MiMalloc as Allocator;
