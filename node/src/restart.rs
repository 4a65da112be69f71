//! The error by which any part of the node has the program start again.

/// What the node has open is no longer what is in its data folder, so it must start afresh.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Restart(pub(crate) String);
