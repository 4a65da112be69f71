//! The node's watch on itself: its data folder, its clock, and whether it is doing its job. The
//! findings are served as `/health` and `/metrics`.

mod clock;
mod folder;
mod health;
mod http;
mod metrics;

pub(crate) use self::{health::Health, http::Monitor};
#[doc(hidden)]
pub use crate::config::MonitorConfig;

/// A released path, which never had a public item.
#[doc(hidden)]
pub mod counters {}
