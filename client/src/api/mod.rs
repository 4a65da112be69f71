//! What programs call: `Client`, `Vault`, and the values that they hand out.
//!
//! Nothing is decided here. Each method names the layer that does its work, so this folder is also an
//! index of the crate.
//!
//! The large entry points of the layers return a `BoxFuture`. An `async fn` is compiled again in
//! every crate that awaits it, with all that it calls; a boxed one is compiled once, here.

mod catalogue;
mod client;
mod files;
mod reader;
mod sharing;
mod standby;
mod upkeep;
mod vault;

pub use self::{
    catalogue::{Catalogue, Transaction},
    client::Client,
    reader::Reader,
    vault::Vault,
};
