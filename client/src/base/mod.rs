//! What every layer speaks of: errors, paths within a vault, and the progress of a long job.
//! An error can name a path and a path can fail to parse, so the two lie together.

mod error;
mod path;
mod progress;

pub use self::{
    error::{Error, Result},
    path::VaultPath,
    progress::{Notice, Progress, Totals},
};
